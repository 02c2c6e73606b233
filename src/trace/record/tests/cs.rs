//! Generates dialogues in which the subscriber's leg is on SS7. The secret arrives from an HLR or an MSC, and the
//! server sends a screen that repeats it.

use proptest::prelude::*;
use proptest::sample::{Index, select};
use serde_json::json;

use super::nodes::{
    APPLICATION, Dialogue, HLR, IMSI, MSC, NUMBER, api, begin_activity, by_imsi, by_number, dial_with_number,
    final_text, routing_query, ussd,
};
use super::ss7::{CODINGS, answer, coded, invoke, parameter, returned};
use super::{Observed, record, repeated};
use crate::net::tap::PacketDirection::{Received, Sent};
use crate::ss7::ber::{self, IA5_STRING};
use crate::ss7::map::Open;
use crate::ss7::tcap::Component;
use crate::trace::tests::{shown, steps};
use crate::ussd::Msisdn;
use crate::ussd::dcs::Coded;

/// How the subscriber's leg starts.
#[derive(Clone, Copy, Debug)]
enum Start {
    DialByImsi,
    DialByNumber,
    DialByBoth,
    EmptyBeginThenDial,
    Phase1,
    Phase1InTwoMessages,
    PushToMsc,
    PushToMscAfterEmptyBegin,
    PushToHlr,
}

/// How the secret arrives.
#[derive(Clone, Copy, Debug)]
enum Arrival {
    /// In the dial string, or in an answer if the dialogue is a push.
    Dialled,
    Answer,
    AnswerInXudtSegments,
    AnswerInTwoResults,
    /// In two results of UCS2, which are cut within a character.
    AnswerInTwoResultsOfOctets,
    AnswerBeforeRubbish,
    /// In a result that has the operation code of a final text.
    MislabelledResult,
    /// In an invoke of operation 60 or 59.
    MislabelledInvoke(i64),
}

/// How the server repeats the secret.
#[derive(Clone, Copy, Debug)]
enum Echo {
    Prompt,
    PromptInXudtSegments,
    Notification,
    FinalText,
    Phase1FinalText,
    Pages,
    PagesOfFinalText,
    Notifications,
    /// In a final text, after another node has begun another subscriber's dialogue with the same ID.
    AfterAnotherBegin,
    /// In a screen from a back end's node, on a leg that names the subscriber by number.
    FromApplicationByNumber,
    /// In a later dialogue that names the subscriber by IMSI.
    LaterDialByImsi,
    LaterPush,
}

/// A dialogue in which the secret is typed and then repeated.
#[derive(Clone, Debug)]
pub struct Case {
    start: Start,
    arrival: Arrival,
    /// If there is no echo, the message with the secret is the last.
    echo: Option<Echo>,
    coding: usize,
    style: usize,
    /// Where a text that takes two parts is cut.
    cut: Index,
    /// The octets that are overwritten in the last message.
    damage: Vec<(Index, u8)>,
}

fn without_echo() -> impl Strategy<Value = Case> {
    use Arrival::*;
    use Start::*;
    let starts = vec![
        DialByImsi,
        DialByNumber,
        DialByBoth,
        EmptyBeginThenDial,
        Phase1,
        Phase1InTwoMessages,
        PushToMsc,
        PushToMscAfterEmptyBegin,
        PushToHlr,
    ];
    let arrivals = vec![
        Dialled,
        Answer,
        AnswerInXudtSegments,
        AnswerInTwoResults,
        AnswerInTwoResultsOfOctets,
        AnswerBeforeRubbish,
        MislabelledResult,
        MislabelledInvoke(60),
        MislabelledInvoke(59),
    ];
    (select(starts), select(arrivals), 0..CODINGS, 0..5usize, any::<Index>()).prop_map(
        |(start, arrival, coding, style, cut)| Case {
            start,
            arrival,
            echo: None,
            coding,
            style,
            cut,
            damage: Vec::new(),
        },
    )
}

pub fn case() -> impl Strategy<Value = Case> {
    use Echo::*;
    let echoes = vec![
        Prompt,
        PromptInXudtSegments,
        Notification,
        FinalText,
        Phase1FinalText,
        Pages,
        PagesOfFinalText,
        Notifications,
        AfterAnotherBegin,
        FromApplicationByNumber,
        LaterDialByImsi,
        LaterPush,
    ];
    // The server refuses input that is not text, so no screen can repeat such input.
    (without_echo(), select(echoes)).prop_map(|(case, echo)| Case {
        echo: Some(echo),
        coding: case.coding % 3,
        ..case
    })
}

pub fn damaged() -> impl Strategy<Value = Case> {
    (without_echo(), prop::collection::vec(any::<(Index, u8)>(), 0..3))
        .prop_map(|(case, damage)| Case { damage, ..case })
}

impl Case {
    pub fn messages(&self, secret: &str) -> Vec<Observed> {
        let leg = Dialogue::new(MSC, 1);
        let is_push =
            matches!(self.start, Start::PushToMsc | Start::PushToMscAfterEmptyBegin | Start::PushToHlr);
        let mut messages = match self.arrival {
            Arrival::Dialled if !is_push => self.open(&leg, &format!("*135*{secret}#")),
            _ if is_push => [self.open(&leg, ""), self.input(&leg, secret)].concat(),
            _ => [self.open(&leg, "*135#"), leg.next(Sent, vec![ussd(60, "PIN?")]), self.input(&leg, secret)]
                .concat(),
        };
        messages.extend(self.echo.map(|echo| self.repeat(&leg, echo, secret)).unwrap_or_default());
        for (at, octet) in &self.damage {
            *at.get_mut(&mut messages.last_mut().unwrap().data) = *octet;
        }
        messages
    }

    fn open(&self, leg: &Dialogue, dialled: &str) -> Vec<Observed> {
        let string = coded(dialled, self.coding);
        let dial = invoke(59, parameter(&string, &[]));
        let data = invoke(19, ber::element(IA5_STRING, dialled.as_bytes()));
        let imsi = Some(by_imsi(IMSI));
        let number = Some(by_number(NUMBER));
        let prompt = vec![ussd(60, "PIN?")];
        let query = routing_query(2, NUMBER, IMSI);
        match self.start {
            Start::DialByImsi => leg.begin(Received, imsi, vec![dial]),
            Start::DialByNumber => leg.begin(Received, number, vec![dial]),
            Start::DialByBoth => leg.begin(Received, imsi, vec![dial_with_number(&string)]),
            Start::EmptyBeginThenDial => [
                leg.begin(Received, imsi, vec![]),
                leg.next(Sent, vec![]),
                leg.next(Received, vec![dial_with_number(&string)]),
            ]
            .concat(),
            Start::Phase1 => leg.begin(Received, None, vec![begin_activity(), data]),
            Start::Phase1InTwoMessages => [
                leg.begin(Received, None, vec![begin_activity()]),
                leg.next(Sent, vec![]),
                leg.next(Received, vec![data]),
            ]
            .concat(),
            Start::PushToMsc => [query, leg.begin(Sent, imsi, prompt)].concat(),
            Start::PushToMscAfterEmptyBegin => {
                [query, leg.begin(Sent, imsi, vec![]), leg.next(Received, vec![]), leg.next(Sent, prompt)]
                    .concat()
            }
            Start::PushToHlr => leg.begin(Sent, number, prompt),
        }
    }

    fn input(&self, leg: &Dialogue, secret: &str) -> Vec<Observed> {
        let string = coded(secret, self.coding);
        let in_two = |first: Coded, second: Coded| {
            let first = Component::ReturnResultNotLast(returned(60, parameter(&first, &[])));
            [leg.next(Received, vec![first]), leg.next(Received, vec![answer(&second, &[])])].concat()
        };
        let cut = 1 + self.cut.index(secret.len() - 1);
        let component = match self.arrival {
            Arrival::Dialled | Arrival::Answer => answer(&string, &[]),
            Arrival::AnswerInXudtSegments => answer(&string, &ber::element(0xa5, &[0; 300])),
            Arrival::AnswerInTwoResults => {
                return in_two(coded(&secret[..cut], self.coding), coded(&secret[cut..], self.coding));
            }
            Arrival::AnswerInTwoResultsOfOctets => {
                let Coded { dcs, mut octets } = coded(secret, 1);
                let rest = octets.split_off(2 * cut + 1);
                return in_two(Coded { dcs, octets }, Coded { dcs, octets: rest });
            }
            Arrival::AnswerBeforeRubbish => return leg.next_with_rubbish(answer(&string, &[])),
            Arrival::MislabelledResult => Component::ReturnResultLast(returned(59, parameter(&string, &[]))),
            Arrival::MislabelledInvoke(code) => invoke(code, parameter(&string, &[])),
        };
        leg.next(Received, vec![component])
    }

    fn repeat(&self, leg: &Dialogue, echo: Echo, secret: &str) -> Vec<Observed> {
        let repeated = repeated(secret, self.style);
        let screen = format!("Got {repeated}");
        let (first, second) = repeated.split_at(1 + self.cut.index(repeated.len() - 1));
        let first = format!("{}Got {}", "Terms apply. ".repeat(4), first.trim_end());
        let turned_page = [
            leg.next(Sent, vec![ussd(60, &format!("{first}\n98 More"))]),
            leg.next(Received, vec![answer(&coded("98", 0), &[])]),
        ]
        .concat();
        let other = Dialogue::new(HLR, 3);
        match echo {
            Echo::Prompt => leg.next(Sent, vec![invoke(60, parameter(&coded(&screen, self.coding), &[]))]),
            Echo::PromptInXudtSegments => {
                let long = coded(&format!("{screen:.<170}"), 0);
                let packets =
                    leg.next(Sent, vec![ussd(61, &".".repeat(100)), invoke(60, parameter(&long, &[]))]);
                assert!(packets.len() > 1);
                packets
            }
            Echo::Notification => leg.next(Sent, vec![ussd(61, &screen)]),
            Echo::FinalText => leg.end(Sent, final_text(&screen)),
            Echo::Phase1FinalText => leg.end(
                Sent,
                Component::ReturnResultLast(returned(19, ber::element(IA5_STRING, screen.as_bytes()))),
            ),
            Echo::Pages => [turned_page, leg.next(Sent, vec![ussd(60, second)])].concat(),
            Echo::PagesOfFinalText => [turned_page, leg.end(Sent, final_text(second))].concat(),
            Echo::Notifications => {
                [&*first, second].map(|part| leg.next(Sent, vec![ussd(61, part)])).concat()
            }
            Echo::AfterAnotherBegin => {
                let open = Open {
                    msisdn: Msisdn::from_digits("12120100011").map(Into::into),
                    ..by_imsi("001010120100011")
                };
                [
                    other.begin(Received, Some(open), vec![ussd(59, "*135#")]),
                    leg.end(Sent, final_text(&screen)),
                ]
                .concat()
            }
            Echo::FromApplicationByNumber => {
                let node = Dialogue::new(APPLICATION, 3);
                [
                    node.begin(Sent, Some(by_number(NUMBER)), vec![ussd(59, "*135#")]),
                    node.end(Received, final_text(&screen)),
                ]
                .concat()
            }
            Echo::LaterDialByImsi => [
                other.begin(Received, Some(by_imsi(IMSI)), vec![ussd(59, "*135#")]),
                other.end(Sent, final_text(&screen)),
            ]
            .concat(),
            Echo::LaterPush => [
                api(
                    Received,
                    "POST /v1/dialogues",
                    json!({"to": format!("+{NUMBER}"), "kind": "notify", "text": screen}),
                ),
                routing_query(4, NUMBER, IMSI),
                Dialogue::new(MSC, 5).begin(Sent, Some(by_imsi(IMSI)), vec![ussd(61, &screen)]),
            ]
            .concat(),
        }
    }
}

#[test]
fn screens_to_2g_stay_readable_and_lose_both_pieces_of_a_split_input() {
    let leg = Dialogue::new(HLR, 1);
    let answered = |text| leg.next(Received, vec![answer(&coded(text, 0), &[])]);
    let messages = [
        leg.begin(Received, Some(by_imsi(IMSI)), vec![ussd(59, "*135*5566#")]),
        leg.next(Sent, vec![ussd(60, "PIN for 5566? Or 4")]),
        answered("98"),
        answered("4711"),
        leg.next(Received, vec![ussd(59, "8264#")]),
        leg.next(Sent, vec![ussd(60, "1 Pay\nYou typed 47\n98 More")]),
        answered("98"),
        leg.next(Sent, vec![ussd(60, "11. Sure?")]),
        leg.next(Sent, vec![ussd(61, "Paid to 556")]),
        leg.end(Sent, final_text("6. Thank you")),
    ];
    assert_eq!(
        shown(&steps(record(&messages.concat())).unwrap()),
        [
            "BEGIN processUSS-Request *135*xxxx#",
            "CONTINUE USS-Request PIN for xxxx? Or 4",
            "CONTINUE result xxxx",
            "CONTINUE result xxxx",
            "CONTINUE processUSS-Request xxxx",
            "CONTINUE USS-Request 1 Pay\nYou typed xxxx\n98 More",
            "CONTINUE result 98",
            "CONTINUE USS-Request xxxx. Sure?",
            "CONTINUE USS-Notify Paid to xxxx",
            "END result xxxx. Thank you",
        ]
    );
}
