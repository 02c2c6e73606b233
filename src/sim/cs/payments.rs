//! Tests of `in_doubt`, late final texts and crashes on 2G and 3G, where no screen is confirmed.

use super::*;
use crate::checkpoint::Recovered;
use crate::sim::in_doubt::verdicts;
use crate::sim::signalling::{NODE_ADDRESS, OUR_ADDRESS, send_sccp, unitdata};

/// Starts a dialogue in which the legacy node has the subscriber's PIN, and has not replied.
fn paying(rig: &mut Rig) -> (Peer, Peer) {
    let (mut hlr, mut node) = through_to_node(rig);
    node.proceed(rig, &invoke(2, 60, "PIN?"));
    hlr.take(rig);
    rig.wait(3.0);
    hlr.proceed(rig, &result(2, 60, "1234"));
    assert_eq!(node.read(rig), "continue: result 2 1234");
    (hlr, node)
}

#[test]
fn a_prompt_counts_as_seen_after_a_second_unless_the_radio_path_fails() {
    let radio_lost = vector("u_abort_callRelease").replace("830103", "830101");
    for (seconds, abort, verdict) in [
        (0.5, vector("u_abort_callRelease"), "released?"),
        (1.5, vector("u_abort_callRelease"), "released"),
        (1.5, vector("abort_no_reason"), "released"),
        (1.5, vector("end_empty"), "released"),
        (1.5, radio_lost, "unreachable?"),
        (1.5, vector("p_abort_resourceLimitation"), "unreachable?"),
    ] {
        let mut rig = rig_with("");
        let mut hlr = Peer::dial(&mut rig, "*136#");
        hlr.take(&mut rig);
        rig.wait(seconds);
        hlr.send(&mut rig, &abort.replace(BEGINNER, RESPONDER));
        assert_eq!(verdicts(&rig), [verdict], "{abort}");
        rig.expect_end(&[verdict.trim_end_matches('?')]);
    }
}

#[test]
fn a_prompt_that_is_answered_with_an_error_is_in_doubt() {
    for (code, detail) in [(71, "error-code 2"), (34, "MAP error systemFailure (34)")] {
        let mut rig = rig_with("");
        let mut hlr = Peer::dial(&mut rig, "*136#");
        hlr.take(&mut rig);
        rig.wait(5.0);
        hlr.proceed(&mut rig, &error(2, code));
        assert_eq!(hlr.read(&mut rig), "end: error 1 34");
        rig.expect_end(&["rejected"]);
        assert_eq!((rig.records[0].in_doubt, rig.records[0].detail.as_deref()), (true, Some(detail)));
    }
}

#[test]
fn a_final_text_is_in_doubt_if_a_release_crosses_it_or_it_comes_back() {
    type AfterTheEnd = fn(&mut Rig, &Peer, &str);
    let endings: [(AfterTheEnd, _); 3] = [
        (|_, _, _| (), "completed"),
        (|rig, hlr, _| hlr.send_vector(rig, "u_abort_callRelease"), "completed?"),
        (|rig, _, end| send_sccp(rig, &unitdata("0a01", OUR_ADDRESS, NODE_ADDRESS, end)), "completed?"),
    ];
    for (after_the_end, verdict) in endings {
        let mut rig = rig_with("");
        let (mut hlr, node) = paying(&mut rig);
        node.end(&mut rig, &result(1, 59, "Paid"));
        let end = hlr.take(&mut rig);
        rig.wait(0.9);
        assert!(rig.records.is_empty());
        after_the_end(&mut rig, &hlr, &end);
        rig.expect_end(&["completed"]);
        assert_eq!(verdicts(&rig), [verdict]);
    }
}

#[test]
fn a_receipt_that_comes_after_a_hang_up_is_pushed_over_map() {
    let mut rig = rig_with("cs.push = 'hlr'\nbackend.core.late_final = 'notify'");
    let (hlr, node) = paying(&mut rig);
    hlr.send_vector(&mut rig, "u_abort_callRelease");
    node.end(&mut rig, &result(1, 59, "Paid"));
    rig.wait(0.0);
    let mut hlr = Peer::called(HLR);
    assert_eq!(hlr.read(&mut rig), "begin: notify 1 Paid");
    hlr.end(&mut rig, &acknowledgement(1));
    rig.expect_end(&["released", "completed"]);
    assert_eq!(verdicts(&rig), ["released?", "completed"]);
}

#[test]
fn after_a_crash_the_hlr_and_the_node_get_their_aborts_once_the_link_is_up() {
    let mut old = rig_with("");
    let (mut hlr, mut node) = paying(&mut old);
    let mut rig = rig_with("");
    rig.bridge.backends.provider().unwrap().network.handle_disconnected(rig.now, 0);
    rig.checkpoints = old.checkpoints.clone();
    rig.bridge.begin_recovery(rig.now, Recovered { saved: old.checkpoints.clone(), may_be_stale: false });
    rig.wait(5.05);
    rig.expect_silence();
    rig.connect_link(0);
    rig.wait(0.2);
    assert_eq!(node.take(&mut rig), vector("u_abort_callRelease").replace(BEGINNER, RESPONDER));
    assert_eq!(hlr.take(&mut rig), vector("u_abort_callRelease"));
    rig.expect_end(&["interrupted"]);
    assert_eq!((verdicts(&rig), rig.records[0].access.name()), (vec!["interrupted?".to_owned()], "cs"));
}

#[test]
fn a_server_that_stops_does_not_wait_for_an_acknowledgement() {
    let mut rig = rig_with("");
    let (mut hlr, node) = paying(&mut rig);
    node.end(&mut rig, &(invoke(3, 61, "Wait") + &result(1, 59, "Paid")));
    hlr.take(&mut rig);
    rig.bridge.stop(rig.now);
    rig.settle();
    assert_eq!(hlr.read(&mut rig), "end: result 1 Paid");
    assert!(rig.bridge.networks.is_busy());
    rig.wait(1.0);
    assert!(!rig.bridge.networks.is_busy());
}
