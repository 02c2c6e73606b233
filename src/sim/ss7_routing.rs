//! Tests of SS7 routing with several links, signalling transfer points and legacy nodes: which link and point
//! code a message is sent to, and when a back end counts as failing.

use std::sync::atomic::{AtomicUsize, Ordering};

use super::map::{NodeDialogue, OUR_TID, invoke, tc_continue, tc_end, vector};
use super::rig::{CONFIG, Rig, config};
use super::script::*;
use super::signalling::{NODE_ADDRESS, OUR_ADDRESS, unitdata};
use crate::backend::State;

/// The SCCP address of the second node, which is the back end `two`.
const OTHER_NODE_ADDRESS: &str = "1293001104515510900003";

/// Returns a configuration with the MAP back ends `one` and `two`. `*100#` prefers `one` to `two`, and
/// `*101#` goes only to `one`. The arguments `one` and `two` are extra keys for those back ends, each after a
/// comma. Each entry of `links` is a remote point code followed by any other keys of that link, and `more` is
/// extra keys for `[ss7]`.
fn config_text(one: &str, two: &str, links: &[&str], more: &str) -> String {
    let links: Vec<String> = links
        .iter()
        .map(|keys| {
            format!("{{ address = 'tcp://127.0.0.3:2905', heartbeat = '1h', remote_point_code = {keys} }}")
        })
        .collect();
    format!(
        "route = [{{ code = '*100#', backend = ['one', 'two'] }}, {{ code = '*101#', backend = 'one', when_down = '404' }}]
        backend.one = {{ kind = 'map', global_title = '15550109002'{one} }}
        backend.two = {{ kind = 'map', global_title = '15550109003'{two} }}
        [ss7]\npoint_code = 101\nglobal_title = '15550109001'\nlink = [{}]\n{more}",
        links.join(", ")
    )
}

/// Creates a rig with the configuration that [`config_text`] returns.
fn rig_with(one: &str, two: &str, links: &[&str], more: &str) -> Rig {
    Rig::from_config(&config_text(one, two, links, more))
}

/// Creates a rig in which each of the two nodes has a link of its own.
fn two_direct_links() -> Rig {
    rig_with(", point_code = 102", ", point_code = 103", &["102", "103"], "")
}

/// Creates a rig whose two links lead to a mated pair of transfer points. `node` is extra keys for both back
/// ends.
fn mated_pair(node: &str) -> Rig {
    rig_with(node, node, &["102", "103"], "")
}

fn lose_link(rig: &mut Rig, link: usize) {
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, link);
    rig.settle();
}

/// Returns the state of the back end `one`.
fn first_node_state(rig: &Rig) -> State {
    rig.bridge.backends.conditions(rig.now)[0].state
}

/// Prepares a call from a subscriber who has not called before.
fn call_from_new_subscriber(code: &str) -> Call {
    static CALLS: AtomicUsize = AtomicUsize::new(0);
    let count = CALLS.fetch_add(1, Ordering::Relaxed);
    Call::with_id(code, &count.to_string()).edit(NUMBER, &format!("+1555020{count:04}"))
}

/// Starts 40 dialogues and hangs each up. Returns the distinct pairs of link and destination point code that
/// their first messages used, sorted.
fn routes_used(rig: &mut Rig) -> Vec<(usize, u32)> {
    rig.ss7_routes.clear();
    for _ in 0..40 {
        call_from_new_subscriber("*100#").place(rig).hang_up(rig);
    }
    rig.ss7_sent.clear();
    let mut routes = std::mem::take(&mut rig.ss7_routes);
    routes.sort_unstable();
    routes.dedup();
    routes
}

/// Delivers an M3UA signalling network management message about a point code (RFC 4666 3.4). `kind` is the
/// message type: 1 for DUNA, 2 for DAVA, 4 for SCON, 5 for DUPU and 6 for DRST.
fn send_ssnm(rig: &mut Rig, link: usize, kind: u8, point_code: u32) {
    let user_cause = if kind == 5 { "0204000800020003" } else { "" };
    let message =
        format!("010002{kind:02x}{:08x}00120008{point_code:08x}{user_cause}", 16 + user_cause.len() / 2);
    rig.receive_m3ua(link, &hex::decode(message).unwrap());
}

/// Dials `*100#`, and delivers a prompt from the first node over `link` and from the point code `origin`.
/// Clears `ss7_routes`, so that the test sees only the routes of later messages.
fn prompted_over(rig: &mut Rig, link: usize, origin: u32) -> Call {
    let call = call_from_new_subscriber("*100#").place(rig);
    let id = rig.tcap_sent()[8..16].to_owned();
    let prompt = unitdata(
        "0901",
        OUR_ADDRESS,
        NODE_ADDRESS,
        &tc_continue(&invoke(2, 60, 15, "41")).replace(OUR_TID, &id),
    );
    rig.receive_sccp_on(link, origin, hex::decode(prompt).unwrap());
    rig.accept("INFO");
    rig.ss7_routes.clear();
    call
}

#[test]
fn when_a_nodes_own_link_drops_nothing_of_its_goes_to_the_other_node() {
    let mut rig = two_direct_links();
    assert_eq!(routes_used(&mut rig), [(0, 102)]);
    let mut call = prompted_over(&mut rig, 0, 102);
    lose_link(&mut rig, 0);
    call.answer(&mut rig, "4711");
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    assert_eq!((&rig.ss7_routes[..], first_node_state(&rig)), (&[][..], State::Down));
    assert_eq!(routes_used(&mut rig), [(1, 103)]);
    rig.exchange(&call_from_new_subscriber("*101#").invite(), "404");
}

#[test]
fn a_node_that_answers_from_another_point_code_is_answered_only_over_its_own_link() {
    for (is_lost, routes) in [(false, &[(0, 104)][..]), (true, &[])] {
        let mut rig = two_direct_links();
        let mut call = prompted_over(&mut rig, 0, 104);
        if is_lost {
            lose_link(&mut rig, 0);
        }
        call.answer(&mut rig, "4711");
        assert_eq!(rig.ss7_routes, routes);
    }
}

#[test]
fn a_reload_that_removes_a_back_end_does_not_make_its_link_a_transfer_points() {
    let mut rig = two_direct_links();
    let mut call = prompted_over(&mut rig, 0, 102);
    let without = config_text(", point_code = 102", ", point_code = 102", &["102", "103"], "");
    rig.bridge.backends.configure(&config(&without).backends);
    lose_link(&mut rig, 0);
    call.answer(&mut rig, "4711");
    assert_eq!(rig.ss7_routes, []);
}

#[test]
fn in_override_mode_each_node_has_an_active_link() {
    let mut rig =
        rig_with(", point_code = 102", ", point_code = 103", &["102", "103"], "traffic_mode = 'override'");
    assert!(rig.bridge.backends.provider().unwrap().network.links().all(|(_, is_active)| is_active));
}

#[test]
fn a_direct_link_carries_only_its_nodes_traffic_and_a_transfer_point_stands_in_for_it() {
    for direct in ["103", "103, transfer_point = false"] {
        let mut rig = rig_with(", point_code = 103, learn_imsi = true", "", &["102", direct], "");
        assert_eq!(
            routes_used(&mut rig),
            [(0, 102)],
            "every sendRoutingInfoForSM goes to the transfer point"
        );
        let mut rig = rig_with(", point_code = 103", "", &["102", direct], "");
        assert_eq!(routes_used(&mut rig), [(1, 103)]);
        let mut call = prompted_over(&mut rig, 1, 103);
        lose_link(&mut rig, 1);
        call.answer(&mut rig, "4711");
        assert_eq!(rig.ss7_routes, [(0, 103)]);
    }
}

#[test]
fn a_single_link_still_leads_everywhere_though_a_node_has_its_point_code() {
    let mut rig = rig_with(", learn_imsi = true", ", point_code = 102", &["102"], "");
    assert_eq!(routes_used(&mut rig), [(0, 102)]);
    assert_eq!(
        routes_used(&mut rig_with(", point_code = 300", ", point_code = 102", &["102"], "")),
        [(0, 300)]
    );
}

#[test]
fn a_dialogue_moves_to_the_mate_of_its_transfer_point() {
    for (node, links) in [("", ["102", "103"]), (", point_code = 102", ["102, transfer_point = true", "103"])]
    {
        let mut rig = rig_with(node, node, &links, "");
        let mut call = prompted_over(&mut rig, 0, 102);
        lose_link(&mut rig, 0);
        call.answer(&mut rig, "4711");
        assert_eq!(rig.ss7_routes, [(1, 103)]);
    }
}

#[test]
fn every_destination_report_steers_new_dialogues() {
    for kind in [1, 4, 5, 6] {
        for (node, dpcs) in [("", [102, 103]), (", point_code = 300", [300, 300])] {
            let mut rig = mated_pair(node);
            assert_eq!(routes_used(&mut rig), [(0, dpcs[0]), (1, dpcs[1])]);
            send_ssnm(&mut rig, 0, kind, 102);
            // DUPU says that the SCCP of the transfer point is unavailable. That does not affect a message
            // for another point code, which the transfer point relays without using SCCP.
            if kind != 5 || node.is_empty() {
                assert_eq!(routes_used(&mut rig), [(1, dpcs[1])], "type {kind}{node}");
            }
            send_ssnm(&mut rig, 0, 2, 102);
            rig.wait(5.0);
            assert_eq!(routes_used(&mut rig), [(0, dpcs[0]), (1, dpcs[1])]);
        }
    }
    for kind in [1, 4, 6] {
        let mut rig = mated_pair(", point_code = 300");
        send_ssnm(&mut rig, 1, kind, 300);
        assert_eq!(routes_used(&mut rig), [(0, 300)], "type {kind} about the node");
    }
}

#[test]
fn a_restricted_route_is_used_when_it_is_the_last() {
    let mut rig = mated_pair("");
    send_ssnm(&mut rig, 0, 6, 102);
    lose_link(&mut rig, 1);
    assert_eq!(routes_used(&mut rig), [(0, 102)]);
}

#[test]
fn an_open_dialogue_stays_with_a_congested_transfer_point_and_leaves_one_without_sccp() {
    for (kind, route) in [(4, (0, 102)), (5, (1, 103))] {
        let mut rig = mated_pair("");
        let mut call = prompted_over(&mut rig, 0, 102);
        send_ssnm(&mut rig, 0, kind, 102);
        call.answer(&mut rig, "1");
        assert_eq!(rig.ss7_routes, [route]);
    }
}

/// Returns the address of the node to which the server's next SCCP message is addressed, or `neither`.
fn called_node(rig: &Rig) -> &'static str {
    let sent = hex::encode(&rig.ss7_sent[0].user_data);
    [NODE_ADDRESS, OTHER_NODE_ADDRESS].into_iter().find(|node| sent.contains(node)).unwrap_or("neither")
}

/// Takes the server's next TCAP message, and sends it back as undeliverable in a UDTS with this return cause.
fn return_begin(rig: &mut Rig, cause: &str) {
    let begin = rig.tcap_sent();
    rig.receive_sccp(
        hex::decode(unitdata(&format!("0a{cause}"), OUR_ADDRESS, NODE_ADDRESS, &begin)).unwrap(),
    );
}

#[test]
fn a_returned_dial_string_goes_to_the_next_node_and_the_first_is_down_until_it_is_tried_again() {
    let mut rig = rig_with("", "", &["102"], "");
    call_from_new_subscriber("*100#").place(&mut rig);
    return_begin(&mut rig, "03");
    assert_eq!((called_node(&rig), first_node_state(&rig)), (OTHER_NODE_ADDRESS, State::Down));
    rig.exchange(&call_from_new_subscriber("*101#").invite(), "404");
    rig.ss7_sent.clear();
    rig.wait(5.0);
    // The server has retransmitted the 404, because the test sent no ACK.
    rig.sent.clear();
    prompted_over(&mut rig, 0, 102);
    assert_eq!(first_node_state(&rig), State::Up);
}

#[test]
fn a_number_with_no_translation_moves_only_its_own_dialogue() {
    let mut rig = rig_with(", called = 'subscriber'", "", &["102"], "");
    call_from_new_subscriber("*100#").place(&mut rig);
    return_begin(&mut rig, "01");
    assert_eq!((called_node(&rig), first_node_state(&rig)), (OTHER_NODE_ADDRESS, State::Up));
}

#[test]
fn a_returned_answer_is_never_given_to_another_node() {
    let mut rig = rig_with("", "", &["102"], "");
    prompted_over(&mut rig, 0, 102).answer(&mut rig, "4711");
    return_begin(&mut rig, "03");
    assert_eq!(rig.accept("BYE").screen(), "error 1");
    rig.expect_end(&["backend-failed"]);
}

#[test]
fn a_dial_string_that_waits_in_vain_for_a_standby_link_goes_to_the_next_node() {
    let mut rig = rig_with(
        ", point_code = 102",
        ", point_code = 103",
        &["102", "102", "103"],
        "traffic_mode = 'override'",
    );
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, 1);
    rig.bridge.backends.provider().unwrap().network.handle_connected(rig.now, 1);
    rig.receive_m3ua(1, &m3ua::M3uaMessage::asp_up_ack(None).encode());
    lose_link(&mut rig, 0);
    // The second node is reported congested, so neither node is preferred and the server tries the first. The
    // first node's standby link never becomes active.
    send_ssnm(&mut rig, 2, 4, 103);
    rig.wait(4.0);
    call_from_new_subscriber("*100#").place(&mut rig);
    rig.expect_silence();
    rig.wait(2.0);
    assert_eq!((called_node(&rig), &rig.ss7_routes[..]), (OTHER_NODE_ADDRESS, &[(2, 103)][..]));
}

#[test]
fn a_prohibited_subsystem_gets_no_dialogue_and_is_tested_until_it_is_allowed() {
    let mut rig = rig_with(", point_code = 300", ", point_code = 301", &["102"], "");
    // An SCCP management message (Q.713 5.3) holds the format identifier, the subsystem, its point code with
    // the low octet first, and a spare octet.
    let manage = |rig: &mut Rig, message| {
        rig.receive_sccp(hex::decode(unitdata("0900", "43650001", "43660001", message)).unwrap())
    };
    manage(&mut rig, "02082c0100");
    assert_eq!(
        routes_used(&mut rig),
        [(0, 300)],
        "prohibiting another subsystem at that point code changes nothing"
    );
    manage(&mut rig, "01082c0100");
    manage(&mut rig, "02932c0100");
    assert_eq!((routes_used(&mut rig), first_node_state(&rig)), (vec![(0, 301)], State::Down));
    for _ in 0..2 {
        rig.wait(5.0);
        let test = rig.ss7_sent.pop_front().unwrap();
        assert_eq!(
            (test.dpc, hex::encode(test.user_data)),
            (300, unitdata("0900", "432c0101", "43650001", "03932c0100"))
        );
    }
    manage(&mut rig, "01932c0100");
    rig.wait(10.0);
    rig.expect_silence();
    assert_eq!(routes_used(&mut rig), [(0, 300)]);
    manage(&mut rig, "06012c010004");
    assert_eq!(routes_used(&mut rig), [(0, 301)], "the first node is avoided while its SCCP is congested");
}

/// Returns a rig on which the first node has ended three dialogues in a row with this TCAP message.
fn after_three_dialogues(message: &str) -> Rig {
    let mut rig = rig_with("", "", &["102"], "");
    for _ in 0..3 {
        let call = call_from_new_subscriber("*100#");
        let mut dialogue = NodeDialogue::dial(rig, call);
        dialogue.node_sends(message);
        rig = dialogue.rig;
        rig.accept("BYE");
    }
    rig
}

#[test]
fn an_error_about_the_subscriber_or_the_input_is_no_fault_of_the_node() {
    let error = |code: u8| tc_end(&format!("a3060201010201{code:02x}"));
    for code in [1, 13, 18, 21, 35, 36, 71, 72] {
        assert_eq!(first_node_state(&after_three_dialogues(&error(code))), State::Up, "error {code}");
    }
    for abort in ["refuse_invalidDestinationReference", "u_abort_userSpecificReason", "u_abort_callRelease"] {
        assert_eq!(first_node_state(&after_three_dialogues(&vector(abort))), State::Up, "{abort}");
    }
    assert_eq!(
        first_node_state(&after_three_dialogues(&vector("u_abort_resourceUnavailable"))),
        State::Avoided
    );
    for code in [34, 51] {
        assert_eq!(first_node_state(&after_three_dialogues(&error(code))), State::Avoided, "error {code}");
    }
}

#[test]
fn subscribers_whom_a_node_cannot_be_told_of_go_to_the_next_and_divert_nobody_else() {
    let mut rig = rig_with(", subscriber = 'imsi'", "", &["102"], "");
    for _ in 0..3 {
        rig.ss7_sent.clear();
        call_from_new_subscriber("*100#").place(&mut rig);
        assert_eq!((called_node(&rig), first_node_state(&rig)), (OTHER_NODE_ADDRESS, State::Up));
    }
}

#[test]
fn a_reload_remembers_which_back_end_is_failing() {
    let mut rig = Rig::new();
    Call::new("*100#").place(&mut rig);
    return_begin(&mut rig, "03");
    rig.bridge.backends.configure(&config(CONFIG).backends);
    assert_eq!(rig.bridge.backends.conditions(rig.now)[2].state, State::Down);
}

#[test]
fn a_udcp_dial_string_that_is_returned_goes_to_the_next_back_end() {
    let mut rig = Rig::from_config(&config_text("", "", &["102"], "").replacen(
        "'map'",
        "'udcp', service_code = '*138#'",
        1,
    ));
    call_from_new_subscriber("*100#").place(&mut rig);
    return_begin(&mut rig, "03");
    assert_eq!((called_node(&rig), first_node_state(&rig)), (OTHER_NODE_ADDRESS, State::Down));
}
