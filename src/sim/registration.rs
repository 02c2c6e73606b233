//! Tests of third-party REGISTER, with messages captured from Kamailio and with the forms that TS 24.229
//! 5.4.1.7A allows.

use super::map::NodeDialogue;
use super::rig::Rig;
use super::script::*;
use crate::sip::Header;
use crate::ussd::Subscriber;
use crate::ussi::identity;
use crate::ussi::registration::Binding;

/// Reads the named SIP message from those captured from Kamailio in `tests/data/kamailio/`.
pub fn kamailio(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/data/kamailio/{name}.sip", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// Returns the current bindings of a number or URI, sorted by contact.
pub fn contacts(rig: &Rig, name: &str) -> Vec<Binding> {
    let mut found: Vec<Binding> = rig
        .bridge
        .networks
        .ims
        .registrar
        .contacts(
            rig.now,
            &identity::parse(name, &rig.bridge.networks.ims.registrar.policy.numbering).unwrap(),
        )
        .into_iter()
        .cloned()
        .collect();
    found.sort_by(|a, b| a.contact.cmp(&b.contact));
    found
}

/// Returns the contact URIs that are registered for a number or URI, sorted.
pub fn uris(rig: &Rig, name: &str) -> Vec<String> {
    contacts(rig, name).iter().map(|binding| binding.contact.to_string()).collect()
}

#[test]
fn kamailios_register_refresh_and_deregister_are_followed() {
    let mut rig = Rig::new();
    let accepted = rig.exchange(&kamailio("register"), "200");
    assert_eq!(
        (accepted.get(Header::Expires), accepted.get(Header::Contact)),
        ("720", "<sip:127.0.0.55:5060>;expires=720")
    );
    let [binding] = &contacts(&rig, "+15550000001")[..] else { panic!() };
    assert_eq!(
        (&*binding.contact, &*binding.scscf),
        ("sip:both-ruri@127.0.0.58:5060", "sip:127.0.0.55:5060")
    );
    assert_eq!((&*binding.place.access, &*binding.place.visited_network), ("3GPP-E-UTRAN-FDD", "home1.net"));
    assert!(binding.is_capable() && binding.is_data_off() && binding.feature("+g.3gpp.smsip").is_some());
    rig.exchange(&kamailio("register-two-access-headers"), "200");
    let [binding] = &contacts(&rig, "sip:both-ruri@home1.net")[..] else { panic!() };
    assert!(binding.place.network_provided && !binding.is_data_off());
    assert_eq!(rig.exchange(&kamailio("deregister"), "200").get(Header::Expires), "0");
    assert!(uris(&rig, "+15550000001").is_empty());
}

#[test]
fn a_register_without_the_handsets_own_still_links_the_identities() {
    for (name, number) in [
        ("register-no-body", "+15550000005"),
        ("register-service-info", "+15550000004"),
        ("register-response-body", "+15550000003"),
    ] {
        let mut rig = Rig::new();
        rig.exchange(&kamailio(name), "200");
        let [binding] = &contacts(&rig, number)[..] else { panic!("{name}") };
        assert!(binding.contact.is_empty() && !binding.is_capable() && binding.place.network_provided);
        rig.exchange(
            &kamailio(name).replace("Expires: 720", "Expires: 0").replace("CSeq: 10", "CSeq: 11"),
            "200",
        );
        assert!(uris(&rig, number).is_empty());
    }
}

#[test]
fn a_register_without_a_body_erases_nothing() {
    let mut rig = Rig::new();
    rig.exchange(&kamailio("register"), "200");
    rig.wait(500.0);
    rig.exchange(
        &kamailio("register-no-body").replace("none-sdp", "both-ruri").replace("0005", "0001"),
        "200",
    );
    rig.wait(500.0);
    assert!(
        matches!(&contacts(&rig, "+15550000001")[..], [binding] if binding.is_capable() && binding.is_data_off())
    );
}

#[test]
fn a_contact_expires_unannounced_and_is_then_freed() {
    let mut rig = Rig::new();
    rig.exchange(&kamailio("register"), "200");
    rig.wait(599.0);
    assert_eq!(uris(&rig, "+15550000001").len(), 1);
    rig.wait(1.0);
    assert!(uris(&rig, "+15550000001").is_empty());
    rig.wait(60.0);
    rig.bridge.handle_timeout(rig.now);
    assert_eq!(rig.bridge.networks.ims.registrar.registry.len(), 0);
}

#[test]
fn one_contact_can_leave_while_others_stay() {
    let mut rig = Rig::new();
    let phone = Register::new(CAPABLE);
    let [tablet, watch] =
        ["sip:tablet@127.0.0.8", "sip:watch@127.0.0.7"].map(|contact| Register { contact, ..phone.clone() });
    for register in [&phone, &tablet, &watch] {
        register.send(&mut rig);
    }
    Register { seconds: 0, ..tablet }.send(&mut rig);
    assert_eq!(uris(&rig, NUMBER), ["sip:ue@127.0.0.9", "sip:watch@127.0.0.7"]);
    Register { listed: "<sip:ue@127.0.0.9>;expires=50".to_owned(), ..phone.clone() }.send(&mut rig);
    assert_eq!(
        uris(&rig, NUMBER),
        ["sip:ue@127.0.0.9"],
        "a contact that the response does not list is removed"
    );
    assert!(contacts(&rig, NUMBER)[0].is_capable());
    rig.wait(50.0);
    assert!(uris(&rig, NUMBER).is_empty(), "the contact expires at the time that the response granted");
}

#[test]
fn one_contact_under_several_identities_or_a_new_address_is_one_binding() {
    let mut rig = Rig::new();
    let flow = format!("{CAPABLE};+sip.instance=\"<urn:a>\";reg-id=1");
    Register::new(&flow).send(&mut rig);
    Register { to: "tel:+15550100001", contact: "sip:moved@127.0.0.8", ..Register::new(&flow) }
        .send(&mut rig);
    let [binding] = &contacts(&rig, "sip:alice@home1.net")[..] else { panic!() };
    assert_eq!((&*binding.contact, binding.imsi().is_some()), ("sip:moved@127.0.0.8", true));
}

#[test]
fn a_number_that_is_no_longer_associated_no_longer_reaches_the_user() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    Register { associated: "<sip:+15550100002@home1.net>", ..Register::new(CAPABLE) }.send(&mut rig);
    assert_eq!((uris(&rig, NUMBER).len(), uris(&rig, "+15550100002").len()), (0, 1));
}

#[test]
fn a_dialogue_asserted_by_name_reaches_map_with_its_msisdn_and_imsi() {
    let by_private_identity = Register {
        to: "sip:alice@home1.net",
        visited: "home1.net\nAuthorization: Digest realm=\"x\", username=\"001010123456789@ims.mnc001.mcc001.3gppnetwork.org\"",
        ..Register::new("")
    };
    for register in [Register::new(""), by_private_identity] {
        let mut rig = Rig::new();
        register.send(&mut rig);
        let dialogue =
            NodeDialogue::dial(rig, Call::new("*100#").edit("tel:+15550100001", "sip:alice@home1.net"));
        assert_eq!(dialogue.begin, super::map::vector("mo_begin"));
    }
}

#[test]
fn the_200_waits_for_the_disk_but_not_for_ever() {
    let mut rig = Rig::new();
    let register = Register::new(CAPABLE);
    rig.is_disk_stalled = true;
    rig.receive(&register.text(1));
    rig.receive(&register.text(1));
    rig.expect_silence();
    assert_eq!(rig.stored.len(), 1);
    rig.wait(4.0);
    rig.expect("200");
    rig.receive(&register.text(2));
    rig.is_disk_stalled = false;
    rig.settle();
    rig.expect("200");
}

#[test]
fn a_broken_body_or_a_full_registry_still_gets_200() {
    let mut rig = Rig::with("limits.registrations = 1");
    rig.exchange(&Register::new(CAPABLE).text(1).replace("boundary=b", "boundary=x"), "200");
    rig.exchange(&kamailio("register"), "200");
    assert_eq!(
        (
            rig.bridge.networks.ims.registrar.registry.len(),
            rig.bridge.networks.ims.registrar.registry.overflow
        ),
        (1, 1)
    );
}

#[test]
fn a_user_who_keeps_changing_address_keeps_the_latest_sixteen() {
    let mut rig = Rig::new();
    for n in 0..200 {
        rig.wait(0.01);
        Register { contact: format!("sip:ue{n}@127.0.0.9").leak(), ..Register::new(CAPABLE) }.send(&mut rig);
    }
    assert_eq!(uris(&rig, NUMBER), (184..200).map(|n| format!("sip:ue{n}@127.0.0.9")).collect::<Vec<_>>());
}

#[test]
fn what_was_stored_restores_the_same_state_in_any_order() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    Register { contact: "sip:gone@127.0.0.8", ..Register::new(CAPABLE) }.send(&mut rig);
    Register { contact: "sip:gone@127.0.0.8", seconds: 0, ..Register::new(CAPABLE) }.send(&mut rig);
    Register::new(DATA_OFF).send(&mut rig);
    for stored in [rig.stored.clone(), rig.stored.iter().rev().cloned().collect()] {
        let mut restarted = Rig::new();
        restarted.bridge.networks.ims.registrar.restore(restarted.now, stored);
        assert_eq!(contacts(&restarted, NUMBER), contacts(&rig, NUMBER));
    }
}

/// Prepares the registration of a second subscriber, with this P-Associated-URI.
fn bob(associated: &'static str) -> Register {
    Register { to: "sip:bob@home1.net", associated, contact: "sip:bob@127.0.0.8", ..Register::new(CAPABLE) }
}

#[test]
fn a_number_that_passes_to_someone_else_leaves_its_last_owner() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    bob("<sip:bob@home1.net>, <tel:+15550100001>").send(&mut rig);
    assert_eq!(uris(&rig, NUMBER), ["sip:bob@127.0.0.8"]);
    assert!(matches!(&contacts(&rig, "sip:alice@home1.net")[..], [alice] if alice.msisdn().is_none()));
}

#[test]
fn an_unregistered_name_borrows_no_imsi_through_its_number() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    for (uri, has_imsi) in
        [("sip:watch@home1.net", false), ("sip:+15550100001@home1.net", true), ("tel:+15550100001", true)]
    {
        let asserted = Subscriber {
            uri: uri.to_owned(),
            ..identity::parse(NUMBER, crate::ussd::Numbering::NONE).unwrap()
        };
        assert_eq!(
            rig.bridge.networks.ims.registrar.complete(rig.now, &asserted).imsi.is_some(),
            has_imsi,
            "{uri}"
        );
    }
}

#[test]
fn a_contact_that_has_left_makes_room() {
    let mut rig = Rig::with("limits.registrations = 1");
    Register::new(CAPABLE).send(&mut rig);
    Register { seconds: 0, ..Register::new(CAPABLE) }.send(&mut rig);
    bob("<sip:bob@home1.net>").send(&mut rig);
    assert_eq!(uris(&rig, "sip:bob@home1.net").len(), 1);
}

#[test]
fn an_scscf_that_the_user_has_left_deregisters_nothing() {
    let mut rig = Rig::new();
    rig.exchange(&kamailio("register"), "200");
    let leaving = kamailio("register-no-body").replace("none-sdp", "both-ruri").replace("0005", "0001");
    rig.exchange(
        &leaving.replace("Expires: 720", "Expires: 0").replace("<sip:127.0.0.55", "<sip:127.0.0.56"),
        "200",
    );
    assert_eq!(uris(&rig, "+15550000001").len(), 1);
}

#[test]
fn a_handset_that_returns_under_a_new_address_is_not_blocked_by_its_old_one() {
    let mut rig = Rig::new();
    let device = ";+sip.instance=\"<urn:a>\"";
    Register::new(&format!("{DATA_OFF}{device}")).send(&mut rig);
    Register { contact: "sip:new@127.0.0.8", ..Register::new(&format!("{CAPABLE}{device}")) }.send(&mut rig);
    assert_eq!(uris(&rig, NUMBER), ["sip:new@127.0.0.8"]);
}

#[test]
fn a_response_alone_gives_its_access_to_the_new_contact() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    let listed = "<sip:ue@127.0.0.9>;expires=50, <sip:wifi@127.0.0.8>;expires=50".to_owned();
    let second = Register {
        listed,
        associated: "<sip:alice@home1.net>, <tel:+15550100001>\nP-Access-Network-Info: IEEE-802.11",
        ..Register::new("")
    };
    rig.exchange(&second.text(9).replace("REGISTER sip:home1.net", "UNUSABLE sip:home1.net"), "200");
    let accesses: Vec<_> =
        contacts(&rig, NUMBER).into_iter().map(|binding| binding.place.access.to_string()).collect();
    assert_eq!(accesses, ["3GPP-E-UTRAN", "IEEE-802.11"]);
}
