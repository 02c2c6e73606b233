//! Tests of SIP transactions and transports (RFC 3261 clauses 17 and 18), and of locating the next hop and
//! failing over to another (RFC 3263).

use super::rig::{CORE, Rig};
use super::script::*;
use crate::sip::{Endpoint, Header, Query, Transport};

/// The times of the retransmissions, in seconds. The interval starts at T1 = 0.5 s and doubles up to T2 = 4
/// s, and retransmission stops after 64 × T1.
const RESENDS: [f64; 10] = [0.5, 1.5, 3.5, 7.5, 11.5, 15.5, 19.5, 23.5, 27.5, 31.5];

/// Takes the messages with this method or status code from the front of the queue. Returns the times at which
/// they were sent, in seconds.
fn times_of(rig: &mut Rig, kind: &str) -> Vec<f64> {
    std::iter::from_fn(|| rig.sent.pop_front_if(|sent| sent.kind() == kind))
        .map(|sent| sent.at.as_secs_f64())
        .collect()
}

#[test]
fn the_200_is_resent_until_its_ack_and_then_a_bye_follows_without_one() {
    let mut rig = Rig::new();
    Call::new("*136#").send_invite(&mut rig);
    rig.wait(32.0);
    assert_eq!(times_of(&mut rig, "200"), RESENDS);
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    rig.expect_end(&["unreachable"]);
}

#[test]
fn a_refusal_is_resent_until_its_ack() {
    let mut rig = Rig::new();
    let mut call = Call::new("*999#");
    call.tag = rig.exchange(&call.invite(), "404").recipient_tag().to_owned();
    rig.wait(2.0);
    assert_eq!(times_of(&mut rig, "404"), RESENDS[..2]);
    assert_eq!(rig.exchange(&call.invite(), "404").recipient_tag(), call.tag);
    rig.receive(&call.request("ACK", "", ""));
    rig.expect_end(&["no-route"]);
}

#[test]
fn our_request_is_resent_over_udp_until_timer_f() {
    let mut rig = Rig::new();
    Call::new("*135#").place(&mut rig);
    rig.expect("BYE");
    rig.wait(40.0);
    assert_eq!(times_of(&mut rig, "BYE"), RESENDS);
    rig.expect_end(&["completed"]);
}

#[test]
fn a_provisional_response_slows_resending_to_t2() {
    let mut rig = Rig::new();
    Call::new("*135#").place(&mut rig);
    let bye = rig.expect("BYE");
    rig.receive(&response(&bye, 100, ""));
    rig.wait(10.0);
    assert_eq!(times_of(&mut rig, "BYE"), [0.5, 4.5, 8.5]);
}

#[test]
fn repeated_requests_reach_the_application_once() {
    let mut rig = Rig::new();
    let mut call = prompted(&mut rig);
    rig.receive(&call.invite());
    rig.expect_silence();
    let answer = call.request("INFO", INFO, &xml("1"));
    let first = rig.exchange(&answer, "200");
    rig.accept("BYE");
    assert_eq!(rig.exchange(&answer, "200").text, first.text);
    rig.exchange(&call.invite().replace("z9hG4bKcall-1.1", "z9hG4bKanother-path"), "482");
    rig.expect_end(&["completed"]);
}

#[test]
fn a_cancel_comes_too_late_or_finds_nothing() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#");
    let cancel = message(&call.head.replace("INVITE", "CANCEL"), "");
    rig.exchange(&cancel.replace("call-1", "unknown"), "481");
    call.send_invite(&mut rig);
    assert_eq!(rig.exchange(&cancel, "200").recipient_tag(), call.tag);
    rig.receive(&call.request("ACK", "", ""));
    rig.accept("INFO");
}

#[test]
fn a_response_goes_to_the_packets_address_and_the_vias_port() {
    for (via, echoed, address) in [
        (
            "scscf.home1.net:6060",
            "scscf.home1.net:6060;branch=z9hG4bKcall-1.1;received=127.0.0.2",
            "127.0.0.2:6060",
        ),
        (
            "127.0.0.2;rport",
            "127.0.0.2;branch=z9hG4bKcall-1.1;received=127.0.0.2;rport=7777",
            "127.0.0.2:7777",
        ),
    ] {
        let mut rig = Rig::new();
        let invite = Call::new("*135#").edit("UDP 127.0.0.2", &format!("UDP {via}")).invite();
        rig.receive_from(Transport::Udp, "127.0.0.2:7777", invite.as_bytes());
        let accepted = rig.expect("200");
        let vias: Vec<&str> = accepted.list(Header::Via).collect();
        assert_eq!(vias, [&*format!("SIP/2.0/UDP {echoed}"), "SIP/2.0/UDP 127.0.0.9;branch=z9hG4bKue"]);
        assert_eq!(accepted.hop.address.to_string(), address);
    }
}

#[test]
fn a_dialog_that_came_by_tcp_keeps_its_connection_and_resends_only_the_200() {
    let mut rig = Rig::new();
    let mut call = Call::new("*135#").edit("UDP 127.0.0.2", "TCP 127.0.0.2");
    rig.receive_from(Transport::Tcp, "127.0.0.2:40000", call.invite().as_bytes());
    let accepted = rig.expect("200");
    assert_eq!(accepted.get(Header::Contact), "<sip:127.0.0.1:5060;transport=tcp>");
    rig.wait(0.5);
    call.tag = rig.expect("200").recipient_tag().to_owned();
    rig.receive_from(Transport::Tcp, "127.0.0.2:40000", call.request("ACK", "", "").as_bytes());
    let bye = rig.expect("BYE");
    assert_eq!(
        (bye.hop.connection, bye.hop.address),
        (Some("127.0.0.2:40000".parse().unwrap()), CORE.parse().unwrap())
    );
    assert!(bye.get(Header::Via).starts_with("SIP/2.0/TCP "));
    rig.expect_end(&["completed"]);
}

#[test]
fn a_request_over_1300_bytes_goes_by_tcp_and_falls_back_to_udp() {
    let mut rig = Rig::new();
    prompted(&mut rig).answer(&mut rig, &"x".repeat(1000));
    let by_tcp = rig.expect("BYE");
    assert!(by_tcp.hop.transport == Transport::Tcp && by_tcp.get(Header::Via).starts_with("SIP/2.0/TCP "));
    rig.bridge.networks.ims.agent.handle_send_failure(rig.now, by_tcp.ticket.unwrap());
    rig.settle();
    let by_udp = rig.accept("BYE");
    assert!(by_udp.hop.transport == Transport::Udp && by_udp.get(Header::Via).starts_with("SIP/2.0/UDP "));
    rig.expect_end(&["completed"]);
}

/// Answers the oldest DNS lookup with the address 127.0.1.N for each N in `hosts`. Returns the query.
pub fn resolve(rig: &mut Rig, hosts: &[u8]) -> Query {
    let (ticket, query) = rig.lookups.pop_front().unwrap();
    let found: Vec<Endpoint> =
        hosts.iter().map(|host| format!("udp://127.0.1.{host}:5060").parse().unwrap()).collect();
    rig.bridge.networks.ims.agent.handle_located(rig.now, ticket, &found);
    rig.settle();
    query
}

#[test]
fn a_503_a_send_failure_and_silence_each_fail_over_and_the_hop_that_worked_is_kept() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#").edit("<sip:127.0.0.2;lr>", "<sip:scscf.home1.net;lr>").place(&mut rig);
    assert_eq!(
        resolve(&mut rig, &[1, 2, 3, 4]),
        Query { host: "scscf.home1.net".into(), port: None, transport: None }
    );
    let first = rig.expect("INFO");
    let second = rig.exchange(&response(&first, 503, ""), "INFO");
    assert_ne!(first.get(Header::Via), second.get(Header::Via));
    rig.bridge.networks.ims.agent.handle_send_failure(rig.now, second.ticket.unwrap());
    rig.settle();
    rig.wait(8.0);
    let tried: Vec<String> = rig.sent.iter().map(|sent| sent.hop.address.ip().to_string()).collect();
    assert_eq!(tried, [vec!["127.0.1.3"; 5], vec!["127.0.1.4"]].concat());
    rig.sent.drain(..5);
    rig.accept("INFO");
    call.answer(&mut rig, "1");
    resolve(&mut rig, &[1, 2, 3, 4]);
    assert_eq!(rig.accept("BYE").hop.address.to_string(), "127.0.1.4:5060");
    rig.expect_end(&["completed"]);
}

#[test]
fn a_next_hop_without_an_address_ends_the_dialogue() {
    let mut rig = Rig::new();
    Call::new("*136#").edit("<sip:127.0.0.2;lr>", "<sip:nowhere.invalid;lr>").place(&mut rig);
    resolve(&mut rig, &[]);
    rig.expect_end(&["unreachable"]);
}

#[test]
fn ipv6_is_served_from_its_own_listener() {
    let mut rig = Rig::with("sip.listen = ['udp://127.0.0.1:5060', 'udp://[::1]:5070']");
    let mut call = Call::new("*135#").edit("127.0.0.2", "[::1]");
    rig.receive_from(Transport::Udp, "[::1]:5060", call.invite().as_bytes());
    let accepted = rig.expect("200");
    assert!(
        accepted.get(Header::Contact) == "<sip:[::1]:5070>" && accepted.text.contains("c=IN IP6 ::1\r\n")
    );
    call.tag = accepted.recipient_tag().to_owned();
    let bye = rig.exchange(&call.request("ACK", "", ""), "BYE");
    assert_eq!((bye.hop.listener, bye.hop.address.to_string()), (1, "[::1]:5060".to_owned()));
}

#[test]
fn a_refusal_with_the_same_cseq_leaves_the_200_its_timer() {
    let mut rig = Rig::new();
    let mut call = Call::new("*136#");
    call.send_invite(&mut rig);
    let again = call.request("INVITE", "Require: nothing\n", "");
    let cseq = again.lines().find(|line| line.starts_with("CSeq")).unwrap().to_owned();
    let first = call.invite().lines().find(|line| line.starts_with("CSeq")).unwrap().to_owned();
    rig.receive(&again.replace(&cseq, &first));
    rig.wait(100.0);
    rig.sent.clear();
    rig.expect_end(&["unreachable"]);
}
