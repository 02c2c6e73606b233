//! Tests of what the server and the simulated legacy node do at and beyond their limits on SS7 and UDCP.
//!
//! Most tests also assert a cap on heap memory. Some of the limits are [lowered in
//! tests](crate::util::bound::scaled).

use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, ProtocolData};

use super::map::{NodeDialogue, invoke, tlv, vector};
use super::map_push::{send_continue, send_tcap, take_continue, tc_begin};
use super::push::registered;
use super::rig::{Rig, config};
use super::script::*;
use super::udcp::{self, DATA_MTS, request, unit};
use crate::ss7::{m3ua::Output, sccp};
use crate::tools::node::{Node, UdpOutput};
use crate::util::bound::within_mib;

/// The last octets of a ReturnError with the error ussd-Busy.
const BUSY: &str = "020148";
/// The last octets of a ReturnError with the error systemFailure.
const SYSTEM_FAILURE: &str = "020122";

/// Returns a MAP-OPEN destinationReference that holds the MSISDN of subscriber number `n`.
fn msisdn_reference(n: usize) -> String {
    format!("8007915155{}", hex::encode(::sccp::bcd::encode_tbcd(&format!("{n:07}")).unwrap()))
}

/// Returns how many messages the SS7 network layer has dropped.
fn dropped(rig: &mut Rig) -> u64 {
    rig.bridge.backends.provider().unwrap().network.dropped
}

#[test]
fn sccp_reassembles_4096_messages_of_4080_bytes_for_10_seconds() {
    within_mib(4, || {
        let mut rig = Rig::new();
        let address = sccp::address("15550109001", 6);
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
            let first = segment(0x81, 3000);
            let last = segment(0, length - 3000);
            let mut reassembler = sccp::Reassembler::default();
            let [_, whole] = [first, last].map(|unit| {
                reassembler.handle_message(rig.now, crate::ss7::PointCode(1), &unit.encode().unwrap())
            });
            assert_eq!(whole.is_ok_and(|unit| unit.is_some()), is_whole);
        }
    });
}

#[test]
fn too_many_empty_begins_are_refused_and_a_whole_one_is_still_served() {
    within_mib(2, || {
        let mut rig = registered();
        let empty = vector("ni_begin_dialogue_only");
        for n in 0..1000 {
            send_tcap(&mut rig, &empty);
            assert_eq!(rig.tcap_sent().ends_with("a3030a0100"), n >= 500, "MAP-REFUSE");
        }
        send_tcap(&mut rig, &vector("ni_begin_request"));
        rig.expect("INVITE");
    });
}

#[test]
fn eight_screens_from_a_node_wait_for_the_handset() {
    within_mib(2, || {
        let mut rig = registered();
        send_tcap(&mut rig, &vector("ni_begin_request"));
        take_push(&mut rig).1.answer(&mut rig, "1");
        let (_, id) = take_continue(&mut rig);
        for n in 1..=9 {
            assert!(rig.ss7_sent.is_empty());
            send_continue(&mut rig, &id, &invoke(n + 1, 61, 15, "41"));
        }
        assert!(rig.tcap_sent().ends_with(&format!("02010a{BUSY}")));
    });
}

#[test]
fn past_the_udcp_conversations_a_nodes_new_one_is_told_busy() {
    within_mib(4, || {
        let mut rig = udcp::rig("");
        for n in 0..1000 {
            send_tcap(&mut rig, &tc_begin(&msisdn_reference(n), &request(&unit(DATA_MTS, "", "x"))));
            assert_eq!(rig.tcap_sent().ends_with(BUSY), n >= 600);
        }
    });
}

#[test]
fn a_udcp_screen_that_never_ends_fails_at_16_kib() {
    within_mib(2, || {
        let mut dialogue = NodeDialogue::dial(udcp::rig(""), Call::new("*100#"));
        // Each datagram adds 128 bytes to the screen: 127 characters and a line break.
        for _ in 0..=128 {
            assert!(dialogue.rig.sent.is_empty());
            dialogue.node_sends(&super::map::tc_continue(&request(&unit(DATA_MTS, "", "x".repeat(127)))));
        }
        assert_eq!(dialogue.rig.accept("BYE").screen(), "error 1");
    });
}

/// A rig for the simulated legacy node of `tools::node`. The test plays the part of the server.
struct NodeRig {
    node: Node,
    now: Instant,
}

impl NodeRig {
    /// Creates the node from a configuration, and makes its M3UA link active.
    fn new(settings: &str) -> Self {
        let mut node_rig =
            Self { node: Node::new(&config(settings).node, &mut rand::rng()), now: Instant::now() };
        node_rig.node.provider.network.handle_connected(node_rig.now, 0);
        node_rig.exchange(&M3uaMessage::asp_up(None, None));
        node_rig.exchange(&M3uaMessage::asp_active(None, None));
        node_rig
    }

    /// Delivers an M3UA message to the node, and returns all that the node sends in reply, in hexadecimal.
    fn exchange(&mut self, message: &M3uaMessage) -> String {
        self.node.provider.handle_message(self.now, 0, &message.encode());
        self.node.settle(self.now);
        let sent = std::iter::from_fn(|| self.node.provider.network.poll_output());
        sent.map(
            |output| if let Output::Send { data, .. } = output { hex::encode(data) } else { String::new() },
        )
        .collect()
    }

    /// Delivers a TC-BEGIN to the node, and returns all that the node sends in reply. Both are in
    /// hexadecimal.
    fn send_begin(&mut self, tcap: &str) -> String {
        let address = sccp::address("15550109002", 147);
        let unit = sccp::encode(&address, &address, &hex::decode(tcap).unwrap(), 1).unwrap().remove(0);
        self.exchange(&M3uaMessage::data(None, None, ProtocolData::new(101, 102, 3, 0, 0, 0, unit), None))
    }
}

#[test]
fn past_the_tcap_dialogues_a_begin_is_aborted_for_resource_limitation() {
    within_mib(4, || {
        let mut node_rig = NodeRig::new("");
        let dial = vector("mo_begin");
        for n in 0..3000 {
            assert_eq!(node_rig.send_begin(&dial).contains(&tlv("67", "49040a0000014a0104")), n >= 1500);
        }
    });
}

#[test]
fn the_nodes_msc_refuses_a_dialogue_past_its_limit_until_the_silent_ones_are_aborted() {
    let mut node_rig = NodeRig::new("");
    let request = tlv("60", "80020780a109060704000001001302");
    let portion = tlv("6b", &tlv("28", &format!("060700118605010101{}", tlv("a0", &request))));
    let empty_begin = tlv("62", &format!("48040a000001{portion}"));
    // An AARE's result is 0 if it accepts the dialogue.
    let is_accepted = |node_rig: &mut NodeRig| node_rig.send_begin(&empty_begin).contains("a203020100");
    for n in 0..200 {
        assert_eq!(is_accepted(&mut node_rig), n < 100);
    }
    for (seconds, has_room) in [(599, false), (1, true)] {
        node_rig.now += std::time::Duration::from_secs(seconds);
        node_rig.exchange(&M3uaMessage::heartbeat(None));
        node_rig.node.handle_timeout(node_rig.now);
        assert_eq!(is_accepted(&mut node_rig), has_room);
    }
}

#[test]
fn a_relay_has_sockets_for_two_ports() {
    let mut node_rig =
        NodeRig::new("node.udcp = [{ service_code = '*138#', external_node = '127.0.0.1:9' }]");
    let dial = NodeDialogue::dial(udcp::rig(""), Call::new("*100#")).begin;
    for port in ["c001", "c002", "c001", "c003"] {
        node_rig.send_begin(&dial.replace("23f0c001", &format!("23f0{port}")));
    }
    let [
        UdpOutput::Send(a, ..),
        UdpOutput::Send(b, ..),
        UdpOutput::Send(a_again, ..),
        UdpOutput::Close(closed),
        UdpOutput::Send(c, ..),
    ] = node_rig.node.udp_output.make_contiguous()
    else {
        panic!("expected the third port to close one socket")
    };
    assert!(a == a_again && closed == b && a != b && c != a && c != b);
}

#[test]
fn the_node_has_400_relays_and_closes_those_idle_for_10_minutes() {
    within_mib(4, || {
        let mut node_rig =
            NodeRig::new("node.udcp = [{ service_code = '*138#', external_node = '127.0.0.1:9' }]");
        let dial = NodeDialogue::dial(udcp::rig(""), Call::new("*100#")).begin;
        for n in 0..600 {
            let reply = node_rig.send_begin(&dial.replace("915155100000f1", &msisdn_reference(n)[4..]));
            assert_eq!(reply.contains(&format!("a306020101{SYSTEM_FAILURE}")), n >= 400);
        }
        for (minutes, closed) in [(9, 0), (10, 400)] {
            node_rig.node.handle_timeout(node_rig.now + Duration::from_secs(60 * minutes));
            assert_eq!(
                node_rig
                    .node
                    .udp_output
                    .iter()
                    .filter(|output| matches!(output, UdpOutput::Close(_)))
                    .count(),
                closed
            );
        }
    });
}
