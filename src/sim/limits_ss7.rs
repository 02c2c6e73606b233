//! Past the limits of SS7 and UDCP, under a cap on memory. Some are [scaled](crate::util::bound::scaled).

use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, ProtocolData};

use super::map::{Bridged, invoke, tlv, vector};
use super::map_push::{begin, continued_by_us, follow_up, send};
use super::push::registered;
use super::rig::{Rig, config};
use super::script::*;
use super::udcp::{self, MORE, request, unit};
use crate::ss7::{m3ua::Output, sccp};
use crate::tools::node::{Node, Udp};
use crate::util::bound::within_mib;

/// The ends of a ReturnError with ussd-Busy and with systemFailure.
const BUSY: &str = "020148";
const SYSTEM_FAILURE: &str = "020122";

fn naming(n: usize) -> String {
    format!("8007915155{}", hex::encode(::sccp::bcd::encode_tbcd(&format!("{n:07}")).unwrap()))
}

fn dropped(rig: &mut Rig) -> u64 {
    rig.bridge.backends.provider().unwrap().network.dropped
}

#[test]
fn sccp_reassembles_4096_messages_of_4080_bytes_for_10_seconds() {
    within_mib(4, || {
        let (mut rig, address) = (Rig::new(), sccp::address("15550109001", 6));
        for reference in 0..10_000 {
            rig.receive_sccp(sccp::encode(&address, &address, &[0; 300], reference).unwrap().remove(0));
        }
        assert_eq!(dropped(&mut rig), 10_000 - 4096);
        rig.wait(10.0);
        assert_eq!(dropped(&mut rig), 10_000);

        for (length, is_whole) in [(4080, true), (4081, false)] {
            let segment = |flags, length| ::sccp::LongUnitData {
                optional_part: vec![0x10, 4, flags, 0, 0, 0, 0],
                ..::sccp::LongUnitData::new(address.clone(), address.clone(), vec![0; length])
            };
            let (first, last) = (segment(0x81, 3000), segment(0, length - 3000));
            let mut reassembler = sccp::Reassembler::default();
            let [_, whole] = [first, last]
                .map(|unit| reassembler.receive(rig.now, crate::ss7::PointCode(1), &unit.encode().unwrap()));
            assert_eq!(whole.is_ok_and(|unit| unit.is_some()), is_whole);
        }
    });
}

#[test]
fn too_many_empty_begins_are_refused_and_a_whole_one_is_still_served() {
    within_mib(2, || {
        let (mut rig, empty) = (registered(), vector("ni_begin_dialogue_only"));
        for n in 0..1000 {
            send(&mut rig, &empty);
            assert_eq!(rig.tcap_sent().ends_with("a3030a0100"), n >= 500, "MAP-REFUSE");
        }
        send(&mut rig, &vector("ni_begin_request"));
        rig.expect("INVITE");
    });
}

#[test]
fn eight_screens_from_a_node_wait_for_the_handset() {
    within_mib(2, || {
        let mut rig = registered();
        send(&mut rig, &vector("ni_begin_request"));
        take_push(&mut rig).1.answer(&mut rig, "1");
        let (_, id) = continued_by_us(&mut rig);
        for n in 1..=9 {
            assert!(rig.ss7_sent.is_empty());
            follow_up(&mut rig, &id, &invoke(n + 1, 61, 15, "41"));
        }
        assert!(rig.tcap_sent().ends_with(&format!("02010a{BUSY}")));
    });
}

#[test]
fn past_the_udcp_conversations_a_nodes_new_one_is_told_busy() {
    within_mib(4, || {
        let mut rig = udcp::rig("");
        for n in 0..1000 {
            send(&mut rig, &begin(&naming(n), &request(&unit(MORE, "", "x"))));
            assert_eq!(rig.tcap_sent().ends_with(BUSY), n >= 600);
        }
    });
}

#[test]
fn a_udcp_screen_that_never_ends_fails_at_16_kib() {
    within_mib(2, || {
        let mut bridged = Bridged::of(udcp::rig(""), Call::new("*100#"));
        // Each is a line of 128 bytes with its break.
        for _ in 0..=128 {
            assert!(bridged.rig.sent.is_empty());
            bridged.node_sends(&super::map::continued(&request(&unit(MORE, "", "x".repeat(127)))));
        }
        assert_eq!(bridged.rig.accept("BYE").screen(), "error 1");
    });
}

struct Lab {
    node: Node,
    now: Instant,
}

impl Lab {
    fn new(settings: &str) -> Self {
        let mut lab = Self { node: Node::new(&config(settings).node, &mut rand::rng()), now: Instant::now() };
        lab.node.provider.network.handle_connected(lab.now, 0);
        [M3uaMessage::asp_up(None, None), M3uaMessage::asp_active(None, None)]
            .iter()
            .for_each(|greeting| drop(lab.exchange(greeting)));
        lab
    }

    fn exchange(&mut self, message: &M3uaMessage) -> String {
        self.node.provider.handle_message(self.now, 0, &message.encode());
        self.node.settle(self.now);
        let sent = std::iter::from_fn(|| self.node.provider.network.poll_output());
        sent.map(
            |output| if let Output::Send { data, .. } = output { hex::encode(data) } else { String::new() },
        )
        .collect()
    }

    fn begin(&mut self, tcap: &str) -> String {
        let address = sccp::address("15550109002", 147);
        let unit = sccp::encode(&address, &address, &hex::decode(tcap).unwrap(), 1).unwrap().remove(0);
        self.exchange(&M3uaMessage::data(None, None, ProtocolData::new(101, 102, 3, 0, 0, 0, unit), None))
    }
}

#[test]
fn past_the_tcap_dialogues_a_begin_is_aborted_for_resource_limitation() {
    within_mib(4, || {
        let (mut lab, dial) = (Lab::new(""), vector("mo_begin"));
        for n in 0..3000 {
            assert_eq!(lab.begin(&dial).contains(&tlv("67", "49040a0000014a0104")), n >= 1500);
        }
    });
}

#[test]
fn a_relay_has_sockets_for_two_ports() {
    let mut lab = Lab::new("node.udcp = [{ service_code = '*138#', external_node = '127.0.0.1:9' }]");
    let dial = Bridged::of(udcp::rig(""), Call::new("*100#")).begin;
    for port in ["c001", "c002", "c001", "c003"] {
        lab.begin(&dial.replace("23f0c001", &format!("23f0{port}")));
    }
    let [Udp::Send(a, ..), Udp::Send(b, ..), Udp::Send(a_again, ..), Udp::Close(closed), Udp::Send(c, ..)] =
        lab.node.udp.make_contiguous()
    else {
        panic!("the third port closes one socket")
    };
    assert!(a == a_again && closed == b && a != b && c != a && c != b);
}

#[test]
fn the_node_has_400_relays_and_closes_those_idle_for_10_minutes() {
    within_mib(4, || {
        let mut lab = Lab::new("node.udcp = [{ service_code = '*138#', external_node = '127.0.0.1:9' }]");
        let dial = Bridged::of(udcp::rig(""), Call::new("*100#")).begin;
        for n in 0..600 {
            let reply = lab.begin(&dial.replace("915155100000f1", &naming(n)[4..]));
            assert_eq!(reply.contains(&format!("a306020101{SYSTEM_FAILURE}")), n >= 400);
        }
        for (minutes, closed) in [(9, 0), (10, 400)] {
            lab.node.handle_timeout(lab.now + Duration::from_secs(60 * minutes));
            assert_eq!(lab.node.udp.iter().filter(|output| matches!(output, Udp::Close(_))).count(), closed);
        }
    });
}
