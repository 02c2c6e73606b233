//! Tests that a server whose standard error is not read keeps serving, and can stop.

use std::io::{BufRead, BufReader, Lines, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::ops::Range;
use std::process::{Child, ChildStderr};

use serde_json::Value;
use tempfile::TempDir;

use crate::support::{TIMEOUT, eventually, run, signal, template, ussid};

/// A server whose log is read only when the test asks for a line. Dropping it kills the process.
struct UnreadServer {
    child: Child,
    log: Lines<BufReader<ChildStderr>>,
    sip: String,
    http: String,
    _folder: TempDir,
}

impl UnreadServer {
    fn start() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let config = folder.path().join("ussid.toml");
        std::fs::write(&config, template()).unwrap();
        let mut command = ussid(&["serve", "--log", "debug", "--log-format", "json"]);
        let mut child = command.env("USSID_CONFIG", config).spawn().unwrap();
        let log = BufReader::new(child.stderr.take().unwrap()).lines();
        let mut server = Self { child, log, sip: String::new(), http: String::new(), _folder: folder };
        server.sip = server.await_message("listening for SIP on ");
        server.http = server.await_message("listening for HTTP on http://");
        server
    }

    fn next_line(&mut self) -> Option<Value> {
        Some(serde_json::from_str(&self.log.next()?.unwrap()).unwrap())
    }

    /// Reads up to a message that starts with `start`, and returns the rest of that message.
    fn await_message(&mut self, start: &str) -> String {
        std::iter::from_fn(|| self.next_line())
            .find_map(|line| Some(line["message"].as_str()?.strip_prefix(start)?.to_owned()))
            .unwrap()
    }

    /// Sends a stray BYE for each number, and waits for its refusal. Each makes the signalling thread log a
    /// line of about 4 KB, from which [`number_in`] reads the number.
    fn log_lines(&self, numbers: Range<u64>) {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket.connect(self.sip.trim_start_matches("udp://")).unwrap();
        let own = socket.local_addr().unwrap();
        let padding = "x".repeat(4000);
        for number in numbers {
            let bye = format!(
                "BYE sip:a@ims.example.org SIP/2.0\r\nVia: SIP/2.0/UDP {own};branch=z9hG4bK{number}\r\n\
                 From: <sip:b@ims.example.org>;tag=1\r\nTo: <sip:a@ims.example.org>;tag=2\r\n\
                 Call-ID: .{number}.{padding}\r\nCSeq: 1 BYE\r\nMax-Forwards: 70\r\nContent-Length: 0\r\n\r\n"
            );
            socket.send(bye.as_bytes()).unwrap();
            socket.recv(&mut [0; 8192]).unwrap();
        }
    }

    fn dropped_lines(&self) -> u64 {
        let mut stream = TcpStream::connect(&self.http).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        stream.write_all(b"GET /metrics HTTP/1.0\r\nHost: localhost\r\n\r\n").unwrap();
        let metrics = std::io::read_to_string(stream).unwrap();
        let count = metrics.lines().find_map(|line| line.strip_prefix("ussid_log_lines_dropped_total "));
        count.unwrap().parse().unwrap()
    }
}

/// Returns the number of a line that [`UnreadServer::log_lines`] caused, or `None` for any other line.
fn number_in(line: &Value) -> Option<u64> {
    line["call_id"].as_str().filter(|_| line["message"] == "request refused")?.split('.').nth(1)?.parse().ok()
}

impl Drop for UnreadServer {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

#[test]
fn past_1_mib_of_unread_log_lines_are_dropped_and_counted_and_dialogues_go_on() {
    let mut server = UnreadServer::start();
    server.log_lines(0..600);
    assert!(run(&["dial", "*135#", "2", "hi", "--server", &server.sip], "").1.contains("You typed hi"));
    let dropped = server.dropped_lines();
    assert!(dropped > 0);

    let mut written = 0;
    let notice = loop {
        let line = server.next_line().unwrap();
        if let Some(number) = number_in(&line) {
            assert_eq!(number, written);
            written += 1;
        } else if line["dropped"].is_u64() {
            break line;
        }
    };
    // The server may log a few other lines meanwhile, such as the end of the dialogue.
    let reported = notice["dropped"].as_u64().unwrap();
    assert!(written > 240 && (600..610).contains(&(written + reported)), "{written} and {notice}");
    assert_eq!(server.dropped_lines(), reported);
    server.log_lines(600..601);
    assert_eq!(std::iter::from_fn(|| server.next_line()).find_map(|line| number_in(&line)), Some(600));
}

#[test]
fn an_unread_log_does_not_keep_the_server_from_stopping() {
    let mut server = UnreadServer::start();
    server.log_lines(0..100);
    signal(&server.child, "TERM");
    eventually(|| server.child.try_wait().unwrap().is_some());
    assert!(server.child.wait().unwrap().success());
}

#[test]
fn queued_lines_come_out_in_order_before_the_server_exits() {
    let mut server = UnreadServer::start();
    server.log_lines(0..100);
    signal(&server.child, "TERM");
    let lines = Vec::from_iter(std::iter::from_fn(|| server.next_line()));
    assert!(lines.iter().filter_map(number_in).eq(0..100));
    assert_eq!(lines.last().unwrap()["message"], "stopped");
}

#[test]
fn a_fatal_error_comes_out_after_the_lines_before_it() {
    let folder = tempfile::tempdir().unwrap();
    let config = folder.path().join("ussid.toml");
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let text = format!("sip.listen = 'udp://127.0.0.1:0'\nhttp.listen = '{}'", taken.local_addr().unwrap());
    std::fs::write(&config, text).unwrap();
    let (status, _, log) = run(&["serve", "--config", config.to_str().unwrap()], "");
    assert_eq!(status, 1);
    assert!(
        log.contains("there is no [[route]]") && log.lines().last().unwrap().starts_with("ussid: "),
        "{log}"
    );
}
