//! Tests of network-initiated dialogues (TS 24.390 4.5.5.1). Each push is started by calling the bridge, as
//! the HTTP API does.

use uuid::Uuid;

use super::rig::Rig;
use super::script::*;
use crate::bridge::{Failed, Message, PendingReply};
use crate::sip::Header;
use crate::ussd::ScreenKind::{self, Notify, Request};
use crate::ussd::{AlertingPattern, Language, Screen, Text};
use crate::ussi::identity;

/// Builds a message to push, with the text `Pay?`.
pub fn screen(kind: ScreenKind, keep_open: bool) -> Message {
    Message { screen: Screen { kind, text: "Pay?".into(), alerting_pattern: None }, keep_open }
}

/// Starts a push to a number or URI. Returns the dialogue's identifier and the channel for the handset's
/// reply.
pub fn push(rig: &mut Rig, to: &str, message: Message) -> (Uuid, PendingReply) {
    let to = identity::parse(to, &rig.bridge.networks.ims.registrar.policy.numbering).unwrap();
    let pushed = rig.bridge.call(rig.now, &to, message);
    rig.settle();
    pushed
}

/// Sends the next message in a dialogue that was kept open. Returns the channel for the handset's reply.
pub fn push_again(rig: &mut Rig, id: Uuid, message: Message) -> PendingReply {
    let outcome = rig.bridge.call_again(rig.now, id, message).unwrap();
    rig.settle();
    outcome
}

/// Returns the result of a pushed message: the subscriber's answer, `acknowledged` for a notification, or the
/// name of the outcome if the dialogue failed. Panics if there is no result yet.
#[track_caller]
pub fn result_of(mut outcome: PendingReply) -> String {
    match outcome.try_recv().unwrap() {
        Ok(reply) => reply.answer.map_or("acknowledged".to_owned(), |text| text.string),
        Err(Failed::Ended(_, _, cause)) => cause.outcome().name().to_owned(),
        Err(other) => panic!("{other:?}"),
    }
}

/// Creates a rig on which the default subscriber is registered and supports network-initiated USSD.
pub fn registered() -> Rig {
    let mut rig = Rig::new();
    Register::new(CAPABLE).send(&mut rig);
    rig
}

#[test]
fn annex_a3_a_request_goes_through_the_scscf_to_a_registered_sip_identity() {
    let mut rig = registered();
    let text = Text::new("Pay?", Language::from_tag("fr"));
    let first = Screen { kind: Request, text, alerting_pattern: AlertingPattern::new(4) };
    let (_, outcome) = push(&mut rig, NUMBER, Message { screen: first, keep_open: false });
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!((invite.uri(), invite.get(Header::Route)), ("sip:alice@home1.net", "<sip:127.0.0.2:6060;lr>"));
    assert_eq!(invite.get(Header::AcceptContact), "*;+g.3gpp.nw-init-ussi;require;explicit");
    assert_eq!(invite.get(Header::RecvInfo), "g.3gpp.ussd");
    assert!(
        invite.has_token(Header::Accept, "application/vnd.3gpp.ussd+xml")
            && !invite.text.contains("Alert-Info")
    );
    assert!(
        invite.get(Header::ContentType).starts_with("multipart/mixed")
            && invite.text.contains("\r\nm=audio 0 ")
    );
    assert!(invite.get(Header::PChargingVector).ends_with(";orig-ioi=home1.net"));
    assert_eq!(
        invite.element("ussd-data").unwrap(),
        "<language>fr</language><ussd-string>Pay?</ussd-string>\
         <anyExt><UnstructuredSS-Request/><alertingPattern>4</alertingPattern></anyExt>"
    );
    call.answer(&mut rig, "1");
    assert_eq!(result_of(outcome), "1");
    assert!(rig.accept("BYE").body().is_empty());
    rig.expect_end(&["completed"]);
}

#[test]
fn annex_a4_requests_and_notifications_mix_and_the_state_says_what_a_reply_is() {
    let mut rig = registered();
    let (id, outcome) = push(&mut rig, "sip:alice@home1.net", screen(Notify, true));
    let (invite, mut call) = take_push(&mut rig);
    assert_eq!(invite.element("anyExt"), Some("<UnstructuredSS-Notify/>"));
    assert_eq!(rig.bridge.call_again(rig.now, id, screen(Notify, true)).unwrap_err(), Failed::OutOfTurn);
    rig.exchange(&call.request("INFO", INFO, "<ussd-data><UnstructuredSS-Notify/></ussd-data>"), "200");
    assert_eq!(result_of(outcome), "acknowledged");
    for (kind, reply, expected) in
        [(Request, xml("2"), "2"), (Notify, "<ussd-data/>".to_owned(), "acknowledged")]
    {
        let outcome = push_again(&mut rig, id, screen(kind, true));
        assert_eq!(rig.accept("INFO").element("anyExt").unwrap(), format!("<UnstructuredSS-{kind:?}/>"));
        rig.exchange(&call.request("INFO", INFO, &reply), "200");
        assert_eq!(result_of(outcome), expected);
    }
    assert!(rig.bridge.release(rig.now, id));
    rig.settle();
    rig.accept("BYE");
    rig.expect_end(&["completed"]);
    assert_eq!(rig.records[0].steps, 3);
}

#[test]
fn each_final_response_is_acknowledged_and_has_its_outcome() {
    for (status, expected) in [
        (415, "not-capable"),
        (486, "busy"),
        (600, "busy"),
        (408, "no-answer"),
        (302, "rejected"),
        (480, "rejected"),
        (503, "rejected"),
    ] {
        let mut rig = registered();
        let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
        let invite = rig.expect("INVITE");
        for _ in 0..2 {
            let ack = rig.exchange(&response(&invite, status, ""), "ACK");
            assert_eq!((ack.get(Header::Via), ack.recipient_tag()), (invite.get(Header::Via), "ue"));
        }
        assert_eq!(result_of(outcome), expected);
        rig.expect_end(&[expected]);
        assert_eq!(rig.records[0].detail, Some(format!("SIP status {status}")));
    }
}

#[test]
fn an_error_code_or_a_bye_from_the_handset_has_its_outcome() {
    for (code, expected) in [(Some(4), "busy"), (Some(2), "rejected"), (None, "released")] {
        let mut rig = registered();
        let (_, outcome) = push(&mut rig, NUMBER, screen(Request, true));
        let (_, mut call) = take_push(&mut rig);
        match code {
            None => call.hang_up(&mut rig),
            Some(code) => {
                rig.exchange(&call.request("INFO", INFO, &error_xml(code)), "200");
                rig.accept("BYE");
            }
        }
        assert_eq!(result_of(outcome), expected);
        rig.expect_end(&[expected]);
    }
}

#[test]
fn an_invite_is_resent_with_timer_a_until_timer_b() {
    let mut rig = registered();
    let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
    rig.wait(32.0);
    assert_eq!(
        rig.sent.drain(..).map(|sent| sent.at.as_secs_f64()).collect::<Vec<_>>(),
        [0.0, 0.5, 1.5, 3.5, 7.5, 15.5, 31.5]
    );
    assert_eq!(result_of(outcome), "no-answer");
    rig.expect_end(&["no-answer"]);
}

#[test]
fn no_answer_is_cancelled_and_a_200_that_crosses_the_cancel_gets_ack_and_bye() {
    for crosses in [false, true] {
        let mut rig = registered();
        let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
        let invite = rig.expect("INVITE");
        rig.receive(&response(&invite, 180, ""));
        rig.wait(60.0);
        let cancel = rig.accept("CANCEL");
        assert_eq!((cancel.get(Header::Via), cancel.uri()), (invite.get(Header::Via), invite.uri()));
        rig.exchange(&if crosses { ok_to_invite(&invite) } else { response(&invite, 487, "") }, "ACK");
        if crosses {
            assert_eq!(rig.accept("BYE").icid(), invite.icid());
        }
        assert_eq!(result_of(outcome), "no-answer");
        rig.expect_end(&["no-answer"]);
    }
}

#[test]
fn a_cancel_waits_for_a_provisional_response() {
    let mut rig = registered();
    let (id, _outcome) = push(&mut rig, NUMBER, screen(Request, false));
    let invite = rig.expect("INVITE");
    rig.bridge.release(rig.now, id);
    rig.settle();
    rig.expect_silence();
    rig.receive(&response(&invite, 100, ""));
    rig.accept("CANCEL");
    rig.expect_end(&["cancelled"]);
}

#[test]
fn a_second_fork_gets_ack_and_bye_and_a_repeated_200_only_its_ack() {
    let mut rig = registered();
    let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
    let (invite, mut call) = take_push(&mut rig);
    let fork = ok_to_invite(&invite).replace("tag=ue", "tag=tablet");
    assert_eq!(rig.exchange(&fork, "ACK").recipient_tag(), "tablet");
    assert_eq!(rig.accept("BYE").recipient_tag(), "tablet");
    rig.exchange(&fork, "ACK");
    rig.exchange(&ok_to_invite(&invite), "ACK");
    rig.exchange(&call.request("INFO", INFO, &xml("forged")).replace("tag=ue", "tag=tablet"), "481");
    call.answer(&mut rig, "1");
    assert_eq!((&*result_of(outcome), rig.accept("BYE").recipient_tag()), ("1", "ue"));
    rig.expect_end(&["completed"]);
}

#[test]
fn reliable_provisional_responses_get_prack_once_and_in_order() {
    let mut rig = registered();
    let _waiting = push(&mut rig, NUMBER, screen(Request, false));
    let invite = rig.expect("INVITE");
    let reliable = |rseq| {
        response(&invite, 183, &format!("Require: 100rel\nRSeq: {rseq}\nContact: <sip:ue@127.0.0.9>\n"))
    };
    for (rseq, cseq) in [(7, Some(2)), (7, None), (9, None), (8, Some(3))] {
        rig.receive(&reliable(rseq));
        if let Some(cseq) = cseq {
            let prack = rig.accept("PRACK");
            assert_eq!((prack.cseq(), prack.get(Header::RAck)), (cseq, &*format!("{rseq} 1 INVITE")));
        }
    }
    assert_eq!(rig.exchange(&ok_to_invite(&invite), "ACK").cseq(), 1);
    rig.wait(60.0);
    assert_eq!(rig.accept("BYE").cseq(), 4);
    rig.expect_end(&["user-timeout"]);
}

#[test]
fn a_subscriber_in_a_dialogue_is_busy_under_every_name_and_dialling_ends_a_push() {
    let mut rig = registered();
    let mut call = prompted(&mut rig);
    for name in [NUMBER, "sip:alice@home1.net"] {
        assert_eq!(result_of(push(&mut rig, name, screen(Notify, false)).1), "busy");
    }
    call.hang_up(&mut rig);
    let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
    take_push(&mut rig);
    rig.exchange(&Call::with_id("*136#", "again").invite(), "BYE");
    assert_eq!(result_of(outcome), "superseded");
}

#[test]
fn a_dialogue_kept_open_ends_with_the_back_end_timer() {
    let mut rig = registered();
    let (id, _outcome) = push(&mut rig, NUMBER, screen(Request, true));
    take_push(&mut rig).1.answer(&mut rig, "1");
    rig.wait(15.0);
    rig.accept("BYE");
    assert_eq!(rig.bridge.call_again(rig.now, id, screen(Notify, false)).unwrap_err(), Failed::Unknown);
    rig.expect_end(&["backend-timeout"]);
}

#[test]
fn the_feature_tag_is_needed_unless_the_configuration_says_otherwise() {
    let mut rig = Rig::with("sip.scscf = 'sip:127.0.0.5'");
    assert_eq!(result_of(push(&mut rig, NUMBER, screen(Notify, false)).1), "not-registered");
    Register::new(";+g.3gpp.smsip").send(&mut rig);
    assert_eq!(result_of(push(&mut rig, NUMBER, screen(Notify, false)).1), "not-capable");
    rig.expect_end(&["not-registered", "not-capable"]);

    let mut rig = Rig::with("sip.scscf = 'sip:127.0.0.5'\nnetwork_initiated.require_feature_tag = false");
    push(&mut rig, NUMBER, screen(Notify, false));
    let invite = rig.expect("INVITE");
    assert_eq!(
        (invite.uri(), invite.get(Header::Route)),
        ("sip:+15550100001@home1.net;user=phone", "<sip:127.0.0.5;lr>")
    );
    assert_eq!(invite.get(Header::AcceptContact), "*;+g.3gpp.nw-init-ussi");
}

#[test]
fn a_subscriber_with_two_numbers_is_busy_under_both() {
    let mut rig = Rig::new();
    Register {
        associated: "<sip:alice@home1.net>, <tel:+15550100002>, <tel:+15550100001>",
        ..Register::new(CAPABLE)
    }
    .send(&mut rig);
    prompted(&mut rig);
    assert_eq!(result_of(push(&mut rig, "+15550100002", screen(Request, false)).1), "busy");
}

#[test]
fn a_stopping_server_sees_its_cancel_through_and_refuses_more() {
    let mut rig = registered();
    let (_, outcome) = push(&mut rig, NUMBER, screen(Request, false));
    let invite = rig.expect("INVITE");
    rig.receive(&response(&invite, 180, ""));
    rig.bridge.stop(rig.now);
    assert_eq!(
        [result_of(outcome), result_of(push(&mut rig, NUMBER, screen(Request, false)).1)],
        ["shutdown"; 2]
    );
    rig.accept("CANCEL");
    assert!(rig.bridge.networks.ims.agent.is_busy());
    rig.exchange(&response(&invite, 487, ""), "ACK");
    assert!(!rig.bridge.networks.ims.agent.is_busy());
}
