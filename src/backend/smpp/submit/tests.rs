//! Tests of decoding submit_sm, including malformed PDUs.

use super::*;

/// A submit_sm's body up to and including destination_addr.
const ADDRESSES: &[u8] = b"USSD\0\0\0*135#\0\x01\x0115550100001\0";

fn submit_sm(esm_class: u8, message: &[u8], tlvs: &[u8]) -> Submission {
    let fields = [esm_class, 0, 0, 0, 0, 0, 0, 0, 0, message.len() as u8];
    let body = [ADDRESSES, &fields, message, tlvs].concat();
    Submission::read(SubmitCommand::SubmitSm, &body, &Account::example()).unwrap()
}

fn tlv(tag: u16, value: &[u8]) -> Vec<u8> {
    [&tag.to_be_bytes(), &(value.len() as u16).to_be_bytes(), value].concat()
}

#[test]
fn a_tlv_of_an_unusual_length_is_taken_if_its_value_is_clear() {
    let envelope = |tag, value: &[u8]| {
        let submission = submit_sm(0, b"Hi", &tlv(tag, value));
        submission.data.map(|_| submission.envelope)
    };
    for value in [&[17][..], &[0, 17], &[0, 0, 0, 17], &[17, 0], b"17", b"17\0"] {
        assert_eq!(envelope(0x0501, value).unwrap().op, Some(17), "{value:?}");
    }
    for value in [&[0x42][..], &[0, 0, 0x42, 0], &[0x42, 0, 0]] {
        assert_eq!(envelope(0x1383, value), envelope(0x1383, &[0x42, 0]), "{value:?}");
    }
    for value in [&[7][..], &[0, 7], &[0, 0, 0, 7]] {
        assert_eq!(envelope(0x0204, value).unwrap().session.reference, Some(7), "{value:?}");
    }
    assert_eq!(envelope(0x0501, &[]).unwrap().op, None);
    assert!(envelope(0x0426, &[1, 2, 3]).is_ok(), "we do not use more_messages_to_send");
    for tag in [0x0501, 0x1383, 0x0204, 0x020c, 0x020e, 0x020f] {
        assert_eq!(envelope(tag, &[1, 2, 3]), Err(Refusal::TlvLength(tag)));
    }
}

#[test]
fn a_pdu_that_is_cut_short_still_names_its_subscriber() {
    let body = [ADDRESSES, &[0; 9], b"\x02Hi", &tlv(0x0501, &[2])].concat();
    let read = |length| Submission::read(SubmitCommand::SubmitSm, &body[..length], &Account::example());
    let tlvs_at = body.len() - 5;
    for length in 0..ADDRESSES.len() {
        assert!(read(length).is_none());
    }
    for length in ADDRESSES.len()..tlvs_at {
        assert_eq!(read(length).unwrap().data.err(), Some(Refusal::Truncated));
    }
    for length in tlvs_at + 1..body.len() {
        assert_eq!(read(length).unwrap().data.err(), Some(Refusal::TruncatedTlv));
    }
    assert!(submit_sm(0, b"Hi", b"\x05\x01\0\x01\x02\0").data.is_ok(), "a last zero is padding");
}

#[test]
fn a_user_data_header_gives_a_parts_place_or_is_skipped() {
    let read = |header: &[u8]| {
        let data = submit_sm(0x43, &[header, b"Hi"].concat(), &[]).data?;
        assert_eq!(data.octets, b"Hi");
        Ok(data.part)
    };
    let second = |reference| Ok(Some(Part { reference, total: 3, number: 2 }));
    assert_eq!(read(&[5, 0, 3, 9, 3, 2]), second(9));
    assert_eq!(read(&[6, 8, 4, 1, 9, 3, 2]), second(0x109));
    assert_eq!(read(&[9, 4, 2, 1, 1, 0, 3, 9, 3, 2]), second(9));
    assert_eq!(read(&[6, 5, 4, 0, 1, 0, 1]), Ok(None));
    assert_eq!(read(&[5, 0, 3, 9, 1, 1]), Ok(None));
    assert_eq!(read(&[0]), Ok(None));
    assert_eq!(read(&[3, 0x24, 1, 1]), Err(Refusal::NotText));
    for header in [&[9, 0, 3][..], &[3, 0, 3, 9], &[4, 0, 2, 9, 3]] {
        assert_eq!(read(header), Err(Refusal::BadHeader));
    }
    for number in [0, 4] {
        assert_eq!(read(&[5, 0, 3, 9, 3, number]), Err(Refusal::BadPartNumber));
    }
}

#[test]
fn the_sar_tlvs_count_only_together() {
    let all = [tlv(0x020c, &[1, 9]), tlv(0x020e, &[3]), tlv(0x020f, &[2])];
    let part = |tlvs: &[Vec<u8>]| submit_sm(0, b"Hi", &tlvs.concat()).data.unwrap().part;
    assert_eq!(part(&all), Some(Part { reference: 0x109, total: 3, number: 2 }));
    assert_eq!(part(&all[1..]), None);
}
