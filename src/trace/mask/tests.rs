//! Tests of what masking keeps. The recorder's property tests check what it removes.

use super::*;
use crate::sip::{Header, Message};
use crate::trace::describe::describe;
use crate::trace::legs::Legs;
use crate::trace::roles::Roles;
use crate::trace::sip_text::SipText;
use crate::trace::tests::steps;
use crate::ussd::Numbering;
use crate::ussi::registration::reginfo;

const HEAD: &str = "INFO sip:192.0.2.2 SIP/2.0\r\nVia: SIP/2.0/UDP 192.0.2.1;branch=z9hG4bK1\r\n\
    From: <sip:192.0.2.1>;tag=1\r\nTo: <sip:192.0.2.2>;tag=2\r\nCall-ID: 1\r\nCSeq: 1 INFO\r\n";

fn mask(
    masker: &mut Masker,
    direction: PacketDirection,
    side: Option<Side>,
    mut content: Content,
) -> Content {
    let stems = ["*135".to_owned(), "*138".to_owned()].into();
    masker.mask(
        Instant::now(),
        &Context {
            subscriber: Identity { name: "a".into(), imsi: None },
            direction,
            side,
            follows_operation: false,
            stems,
            footers: ["\n98 More".to_owned()].into(),
            is_complete: true,
        },
        &mut content,
    );
    content
}

fn mask_sip(masker: &mut Masker, data: &str) -> Vec<u8> {
    match mask(masker, PacketDirection::Received, None, Content::Sip(data.into())) {
        Content::Sip(data) => data,
        _ => panic!("SIP must stay SIP"),
    }
}

/// Returns the files with this extension in a folder of the repository.
fn files(folder: &str, extension: &str) -> Vec<String> {
    let entries = std::fs::read_dir(format!("{}/{folder}", env!("CARGO_MANIFEST_DIR"))).unwrap();
    let paths = entries
        .map(|entry| entry.unwrap().path())
        .filter(|path| path.extension() == Some(extension.as_ref()));
    paths.map(|path| std::fs::read_to_string(path).unwrap()).collect()
}

/// Asserts that two messages have the same head, apart from white space and Kamailio's free text.
fn assert_same_head(original: &[u8], masked: &[u8]) {
    let lines = |data| {
        let SipText { start_line, fields, .. } = SipText::new(data);
        let lines =
            [start_line.replace("trying -- your call is important to us", "xxxx")].into_iter().chain(fields);
        let lines = lines.filter(|line| !line.starts_with("User-Agent") && !line.starts_with("Server"));
        // Kamailio's mark has a parameter with the served user in hexadecimal.
        lines.map(|line| line.split(";a=").next().unwrap().replace(' ', "")).collect::<Vec<_>>()
    };
    assert_eq!(lines(masked), lines(original));
}

#[test]
fn every_shipped_trace_keeps_its_ladder_and_its_sip_heads() {
    for trace in [files("sip-traces", "trace"), files("sip-traces/cs", "trace")].concat() {
        let steps = steps(trace).unwrap();
        let roles = Roles::find(&steps, None);
        let mut masker = Masker::default();
        for (step, leg) in steps.iter().zip(Legs::find(&steps).of_each_step()) {
            let side = leg.and_then(|leg| leg.side(&roles));
            let masked = mask(&mut masker, roles.direction(step).unwrap(), side, step.content.clone());
            let before = describe(&step.content);
            let after = describe(&masked);
            assert_eq!(after.title, before.title);
            let is_answer =
                |text: &String| text.trim_start_matches("[Data] ").bytes().all(|byte| byte == b'x');
            assert!(
                after.text == before.text || after.text.as_ref().is_some_and(is_answer),
                "{:?}",
                after.text
            );
            if let (Content::Sip(original), Content::Sip(masked)) = (&step.content, &masked) {
                assert_same_head(original, masked);
            }
        }
    }
}

#[test]
fn kamailios_messages_keep_their_routing_and_their_registrations() {
    for original in files("tests/data/kamailio", "sip") {
        let masked = mask_sip(&mut Masker::default(), &original);
        assert_same_head(original.as_bytes(), &masked);
        let before = Message::parse(original.as_bytes()).unwrap();
        let after = Message::parse(&masked).unwrap();
        if before.header(Header::ContentType) == Some("message/sip") {
            assert_same_head(before.body(), after.body());
        } else if before.method() == "NOTIFY" {
            let document = str::from_utf8(after.body()).unwrap();
            assert!(
                reginfo::read(document, Numbering::NONE).is_some() && !document.contains("xxxx"),
                "{document}"
            );
        }
    }
}

#[test]
fn a_placeholder_shows_where_something_was() {
    for (field, masked) in [
        ("X-Vendor: 1", "xxxx: xxxx"),
        ("Subject: Hello", "Subject: xxxx"),
        ("Route: <sip:orig@scscf.example;lr;odi=1;x>", "Route: <sip:orig@scscf.example;lr;xxxx>"),
        ("m: Al <sip:al@[2001:db8::1]:5062>;q=0.5", "m: \"xxxx\" <sip:al@[2001:db8::1]:5062>;q=0.5"),
        ("History-Info: <tel:*135*1%23>;index=1.1", "History-Info: <tel:*135*xxxx%23>;index=1.1"),
        ("History-Info: <sip:4711@a.example?Reason=1>", "History-Info: <sip:xxxx@a.example?xxxx=xxxx>"),
        ("Warning: 399 p.example \"No, sorry\"", "Warning: 399 p.example \"xxxx\""),
        ("Reason: Q.850;cause=16;text=\"Bye\"", "Reason: Q.850;cause=16;text=\"xxxx\""),
        ("User-Agent: kamailio (5.6.3)", "User-Agent: kamailio xxxx"),
        ("Require: timer, other", "Require: timer, xxxx"),
        (
            "Authorization: Digest username=\"a@b\",response=\"c\"",
            "Authorization: Digest username=\"a@b\", response=\"xxxx\"",
        ),
    ] {
        let message = mask_sip(&mut Masker::default(), &format!("{HEAD}{field}\r\n\r\n"));
        assert_eq!(SipText::new(&message).fields.last().unwrap(), masked);
    }
}

#[test]
fn a_malformed_message_is_refused_with_the_same_status() {
    for message in [
        format!("{HEAD}<ussd-data>\r\n"),
        HEAD.to_owned(),
        format!("{HEAD}Content-Length: 9\r\n\r\n1"),
        format!("{}\r\n", HEAD.replacen("SIP/2.0", "SIP/3.0", 1)),
        format!("{}\r\n", HEAD.replacen("sip:", "sip: ", 1)),
        format!("{}\r\n", HEAD.replacen("Via", "no colon\r\nVia", 1)),
    ] {
        let read = |data: &[u8]| {
            let message = Message::parse(data).unwrap();
            (message.defect().unwrap().status, message.top_via().is_some(), message.call_id().to_owned())
        };
        assert_eq!(read(&mask_sip(&mut Masker::default(), &message)), read(message.as_bytes()));
    }
}

#[test]
fn identifiers_that_are_not_plain_still_tell_calls_apart() {
    let call_id = |masker: &mut Masker, id: &str| {
        let message =
            mask_sip(masker, &format!("{}\r\n", HEAD.replace("Call-ID: 1", &format!("Call-ID: {id}"))));
        Message::parse(&message).unwrap().call_id().to_owned()
    };
    let mut masker = Masker::default();
    let first = call_id(&mut masker, "*1#");
    assert_eq!(call_id(&mut masker, "*1#"), first);
    assert_ne!(call_id(&mut masker, "*2#"), first);
    assert_ne!(call_id(&mut Masker::default(), "*1#"), first);
}

#[test]
fn a_long_number_is_not_kept_as_a_phone_context_or_as_kamailios_mark() {
    let to = "<sip:a;phone-context=7391@b;phone-context=+44;d=0>;d=8264;tag=2";
    let message = HEAD.replace("<sip:192.0.2.2>;tag=2", to) + "\r\n";
    let masked = String::from_utf8(mask_sip(&mut Masker::default(), &message)).unwrap();
    assert!(masked.contains(";phone-context=+44;d=0>;d=xxxx") && !masked.contains("7391"), "{masked}");
}
