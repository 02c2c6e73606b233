//! Tests of the server's subscription to the `reg` event package (RFC 3680), through which the S-CSCF reports
//! changes to a registration.

use super::registration::{contacts, kamailio, uris};
use super::rig::{Rig, Sent};
use super::script::*;
use crate::sip::Header;

const REG_EVENT_ON: &str = "sip.reg_event = true";
/// The headers of a 200 that grants a subscription for 600 seconds.
const GRANTED: &str = "Expires: 600\nContact: <sip:127.0.0.2:6060>\n";

/// Registers the default subscriber with PS data off active, and accepts the server's SUBSCRIBE. Returns the
/// rig and the SUBSCRIBE.
fn subscribed() -> (Rig, Sent) {
    let mut rig = Rig::with(REG_EVENT_ON);
    Register::new(DATA_OFF).send(&mut rig);
    let subscribe = rig.expect("SUBSCRIBE");
    rig.receive(&response(&subscribe, 200, GRANTED));
    (rig, subscribe)
}

/// Builds a NOTIFY in the dialog of `subscribe`. `state` is the value of Subscription-State.
fn notify(subscribe: &Sent, cseq: u32, state: &str, body: &str) -> String {
    let head = format!(
        "NOTIFY sip:127.0.0.1 SIP/2.0\nVia: SIP/2.0/UDP 127.0.0.2;branch=z9hG4bKn{cseq}\nFrom: <sip:a@b>;tag=ue\nTo: {}\nCall-ID: {}\n\
         CSeq: {cseq} NOTIFY\nContact: <sip:127.0.0.2:6060>\nEvent: reg\nSubscription-State: {state}\nContent-Type: application/reginfo+xml\n",
        subscribe.get(Header::From),
        subscribe.call_id()
    );
    message(&head, body)
}

/// Builds a reginfo document for `sip:alice@home1.net`. `state` is `full` or `partial`. Each contact is given
/// as its URI, its state and any further XML inside its element.
fn reginfo(version: u32, state: &str, contacts: &[(&str, &str, &str)]) -> String {
    let contact = |(uri, state, more): &(&str, &str, &str)| {
        format!("<contact id='1' state='{state}' expires='900'><uri>{uri}</uri>{more}</contact>")
    };
    let contacts: String = contacts.iter().map(contact).collect();
    format!(
        "<reginfo xmlns='urn:ietf:params:xml:ns:reginfo' version='{version}' state='{state}'>\
         <registration aor='sip:alice@home1.net' id='1' state='active'>{contacts}</registration></reginfo>"
    )
}

#[test]
fn kamailios_notify_erases_no_tag_and_then_deregisters() {
    let mut rig = Rig::with(REG_EVENT_ON);
    rig.exchange(&kamailio("register"), "200");
    let subscribe = rig.expect("SUBSCRIBE");
    let body = |name| kamailio(name).split_once("\r\n\r\n").unwrap().1.to_owned();
    // The NOTIFY arrives before the 200 to the SUBSCRIBE.
    rig.exchange(&notify(&subscribe, 1, "active;expires=600", &body("notify")), "200");
    rig.receive(&response(&subscribe, 200, GRANTED));
    let [binding] = &contacts(&rig, "+15550000001")[..] else { panic!() };
    assert!(binding.is_capable() && binding.is_data_off() && binding.place.network_provided);
    assert_eq!(binding.feature("+sip.instance"), Some("<urn:gsma:imei:35000000-000001-0>"));
    rig.exchange(&notify(&subscribe, 2, "active;expires=598", &body("notify-deregistered")), "200");
    assert!(uris(&rig, "+15550000001").is_empty());
    rig.wait(299.0);
    assert_eq!(rig.accept("SUBSCRIBE").get(Header::Expires), "0");
    rig.expect_end(&[]);
}

#[test]
fn there_is_one_subscription_and_it_is_refreshed_in_its_dialog() {
    let (mut rig, subscribe) = subscribed();
    assert_eq!(
        (subscribe.uri(), subscribe.get(Header::Route)),
        ("sip:alice@home1.net", "<sip:127.0.0.2:6060;lr>")
    );
    assert_eq!(
        (subscribe.get(Header::Event), subscribe.get(Header::Accept)),
        ("reg", "application/reginfo+xml")
    );
    Register::new(CAPABLE).send(&mut rig);
    rig.expect_silence();
    rig.wait(300.0);
    let refresh = rig.expect("SUBSCRIBE");
    assert_eq!((refresh.call_id(), refresh.cseq(), refresh.recipient_tag()), (subscribe.call_id(), 2, "ue"));
    rig.receive(&response(&refresh, 481, ""));
    rig.wait(300.0);
    assert_ne!(rig.expect("SUBSCRIBE").call_id(), subscribe.call_id(), "a lost subscription is made again");
}

#[test]
fn partial_state_changes_only_what_it_names_and_full_state_all() {
    let (mut rig, subscribe) = subscribed();
    let phone = "sip:ue@127.0.0.9";
    let tablet = "sip:tablet@127.0.0.8";
    let mut cseq = 0;
    let mut send_notify = |rig: &mut Rig, body: String| {
        cseq += 1;
        rig.receive(&notify(&subscribe, cseq, "active", &body));
        rig.expect("200");
    };
    send_notify(&mut rig, reginfo(0, "full", &[(phone, "active", "")]));
    send_notify(
        &mut rig,
        reginfo(1, "partial", &[(tablet, "active", "<unknown-param name='+g.3gpp.nw-init-ussi'/>")]),
    );
    assert_eq!(uris(&rig, NUMBER), [tablet, phone]);
    let data_on = "<unknown-param name='+g.3gpp.ps-data-off'>\"inactive\"</unknown-param>";
    send_notify(&mut rig, reginfo(2, "partial", &[(phone, "active", data_on)]));
    assert!(contacts(&rig, NUMBER).iter().all(|binding| binding.is_capable() && !binding.is_data_off()));
    send_notify(&mut rig, reginfo(1, "partial", &[(phone, "terminated", "")]));
    send_notify(&mut rig, "<reginfo".to_owned());
    assert_eq!(uris(&rig, NUMBER).len(), 2, "an old or broken document is dropped");
    send_notify(&mut rig, reginfo(4, "partial", &[(tablet, "terminated", "")]));
    assert_eq!(uris(&rig, NUMBER), [phone]);
    rig.accept("SUBSCRIBE");
    send_notify(&mut rig, reginfo(5, "full", &[(tablet, "active", "")]));
    assert_eq!(uris(&rig, NUMBER), [tablet]);
}

#[test]
fn a_notify_that_we_did_not_ask_for_gets_481() {
    Rig::with(REG_EVENT_ON).exchange(&kamailio("notify"), "481");
}

#[test]
fn stored_registrations_are_subscribed_to_after_a_restart() {
    let (rig, _) = subscribed();
    let mut restarted = Rig::with(REG_EVENT_ON);
    restarted.bridge.networks.ims.registrar.restore(restarted.now, rig.stored.clone());
    restarted.wait(0.1);
    assert_eq!(restarted.expect("SUBSCRIBE").uri(), "sip:alice@home1.net");
}

#[test]
fn another_identity_is_linked_only_where_it_lists_the_same_contacts() {
    let (mut rig, subscribe) = subscribed();
    let other = |number, uri| {
        format!(
            "<registration aor='tel:{number}' id='2' state='active'><contact id='2' state='active'><uri>{uri}</uri></contact></registration>"
        )
    };
    let more = other("+15550100002", "sip:ue@127.0.0.9")
        + &other("+15550100003", "sip:other@127.0.0.8")
        + "</reginfo>";
    let body = reginfo(0, "full", &[("sip:ue@127.0.0.9", "active", "")]).replace("</reginfo>", &more);
    rig.exchange(&notify(&subscribe, 1, "active;expires=600", &body), "200");
    assert_eq!((uris(&rig, "+15550100002").len(), uris(&rig, "+15550100003").len()), (1, 0));
}

#[test]
fn a_barred_identity_is_followed_under_the_one_that_is_listed() {
    let mut rig = Rig::with(REG_EVENT_ON);
    Register { associated: "<tel:+15550100001>", ..Register::new(CAPABLE) }.send(&mut rig);
    let subscribe = rig.expect("SUBSCRIBE");
    assert!(subscribe.uri().starts_with("sip:001010123456789@"));
    let phone = "sip:ue@127.0.0.9";
    let mut send_notify = |cseq, body: String| {
        let body = body.replace("sip:alice@home1.net", "tel:+15550100001");
        rig.exchange(&notify(&subscribe, cseq, "active;expires=600", &body), "200");
        uris(&rig, NUMBER)
    };
    let with_another_device = [(phone, "active", ""), ("sip:watch@127.0.0.8", "active", "")];
    assert_eq!(send_notify(1, reginfo(0, "full", &with_another_device)), [phone]);
    assert!(send_notify(2, reginfo(1, "partial", &[(phone, "terminated", "")])).is_empty());
}

#[test]
fn a_contact_that_leaves_only_another_identity_stays() {
    let (mut rig, subscribe) = subscribed();
    let phone = "sip:ue@127.0.0.9";
    rig.exchange(&notify(&subscribe, 1, "active", &reginfo(0, "full", &[(phone, "active", "")])), "200");
    let other = reginfo(1, "partial", &[(phone, "terminated", "")]).replace("sip:alice@", "sip:work@");
    rig.exchange(&notify(&subscribe, 2, "active", &other), "200");
    assert_eq!(uris(&rig, NUMBER), [phone]);
}

#[test]
fn full_state_that_lists_another_number_replaces_the_old_one() {
    let (mut rig, subscribe) = subscribed();
    let alice = reginfo(0, "full", &[("sip:ue@127.0.0.9", "active", "")]);
    let by_number =
        alice[alice.find("<registration").unwrap()..].replace("sip:alice@home1.net", "tel:+15550100002");
    rig.exchange(&notify(&subscribe, 1, "active", &alice.replace("</reginfo>", &by_number)), "200");
    assert!(uris(&rig, NUMBER).is_empty());
    assert!(matches!(&contacts(&rig, "+15550100002")[..], [binding] if binding.imsi().is_some()));
}
