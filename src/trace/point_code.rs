//! Works out which point code in a trace is the server's.
//!
//! An operation does not show that by itself. The server is sent a dial string by an HLR, and sends one to an
//! application's node. It is sent a push by such a node, and sends one to an MSC. ussid's own recordings therefore
//! mark the server. In any other trace, the server is the party whose message something else has caused.

use std::collections::VecDeque;

use super::opening::{Opening, Purpose, sip_opening};
use super::{Content, Signal, Step};
use crate::ss7::PointCode;
use crate::ss7::map::{Component, Reply};
use crate::ussd::{Numbering, Subscriber};

/// How many of the latest open dialogues are considered as the cause of an SS7 message.
const MAX_CAUSES: usize = 256;
/// How many of their last digits two forms of one number have in common.
const COMMON_DIGITS: usize = 7;

/// Returns the server's point code, or `None` if the trace has no SS7 message.
pub fn server_point_code(steps: &[Step]) -> Option<PointCode> {
    let signals = || steps.iter().filter_map(|step| step.content.signal());
    let delivered = || signals().filter(|signal| signal.return_cause.is_none());
    let marked = signals().flat_map(|signal| [&signal.from, &signal.to]).find(|party| party.is_server);
    // With no other evidence, the server is the party that is asked to do something.
    let first_recipient = || {
        let is_ussd =
            |signal: &&Signal| matches!(Purpose::of_signal(signal), Purpose::Dial(_) | Purpose::Push);
        delivered().find(is_ussd).or_else(|| delivered().next()).map(|signal| signal.to.point_code)
    };
    marked
        .map(|party| party.point_code)
        .or_else(|| sender_with_cause(steps))
        .or_else(|| delivered().find_map(asker_of_hlr))
        .or_else(first_recipient)
}

/// Finds a party that sends a dial string while that subscriber's dialled INVITE is open, or that starts a push
/// while the API has a request for that subscriber.
fn sender_with_cause(steps: &[Step]) -> Option<PointCode> {
    // Each open dialogue has the Call-ID or the API client's address by which its end is recognised.
    let mut open = VecDeque::<(String, Opening)>::new();
    for step in steps {
        match &step.content {
            Content::Sip(_) => {
                let Some(message) = step.content.sip() else { continue };
                let is_refused = message.method() == "INVITE" && message.status() >= Some(300);
                if is_refused || message.method() == "BYE" {
                    open.retain(|(key, _)| key != message.call_id());
                }
                let dial = sip_opening(&message, Numbering::NONE)
                    .filter(|opening| matches!(opening.purpose, Purpose::Dial(_)));
                open.extend(dial.map(|dial| (message.call_id().to_owned(), dial)));
            }
            Content::ApiRequest { .. } => {
                let (_, push) = super::tracker::identify(step, None, Numbering::NONE);
                open.extend(push.map(|push| (step.from.to_string(), push)));
            }
            Content::ApiResponse { .. } => {
                let client = step.to.to_string();
                open.retain(|(key, _)| *key != client);
            }
            Content::Ss7(signal) => {
                let effect = Opening::of_signal(signal, Numbering::NONE);
                if signal.return_cause.is_none()
                    && open.iter().any(|(_, cause)| leads_to(cause, &effect, signal))
                {
                    return Some(signal.from.point_code);
                }
            }
        }
        open.drain(..open.len().saturating_sub(MAX_CAUSES));
    }
    None
}

/// Whether the open dialogue `cause` would make the server send `signal`, which reads as `effect`.
fn leads_to(cause: &Opening, effect: &Opening, signal: &Signal) -> bool {
    let fits = match effect.purpose {
        Purpose::Dial(_) => matches!(cause.purpose, Purpose::Dial(_)),
        Purpose::Push | Purpose::RoutingQuery => matches!(cause.purpose, Purpose::Push) && signal.is_begin(),
        Purpose::Pending | Purpose::Other => false,
    };
    fits && may_be_the_same(&cause.subscriber, &effect.subscriber)
}

/// Whether two legs could be those of one subscriber. Either may have the number in a national form, or lack it.
fn may_be_the_same(one: &Subscriber, other: &Subscriber) -> bool {
    one.msisdn.zip(other.msisdn).is_none_or(|(one, other)| {
        let pairs = one.digits().bytes().rev().zip(other.digits().bytes().rev());
        pairs.take(COMMON_DIGITS).all(|(one, other)| one == other)
    })
}

/// Returns the recipient of routing information that comes from a real HLR. When the server answers such a query,
/// it names itself as the serving node.
fn asker_of_hlr(signal: &Signal) -> Option<PointCode> {
    let title = signal.from.address.global_title.digits()?;
    let names_another = |component| {
        matches!(component, Component::Result { reply: Reply::RoutingInfo(info), .. }
            if info.node.is_some_and(|node| !node.digits().ends_with(title)))
    };
    signal.components().any(names_another).then_some(signal.to.point_code)
}
