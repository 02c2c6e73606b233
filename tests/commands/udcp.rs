//! Tests of UDCP from end to end: a handset, the server, the simulated node and a UDP application.

use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::time::Duration;

use crate::support::{Daemon, TIMEOUT, run, ussid};

/// Starts a server and a UDCP node, and waits for their link. `backend` and `node` are extra configuration
/// lines for the two ends. Returns the server's SIP address, and the processes of the server and the node.
fn start(backend: &str, node: &str) -> (String, [Daemon; 2]) {
    let timers = "service_code = '*138#'\nidle_timer = '50ms'\nmax_rr = 2";
    let config = format!(
        "sip.listen = ['udp://127.0.0.1:0']\nroute = [{{ code = 'default', backend = 'wap' }}]\n\
         [backend.wap]\nkind = 'udcp'\nglobal_title = '15550109002'\n{timers}\n{backend}\n\
         [[node.udcp]]\nfinal_mark = true\n{timers}\n{node}\n\
         [ss7]\npoint_code = 101\nglobal_title = '15550109001'\nlink = [{{ address = 'tcp://127.0.0.1:0', remote_point_code = 102 }}]"
    );
    let mut node = Daemon::start("node", &config);
    let mut server = Daemon::start(
        "serve",
        &config.replace("tcp://127.0.0.1:0", &node.await_log("listening for M3UA on ")),
    );
    let address = server.next_sip_listener();
    server.await_log("link is active");
    (address, [server, node])
}

/// Binds the socket on which a test acts as the UDP application.
fn application() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.9:0").unwrap();
    socket.set_read_timeout(Some(TIMEOUT)).unwrap();
    socket
}

#[test]
fn dial_reaches_a_udp_application_with_a_long_screen_and_pauses_on_both_sides() {
    // The pause is five times as long as the idle timers and MaxNumOfRR let a UDCP dialogue stay idle.
    let pause = || std::thread::sleep(Duration::from_secs(1));
    for is_addressed in [true, false] {
        let application = application();
        let external = format!("external_node = '{}'", application.local_addr().unwrap());
        let allowed = format!("allow = ['{}']", application.local_addr().unwrap());
        let (address, [_server, mut node]) =
            if is_addressed { start(&external, &allowed) } else { start("", &external) };
        let mut handset = ussid(&["dial", "*138*7#", "--server", &address]).spawn().unwrap();
        let mut buffer = [0; 1000];
        let screen = "é".repeat(300);
        let answer = "x".repeat(400);
        let (length, mobile) = application.recv_from(&mut buffer).unwrap();
        assert_eq!(&buffer[..length], b"*138*7#");
        UdpSocket::bind("127.0.0.9:0").unwrap().send_to(b"from a stranger", mobile).unwrap();
        application.send_to(screen.as_bytes(), mobile).unwrap();
        let mut shown = BufReader::new(handset.stdout.take().unwrap()).lines();
        assert_eq!(shown.next().unwrap().unwrap(), screen);
        pause();
        node.await_log("code=Idle");
        writeln!(handset.stdin.as_ref().unwrap(), "{answer}").unwrap();
        let (length, from) = application.recv_from(&mut buffer).unwrap();
        assert_eq!((&buffer[..length], from), (answer.as_bytes(), mobile));
        pause();
        application.send_to(b"Goodbye\x04", mobile).unwrap();
        assert_eq!(shown.next().unwrap().unwrap(), "Goodbye");
        assert!(handset.wait().unwrap().success());
    }
}

#[test]
fn the_node_relays_only_to_its_allow_list() {
    let application = application();
    let (address, _daemons) =
        start(&format!("external_node = '{}'", application.local_addr().unwrap()), "allow = ['127.0.0.9:1']");
    assert!(run(&["dial", "*138#", "--server", &address], "").2.contains("error-code 1"));
    application.set_nonblocking(true).unwrap();
    assert!(application.recv(&mut [0; 10]).is_err());
}

#[test]
fn a_late_reply_does_not_enter_the_next_conversation() {
    for late in [&b"Send 500 to 1001? 1 Yes"[..], b"Sent 500\x04"] {
        let application = application();
        let (address, _daemons) =
            start("", &format!("external_node = '{}'", application.local_addr().unwrap()));
        let dial = |string: &str| {
            let handset = ussid(&["dial", string, "1", "--server", &address]).spawn().unwrap();
            let mut buffer = [0; 100];
            let (length, socket) = application.recv_from(&mut buffer).unwrap();
            assert_eq!(&buffer[..length], string.as_bytes());
            (handset, socket)
        };
        let (mut superseded, first) = dial("*777*500*1001#");
        let (handset, second) = dial("*777*9*2002#");
        superseded.wait().unwrap();
        assert_ne!(first, second);
        application.send_to(late, first).unwrap();
        application.send_to(b"Send 9 to 2002? 1 Yes", second).unwrap();
        assert_eq!(application.recv_from(&mut [0; 100]).unwrap(), (1, second));
        application.send_to(b"Sent 9\x04", second).unwrap();
        let shown = String::from_utf8(handset.wait_with_output().unwrap().stdout).unwrap();
        assert!(shown.starts_with("Send 9 to 2002? 1 Yes\n") && shown.ends_with("Sent 9\n"), "{shown}");
        assert!(!shown.contains("500"), "{shown}");
    }
}

#[test]
fn a_replay_follows_the_port_that_the_fresh_server_chose_and_no_other() {
    let shipped = |name: &str| format!("{}/sip-traces/{name}", env!("CARGO_MANIFEST_DIR"));
    let recorded = std::fs::read_to_string(shipped("udcp.trace")).unwrap();
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("a.trace").display().to_string();
    for (source, replies_to, status) in [("d123", "d123", 0), ("d123", "d124", 1)] {
        let mut trace = recorded.clone();
        // The recorded port is `source_port` or the next port, depending on the version that made the trace.
        for port in ["c000", "c001"] {
            trace = trace
                .replace(&format!("050423f0{port}"), &format!("050423f0{source}"))
                .replace(&format!("0504{port}23f0"), &format!("0504{replies_to}23f0"));
        }
        std::fs::write(&path, trace).unwrap();
        assert_eq!(run(&["replay", &path, "--config", &shipped("ussid.toml")], "").0, status);
    }
}
