//! Tests of 3GPP PS data off (TS 24.390 C.2.2.1): when it blocks a push, and what happens when it becomes
//! active during a dialogue.

use super::push::{push, push_again, registered, result_of, screen};
use super::rig::Rig;
use super::script::*;
use crate::ussd::ScreenKind::{Notify, Request};

const WLAN: &str = "IEEE-802.11;network-provided";

/// Pushes a notification, and returns the Request-URI of its INVITE. Returns `None` if PS data off blocked
/// the push.
#[track_caller]
fn pushed_to(rig: &mut Rig) -> Option<String> {
    let (_, outcome) = push(rig, NUMBER, screen(Notify, false));
    let invite = rig.sent.pop_front();
    if invite.is_none() {
        assert_eq!(result_of(outcome), "data-off");
    }
    invite.map(|invite| invite.uri().to_owned())
}

/// Tries every combination of the rows of three tables. The last column of a row is true if that row meets
/// the clause's condition for blocking a push. A push is blocked only if all three rows meet their
/// conditions.
#[test]
fn status_by_access_by_roaming_by_exemptions() {
    let statuses = [
        (";+g.3gpp.ps-data-off=\"active\"", true),
        (";+g.3gpp.ps-data-off=\"inactive\"", false),
        ("", false),
    ];
    let accesses = [
        ("3GPP-GERAN;network-provided", true),
        ("3GPP-UTRAN;network-provided", true),
        ("3GPP-E-UTRAN;network-provided", true),
        ("3GPP-NR;network-provided", true),
        ("3GPP-E-UTRAN-FDD;utran-cell-id-3gpp=1;network-provided", true),
        ("IEEE-802.11, 3GPP-E-UTRAN;network-provided", true),
        ("3GPP-E-UTRAN-FDD", false),
        ("3GPP-WLAN;network-provided", false),
        ("3GPP-E-UTRAN-FDD, IEEE-802.11;network-provided", false),
        ("3GPP2-1X;network-provided", false),
    ];
    let home = "\"HOME1.net\"";
    let abroad = "visited.example";
    let unexempted = [
        ("", home, true),
        ("", abroad, true),
        ("exempt_home = false", abroad, true),
        ("exempt_home = true", home, false),
        ("exempt_home = true", abroad, false),
        ("exempt_home = true, exempt_roaming = false", home, false),
        ("exempt_home = true, exempt_roaming = false", abroad, true),
        ("exempt_home = false, exempt_roaming = true", home, true),
        ("exempt_home = false, exempt_roaming = true", abroad, false),
        ("exempt_home = true, exempt_roaming = true", home, false),
        ("exempt_home = true, exempt_roaming = true", abroad, false),
        ("exempt_home = false, exempt_roaming = false", home, true),
        ("exempt_home = false, exempt_roaming = false", abroad, true),
        ("exempt_roaming = true, home_networks = ['visited.example']", abroad, true),
    ];
    for (status, is_active) in statuses {
        for (access, is_3gpp) in accesses {
            for (exemptions, visited, is_unexempted) in unexempted {
                let mut rig = Rig::with(&format!("data_off = {{ {exemptions} }}"));
                Register { access, visited, ..Register::new(&format!("{CAPABLE}{status}")) }.send(&mut rig);
                let is_blocked = pushed_to(&mut rig).is_none();
                assert_eq!(
                    is_blocked,
                    is_active && is_3gpp && is_unexempted,
                    "{status} {access} {visited} {exemptions}"
                );
            }
        }
    }
}

#[test]
fn the_handsets_own_access_header_counts_only_where_it_is_trusted() {
    let mut rig = Rig::with("data_off.trust_handset_access = true");
    Register { access: "3GPP-E-UTRAN-FDD", ..Register::new(DATA_OFF) }.send(&mut rig);
    assert_eq!(pushed_to(&mut rig), None);
}

#[test]
fn with_both_accesses_only_a_gruu_of_another_device_singles_out_the_allowed_contact() {
    const GRUU: &str = "sip:alice@home1.net;gr=urn:b";
    for (instance, has_gruu, expected) in [("b", true, Some(GRUU)), ("b", false, None), ("a", true, None)] {
        let mut rig = Rig::new();
        Register::new(&format!("{DATA_OFF};+sip.instance=\"<urn:a>\"")).send(&mut rig);
        let gruu = if has_gruu { format!(";pub-gruu=\"{GRUU}\"") } else { String::new() };
        let listed = format!("<sip:ue@127.0.0.9>;expires=3000, <sip:wifi@127.0.0.8>;expires=3000{gruu}");
        let params = format!("{DATA_OFF};+sip.instance=\"<urn:{instance}>\"");
        Register { contact: "sip:wifi@127.0.0.8", access: WLAN, listed, ..Register::new(&params) }
            .send(&mut rig);
        assert_eq!(pushed_to(&mut rig).as_deref(), expected);
    }
}

#[test]
fn a_device_that_shares_only_the_number_is_not_reached_through_it() {
    let mut rig = Rig::new();
    Register::new(DATA_OFF).send(&mut rig);
    let associated = "<sip:watch@home1.net>, <tel:+15550100001>";
    Register {
        to: "sip:watch@home1.net",
        associated,
        contact: "sip:w@127.0.0.8",
        access: WLAN,
        ..Register::new(CAPABLE)
    }
    .send(&mut rig);
    assert_eq!(pushed_to(&mut rig).as_deref(), Some("sip:watch@home1.net"));
}

#[test]
fn data_going_off_between_screens_stops_the_next_one_and_the_bye() {
    let mut rig = registered();
    let (id, _first) = push(&mut rig, NUMBER, screen(Request, true));
    let (_, mut call) = take_push(&mut rig);
    call.answer(&mut rig, "1");
    Register::new(DATA_OFF).send(&mut rig);
    assert_eq!(result_of(push_again(&mut rig, id, screen(Request, true))), "data-off");
    call.hang_up(&mut rig);
    rig.expect_end(&["data-off"]);
}

#[test]
fn data_going_off_stops_a_request_that_is_being_resent() {
    for is_answered in [false, true] {
        let mut rig = registered();
        let (id, mut outcome) = push(&mut rig, NUMBER, screen(Request, true));
        if is_answered {
            take_push(&mut rig).1.answer(&mut rig, "1");
            outcome = push_again(&mut rig, id, screen(Request, true));
        }
        rig.expect(if is_answered { "INFO" } else { "INVITE" });
        Register::new(DATA_OFF).send(&mut rig);
        assert_eq!(result_of(outcome), "data-off");
        rig.expect_end(&["data-off"]);
    }
}

#[test]
fn another_contacts_data_going_off_leaves_the_dialogue_alone_as_does_a_user_initiated_one() {
    let mut rig = registered();
    let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
    let (_, mut call) = take_push(&mut rig);
    Register { contact: "sip:tablet@127.0.0.8", ..Register::new(DATA_OFF) }.send(&mut rig);
    call.answer(&mut rig, "1");
    rig.accept("BYE");
    assert_eq!(result_of(outcome), "1");

    let mut call = prompted(&mut rig);
    Register::new(DATA_OFF).send(&mut rig);
    call.answer(&mut rig, "1");
    assert_eq!(rig.accept("BYE").screen(), "Got [1]");
}
