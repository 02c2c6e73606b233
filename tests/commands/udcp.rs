use std::io::{BufRead, BufReader, Write};
use std::net::UdpSocket;
use std::time::Duration;

use crate::support::{Daemon, PATIENCE, run, ussid};

/// The server and the node, with a UDP application behind them. Returns the server's address.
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

fn application() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.9:0").unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    socket
}

#[test]
fn dial_reaches_a_udp_application_with_a_long_screen_and_pauses_on_both_sides() {
    // Five times what the idle timers and MaxNumOfRR allow.
    let pause = || std::thread::sleep(Duration::from_secs(1));
    for is_addressed in [true, false] {
        let application = application();
        let external = format!("external_node = '{}'", application.local_addr().unwrap());
        let allowed = format!("allow = ['{}']", application.local_addr().unwrap());
        let (address, [_server, mut node]) =
            if is_addressed { start(&external, &allowed) } else { start("", &external) };
        let mut handset = ussid(&["dial", "*138*7#", "--server", &address]).spawn().unwrap();
        let (mut buffer, screen, answer) = ([0; 1000], "é".repeat(300), "x".repeat(400));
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
