//! Tests that malformed messages and untrusted peers are refused or ignored, and disturb no other dialogue.

use proptest::prelude::*;

use super::rig::{CORE, Rig};
use super::script::*;
use crate::sip::{Header, Transport};
use crate::ss7::vectors;

#[test]
fn a_bad_invite_gets_its_status_and_a_warning_that_names_the_cause() {
    let nested = "<a>".repeat(32) + &"</a>".repeat(32) + "</ussd-data>";
    for (old, new, status, cause) in [
        ("dialstring SIP/2.0", "dialstring SIP/3.0", "505", "SIP/2.0"),
        ("INVITE sip:", "INVITE http:", "416", "Request-URI"),
        ("INVITE sip:", "INVITE a b sip:", "400", "Request-URI"),
        ("INVITE", "MESSAGE", "405", "method"),
        ("INVITE", "DANCE", "501", "method"),
        ("CSeq: 1 INVITE", "CSeq: 1 BYE", "400", "CSeq"),
        ("CSeq: 1", "CSeq: 4294967296", "400", "CSeq"),
        ("Call-ID: call-1\n", "", "400", "Call-ID"),
        ("From: <sip:user@home1.net>", "From: <sip:user@home1.net", "400", "From"),
        ("Recv-Info:", "Recv-Info", "400", "colon"),
        ("Recv-Info:", "Content-Length: 5\nRecv-Info:", "400", "Content-Length"),
        ("Contact: <sip:ue@127.0.0.9>\n", "", "400", "Contact"),
        ("<sip:127.0.0.2;lr>", "<nowhere>", "400", "Record-Route"),
        ("Call-ID: ", &format!("Call-ID: {}", "x".repeat(9000)), "513", "8 KiB"),
        ("</ussd-data>", &format!("</ussd-data>{}", " ".repeat(65_000)), "513", "64 KiB"),
        ("P-Asserted-Identity", "P-Preferred-Identity", "403", "P-Asserted-Identity"),
        (";boundary=outer", "", "400", "boundary"),
        ("boundary=outer", "boundary=other", "400", "boundary"),
        ("multipart/mixed;boundary=outer", "text/plain", "415", "neither USSD nor SDP"),
        ("Recv-Info:", "Content-Encoding: gzip\nRecv-Info:", "415", "Content-Encoding"),
        ("m=audio 0 RTP/AVP 97 96", "m=audio", "488", "media line"),
        ("</ussd-data>", "", "400", "well-formed"),
        ("</ussd-data>", &nested, "400", "deeper than 32"),
        ("<ussd-data>", "<!DOCTYPE a SYSTEM \"file:///none\"><ussd-data>", "400", "DTD"),
        ("Recv-Info:", "Session-Expires: soon\nRecv-Info:", "400", "Session-Expires"),
    ] {
        let mut rig = Rig::new();
        let refusal = rig.exchange(&Call::new("*135#").edit(old, new).invite(), status);
        let warning = refusal.get(Header::Warning);
        assert!(warning.starts_with("399 ussid \"") && warning.contains(cause), "{new:.40}: {warning}");
    }
    let invite = Call::new("*135#").invite();
    assert!(Rig::new().exchange(&invite[..invite.len() - 9], "400").get(Header::Warning).contains("shorter"));
}

#[test]
fn what_cannot_be_answered_is_dropped_and_counted() {
    let mut rig = Rig::new();
    for text in ["\0\0\0", "GET / HTTP/1.1\r\n\r\n", "BYE sip:a SIP/2.0\r\n\r\n", "SIP/2.0 200 OK\r\n\r\n"] {
        rig.receive(text);
    }
    rig.expect_silence();
    assert_eq!(rig.bridge.networks.ims.agent.counters().dropped, 4);
}

#[test]
fn only_trusted_peers_are_served_and_others_leave_nothing_behind() {
    let mut rig = Rig::with("sip.trusted_peers = ['127.0.0.2']");
    rig.receive_from(Transport::Udp, "127.0.0.66:5060", Call::new("*135#").invite().as_bytes());
    assert_eq!(rig.expect("403").hop.address.to_string(), "127.0.0.66:5060");
    assert_eq!(rig.bridge.footprint() + rig.bridge.networks.ims.agent.footprint(), 0);
    let mut call = prompted(&mut rig);
    rig.receive_from(Transport::Udp, "127.0.0.66:5060", call.request("BYE", "", "").as_bytes());
    rig.expect("403");
    call.answer(&mut rig, "1");
}

#[test]
fn nothing_is_sent_to_a_contact_that_is_not_trusted() {
    let mut rig = Rig::with("sip.trusted_peers = ['127.0.0.2']");
    Call::new("*136#").edit("Record-Route: <sip:127.0.0.2;lr>\n", "").place(&mut rig);
    rig.expect_end(&["unreachable"]);
}

/// Applies random edits to a message. Each edit is a position, a byte and a number that chooses whether to
/// insert, truncate, remove or overwrite there.
fn damage(mut data: Vec<u8>, edits: &[(prop::sample::Index, u8, u8)]) -> Vec<u8> {
    for (place, byte, how) in edits {
        let at = place.index(data.len());
        match how {
            0 => data.insert(at, *byte),
            1 if at > 0 => data.truncate(at),
            2 if data.len() > 1 => drop(data.remove(at)),
            _ => data[at] = *byte,
        }
    }
    data
}

proptest! {
    #[test]
    fn damaged_messages_never_panic_or_disturb_another_dialogue(
        edits in prop::collection::vec((any::<prop::sample::Index>(), prop_oneof![any::<u8>(), prop::sample::select(&b"\r\n\"<>;:,@%\\ "[..])], 0..8u8), 1..6),
        vector in any::<prop::sample::Index>(),
    ) {
        let mut rig = Rig::new();
        let mut call = prompted(&mut rig);
        let other = Call::with_id("*100#", "other").edit("+15550100001", "+4930901820").invite();
        let source = crate::sip::Source { transport: Transport::Udp, listener: 0, peer: CORE.parse().unwrap() };
        rig.bridge.networks.ims.agent.handle_message(rig.now, source, &damage(other.into_bytes(), &edits));
        rig.bridge.settle(rig.now);
        while rig.bridge.networks.ims.agent.poll_output().is_some() {}
        let vector = vector.get(&vectors::all()).clone();
        rig.receive_tcap(&damage(hex::decode(vector["tcap_hex"].as_str().unwrap()).unwrap(), &edits));
        rig.receive_m3ua(0, &damage(hex::decode(vector["m3ua_hex"].as_str().unwrap_or("00")).unwrap(), &edits));
        call.answer(&mut rig, "1");
        prop_assert_eq!(rig.expect("BYE").screen(), "Got [1]");
    }
}
