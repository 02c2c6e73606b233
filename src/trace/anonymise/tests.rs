//! Tests that anonymising removes every identity from a trace, and keeps what a replay needs.

use sccp::bcd::{decode_tbcd, encode_tbcd};

use super::*;
use crate::ss7::map::{self, Operation, UssdArg};
use crate::ss7::tcap::{self, TransactionId};
use crate::ss7::{ber, vectors};
use crate::trace::rebuild::Omission;
use crate::trace::tests::{shown, steps};
use crate::trace::text;
use crate::udcp::{Address, Pdu, UserData};
use crate::ussd::dcs::Coded;

const A2: &str = include_str!("../../../sip-traces/annex-a2.trace");
/// A capture of USSD among other SS7 traffic. tests/interop/test_traces.py makes it with pycrate.
const BUSY_LINK: &[u8] = include_bytes!("../../../tests/data/captures/m3ua.pcap");
/// A number that must not survive anonymising.
const SECRET: &str = "254722864209";

fn anonymised(trace: impl AsRef<[u8]>) -> (Vec<Step>, Vec<(Omission, usize)>) {
    let (steps, omissions) = anonymise(steps(trace).unwrap()).unwrap();
    (steps, omissions.0.into_iter().collect())
}

/// Writes a step of a text trace in which one point code sends this TCAP message to another.
fn ss7(from: u32, to: u32, tcap: &[u8]) -> String {
    let parties = format!("From: pc={from} ssn=6\nTo: pc={to} ssn=6");
    format!("=== 0 ss7 10.0.0.1:1 -> 10.0.0.2:1\n{parties}\nTCAP: {}\n", hex::encode(tcap))
}

/// Writes a text trace of one SIP MESSAGE, followed by the dialogue of annex A.2.
fn sip(fields: &str, body: &str) -> String {
    let head = format!("MESSAGE sip:a SIP/2.0\nCall-ID: 1\nCSeq: 1 MESSAGE\n{fields}\n\n{body}");
    format!("=== 0 sip 10.0.0.1:1 -> 10.0.0.2:1\n{head}\n{}", &A2[A2.find("===").unwrap()..])
}

fn id(octet: u8) -> TransactionId {
    TransactionId::new(&[octet]).unwrap()
}

fn octets(step: &Step) -> Vec<u8> {
    tcap::encode(&step.content.signal().unwrap().tcap).unwrap()
}

/// Returns a text to search for identities: the trace's text form, and each TCAP message read as TBCD digits.
fn searchable(steps: &[Step]) -> String {
    let signals = steps.iter().filter(|step| step.content.signal().is_some());
    text::write(steps) + &signals.map(|step| decode_tbcd(&octets(step))).collect::<String>()
}

#[test]
fn national_forms_devices_and_names_are_replaced() {
    let real = A2
        .replace("+9-990-000-0002", "+254712345678")
        .replace("From: <sip:user1@", "From: \"Wanjiru\" <sip:wanjiru.k@")
        .replace("Supported: pre", "P-Preferred-Identity: Wanjiru K <sip:a@b>\nSupported: pre")
        .replace("gr=1>", "gr=1>;+sip.instance=\"<urn:gsma:imei:35123456-789012-0>\"")
        .replace("Your credit is", "0712345678 has");
    let written = text::write(&anonymised(real).0).to_lowercase();
    for secret in ["2345678", "wanjiru", "35123456"] {
        assert!(!written.contains(secret), "{secret}");
    }
    assert!(written.contains("<tel:+999000000002>") && written.contains("0000000002 has"), "{written}");
}

#[test]
fn a_busy_link_keeps_its_ussd_and_counts_the_rest() {
    let (kept, omissions) = anonymised(BUSY_LINK);
    assert_eq!(
        omissions,
        [
            (Omission::OtherDialogue, 5),
            (Omission::UnknownDialogue, 1),
            (Omission::OperationParameter, 1),
            (Omission::ErrorParameter, 1),
            (Omission::Member, 4),
        ]
    );
    assert_eq!(kept.len(), 7);
    let before = searchable(&steps(BUSY_LINK).unwrap());
    let after = searchable(&kept);
    for secret in ["7924680", "2864209", "3975310", "1468024", "86421", "1864297", "0192837"] {
        assert!(before.contains(secret) && !after.contains(secret), "{secret} in {after}");
    }
}

#[test]
fn each_form_of_an_identity_gets_the_same_substitute_and_a_title_keeps_its_kind() {
    let kept = anonymised(BUSY_LINK).0;
    let signal = |place: usize| kept[place].content.signal().unwrap();
    let called = |place| signal(place).to.to_string();
    let imsi = signal(2).open().destination.unwrap().imsi().unwrap();
    assert!(imsi.digits().starts_with("639021000"));
    assert_eq!(called(2), format!("pc=302 ssn=6 gt=99900{} np=7", &imsi.digits()[5..]));
    assert_eq!(called(5), format!("pc=302 ssn=6 gt={} tt=9 np=6", imsi.digits()));
    let hlr = signal(1).from.address.global_title.digits().unwrap();
    assert_eq!(called(0), format!("pc=302 ssn=6 gt={} nai=3", &hlr[3..]));
    let msisdn = signal(5).open().msisdn.unwrap();
    assert_eq!(signal(0).number().unwrap().digits(), &msisdn.digits()[3..]);
    assert_eq!(signal(2).number().unwrap().digits(), format!("0{}", &msisdn.digits()[3..]));
    assert!(matches!(signal(4).tcap.components()[0], tcap::Component::ReturnResultNotLast(_)));
    let screen = crate::ussd::dcs::encode(&format!("Your number is {}", msisdn.digits()), None);
    assert!(memchr::memmem::find(&octets(&kept[4]), &screen.octets).is_some());
}

/// Writes a trace in which the vector answers a USSD TC-BEGIN, which is given the ID that the vector is sent
/// to.
fn after_a_begin(vector: &[u8]) -> String {
    let mut begin = tcap::decode(&vectors::named("mo_begin")).unwrap();
    if let (tcap::TcapMessage::Begin(begin), Some(id)) = (&mut begin, tcap::decode(vector).unwrap().dtid()) {
        begin.otid = id.clone();
    }
    ss7(1, 2, &tcap::encode(&begin).unwrap()) + &ss7(2, 1, vector)
}

fn all_vectors() -> impl Iterator<Item = Vec<u8>> {
    vectors::all().into_iter().map(|vector| vectors::named(vector["name"].as_str().unwrap()))
}

#[test]
fn ordinary_ussd_loses_nothing() {
    for trace in all_vectors().map(|vector| after_a_begin(&vector)) {
        let (kept, omissions) = anonymised(&trace);
        // Some screens have the last digits of the IMSI in them.
        let expected = shown(&steps(&trace).unwrap()).join("\n").replace("0123456789", "0000000001");
        assert_eq!((shown(&kept).join("\n"), omissions), (expected, Vec::new()), "{trace}");
    }
}

/// Returns every variant of `data` in which the element `extra` is inserted at some depth, or replaces an
/// element with the same tag.
fn with_extra(data: &[u8], extra: &[u8]) -> Vec<Vec<u8>> {
    let elements = ber::elements(data).unwrap();
    let joined = |elements: &[ber::Element<'_>]| -> Vec<u8> {
        elements.iter().flat_map(|element| ber::element(element.tag, element.content)).collect()
    };
    let mut variants = vec![[data, extra].concat()];
    for (place, ber::Element { tag, content, .. }) in elements.iter().enumerate() {
        let before = joined(&elements[..place]);
        variants.push([&before, extra, &joined(&elements[place..])].concat());
        if extra.first() == Some(tag) {
            variants.push([&before, extra, &joined(&elements[place + 1..])].concat());
        }
        for inner in if tag & 0x20 == 0 { Vec::new() } else { with_extra(content, extra) } {
            variants
                .push([before.clone(), ber::element(*tag, &inner), joined(&elements[place + 1..])].concat());
        }
    }
    variants
}

#[test]
fn a_number_planted_anywhere_in_any_message_does_not_survive() {
    let digits = encode_tbcd(SECRET).unwrap();
    let address = [&[0x91], &digits[..]].concat();
    let mut planted = 0;
    for vector in all_vectors().filter(|vector| vector.len() < 128) {
        for tag in [0x02, 0x06, 0x07, 0x0a, 0x4a, 0x80, 0x81, 0x83, 0x87] {
            for variant in with_extra(&vector, &ber::element(tag, &address)) {
                if tcap::decode(&variant).is_ok() {
                    let after = searchable(&anonymised(after_a_begin(&variant)).0);
                    assert!(!after.contains(&SECRET[5..]), "{}", hex::encode(variant));
                    planted += 1;
                }
            }
        }
    }
    assert!(planted > 500, "{planted}");
}

#[test]
fn a_later_message_is_known_by_its_dialogue_and_not_by_its_operation() {
    let ussd = vectors::named("mo_begin");
    let camel = hex::encode(&ussd).replace("060704000001001302", "060704000001003201");
    let reply = vectors::named("mo_end_result");
    let kept = |messages: &[String]| anonymised(messages.concat()).0.len();
    let other = ss7(3, 2, &hex::decode(camel).unwrap());
    assert_eq!(kept(&[other.clone(), ss7(2, 3, &reply)]), 0);
    // The reply names another point code, as it does behind a transfer point.
    assert_eq!(kept(&[other.clone(), ss7(2, 4, &reply)]), 0);
    // Two nodes have chosen the same transaction ID.
    assert_eq!(kept(&[ss7(1, 2, &ussd), other, ss7(2, 1, &reply)]), 2);
    assert_eq!(kept(&[ss7(2, 1, &reply)]), 1);
}

/// Anonymises a notification with this string. Returns the new string, and what was left out.
fn notified(dcs: u8, octets: &[u8]) -> (Vec<u8>, Vec<(Omission, usize)>) {
    let operation = Operation::Notify(UssdArg::new(Coded { dcs, octets: octets.to_vec() }));
    let components = Some(vec![map::Component::Invoke { id: 1, operation }.to_tcap()]);
    let begin = tcap::TcapMessage::Begin(tcap::Begin { otid: id(1), dialogue_portion: None, components });
    let (kept, omissions) = anonymised(ss7(1, 2, &tcap::encode(&begin).unwrap()));
    let Some(map::Component::Invoke { operation: Operation::Notify(argument), .. }) =
        kept[0].content.signal().unwrap().components().next()
    else {
        panic!("it is no longer a notification");
    };
    (argument.string.octets, omissions)
}

#[test]
fn binary_strings_and_user_data_headers_are_blanked() {
    let digits = encode_tbcd(SECRET).unwrap();
    let once = vec![(Omission::BinaryString, 1)];
    assert_eq!(notified(0x44, &digits), (b"xxxxxx".to_vec(), once.clone()));
    let with_header = [&[8, 0x22, 6], &digits[..], b"\0H\0i"].concat();
    assert_eq!(notified(0x98, &with_header), (crate::ussd::dcs::encode("Hi", None).octets, once));
}

#[test]
fn udcp_keeps_its_ports_and_text_and_loses_addresses_and_binary_data() {
    let string = |address: &Address, vendors: &[u8], data: &[u8]| {
        let pdu = Pdu::Data { more: false, address: Some(address.clone()) };
        let elements = vec![(0x05, vec![1, 2, 3, 4]), (0xc0, vendors.to_vec())];
        [vec![0], UserData { pdu, elements, data: data.to_vec() }.encode(0x80)].concat()
    };
    let ip = |text: &str| Address::Ip(text.parse().unwrap());
    let number = |digits: &str| Address::from_msisdn(crate::ussd::Msisdn::from_digits(digits).unwrap());
    let digits = encode_tbcd(SECRET).unwrap();
    let cut_text = &"éa€".as_bytes()[1..5];
    assert_eq!(
        notified(0xe4, &string(&ip("10.1.2.3"), &digits, cut_text)),
        (string(&ip("198.18.0.1"), b"xxxxxx", cut_text), vec![(Omission::BinaryString, 1)])
    );
    assert_eq!(
        notified(0xe4, &string(&number(SECRET), b"xx", &digits)),
        (string(&number("999000000001"), b"xx", b"xxxxxx"), vec![(Omission::BinaryString, 1)])
    );
}

#[test]
fn a_short_number_is_replaced_in_sip_and_a_dialled_code_or_an_amount_is_not() {
    let fields =
        "From: <tel:+68342>\nTo: <sip:4711@b>\nRefer-To: <sip:135;phone-context=b@b;user=dialstring>";
    let written = text::write(&anonymised(sip(fields, "Tel:68342.\nHas 4711 at <tel:+68342>")).0[..1]);
    for line in
        ["From: <tel:+90001>", "To: <sip:9002@b>", "<sip:135;", "Tel:90001.\nHas 4711 at <tel:+90001>"]
    {
        assert!(written.contains(line), "{line} in {written}");
    }
}

#[test]
fn a_national_number_in_a_uri_stays_the_same_subscribers() {
    let fields = "From: <tel:0712345678;phone-context=b>\nTo: <tel:+254712345678>";
    let written = text::write(&anonymised(sip(fields, "")).0[..1]);
    assert!(written.contains("<tel:0000000001;") && written.contains("<tel:+999000000001>"), "{written}");
}

#[test]
fn the_binary_body_of_a_short_message_is_left_out() {
    let (kept, omissions) = anonymised(sip("To: <sip:a@b>", "\u{1}\u{7}Rt\"h$"));
    assert!(kept[0].content.sip().unwrap().body().is_empty());
    assert_eq!(omissions, [(Omission::SipBody, 1)]);
}

#[test]
fn a_trace_with_too_many_identities_is_refused() {
    let trace = |count: u32| {
        let body: String = (0..count).map(|serial| format!("tel:+2547{serial:08}\n")).collect();
        steps(sip("To: <sip:a@b>", &body)).unwrap()
    };
    assert_eq!([1900, 2100].map(|count| anonymise(trace(count)).is_ok()), [true, false]);
}

#[test]
fn a_number_in_groups_is_replaced_whatever_digits_stand_beside_it() {
    for (real, shown) in [
        ("+254 722 864 209 1 Yes", "+999 000 000 001 1 Yes"),
        ("2 0722.864.209", "2 0000.000.001"),
        ("(0722) 864-209 / 722864209", "(0000) 000-001 / 000000001"),
        ("1 200 500 300.50", "1 200 500 300.50"),
    ] {
        let written = text::write(&anonymised(sip(&format!("To: <tel:+{SECRET}>"), real)).0);
        assert!(written.contains(shown), "{real}: {written}");
    }
}

#[test]
fn a_number_that_is_split_between_the_segments_of_a_result_is_left_out() {
    let segment = |text: &str, is_last| {
        let reply = map::Reply::ProcessRequest(crate::ussd::dcs::encode(text, None));
        let tcap::Component::ReturnResultLast(result) = map::Component::Result { id: 1, reply }.to_tcap()
        else {
            unreachable!()
        };
        let kind =
            if is_last { tcap::Component::ReturnResultLast } else { tcap::Component::ReturnResultNotLast };
        let otid = id(2);
        let dtid = id(1);
        let next =
            tcap::Continue { otid, dtid, dialogue_portion: None, components: Some(vec![kind(result)]) };
        ss7(2, 1, &tcap::encode(&tcap::TcapMessage::Continue(next)).unwrap())
    };
    let (kept, omissions) = anonymised(segment("500 to +254722", false) + &segment("864209 is 175", true));
    let written = text::write(&kept);
    assert!(written.contains("500 to +000000") && written.contains("000000 is 175"), "{written}");
    assert_eq!(omissions, [(Omission::SplitNumber, 2)]);
}

#[test]
fn a_number_that_is_split_between_udcp_segments_is_left_out() {
    let segment = |number: u8, text: &str| {
        let unit = [&[9 + text.len() as u8, 8, 0x80, 1, 0, 0, 3, 7, 2, number], text.as_bytes()].concat();
        let argument = UssdArg::new(Coded { dcs: 0xe4, octets: [vec![7], unit].concat() });
        let request = map::Component::Invoke { id: 1, operation: Operation::Request(argument) }.to_tcap();
        let begin = tcap::Begin { otid: id(number), dialogue_portion: None, components: Some(vec![request]) };
        ss7(2, 1, &tcap::encode(&tcap::TcapMessage::Begin(begin)).unwrap())
    };
    let (kept, omissions) = anonymised(segment(1, "500 to +254722") + &segment(2, "864209 is 175"));
    assert!(octets(&kept[0]).ends_with(b"500 to +000000") && octets(&kept[1]).ends_with(b"000000 is 175"));
    assert_eq!(omissions, [(Omission::SplitNumber, 2)]);
}
