//! Tests that the server finds a subscriber's MSISDN and IMSI in each form in which an IMS core or a legacy
//! node writes them.

use super::map::invoke;
use super::map_push::{send_tcap, tc_begin};
use super::registration::{contacts, uris};
use super::rig::Rig;
use super::script::*;
use crate::sip::Message;
use crate::ussi::identity;

/// A numbering plan with the country code 44.
const BRITAIN: &str = "numbering.country_code = '44'\n";
/// A numbering plan that also reads the user part of a plain SIP URI as a number.
const SIP_USERS: &str = "numbering = { country_code = '44', sip_user_is_number = true }";
/// A numbering plan that reads digits with no prefix as a national number.
const AMERICA: &str = "numbering = { country_code = 1, bare_digits = 'national' }";
/// A public identity that is derived from an IMSI.
const IMSI: &str = "sip:001010123456789@ims.mnc001.mcc001.3gppnetwork.org";

/// Dials `*135#` with these headers in place of the default P-Asserted-Identity. Returns the MSISDN or URI by
/// which the application knows the subscriber.
fn caller(rig: &mut Rig, headers: &str) -> String {
    let id = rig.records.len().to_string();
    Call::with_id("*135#", &id).edit("P-Asserted-Identity: <tel:+15550100001>", headers).place(rig);
    rig.accept("BYE").screen().replace("Hello ", "")
}

#[test]
fn a_number_with_a_plus_wins_in_any_header() {
    let bare = "<sip:2025550188@home1.net;user=phone>";
    let global = "<tel:+12025550188>";
    for plan in ["", BRITAIN, AMERICA] {
        for headers in [
            format!("P-Asserted-Identity: {bare}, {global}"),
            format!("P-Asserted-Identity: {global}, {bare}"),
            "P-Asserted-Identity: <tel:2025550188>\nP-Asserted-Identity: <sip:+12025550188@home1.net>"
                .to_owned(),
            format!("P-Served-User: {bare}\nP-Asserted-Identity: {global}"),
            format!("P-Served-User: {global}\nP-Asserted-Identity: {bare}"),
        ] {
            assert_eq!(caller(&mut Rig::with(plan), &headers), "+12025550188", "{plan} {headers}");
        }
    }
    let other_served_user = format!("P-Served-User: <tel:07700900124>\nP-Asserted-Identity: {global}");
    assert_eq!(
        caller(&mut Rig::with(BRITAIN), &other_served_user),
        "+447700900124",
        "another user's number with a plus does not override the served user's"
    );
}

#[test]
fn a_number_with_a_plus_wins_in_a_registration() {
    for (to, associated) in [
        (IMSI, "<sip:2025550188@home1.net;user=phone>, <tel:2025550188>, <tel:+12025550188>"),
        ("sip:2025550188@home1.net;user=phone", "<tel:+12025550188>, <tel:2025550188>"),
    ] {
        let mut rig = Rig::new();
        let egyptian = "<sip:omar@home1.net>, <tel:+2025550188>";
        Register {
            to: "sip:omar@home1.net",
            associated: egyptian,
            contact: "sip:omar@127.0.0.8",
            ..Register::new("")
        }
        .send(&mut rig);
        Register { to, associated, ..Register::new(CAPABLE) }.send(&mut rig);
        for asserted in [to, "sip:2025550188@home1.net;user=phone", "tel:2025550188"] {
            assert_eq!(
                caller(&mut rig, &format!("P-Asserted-Identity: <{asserted}>")),
                "+12025550188",
                "{asserted}"
            );
        }
        assert_eq!(uris(&rig, "+12025550188"), ["sip:ue@127.0.0.9"]);
        assert_eq!(uris(&rig, "+2025550188"), ["sip:omar@127.0.0.8"]);
    }
}

#[test]
fn a_second_number_without_a_plus_still_reaches_its_owner() {
    let mut rig = Rig::with(BRITAIN);
    Register { associated: "<tel:07700900999>, <tel:+447700900124>", ..Register::new(CAPABLE) }
        .send(&mut rig);
    let [binding] = &contacts(&rig, "+447700900999")[..] else { panic!() };
    assert_eq!(binding.msisdn().unwrap().to_string(), "+447700900124");
}

#[test]
fn a_registration_lends_nothing_to_a_number_that_it_does_not_have() {
    let mut rig = Rig::with(BRITAIN);
    Register::new(CAPABLE).send(&mut rig);
    let mut identify = |headers: &str| {
        let invite = Message::parse(format!("INVITE sip:a SIP/2.0\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
        let caller = rig.bridge.networks.ims.registrar.caller(rig.now, &invite).ok().unwrap();
        (caller.name(), caller.imsi.is_some())
    };
    let served = identify("P-Served-User: <sip:alice@home1.net>\r\nP-Asserted-Identity: <tel:+447700900999>");
    assert_eq!(served, (NUMBER.to_owned(), true));
    for number in ["+447700900002", "07700900002"] {
        let renumbered = identify(&format!("P-Asserted-Identity: <sip:alice@home1.net>, <tel:{number}>"));
        assert_eq!(renumbered, ("+447700900002".to_owned(), false));
    }
}

#[test]
fn a_number_that_is_given_up_leaves_the_users_older_contacts_too() {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    let associated = "<sip:alice@home1.net>, <tel:+15550100002>";
    Register { associated, contact: "sip:new@127.0.0.8", ..Register::new(CAPABLE) }.send(&mut rig);
    assert_eq!((uris(&rig, NUMBER).len(), uris(&rig, "+15550100002").len()), (0, 2));
}

#[test]
fn an_asserted_number_is_read_by_the_plan() {
    for (plan, asserted, expected) in [
        (BRITAIN, "tel:07700900124", "+447700900124"),
        (BRITAIN, "tel:07700900124;phone-context=+44", "+447700900124"),
        (BRITAIN, "sip:07700900124;phone-context=%2B44@home1.net;user=phone", "+447700900124"),
        (BRITAIN, "tel:0612345678;phone-context=+33", "tel:0612345678;phone-context=+33"),
        (BRITAIN, "sip:447700900126@home1.net", "sip:447700900126@home1.net"),
        (SIP_USERS, "sip:447700900126@home1.net", "+447700900126"),
        (SIP_USERS, "sip:07700900126@home1.net", "+447700900126"),
        (SIP_USERS, IMSI, IMSI),
        (SIP_USERS, "sip:001010123456789@home1.net", "sip:001010123456789@home1.net"),
        (SIP_USERS, "sip:23415000000001@home1.net", "sip:23415000000001@home1.net"),
        (SIP_USERS, "sip:00447700900126@home1.net", "+447700900126"),
        (AMERICA, "tel:2025550188", "+12025550188"),
        ("", "tel:07700900124", "tel:07700900124"),
    ] {
        assert_eq!(caller(&mut Rig::with(plan), &format!("P-Asserted-Identity: <{asserted}>")), expected);
    }
}

#[test]
fn a_node_reaches_a_national_registration_by_a_number_of_any_nature() {
    // The natures of address are international, national, and then unknown three times: with the national
    // prefix, with the international prefix and with no prefix.
    for reference in [
        "800791447700091042",
        "8006a17700091042",
        "8007817007900021f4",
        "80088100447700091042",
        "800781447700091042",
    ] {
        let mut rig = Rig::with(BRITAIN);
        let associated = "<sip:07700900124@home1.net>, <tel:07700900124>";
        Register { associated, ..Register::new(CAPABLE) }.send(&mut rig);
        send_tcap(&mut rig, &tc_begin(reference, &invoke(1, 61, 15, "c834")));
        assert_eq!(rig.expect("INVITE").uri(), "sip:07700900124@home1.net", "{reference}");
    }
}

#[test]
fn the_imsi_is_read_from_the_to_or_from_of_the_handsets_register() {
    for header in ["To", "From"] {
        let mut rig = Rig::new();
        // This URI is as long as `IMSI`, so Content-Length stays correct when one replaces the other.
        let alice = "sip:alice-with-a-name-as-long-as-the-imsi-s@home1.net";
        let register = Register { to: alice, ..Register::new(CAPABLE) }.text(1);
        let (head, body) = register.split_once("\r\n\r\n").unwrap();
        let body = body.replace(&format!("{header}: <{alice}>"), &format!("{header}: <{IMSI}>"));
        rig.exchange(&format!("{head}\r\n\r\n{body}"), "200");
        assert_eq!(contacts(&rig, NUMBER)[0].imsi().unwrap().digits(), "001010123456789", "{header}");
    }
}

#[test]
fn the_network_code_has_as_many_digits_as_the_home_domain_or_the_country_says() {
    let rig = Rig::new();
    let registrar = &rig.bridge.networks.ims.registrar;
    for (imsi, domain, expected) in [
        ("639021234567890", "ims.mnc002.mcc639.3gppnetwork.org", "63902"),
        ("310410123456789", "ims.mnc410.mcc310.3gppnetwork.org", "310410"),
        ("334020123456789", "ims.mnc020.mcc334.3gppnetwork.org", "334020"),
        ("999123123456789", "ims.mnc123.mcc999.3gppnetwork.org", "999123"),
        ("310410123456789", "home1.net", "310410"),
        ("405857123456789", "home1.net", "405857"),
        ("405511234567890", "home1.net", "40551"),
    ] {
        let text = format!("INVITE sip:a SIP/2.0\r\nP-Asserted-Identity: <sip:alice@{domain}>\r\n\r\n");
        let invite = Message::parse(text.as_bytes()).unwrap();
        let mut subscriber = identity::asserted(&invite, &registrar.policy.numbering).unwrap();
        subscriber.imsi = crate::ussd::Imsi::from_digits(imsi);
        assert_eq!(
            registrar.whereabouts(rig.now, &invite, &subscriber).home_network.as_deref(),
            Some(expected)
        );
    }
}
