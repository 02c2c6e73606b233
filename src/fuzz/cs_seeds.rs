//! The seeds that lead the `ss7` and `gsup` targets through dialogues on 2G and 3G.

use super::SEPARATOR;
use super::gsup::{VARIABLE, run_euse};
use super::server::{PRELUDES, Prelude, run_ss7};
use crate::gsup::wire::{self, SessionState};
use crate::ss7::map::{
    self, Component, Context, Open, Operation, Reference, Reply, RoutingInfo, UssdArg, error,
};
use crate::ss7::tcap::{self, Abort, TcapMessage};
use crate::ussd::{Access, Imsi, Msisdn, Text, dcs};

/// An input, with the outcome of the one dialogue in it.
pub type Seed = (Vec<u8>, &'static str);

/// The transaction ID that the `ss7` target replaces with the server's own.
const SERVERS_ID: [u8; 4] = [0x0a, 0, 0, 1];
const NODES_ID: [u8; 4] = [0x0b, 0, 0, 1];

fn imsi() -> Imsi {
    Imsi::from_digits("001010123456789").unwrap()
}

fn dial() -> Component {
    Component::Invoke { id: 1, operation: Operation::ProcessRequest(UssdArg::new(dcs::encode("*1#", None))) }
}

fn phase_1_dial() -> Component {
    Component::Invoke { id: 2, operation: Operation::ProcessData(Text::new("*1#", None)) }
}

fn answer(id: i8, text: &str) -> Component {
    Component::Result { id, reply: Reply::Request(dcs::encode(text, None)) }
}

fn portion(components: &[Component]) -> Option<Vec<tcap::Component>> {
    (!components.is_empty()).then(|| components.iter().map(Component::to_tcap).collect())
}

/// Builds a TC-BEGIN. Without a MAP-OPEN it is in phase 1.
fn begin(open: Option<&Open>, components: &[Component]) -> TcapMessage {
    let dialogue_portion = open.map(|open| map::request(Context::Ussd, open));
    TcapMessage::Begin(tcap::Begin {
        otid: NODES_ID.into(),
        dialogue_portion,
        components: portion(components),
    })
}

fn next(components: &[Component]) -> TcapMessage {
    TcapMessage::Continue(tcap::Continue {
        otid: NODES_ID.into(),
        dtid: SERVERS_ID.into(),
        dialogue_portion: None,
        components: portion(components),
    })
}

fn end(components: &[Component]) -> TcapMessage {
    TcapMessage::End(tcap::End {
        dtid: SERVERS_ID.into(),
        dialogue_portion: None,
        components: portion(components),
    })
}

/// Returns dial strings in each form, and replies to each kind of push.
pub fn for_ss7() -> Vec<Seed> {
    let node = Msisdn::from_digits("15550109002").unwrap();
    let number = Msisdn::from_digits("15550100001").map(Into::into);
    let open = Open { destination: Some(Reference::Imsi(imsi())), msisdn: number, ..Open::default() };
    let activity = Component::Invoke { id: 1, operation: Operation::BeginActivity(imsi(), node) };
    let routing = Component::Result {
        id: 1,
        reply: Reply::RoutingInfo(RoutingInfo { imsi: imsi(), node: Some(node) }),
    };
    let abort = TcapMessage::Abort(Abort::u_abort(SERVERS_ID.into(), Some(map::user_abort())));
    let absent = Component::Error { id: 1, code: error::ABSENT_SUBSCRIBER };
    // The API's client sends nothing after the answer to its push, which therefore ends in a timeout.
    let flows = [
        (Prelude::Idle, vec![begin(Some(&open), &[dial()]), next(&[answer(2, "0")])], "completed"),
        (Prelude::Idle, vec![begin(Some(&open), &[]), next(&[dial()]), abort], "released"),
        (Prelude::Idle, vec![begin(None, &[activity]), next(&[phase_1_dial()])], "not-capable"),
        (Prelude::Pushed(0), vec![end(&[routing]), next(&[answer(1, "1")])], "backend-timeout"),
        (Prelude::Pushed(1), vec![end(&[absent])], "not-registered"),
        (Prelude::Pushed(2), vec![next(&[]), end(&[answer(1, "1")])], "backend-timeout"),
    ];
    let seed = |(prelude, messages, outcome): (Prelude, Vec<TcapMessage>, _)| {
        let choice = PRELUDES.iter().position(|other| *other == prelude).unwrap() as u8;
        let encoded: Vec<_> = messages.iter().map(|message| tcap::encode(message).unwrap()).collect();
        ([vec![choice], encoded.join(SEPARATOR)].concat(), outcome)
    };
    flows.map(seed).into()
}

/// Returns sessions from osmo-hlr, each after a reply from its control interface. Only the first gives a number.
pub fn for_gsup() -> Vec<Seed> {
    let request = |state, component: Component| {
        wire::encode_request(imsi(), 7, state, Some(&component.to_tcap().encode()))
    };
    let dialled = request(SessionState::Begin, dial());
    let long_answer = request(SessionState::Continue, answer(2, &"word ".repeat(20)));
    let flows = [
        (
            format!("GET_REPLY 1 {VARIABLE} 15550100001"),
            [dialled.clone(), request(SessionState::Continue, answer(2, "0"))],
            "completed",
        ),
        (format!("GET_REPLY 1 {VARIABLE} none"), [dialled.clone(), long_answer], "dialogue-timeout"),
        (
            "ERROR 1 No such subscriber.".to_owned(),
            [dialled, wire::encode_request(imsi(), 7, SessionState::End, None)],
            "released",
        ),
        (
            "TRAP 0 a b".to_owned(),
            [request(SessionState::Begin, phase_1_dial()), wire::PING.into()],
            "not-capable",
        ),
    ];
    flows
        .map(|(reply, frames, outcome)| ([wire::encode_ctrl(&reply), frames.concat()].concat(), outcome))
        .into()
}

/// A seed that stopped at the first parser would leave the fuzzers nothing to start from.
#[test]
fn each_seed_runs_a_dialogue_on_2g_to_its_end() {
    let over_map = for_ss7().into_iter().map(|(input, outcome)| (run_ss7(&input), outcome));
    let over_gsup = for_gsup().into_iter().map(|(input, outcome)| (run_euse(&input), outcome));
    for (records, outcome) in over_map.chain(over_gsup) {
        let ends: Vec<_> = records.iter().map(|record| (record.access, &*record.outcome)).collect();
        assert_eq!(ends, [(Access::Cs, outcome)], "{records:?}");
    }
    assert_eq!(&*run_euse(&for_gsup()[0].0)[0].subscriber, "+15550100001");
}
