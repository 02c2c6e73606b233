//! Tests of how the server drops stale contacts when the IMS core does not report that they have gone, and of
//! the reasons recorded for a push that cannot be sent.

use super::push::{push, registered, result_of, screen};
use super::registration::uris;
use super::rig::Rig;
use super::script::*;
use crate::ussd::ScreenKind::Request;

/// Starts a push, and returns whether the server sent an INVITE for it. The INVITE is refused with 486, so
/// the push has ended in either case.
fn push_is_sent(rig: &mut Rig) -> bool {
    let (id, _outcome) = push(rig, NUMBER, screen(Request, false));
    let Some(invite) = rig.sent.pop_front() else {
        assert_eq!(rig.records.last().unwrap().outcome, "not-registered");
        return false;
    };
    rig.exchange(&response(&invite, 486, ""), "ACK");
    assert_eq!(rig.records.last().unwrap().id, id);
    true
}

/// Waits a second, starts a push, and refuses its INVITE with this status code.
fn refuse_a_push(rig: &mut Rig, status: u16) {
    rig.wait(1.0);
    let (_, outcome) = push(rig, NUMBER, screen(Request, false));
    let invite = rig.expect("INVITE");
    rig.exchange(&response(&invite, status, ""), "ACK");
    assert_eq!(result_of(outcome), "rejected");
}

#[test]
fn a_contact_lasts_no_longer_than_max_lifetime_even_if_it_was_stored_before() {
    const CAP: &str = "registrations.max_lifetime = '1h'";
    let week = Register { seconds: 600_120, ..Register::new(CAPABLE) };
    let mut uncapped = Rig::new();
    week.send(&mut uncapped);
    let mut restarted = Rig::with(CAP);
    crate::server::restore(&mut restarted.bridge, restarted.now, uncapped.stored.clone());
    let mut capped = Rig::with(CAP);
    week.send(&mut capped);
    for (mut rig, remaining) in [(uncapped, 1), (restarted, 0), (capped, 0)] {
        rig.wait(3590.0);
        assert_eq!(uris(&rig, NUMBER).len(), 1);
        rig.wait(20.0);
        assert_eq!(uris(&rig, NUMBER).len(), remaining);
    }
}

#[test]
fn the_newest_contact_can_replace_the_others() {
    let mut rig = Rig::with("registrations.newest_contact_only = true");
    Register::new(CAPABLE).send(&mut rig);
    Register { contact: "sip:new@127.0.0.8", ..Register::new("") }.send(&mut rig);
    Register { seconds: 0, ..Register::new(CAPABLE) }.send(&mut rig);
    assert_eq!(uris(&rig, NUMBER), ["sip:new@127.0.0.8"], "deregistering the old contact changes nothing");
    assert_eq!(result_of(push(&mut rig, NUMBER, screen(Request, false)).1), "not-capable");
}

#[test]
fn the_newest_contact_also_replaces_that_of_a_swapped_sim() {
    let mut rig = Rig::with("registrations.newest_contact_only = true");
    Register::new(CAPABLE).send(&mut rig);
    let to = "sip:001010000000002@ims.mnc001.mcc001.3gppnetwork.org";
    Register { to, contact: "sip:new@127.0.0.8", ..Register::new("") }.send(&mut rig);
    assert_eq!(uris(&rig, NUMBER), ["sip:new@127.0.0.8"]);
}

#[test]
fn a_404_ends_the_registration_for_good() {
    let mut rig = registered();
    refuse_a_push(&mut rig, 404);
    rig.wait(600.0);
    assert!(!push_is_sent(&mut rig));
    let mut restarted = Rig::new();
    restarted.now = rig.now;
    crate::server::restore(&mut restarted.bridge, restarted.now, rig.stored.clone());
    assert!(uris(&restarted, NUMBER).is_empty());
}

#[test]
fn a_404_leaves_a_contact_that_registered_meanwhile() {
    let mut rig = registered();
    rig.wait(1.0);
    let _waiting = push(&mut rig, NUMBER, screen(Request, false));
    let invite = rig.expect("INVITE");
    rig.wait(0.1);
    Register::new(CAPABLE).send(&mut rig);
    rig.exchange(&response(&invite, 404, ""), "ACK");
    assert!(push_is_sent(&mut rig));
}

#[test]
fn a_480_stops_pushes_until_a_register_a_dial_or_five_minutes() {
    let recoveries: [fn(&mut Rig); 3] = [
        |rig| Register::new(CAPABLE).send(rig),
        |rig| {
            Call::new("*135#").edit("tel:+15550100001", "sip:alice@home1.net").place(rig);
            assert_eq!(rig.accept("BYE").screen(), "Hello +15550100001");
        },
        |rig| rig.wait(1.0),
    ];
    for recover in recoveries {
        let mut rig = registered();
        refuse_a_push(&mut rig, 480);
        rig.wait(299.0);
        assert!(!push_is_sent(&mut rig) && uris(&rig, NUMBER).is_empty());
        recover(&mut rig);
        assert!(push_is_sent(&mut rig));
    }
}

#[test]
fn a_push_that_cannot_be_sent_says_why() {
    for (found, outcome, detail) in [
        (None, "unreachable", "the name scscf.home1.net does not resolve in DNS: see sip.dns_servers"),
        (
            Some("udp://192.0.2.1:6060"),
            "unreachable",
            "the next hop udp://192.0.2.1:6060 is outside sip.trusted_peers",
        ),
        (
            Some("udp://[::1]:6060"),
            "unreachable",
            "no listener in sip.listen can reach the next hop udp://[::1]:6060",
        ),
        (Some("udp://127.0.0.2:6060"), "no-answer", "no SIP response from the next hop udp://127.0.0.2:6060"),
    ] {
        let mut rig = Rig::new();
        let register = Register::new(CAPABLE).text(1).replace("orig@127.0.0.2:6060", "scscf.home1.net");
        rig.exchange(&register, "200");
        let (_, pushed) = push(&mut rig, NUMBER, screen(Request, false));
        let (ticket, _) = rig.lookups.pop_front().unwrap();
        let found = found.map(|endpoint| endpoint.parse().unwrap());
        rig.bridge.networks.ims.agent.handle_located(rig.now, ticket, found.as_slice());
        rig.settle();
        rig.wait(32.0);
        assert_eq!((&*result_of(pushed), rig.records[0].detail.as_deref()), (outcome, Some(detail)));
    }
}
