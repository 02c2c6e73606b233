//! Tests of SIP over TCP with malformed messages and untrusted senders.

use std::io::{Read, Write};
use std::net::TcpStream;

use crate::support::{Daemon, TIMEOUT, template};

/// Returns the head of an OPTIONS request. `n` makes its branch and Call-ID unique, and `length` is its
/// Content-Length.
fn options(n: u32, uri: &str, length: usize) -> String {
    format!(
        "OPTIONS {uri} SIP/2.0\r\nVia: SIP/2.0/TCP 127.0.0.1:9;branch=z9hG4bK{n}\r\nFrom: <sip:a@b>;tag=1\r\nTo: <sip:c@d>\r\n\
         Call-ID: {n}\r\nCSeq: 1 OPTIONS\r\nContent-Length: {length}\r\n\r\n"
    )
}

/// Starts a server and writes `sent` to it on one TCP connection. Returns the status codes that arrive before
/// the server closes the connection.
fn statuses(config: &str, sent: &str) -> Vec<String> {
    let mut server = Daemon::start("serve", config);
    let mut stream = TcpStream::connect(server.await_log("listening for SIP on tcp://")).unwrap();
    stream.set_read_timeout(Some(TIMEOUT)).unwrap();
    stream.write_all(sent.as_bytes()).unwrap();
    stream.shutdown(std::net::Shutdown::Write).unwrap();
    let mut received = String::new();
    stream.read_to_string(&mut received).unwrap();
    received.lines().filter_map(|line| Some(line.strip_prefix("SIP/2.0 ")?[..3].to_owned())).collect()
}

#[test]
fn a_bad_message_on_a_connection_spoils_only_itself_unless_framing_is_lost() {
    let oversize = options(4, "sip:a", 70_000) + &"x".repeat(70_000);
    let sent = [
        options(1, "sip:a", 0),
        options(2, "not a uri", 0),
        options(3, "sip:a", 0),
        oversize,
        options(5, "sip:a", 0),
    ];
    assert_eq!(statuses(&template(), &sent.concat()), ["200", "400", "200", "513"]);
}

#[test]
fn a_stranger_on_tcp_is_told_403() {
    assert_eq!(statuses(&template().replace("127.0.0.0/8", "127.0.0.2"), &options(1, "sip:a", 0)), ["403"]);
}
