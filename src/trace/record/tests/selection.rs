//! Tests that the recorder selects all the legs of a 2G dialogue and no others, and that they are drawn together.

use std::time::{Duration, Instant};

use serde_json::json;

use super::nodes::{
    APPLICATION, Dialogue, HLR, IMSI, MSC, NUMBER, api, begin_activity, by_imsi, by_number, dial_with_number,
    final_text, routing_query, ussd,
};
use super::ss7::{answer, coded, invoke};
use super::{Observed, Selection, finish, start_with};
use crate::net::tap::PacketDirection::{Received, Sent};
use crate::net::tap::{Packet, Tap};
use crate::ss7::ber;
use crate::trace::roles::Roles;
use crate::trace::tests::{shown, steps};
use crate::trace::{Step, anonymise, ladder, text};
use crate::ussd::{Msisdn, Numbering, Subscriber};

const OTHER_NUMBER: &str = "12120100011";
const OTHER_IMSI: &str = "001010120100011";

fn number() -> Selection {
    Selection { subscribers: vec![Msisdn::from_digits(NUMBER).unwrap().into()], ..Selection::default() }
}

fn code() -> Selection {
    Selection { stems: vec!["*135".to_owned()], ..Selection::default() }
}

/// Returns the steps that are recorded. If `is_registered`, a registration gives the number of [`IMSI`].
fn recorded(selection: Selection, is_registered: bool, messages: &[Vec<Observed>]) -> Vec<Step> {
    let folder = tempfile::tempdir().unwrap();
    let mut recorder = start_with(&folder, Tap::default(), selection);
    let complete = |subscriber: &Subscriber| {
        let is_known = is_registered && subscriber.imsi.is_some_and(|imsi| imsi.digits() == IMSI);
        Subscriber {
            msisdn: subscriber.msisdn.or(Msisdn::from_digits(NUMBER).filter(|_| is_known)),
            ..subscriber.clone()
        }
    };
    for Observed { protocol, direction, data } in messages.concat() {
        let server = "192.0.2.2:2905".parse().unwrap();
        let peer = "192.0.2.1:2905".parse().unwrap();
        let [from, to] = if direction == Sent { [server, peer] } else { [peer, server] };
        let packet = Packet { protocol, at: Duration::ZERO, from, to, data, draft: None };
        recorder.handle_packet(Instant::now(), direction, packet, Numbering::NONE, complete);
    }
    steps(finish(recorder, &folder)).unwrap_or_default()
}

/// Returns a dialogue that is named by IMSI and relayed to a node. Its legs have the IDs `id` and `id + 1`.
fn relayed(id: u8, imsi: &str, dialled: &str) -> Vec<Observed> {
    let hlr = Dialogue::new(HLR, id);
    let node = Dialogue::new(APPLICATION, id + 1);
    [
        hlr.begin(Received, Some(by_imsi(imsi)), vec![ussd(59, dialled)]),
        node.begin(Sent, Some(by_imsi(imsi)), vec![ussd(59, "*999#")]),
        node.end(Received, final_text("Bye")),
        hlr.end(Sent, final_text("Bye")),
    ]
    .concat()
}

/// Returns a push through the MSC. Its legs have the IDs `id` and `id + 1`.
fn push(id: u8, number: &str, imsi: &str) -> Vec<Observed> {
    let msc = Dialogue::new(MSC, id + 1);
    [
        api(
            Received,
            "POST /v1/dialogues",
            json!({"to": format!("+{number}"), "kind": "request", "text": "Pay?"}),
        ),
        routing_query(id, number, imsi),
        msc.begin(Sent, Some(by_imsi(imsi)), vec![ussd(60, "Pay?")]),
        msc.next(Received, vec![answer(&coded("1", 0), &[])]),
        msc.end(Sent, ussd(61, "Paid")),
        api(Sent, "HTTP/1.1 200", json!({"outcome": "answered", "text": "1", "access": "cs"})),
    ]
    .concat()
}

/// Returns the names at the top of each ladder.
fn headings(steps: &[Step]) -> Vec<String> {
    let roles = Roles::find(steps, None);
    let heading = |(name, steps): (String, Vec<&Step>)| {
        let chart = ladder::around_server(&steps, &roles);
        let parties =
            chart.lines().next().unwrap().split("  ").map(str::trim).filter(|word| !word.is_empty());
        format!("{name}: {}", parties.collect::<Vec<_>>().join(", "))
    };
    ladder::by_subscriber(steps).into_iter().map(heading).collect()
}

/// Returns the steps as a capture would give them, which does not say who the server is.
fn unmarked(recorded: &[Step]) -> Vec<Step> {
    steps(text::write(recorded).replace(" server=1", "")).unwrap()
}

#[test]
fn a_dial_from_2g_is_selected_with_its_back_end_by_code_or_by_a_registered_number() {
    let traffic =
        [relayed(1, OTHER_IMSI, "*136#"), relayed(3, IMSI, "*135*1#"), relayed(5, OTHER_IMSI, "*136#")];
    let wanted = [
        "BEGIN processUSS-Request *135*xxxx#",
        "BEGIN processUSS-Request *999#",
        "END result Bye",
        "END result Bye",
    ];
    assert_eq!(shown(&recorded(code(), false, &traffic)), wanted);
    assert_eq!(shown(&recorded(number(), true, &traffic)), wanted);
    assert!(recorded(number(), false, &traffic).is_empty());
    assert_eq!(recorded(code(), false, &[relayed(1, IMSI, "*135#"), relayed(3, IMSI, "*136#")]).len(), 4);
}

#[test]
fn a_push_is_selected_with_its_routing_query_and_the_mscs_dialogue() {
    let traffic =
        [push(1, OTHER_NUMBER, OTHER_IMSI), push(3, NUMBER, IMSI), push(5, OTHER_NUMBER, OTHER_IMSI)];
    let steps = recorded(number(), false, &traffic);
    assert_eq!(steps.len(), 7, "{:?}", shown(&steps));
    assert!(text::write(&steps).contains(r#""access":"cs""#));
    for steps in [unmarked(&steps), steps] {
        assert_eq!(headings(&steps), [format!("+{NUMBER}: HLR, MSC, server, API client")]);
    }
    let after_dial = recorded(code(), true, &[relayed(1, IMSI, "*135#"), push(3, NUMBER, IMSI)]);
    assert_eq!(after_dial.len(), 4, "a push has no code");
}

#[test]
fn a_dialogue_whose_operation_comes_late_is_recorded_from_its_first_message() {
    let late = |id, open, first, operation| {
        let leg = Dialogue::new(MSC, id);
        [
            leg.begin(Received, open, first),
            leg.next(Sent, vec![]),
            leg.next(Received, vec![operation]),
            leg.end(Sent, final_text("Bye")),
        ]
        .concat()
    };
    let other = || late(1, Some(by_imsi(OTHER_IMSI)), vec![], ussd(59, "*136#"));
    let empty = late(2, Some(by_imsi(IMSI)), vec![], dial_with_number(&coded("*135#", 0)));
    for selection in [code(), number()] {
        let steps = recorded(selection, false, &[other(), empty.clone(), other()]);
        assert_eq!(
            shown(&steps),
            ["BEGIN", "CONTINUE", "CONTINUE processUSS-Request *135#", "END result Bye"]
        );
        assert_eq!(headings(&steps), [format!("+{NUMBER}: MSC, server")]);
    }
    let phase_1 = late(2, None, vec![begin_activity()], invoke(19, ber::element(ber::IA5_STRING, b"*135#")));
    assert_eq!(recorded(code(), false, &[other(), phase_1]).len(), 4);
}

#[test]
fn only_the_latest_4096_messages_wait_for_their_operation() {
    let leg = Dialogue::new(MSC, 1);
    let start = [leg.begin(Received, Some(by_number(NUMBER)), vec![]), leg.next(Sent, vec![])].concat();
    let strangers = vec![Dialogue::new(HLR, 2).begin(Received, None, vec![]); 4095].concat();
    let steps = recorded(code(), false, &[start, strangers, leg.next(Received, vec![ussd(59, "*135#")])]);
    assert_eq!(shown(&steps), ["CONTINUE", "CONTINUE processUSS-Request *135#"]);
}

#[test]
fn the_hlr_is_drawn_on_the_left_and_a_back_end_on_the_right_with_or_without_a_mark() {
    let steps = recorded(code(), false, &[relayed(1, IMSI, "*135#")]);
    for steps in [unmarked(&steps), steps] {
        assert_eq!(headings(&steps), [format!("imsi:{IMSI}: HLR, server, SS7 2")]);
    }
    // Only the mark tells a push by an SMPP application from a node's push to the server.
    let begin = Dialogue::new(HLR, 1).begin(Sent, Some(by_number(NUMBER)), vec![ussd(61, "Hello")]);
    let steps = recorded(number(), false, &[begin]);
    assert_eq!(headings(&steps), [format!("+{NUMBER}: HLR, server")]);
    assert_eq!(headings(&unmarked(&steps)), [format!("+{NUMBER}: server, SS7 1")]);
    let msc = Dialogue::new(MSC, 2).begin(Sent, Some(by_imsi(IMSI)), vec![ussd(61, "Hello")]);
    let steps = recorded(number(), false, &[routing_query(1, NUMBER, IMSI), msc]);
    assert_eq!(headings(&unmarked(&steps)), [format!("+{NUMBER}: HLR, MSC, server")]);
}

#[test]
fn anonymising_keeps_a_push_together_and_replaces_a_number_that_two_pages_share() {
    let msc = Dialogue::new(MSC, 2);
    for (first, second) in [("Call +1 212 010\n98 More", "0001 now"), ("Call 1212010", "0001 now")] {
        let traffic = [
            routing_query(1, NUMBER, IMSI),
            msc.begin(Sent, Some(by_imsi(IMSI)), vec![ussd(60, first)]),
            msc.next(Received, vec![answer(&coded("98", 0), &[])]),
            msc.next(Sent, vec![ussd(60, second)]),
        ];
        let (steps, _) = anonymise::anonymise(recorded(number(), false, &traffic)).unwrap();
        let [heading] = &headings(&steps)[..] else { panic!("one ladder is expected") };
        let substitute = heading.strip_suffix(": HLR, MSC, server").unwrap();
        let lines = shown(&steps);
        let screens = [lines[2].trim_end_matches("98 More"), &lines[4]].concat();
        assert_eq!(screens.replace(|c: char| !c.is_ascii_digit(), ""), substitute[1..]);
        assert!(substitute.starts_with("+999"));
    }
}
