//! Tests of what the server does at and beyond its limits on SIP and on registrations.
//!
//! Most tests also assert a cap on heap memory. Some of the limits are [lowered in
//! tests](crate::util::bound::scaled).

use super::push::{push, registered, screen};
use super::registration::{contacts, uris};
use super::rig::Rig;
use super::script::*;
use crate::sip::Header;
use crate::ussd::ScreenKind;
use crate::util::bound::within_mib;

/// Prepares a call in which subscriber number `n` dials `code`. Each `n` has its own MSISDN and Call-ID.
fn call_from(code: &str, n: usize) -> Call {
    Call::with_id(code, &format!("call-{n}")).edit("+15550100001", &format!("+1555{n:07}"))
}

/// Returns 60 kB of Via headers. A response must repeat them, so they make the response large too.
fn long_vias() -> String {
    format!("Via: SIP/2.0/UDP a;x={}\n", "x".repeat(5980)).repeat(10)
}

#[test]
fn the_console_keeps_the_latest_steps_and_the_start_of_each_text() {
    within_mib(2, || {
        let mut rig = Rig::from_config(&super::rig::CONFIG.replace("Hello {msisdn}", &"é".repeat(300)));
        rig.bridge.keep_journal();
        for n in 0..250 {
            call_from("*135#", n).place(&mut rig);
            rig.accept("BYE");
        }
        let steps = |n: usize| serde_json::to_value(rig.bridge.steps_of(rig.records[n].id)).unwrap();
        assert_eq!(steps(249)[2]["text"], "é".repeat(256));
        assert_eq!(steps(0).as_array().unwrap().len(), 4);
        call_from("*135#", 250).place(&mut rig);
        assert!(rig.bridge.steps_of(rig.records[0].id).is_empty());
    });
}

#[test]
fn a_body_has_16_parts_3_levels_and_16_media_lines() {
    let parts = |count: usize| {
        Call::new("*135#").edit("--outer--", &("--outer\n\nx\n".repeat(count - 2) + "--outer--"))
    };
    let levels = |count: usize| {
        let wrap = |call: Call, level| {
            let inner = if level == 1 { "outer".to_owned() } else { format!("b{}", level - 1) };
            let body = format!(
                "--b{level}\nContent-Type: multipart/mixed;boundary={inner}\n\n{}\n--b{level}--\n",
                call.body
            );
            Call { body, head: call.head.replace(&format!("={inner}"), &format!("=b{level}")), ..call }
        };
        (1..count).fold(Call::new("*135#"), wrap)
    };
    let media = |count: usize| {
        Call::new("*135#").edit("t=0 0\n", &format!("t=0 0\n{}", "m=audio 0 RTP/AVP 0\n".repeat(count - 1)))
    };
    within_mib(1, || {
        for (within, past, status) in
            [(parts(16), parts(17), "400"), (levels(3), levels(4), "400"), (media(16), media(17), "488")]
        {
            Rig::new().exchange(&within.invite(), "200");
            Rig::new().exchange(&past.invite(), status);
        }
    });
}

#[test]
fn overlong_and_surplus_identifiers_are_passed_over_or_cut() {
    within_mib(1, || {
        let long = "x".repeat(257);
        let asserted = "<tel:+15550100001>";
        let record = |call: Call| {
            let mut rig = Rig::new();
            call.place(&mut rig);
            rig.accept("BYE");
            rig.records.remove(0)
        };
        assert_eq!(
            &*record(Call::new("*135#").edit(asserted, &format!("<sip:{long}@a>, <sip:b@a>"))).subscriber,
            "sip:b@a"
        );
        assert_eq!(
            &*record(Call::new("*135#").edit(asserted, &("<sip:b@a>, ".repeat(4) + asserted))).subscriber,
            "sip:b@a"
        );
        assert_eq!(
            record(Call::new("*135#").edit("icid-1", &long)).icid.len(),
            32,
            "the server generates its own ICID"
        );
        assert_eq!(record(Call::with_id("*135#", &long)).call_id, long[..256]);
        Rig::new().exchange(&Call::new("*135#").edit(asserted, &format!("<sip:{long}@a>")).invite(), "403");
    });
}

#[test]
fn finished_transactions_are_forgotten_early_past_their_memory() {
    within_mib(36, || {
        let mut rig = Rig::new();
        let request = |n: usize| Call::with_id("", &n.to_string()).request("MESSAGE", &long_vias(), "");
        for n in 0..1000 {
            rig.exchange(&request(n), "405");
        }
        for (n, repeats) in [(0, 0), (999, 1)] {
            rig.exchange(&request(n), "405");
            assert_eq!(rig.bridge.networks.ims.agent.traffic().retransmissions_received, repeats);
        }
    });
}

#[test]
fn only_so_much_is_resent_for_want_of_an_ack_but_always_the_200_that_opens_a_session() {
    within_mib(32, || {
        let mut rig = Rig::new();
        let mut call = prompted(&mut rig);
        for _ in 0..600 {
            let invite = call.request("INVITE", &long_vias(), "");
            rig.exchange(&invite, "200");
        }
        rig.exchange(&call_from("*999#", 2).invite(), "404");
        call_from("*136#", 3).send_invite(&mut rig);
        rig.wait(0.5);
        let resent = |call_id| rig.sent.iter().filter(|sent| sent.call_id() == call_id).count();
        // The 139 large responses of call-1 fill the 8 MiB that the server keeps for retransmission.
        assert_eq!((resent("call-1"), resent("call-2"), resent("call-3")), (139, 0, 1));
    });
}

#[test]
fn past_the_client_transactions_a_request_fails() {
    within_mib(8, || {
        let mut rig = Rig::new();
        for n in 0..1100 {
            call_from("*136#", n).place(&mut rig);
            assert_eq!(rig.sent.drain(..).count(), usize::from(n < 1000));
        }
        assert!(rig.records.len() == 100 && rig.records.iter().all(|record| record.outcome == "unreachable"));
    });
}

#[test]
fn eight_addresses_are_tried() {
    within_mib(1, || {
        let mut rig = Rig::new();
        Call::new("*136#").edit("<sip:127.0.0.2;lr>", "<sip:scscf.home1.net;lr>").place(&mut rig);
        super::sip_transactions::resolve(&mut rig, &Vec::from_iter(1..=20));
        for _ in 0..8 {
            let info = rig.expect("INFO");
            rig.receive(&response(&info, 503, ""));
        }
        rig.expect_silence();
        assert_eq!(rig.records[0].detail.as_deref(), Some("SIP status 503"));
    });
}

#[test]
fn our_invite_follows_16_forks_and_sends_64_pracks() {
    within_mib(2, || {
        for (is_forked, expected) in [(true, 16), (false, 64)] {
            let mut rig = registered();
            let _waiting = push(&mut rig, NUMBER, screen(ScreenKind::Request, false));
            let invite = rig.expect("INVITE");
            for n in 1..=500 {
                let ringing = response(
                    &invite,
                    183,
                    &format!("Require: 100rel\nRSeq: {n}\nContact: <sip:127.0.0.9>\n"),
                );
                rig.receive(&if is_forked {
                    ringing.replace("tag=ue", &format!("tag={n}"))
                } else {
                    ringing
                });
            }
            assert_eq!(rig.sent.iter().filter(|sent| sent.header(Header::RAck).is_some()).count(), expected);
        }
    });
}

#[test]
fn a_registration_keeps_only_so_many_names_and_bytes() {
    within_mib(1, || {
        let mut rig = Rig::new();
        let long = "x".repeat(1025);
        let names: Vec<_> = (0..40).map(|n| format!("<sip:name{n}@home1.net>")).collect();
        let params = format!(";a={long}{CAPABLE}");
        let listed = format!("<sip:ue@127.0.0.9>;pub-gruu=\"sip:{long}@a\"");
        let associated = names.join(", ").leak();
        let visited = long.clone().leak();
        Register { associated, visited, listed, ..Register::new(&params) }.send(&mut rig);
        let [kept] = &contacts(&rig, "sip:name31@home1.net")[..] else { panic!() };
        assert_eq!(
            (&*kept.features, &*kept.gruu, kept.place.visited_network.len()),
            (&CAPABLE[1..], "", 256)
        );
        assert!(uris(&rig, "sip:name32@home1.net").is_empty());

        let mut rig = Rig::new();
        Register { contact: format!("sip:{long}@127.0.0.9").leak(), ..Register::new(CAPABLE) }.send(&mut rig);
        assert!(rig.stored.iter().all(|binding| binding.contact.is_empty()));
    });
}

#[test]
fn a_name_that_many_identities_share_has_64_contacts() {
    within_mib(2, || {
        let mut rig = Rig::new();
        Register::new(CAPABLE).send(&mut rig);
        let first = rig.stored[0].clone();
        let sharing = (0..500).map(|n| {
            let identity = format!("sip:{n}@a");
            let names = format!("{identity} sip:shared@a").into();
            crate::ussi::registration::Binding { identity: identity.into(), names, ..first.clone() }
        });
        crate::server::restore(&mut rig.bridge, rig.now, sharing.collect());
        assert_eq!(contacts(&rig, "sip:shared@a").len(), 64);
    });
}

#[test]
fn past_those_that_may_wait_for_the_disk_a_register_is_answered_at_once() {
    within_mib(4, || {
        let mut rig = Rig::new();
        rig.is_disk_stalled = true;
        for n in 1..=600 {
            rig.receive(&Register::new(CAPABLE).text(n));
            assert_eq!(rig.sent.drain(..).count(), usize::from(n > 500));
        }
    });
}

#[test]
fn there_are_no_more_subscriptions_than_contacts_may_be_registered() {
    within_mib(1, || {
        let mut rig = Rig::with("sip.reg_event = true\nlimits.registrations = 5");
        for n in 1..=50 {
            let associated = format!("<sip:name{n}@home1.net>").leak();
            rig.receive(&Register { associated, ..Register::new(CAPABLE) }.text(n));
        }
        assert_eq!(rig.sent.iter().filter(|sent| sent.method() == "SUBSCRIBE").count(), 5);
    });
}

#[test]
fn stored_times_at_the_ends_of_their_range_do_no_harm() {
    let mut rig = registered();
    for time in [i64::MIN, i64::MAX] {
        let binding = crate::ussi::registration::Binding {
            expires_at: time,
            updated_at: time,
            ..rig.stored[0].clone()
        };
        crate::server::restore(&mut rig.bridge, rig.now, vec![binding]);
        Register::new(CAPABLE).send(&mut rig);
        assert_eq!(uris(&rig, NUMBER), ["sip:ue@127.0.0.9"]);
    }
}
