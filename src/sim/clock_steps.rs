//! Tests of registrations when the clock is stepped, or is not the clock that dated the stored bindings.

use super::registration::{contacts, uris};
use super::rig::Rig;
use super::script::*;
use crate::ussi::registration::Binding;
use crate::util::clock::{Clock, StoreTime};

const MINUTE: i64 = 60_000_000;

/// Moves the time of day by `step`, and sets the skew of registration time.
fn set_time(rig: &mut Rig, step: i64, skew: i64) {
    let time_of_day = Clock::at(rig.now, rig.bridge.clock.micros_at(rig.now) + step);
    rig.bridge.clock = time_of_day;
    rig.bridge.networks.ims.registrar.set_time(rig.now, StoreTime { time_of_day, skew });
    rig.settle();
}

fn register(rig: &mut Rig, seconds: u32) -> Binding {
    Register { seconds, ..Register::new(CAPABLE) }.send(rig);
    rig.stored.last().unwrap().clone()
}

#[test]
fn a_deregistered_contact_stays_so_on_a_server_whose_clock_is_behind() {
    let mut first = Rig::new();
    let versions = vec![register(&mut first, 3000), register(&mut first, 0)];
    let mut behind = Rig::new();
    set_time(&mut behind, -10 * MINUTE, 0);
    crate::server::restore(&mut behind.bridge, behind.now, versions);
    assert!(uris(&behind, NUMBER).is_empty());
}

#[test]
fn a_new_version_wins_over_one_that_is_dated_in_the_future_and_keeps_its_own_lifetime() {
    let mut ahead = Rig::new();
    set_time(&mut ahead, 120 * MINUTE, 0);
    let ended = register(&mut ahead, 0);
    let mut rig = Rig::new();
    crate::server::restore(&mut rig.bridge, rig.now, vec![ended.clone()]);
    let mut previous = ended;
    for _ in 0..2 {
        rig.wait(120.0);
        let next = register(&mut rig, 100);
        assert!(next.updated_at > previous.updated_at);
        rig.wait(99.0);
        assert_eq!(uris(&rig, NUMBER).len(), 1);
        rig.wait(2.0);
        assert!(uris(&rig, NUMBER).is_empty());
        previous = next;
    }
}

#[test]
fn a_step_that_the_time_of_day_follows_changes_no_lifetime() {
    for step in [120 * MINUTE, -120 * MINUTE] {
        let mut rig = Rig::new();
        let stored = register(&mut rig, 100);
        set_time(&mut rig, step, -step);
        rig.wait(99.0);
        assert_eq!(
            rig.bridge.networks.ims.registrar.expiry_of(&contacts(&rig, NUMBER)[0]),
            stored.expires_at + step
        );
        rig.wait(2.0);
        assert!(uris(&rig, NUMBER).is_empty());
        assert_eq!(rig.stored.len(), 1);
    }
}

#[test]
fn bindings_are_dated_and_stored_again_when_registration_time_is_corrected() {
    for jump in [120 * MINUTE, -120 * MINUTE] {
        let mut rig = Rig::new();
        let wrong = register(&mut rig, 100);
        set_time(&mut rig, jump, 0);
        let corrected = rig.stored.last().unwrap();
        assert!(corrected.updated_at > wrong.updated_at && corrected.expires_at == wrong.expires_at + jump);
        rig.wait(99.0);
        assert_eq!(uris(&rig, NUMBER).len(), 1);
        register(&mut rig, 0);
        set_time(&mut rig, jump, 0);
        assert!(uris(&rig, NUMBER).is_empty());
    }
}

#[test]
fn only_the_latest_changes_are_dated_again() {
    let mut rig = Rig::new();
    for n in 0..600 {
        let to = format!("sip:user{n}@home1.net").leak();
        rig.receive(&Register { to, associated: "", ..Register::new(CAPABLE) }.text(n));
    }
    assert_eq!(std::mem::take(&mut rig.stored).len(), 600);
    set_time(&mut rig, MINUTE, 0);
    assert_eq!((rig.stored.len(), &*rig.stored[0].identity), (500, "sip:user100@home1.net"));
}
