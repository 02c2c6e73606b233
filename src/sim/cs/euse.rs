//! Tests of dial strings from osmo-hlr. The frames follow those that osmo-hlr 1.5.0 exchanges with an external
//! USSD entity.

use super::*;
use crate::gsup::wire::{self, Frame, MAX_COMPONENT_LEN};
use crate::sim::in_doubt::verdicts;
use crate::ussd::{Nature, Number};

const IMSI: &str = "00010121436587f9";

/// Delivers a GSUP message of this type in session 7. `rest` is the elements after the session ID.
fn receive(rig: &mut Rig, message_type: &str, imsi: &str, rest: &str) {
    let payload = format!("05{message_type}0108{imsi}300400000007{rest}");
    let mut frame = hex::decode(format!("{:04x}ee{payload}", payload.len() / 2)).unwrap();
    let Some(Frame::Gsup(message)) = wire::take_frame(&mut frame) else { panic!("{payload}") };
    let number = Number::new("15550100001", Nature::Unknown).filter(|_| imsi == IMSI);
    rig.bridge.networks.cs.handle_gsup(rig.now, message, number);
    rig.settle();
}

fn send(rig: &mut Rig, state: u8, component: &str) {
    receive(rig, "20", IMSI, &format!("3101{state:02x}{}", tlv("35", component)));
}

/// Takes the next frame for the HLR, and describes its message type, its session state and its component.
#[track_caller]
fn read(rig: &mut Rig) -> String {
    let (_, mut frame) = rig.bridge.networks.cs.poll_gsup().unwrap();
    let message_type = frame[4];
    let Some(Frame::Gsup(message)) = wire::take_frame(&mut frame) else { panic!() };
    let octets = message.component.unwrap();
    assert!(octets.len() <= MAX_COMPONENT_LEN && octets[1] < 0x80, "osmo-hlr reads only short lengths");
    let component = Component::from_tcap(&tcap::decode_component(&octets).unwrap()).unwrap();
    format!("{message_type:02x} {} {}", message.state as u8, describe(&component))
}

#[test]
fn sessions_of_two_subscribers_may_have_the_same_id() {
    let mut rig = rig_with("");
    send(&mut rig, 1, &invoke(1, 59, "*136#"));
    assert_eq!(read(&mut rig), "20 2 request 2 Password:");
    receive(&mut rig, "20", "00010121436587f0", &format!("310101{}", tlv("35", &invoke(1, 59, "*999#"))));
    assert_eq!(read(&mut rig), "22 3 error 1 36");
    send(&mut rig, 2, &result(2, 60, "1234"));
    assert_eq!(read(&mut rig), "22 3 result 1 Got [1234]");
    rig.expect_end(&["no-route", "completed"]);
    let names: Vec<&str> = rig.records.iter().map(|record| &*record.subscriber).collect();
    assert_eq!(names, ["imsi:001010123456780", "+15550100001"]);
}

#[test]
fn a_notification_joins_the_next_screen_and_pages_hold_128_characters() {
    let mut rig = rig_with("");
    send(&mut rig, 1, &invoke(1, 59, "*101#"));
    let mut node = Peer::called("15550109002");
    node.take(&mut rig);
    node.end(&mut rig, &(invoke(2, 61, "Wait") + &result(1, 59, &"a".repeat(128))));
    assert_eq!(read(&mut rig), "20 2 request 2 Wait\n98 More");
    send(&mut rig, 2, &result(2, 60, "98"));
    assert_eq!(read(&mut rig), format!("22 3 result 1 {}", "a".repeat(128)));
    rig.expect_end(&["completed"]);
}

#[test]
fn a_refused_screen_or_a_lost_connection_ends_the_dialogue_in_doubt() {
    let endings: [fn(&mut Rig); 2] = [
        |rig| receive(rig, "21", IMSI, "020160310103"),
        |rig| rig.bridge.networks.cs.handle_gsup_disconnected(),
    ];
    for end in endings {
        let mut rig = rig_with("");
        send(&mut rig, 1, &invoke(1, 59, "*136#"));
        read(&mut rig);
        end(&mut rig);
        rig.settle();
        assert!(rig.bridge.networks.cs.poll_gsup().is_none());
        rig.expect_end(&["unreachable"]);
        assert_eq!(verdicts(&rig), ["unreachable?"]);
    }
}

#[test]
fn a_session_that_is_unknown_or_unreadable_is_ended() {
    let mut rig = rig_with("");
    send(&mut rig, 2, &result(2, 60, "1234"));
    assert_eq!(read(&mut rig), "22 3 error 0 34");
    send(&mut rig, 1, &invoke(1, 60, "*136#"));
    assert!(read(&mut rig).starts_with("22 3 reject"));
    rig.expect_end(&[]);
}
