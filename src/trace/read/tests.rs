//! Tests of reading SS7 from captures and from the text form.
//!
//! tests/interop/test_traces.py made the captures with pycrate, and checked them with tshark.

use super::mtp2::as_m3ua;
use crate::trace::tests::steps;
use crate::trace::{Signal, text};

const M3UA: &[u8] = include_bytes!("../../../tests/data/captures/m3ua.pcap");
const M2UA: &[u8] = include_bytes!("../../../tests/data/captures/m2ua.pcap");
const M2UA_TTC: &[u8] = include_bytes!("../../../tests/data/captures/m2ua-ttc.pcap");
const M2PA: &[u8] = include_bytes!("../../../tests/data/captures/m2pa.pcap");

/// Returns the lines of a capture's text form without the headings. The headings differ between M3UA, M2UA
/// and M2PA, because each protocol has its own port.
fn messages(capture: &[u8]) -> Vec<String> {
    let text = text::write(&steps(capture).unwrap());
    text.lines().filter(|line| !line.starts_with(text::MARK)).map(str::to_owned).collect()
}

#[test]
fn m2ua_and_m2pa_give_the_same_messages_as_m3ua() {
    assert_eq!(steps(M3UA).unwrap().len(), 13);
    assert_eq!(messages(M3UA)[1], "From: pc=9001 ssn=7 gt=254733975310");
    for capture in [M2UA, M2UA_TTC, M2PA] {
        assert_eq!(messages(capture), messages(M3UA));
    }
}

#[test]
fn only_whole_sccp_is_taken_from_an_mtp3_message() {
    let signal = steps(M3UA).unwrap()[0].content.signal().unwrap().to_m3ua(0).remove(0);
    let unit = m3ua::M3uaMessage::decode(&signal).unwrap().protocol_data().unwrap().user_data;
    let m2pa = |service: u8| {
        let header = [1, 0, 11, 1, 0, 0, 0, 22 + unit.len() as u8];
        [&header[..], &[0; 9], &[service, 0, 0, 0, 0], &unit].concat()
    };
    let is_read = |message: &[u8]| {
        as_m3ua(message.to_vec()).and_then(|data| Signal::from_m3ua(&mut Default::default(), &data)).is_some()
    };
    let sccp = m2pa(0x83);
    let isup = m2pa(0x85);
    assert!(is_read(&sccp) && !is_read(&isup));
    assert!((0..sccp.len()).all(|length| !is_read(&sccp[..length])));
    // A parameter of length zero must not make the reader loop for ever.
    assert_eq!(as_m3ua(vec![1, 0, 6, 1, 0, 0, 0, 12, 0, 1, 0, 0]), None);
}

#[test]
fn every_kind_of_global_title_survives_the_text_form_and_the_wire() {
    let trace = |title: &str| {
        let parties = format!("From: pc=1 ssn=6 gt=1234 {title}\nTo: pc=2 ssn=6");
        format!("=== 0 ss7 10.0.0.1:1 -> 10.0.0.2:1\n{parties}\nTCAP: 6403490101\n")
    };
    for (title, octets) in [
        ("gti=1 nai=3", "0606032143"),
        ("gti=2 tt=9", "0a06092143"),
        ("gti=3 tt=9 np=6", "0e0609622143"),
        ("tt=255 np=7 nai=0 ri=1", "5206ff72002143"),
    ] {
        let read = steps(trace(title)).unwrap();
        assert_eq!(hex::encode(read[0].content.signal().unwrap().from.address.encode().unwrap()), octets);
        assert!(text::write(&read).contains(&format!("gt=1234 {title}\n")), "{title}");
    }
    for title in ["gti=0", "gti=5", "tt=256", "np=16", "nai=128", "ri=2", "np=e214"] {
        assert!(steps(trace(title)).err().unwrap().starts_with("at line 1: an ss7 message needs"), "{title}");
    }
}

#[test]
fn a_begin_of_which_only_the_start_is_returned_keeps_its_id() {
    let ours = crate::ss7::sccp::address("1", 6);
    let node = crate::ss7::sccp::address("2", 147);
    let unit =
        crate::ss7::sccp::encode_udts(3, ours, node, hex::decode("6281c84804010203046b").unwrap()).unwrap();
    let data = m3ua::M3uaMessage::data(None, None, m3ua::ProtocolData::new(2, 1, 3, 0, 0, 0, unit), None);
    let signal = Signal::from_m3ua(&mut Default::default(), &data.encode()).unwrap();
    assert_eq!((signal.return_cause, &signal.ids().1.unwrap()[..]), (Some(3), &[1, 2, 3, 4][..]));
}
