//! Tests of pushes over MAP (GSM 03.90 clause 5), and of the choice between IMS and MAP.

use super::*;
use crate::bridge::{Message, PendingReply};
use crate::sim::map_push::tc_begin;
use crate::sim::push::{push, push_again, result_of, screen};
use crate::sim::script::*;
use crate::sim::sip_transactions::resolve;
use crate::ss7::PointCode;
use crate::ussd::ScreenKind::{Notify, Request};
use crate::ussd::{Access, AlertingPattern, Msisdn, Screen, ScreenKind};

const BY_HLR: &str = "cs.push = 'hlr'\nss7.hlr.global_title = '15550108801'\n";
const BY_MSC: &str = "cs.push = 'msc'\n";

/// Describes the called and the calling party of the server's next message.
fn parties(rig: &Rig) -> String {
    let unit = sccp::Reassembler::default()
        .handle_message(rig.now, PointCode(101), &rig.ss7_sent[0].user_data)
        .unwrap()
        .unwrap();
    let ssn = |address| sccp::ssn_of(address).unwrap();
    format!(
        "{} {} from {}",
        unit.called.global_title.digits().unwrap(),
        ssn(&unit.called),
        ssn(&unit.calling)
    )
}

/// The HLR's answer to sendRoutingInfoForSM, which names [`MSC`].
fn routing_result() -> String {
    vector("sri_sm_result").replace("915155109000f1", "915155107007f1")
}

fn push_text(rig: &mut Rig, kind: ScreenKind, text: &str) -> PendingReply {
    let screen = Screen { kind, text: text.into(), alerting_pattern: AlertingPattern::new(1) };
    push(rig, NUMBER, Message { screen, keep_open: false }).1
}

#[test]
fn the_hlr_is_asked_and_the_msc_is_sent_what_pycrate_would_send() {
    let mut rig = rig_with(BY_MSC);
    let pushed = push_text(&mut rig, Request, "Accept? 1=yes");
    assert_eq!(parties(&rig), "15550100001 6 from 8");
    let mut hlr = Peer::called(HLR);
    assert_eq!(hlr.take(&mut rig), vector("sri_sm_request").replace("5155109000f2", "5155109000f1"));
    hlr.send(&mut rig, &routing_result());
    assert_eq!(parties(&rig), format!("{MSC} 8 from 6"));
    let mut msc = Peer::called(MSC);
    // The vector also has an MSISDN in its argument, which TS 29.002 11.10.2 does not give to this operation.
    let open = &vector("ni_begin_request")[4..154];
    let argument = "6c1ea11c02010102013c301404010f040cc1f1b80ca7ff40b15ebe3c07040101";
    assert_eq!(msc.take(&mut rig), tlv("62", &format!("{open}{argument}")));
    msc.send(&mut rig, &vector("ni_continue_aare_request_result"));
    assert_eq!((&*result_of(pushed), msc.take(&mut rig)), ("1", format!("64064904{RESPONDER}")));
    rig.expect_end(&["completed"]);
    let record = &rig.records[0];
    assert_eq!(
        (record.access, record.detail.as_deref()),
        (Access::Cs, Some("fell back from IMS (not-registered)"))
    );
}

#[test]
fn the_hlr_can_carry_a_push_of_several_turns() {
    let mut rig = rig_with(BY_HLR);
    let (id, first) = push(&mut rig, NUMBER, screen(Request, true));
    assert_eq!(parties(&rig), format!("{HLR} 6 from 147"));
    let mut hlr = Peer::called(HLR);
    assert!(hlr.take(&mut rig).contains("8007915155100000f1"), "the destination reference is the MSISDN");
    hlr.proceed(&mut rig, &result(1, 60, "1"));
    let second = push_again(&mut rig, id, screen(Notify, false));
    assert_eq!(hlr.read(&mut rig), "continue: notify 2 Pay?");
    hlr.end(&mut rig, &acknowledgement(2));
    assert_eq!([result_of(first), result_of(second)], ["1", "acknowledged"]);
    rig.expect_end(&["completed"]);
}

#[test]
fn each_failure_of_the_hlr_or_the_msc_has_its_outcome() {
    for (reply, at_hlr, at_msc) in [
        ("end_error_absentSubscriber", "not-registered", "not-registered"),
        ("end_error_callBarred", "rejected", "rejected"),
        ("end_error_ussd-Busy", "rejected", "busy"),
        ("end_error_unknownAlphabet", "rejected", "rejected"),
        ("end_reject_unrecognizedOperation", "unreachable", "unreachable"),
        ("end_empty", "unreachable", "released"),
        ("u_abort_userSpecificReason", "unreachable", "released"),
        ("refuse_invalidDestinationReference", "unreachable", "not-registered"),
    ] {
        let mut rig = rig_with(BY_MSC);
        for is_routed in [false, true] {
            push(&mut rig, NUMBER, screen(Request, false));
            let mut peer = Peer::called(HLR);
            peer.take(&mut rig);
            if is_routed {
                peer.send(&mut rig, &routing_result());
                peer.take(&mut rig);
            }
            peer.send(&mut rig, &vector(reply));
        }
        rig.expect_end(&[at_hlr, at_msc]);
    }
}

#[test]
fn an_old_hlr_is_asked_again_and_an_msc_of_phase_1_is_not_capable() {
    let mut rig = rig_with(BY_MSC);
    push(&mut rig, NUMBER, screen(Request, false));
    let mut peer = Peer::called(HLR);
    peer.take(&mut rig);
    peer.send(&mut rig, &vector("refuse_ac_not_supported_offer_18_1"));
    assert!(peer.take(&mut rig).contains("060704000001001402"), "shortMsgGatewayContext-v2");
    peer.send(&mut rig, &routing_result());
    peer.take(&mut rig);
    peer.send(&mut rig, &vector("p_abort_incorrectTransactionPortion"));
    rig.expect_end(&["not-capable"]);
}

#[test]
fn silence_from_the_hlr_or_the_subscriber_ends_the_push() {
    let mut rig = rig_with(BY_MSC);
    push(&mut rig, NUMBER, screen(Request, false));
    let mut peer = Peer::called(HLR);
    peer.take(&mut rig);
    rig.wait(5.0);
    push(&mut rig, NUMBER, screen(Request, false));
    peer.take(&mut rig);
    peer.send(&mut rig, &routing_result());
    peer.take(&mut rig);
    rig.wait(60.0);
    peer.proceed(&mut rig, &result(1, 60, "late"));
    assert_eq!(peer.take(&mut rig), vector("p_abort_unrecognizedTransactionID").replace(BEGINNER, RESPONDER));
    rig.expect_end(&["unreachable", "user-timeout"]);
}

#[test]
fn a_long_prompt_is_paged_and_a_long_notification_becomes_several() {
    let mut rig = rig_with(&format!("{BY_HLR}cs.open_first = true\ncs.more_label = 'Plus'"));
    let line = "a".repeat(170);
    let pushed = push_text(&mut rig, Request, &format!("{line}\n{line}"));
    let mut hlr = Peer::called(HLR);
    assert_eq!(hlr.read(&mut rig), "begin");
    hlr.send(&mut rig, &vector("ni_continue_aare_only"));
    assert_eq!(hlr.read(&mut rig), format!("continue: request 1 {line}\n98 Plus"));
    hlr.proceed(&mut rig, &result(1, 60, "98"));
    assert_eq!(hlr.read(&mut rig), format!("continue: request 2 {line}"));
    hlr.end(&mut rig, &result(2, 60, "1"));
    assert_eq!(result_of(pushed), "1");

    let mut pushed = push_text(&mut rig, Notify, &"b".repeat(200));
    hlr.take(&mut rig);
    hlr.send(&mut rig, &vector("ni_continue_aare_only"));
    assert_eq!(hlr.read(&mut rig), format!("continue: notify 1 {}", "b".repeat(182)));
    hlr.proceed(&mut rig, &acknowledgement(1));
    assert!(pushed.try_recv().is_err());
    assert_eq!(hlr.read(&mut rig), format!("continue: notify 2 {}", "b".repeat(18)));
    hlr.end(&mut rig, &acknowledgement(2));
    assert_eq!(result_of(pushed), "acknowledged");
    rig.expect_end(&["completed", "completed"]);
}

#[test]
fn a_handset_that_ims_cannot_push_to_is_reached_over_map() {
    for (parameters, reason) in [("", "not-capable"), (DATA_OFF, "data-off")] {
        let mut rig = rig_with(BY_HLR);
        Register::new(parameters).send(&mut rig);
        push(&mut rig, NUMBER, screen(Request, false));
        assert_eq!(Peer::called(HLR).read(&mut rig), "begin: request 1 Pay?");
        rig.expect_silence();
        assert_eq!(Vec::from_iter(&rig.bridge.statistics.fallbacks), [(&reason, &1)]);
    }
}

#[test]
fn a_refused_invite_falls_back_only_if_nothing_can_have_been_displayed() {
    let falling_back =
        [302, 380, 403, 404, 415, 480, 488, 500, 503, 604, 606].map(|status| (100, status, true));
    let staying = [408, 486, 487, 504, 600, 603].map(|status| (100, status, false));
    for (provisional, status, falls_back) in
        falling_back.into_iter().chain(staying).chain([(180, 480, false)])
    {
        let mut rig = rig_with(BY_HLR);
        Register::new(CAPABLE).send(&mut rig);
        let (_, pushed) = push(&mut rig, NUMBER, screen(Request, false));
        let invite = rig.expect("INVITE");
        rig.receive(&response(&invite, provisional, ""));
        rig.wait(20.0);
        rig.exchange(&response(&invite, status, ""), "ACK");
        if falls_back {
            let mut hlr = Peer::called(HLR);
            assert_eq!(hlr.read(&mut rig), "begin: request 1 Pay?");
            rig.wait(59.0);
            hlr.end(&mut rig, &result(1, 60, "1"));
            assert_eq!(result_of(pushed), "1");
            assert_eq!(rig.records[0].detail, Some(format!("fell back from IMS (SIP status {status})")));
            assert_eq!(rig.records[0].call_id, invite.call_id());
        }
        let outcome = rig.records[0].outcome.clone();
        rig.expect_end(&[&outcome]);
        assert_eq!(rig.records[0].access == Access::Cs, falls_back, "{status}");
    }
}

#[test]
fn an_invite_falls_back_if_it_was_never_sent_but_not_after_any_target_was_silent() {
    for hosts in [&[][..], &[1], &[1, 2]] {
        let mut rig = rig_with(BY_HLR);
        rig.exchange(
            &Register::new(CAPABLE).text(1).replace("orig@127.0.0.2:6060", "scscf.home1.net"),
            "200",
        );
        push(&mut rig, NUMBER, screen(Request, false));
        resolve(&mut rig, hosts);
        rig.wait(8.0);
        if let Some(second) = rig.sent.pop_back().filter(|_| hosts.len() == 2) {
            rig.receive(&response(&second, 404, ""));
        }
        rig.wait(32.0);
        assert_eq!(rig.ss7_sent.len(), usize::from(hosts.is_empty()), "{hosts:?}");
    }
}

#[test]
fn a_caller_can_insist_on_either_network() {
    let mut rig = rig_with(BY_HLR);
    let to = NUMBER.parse::<Msisdn>().unwrap().into();
    let insist = |rig: &mut Rig, access| {
        let (_, pushed) = rig.bridge.call_as(rig.now, None, &to, Some(access), screen(Request, false));
        rig.settle();
        pushed
    };
    assert_eq!(result_of(insist(&mut rig, Access::Ims)), "not-registered");
    Register::new(CAPABLE).send(&mut rig);
    let pushed = insist(&mut rig, Access::Ims);
    let invite = rig.expect("INVITE");
    rig.exchange(&response(&invite, 488, ""), "ACK");
    assert_eq!(result_of(pushed), "rejected");
    rig.expect_silence();
    insist(&mut rig, Access::Cs);
    assert_eq!(Peer::called(HLR).read(&mut rig), "begin: request 1 Pay?");
    assert_eq!(result_of(insist(&mut rig, Access::Ims)), "busy");
    rig.expect_silence();
    assert!(rig.bridge.statistics.fallbacks.is_empty());
}

#[test]
fn a_gateway_is_told_to_send_its_push_to_us_and_it_goes_on_to_the_msc() {
    let mut rig = rig_with(&format!("{BY_MSC}ss7.answer_routing_info = true"));
    let answer = Peer::begin(&mut rig, "15550109002", &vector("sri_sm_request")).take(&mut rig);
    let lent = &answer.split_once("02012d30150408").unwrap().1[..16];
    let mut gateway =
        Peer::begin(&mut rig, "15550109002", &tc_begin(&format!("800996{lent}"), &invoke(1, 61, "Hi")));
    let mut peer = Peer::called(HLR);
    assert_eq!(parties(&rig), "15550100001 6 from 8");
    peer.take(&mut rig);
    peer.send(&mut rig, &routing_result());
    assert_eq!(peer.read(&mut rig), "begin: notify 1 Hi");
    peer.send(&mut rig, &vector("ni_continue_aare_notify_empty_result"));
    assert_eq!(gateway.read(&mut rig), "continue: result 1");
    gateway.send_vector(&mut rig, "end_empty");
    assert_eq!(peer.read(&mut rig), "end");
    rig.expect_end(&["completed"]);
}

#[test]
fn a_push_is_not_sent_to_ourselves_or_to_an_sms_router() {
    for answer in [vector("sri_sm_result"), routing_result()] {
        let mut rig = rig_with(&format!("{BY_MSC}ss7.sms_routers = ['155501077*']"));
        push(&mut rig, NUMBER, screen(Request, false));
        let mut hlr = Peer::called(HLR);
        hlr.take(&mut rig);
        hlr.send(&mut rig, &answer);
        rig.expect_end(&["unreachable"]);
    }
}

#[test]
fn a_push_or_a_question_that_the_network_routes_back_to_us_goes_no_further() {
    let everyone = "ss7.push_from = ['1555010*']\nss7.answer_routing_info = true\n";
    let mut rig = rig_with(&format!("{BY_HLR}{everyone}"));
    push(&mut rig, NUMBER, screen(Request, false));
    let ours = Peer::called(HLR).take(&mut rig);
    let by_imsi = tc_begin("80099600010121436587f9", &invoke(1, 60, "Pay?"));
    for (sender, begin, code) in [("15550109001", &ours, 27), (HLR, &ours, 72), (HLR, &by_imsi, 27)] {
        assert_eq!(Peer::begin(&mut rig, sender, begin).read(&mut rig), format!("end: error 1 {code}"));
        rig.expect_silence();
    }

    let mut rig = rig_with(&format!("{BY_MSC}{everyone}"));
    push(&mut rig, NUMBER, screen(Request, false));
    let ours = Peer::called(HLR).take(&mut rig);
    assert_eq!(Peer::begin(&mut rig, HLR, &ours).read(&mut rig), "end: error 1 6");
}
