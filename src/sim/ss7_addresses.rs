//! Tests of the forms that SCCP addresses and MAP-OPEN can take. The expected octets are written out from
//! Q.713 3.4 and TS 29.002.

use super::map::{NodeDialogue, invoke};
use super::map_push::{send_tcap, tc_begin};
use super::push::registered;
use super::rig::Rig;
use super::script::*;
use super::signalling::{NODE_ADDRESS, OUR_ADDRESS, sccp_sent, send_sccp, unitdata, with_imsi};

/// Places a call with the extra configuration `more`. Returns the called address, the calling address and the
/// destination point code of the first SCCP message. The addresses are in hexadecimal, without their length
/// octets.
fn addresses(more: &str, call: Call) -> (String, String, u32) {
    let mut rig = Rig::with(more);
    call.place(&mut rig);
    let sent = &rig.ss7_sent[0];
    let (called, rest) = sent.user_data[6..].split_at(sent.user_data[5].into());
    (hex::encode(called), hex::encode(&rest[1..=rest[0].into()]), sent.dpc)
}

#[test]
fn each_title_has_its_own_plan_nature_and_translation_type() {
    const BY_SUBSCRIBER: &str = "backend.core.called = 'subscriber'\nbackend.core";
    for (more, called, calling) in [
        ("backend.core.nature_of_address = 'national'".to_owned(), "1293001103515510900002", OUR_ADDRESS),
        ("backend.core.numbering_plan = 14".to_owned(), "129300e104515510900002", OUR_ADDRESS),
        (
            "ss7.translation_type = 9\nss7.numbering_plan = 'e214'\nss7.nature_of_address = 0".to_owned(),
            NODE_ADDRESS,
            "1206097100515510900001",
        ),
        (format!("{BY_SUBSCRIBER}.numbering_plan = 'e212'"), "12930061040001012143658709", OUR_ADDRESS),
        (
            format!("{BY_SUBSCRIBER}.numbering_plan = 'e214'\nbackend.core.e214.00101 = '4477'"),
            "129300720444771032547698",
            OUR_ADDRESS,
        ),
        (
            format!("{BY_SUBSCRIBER}.numbering_plan = 'e214'\nbackend.core.e214.00101 = '447700'"),
            "12930071044477001032547608",
            OUR_ADDRESS,
        ),
        (
            format!("{BY_SUBSCRIBER}.nature_of_address = 'national'\nnumbering.country_code = 1"),
            "12930012035505010010",
            OUR_ADDRESS,
        ),
    ] {
        assert_eq!(addresses(&more, with_imsi()), (called.to_owned(), calling.to_owned(), 102), "{more}");
    }
}

#[test]
fn the_hlr_is_called_by_the_subscribers_number_unless_it_has_an_address() {
    for (hlr, called, dpc) in [
        ("{}", "1206001104515510000001", 102),
        ("{ point_code = 300, called = 'subscriber', translation_type = 9 }", "1206091104515510000001", 300),
        ("{ global_title = '15550109007' }", "1206001104515510900007", 102),
        ("{ point_code = 300 }", "432c0106", 300),
    ] {
        let sent = addresses(&format!("backend.core.learn_imsi = true\nss7.hlr = {hlr}"), Call::new("*100#"));
        assert_eq!((&*sent.0, sent.2), (called, dpc));
    }
}

#[test]
fn the_references_in_map_open_can_be_set() {
    const IMSI: &str = "80099600010121436587f9";
    const ADDITION: &str = "8107915155109000f18207915155100000f1";
    for (more, open) in [
        ("backend.core.origination_reference = '+15550109005'", format!("{IMSI}8107915155109000f56c")),
        ("backend.core.origination_reference = 'none'", format!("a00b{IMSI}6c")),
        ("backend.core.subscriber = 'ericsson-typed'", format!("{IMSI}{ADDITION}8307915155109000f16c")),
        (
            "backend.core.subscriber = 'ericsson-typed'\nbackend.core.vlr_number = 15550109005",
            format!("{IMSI}{ADDITION}8307915155109000f56c"),
        ),
    ] {
        let begin = NodeDialogue::dial(Rig::with(more), with_imsi()).begin;
        assert!(begin.contains(&open), "{more}: {begin}");
    }
}

#[test]
fn a_push_in_ericssons_typed_form_finds_its_subscriber() {
    for reference in ["80099600010121436587f9", "8007915155100000f1"] {
        let mut rig = registered();
        send_tcap(
            &mut rig,
            &tc_begin(&format!("{reference}8207915155100000f18307915155109000f2"), &invoke(1, 61, 15, "41")),
        );
        assert_eq!(rig.expect("INVITE").uri(), "sip:alice@home1.net");
    }
}

#[test]
fn push_from_takes_prefixes() {
    let push = tc_begin("8007915155100000f1", &invoke(1, 61, 15, "41"));
    for (listed, is_taken) in
        [("155501090*", true), ("15550109007", true), ("155501090", false), ("155501091*", false)]
    {
        let mut rig = Rig::with(&format!("ss7.push_from = '{listed}'"));
        send_sccp(&mut rig, &unitdata("0901", OUR_ADDRESS, "1293001104515510900007", &push));
        assert_eq!(
            sccp_sent(&rig).ends_with("a30602010102011b"),
            is_taken,
            "absentSubscriber or MAP-REFUSE: {listed}"
        );
        assert_eq!(
            rig.records.first().and_then(|record| record.backend.as_deref()),
            is_taken.then_some("15550109007")
        );
    }
}
