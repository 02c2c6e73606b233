//! Works out which point code in a trace is the server's.
//!
//! An operation does not show that by itself. The server is sent a dial string by an HLR, and sends one to an
//! application's node. It is sent a push by such a node, and sends one to an MSC. ussid's own recordings therefore
//! mark the server. In any other trace, the server is the party whose message something else has caused.

use std::collections::VecDeque;

use super::opening::{Opening, Purpose, sip_opening};
use super::tracker::identify;
use super::{Content, Signal, Step};
use crate::sip::Message;
use crate::ss7::PointCode;
use crate::ss7::map::{Component, Reply};
use crate::ussd::{Msisdn, Numbering};

/// How many of the latest open dialogues are considered as the cause of an SS7 message.
const MAX_CAUSES: usize = 256;
/// How many of their last digits two forms of one number have in common.
const COMMON_DIGITS: usize = 7;

/// Returns the server's point code, or `None` if the trace has no SS7 message.
pub fn server_point_code(steps: &[Step]) -> Option<PointCode> {
    let signals = || steps.iter().filter_map(|step| step.content.signal());
    let delivered = || signals().filter(|signal| signal.return_cause.is_none());
    let marked = signals().flat_map(|signal| [&signal.from, &signal.to]).find(|party| party.is_server);
    let first_ussd =
        delivered().find(|signal| matches!(Purpose::of_signal(signal), Purpose::Dial(_) | Purpose::Push));
    // Other nodes ask the HLR too, so the question is evidence only about the party that then sends USSD.
    let asked_hlr = || {
        let sends_ussd = |asker: &PointCode| first_ussd.is_none_or(|signal| signal.from.point_code == *asker);
        delivered().filter_map(asker_of_hlr).find(sends_ussd)
    };
    // With no other evidence, the server is the party that is asked to do something.
    let first_recipient = || first_ussd.or_else(|| delivered().next()).map(|signal| signal.to.point_code);
    marked
        .map(|party| party.point_code)
        .or_else(|| sender_with_cause(steps))
        .or_else(asked_hlr)
        .or_else(first_recipient)
}

/// A dialled INVITE or an API request that is still open, and may make the server send an SS7 message.
struct Cause {
    /// The Call-ID or the API client's address, by which the end is recognised.
    key: String,
    opening: Opening,
    /// The Call-ID of the INVITE that carries a push. Unless it is refused, the push needs no SS7 message.
    invite: Option<String>,
}

/// Finds a party that sends a dial string while that subscriber's dialled INVITE is open, or that starts a push
/// while the API has a request for that subscriber.
fn sender_with_cause(steps: &[Step]) -> Option<PointCode> {
    let mut open = VecDeque::<Cause>::new();
    for step in steps {
        match &step.content {
            Content::Sip(_) => {
                if let Some(message) = step.content.sip() {
                    follow_call(&mut open, &message);
                }
            }
            Content::ApiRequest { .. } => {
                let (_, push) = identify(step, None, Numbering::NONE);
                open.extend(push.map(|opening| Cause { key: step.from.to_string(), opening, invite: None }));
            }
            Content::ApiResponse { .. } => {
                let client = step.to.to_string();
                open.retain(|cause| cause.key != client);
            }
            Content::Application(_) => {}
            Content::Ss7(signal) => {
                let effect = Opening::of_signal(signal, Numbering::NONE);
                if signal.return_cause.is_none() && open.iter().any(|cause| cause.leads_to(&effect)) {
                    return Some(signal.from.point_code);
                }
            }
        }
        open.drain(..open.len().saturating_sub(MAX_CAUSES));
    }
    None
}

/// Updates the open causes for a SIP message.
fn follow_call(open: &mut VecDeque<Cause>, message: &Message) {
    let call_id = message.call_id();
    let is_refused = message.method() == "INVITE" && message.status() >= Some(300);
    if is_refused || message.method() == "BYE" {
        open.retain(|cause| cause.key != call_id);
    }
    for cause in open.iter_mut().filter(|_| is_refused) {
        cause.invite.take_if(|invite| invite == call_id);
    }
    let Some(opening) = sip_opening(message, Numbering::NONE) else { return };
    match opening.purpose {
        Purpose::Dial(_) => open.push_back(Cause { key: call_id.to_owned(), opening, invite: None }),
        Purpose::Push => {
            let is_unsent =
                |cause: &&mut Cause| matches!(cause.opening.purpose, Purpose::Push) && cause.invite.is_none();
            if let Some(cause) = open.iter_mut().rev().find(is_unsent) {
                cause.invite = Some(call_id.to_owned());
            }
        }
        Purpose::RoutingQuery | Purpose::Pending | Purpose::Other => {}
    }
}

impl Cause {
    /// Whether this would make the server send an SS7 message that reads as `effect`. A push always starts with
    /// the subscriber's number, but a dial string may be passed on with an IMSI alone.
    fn leads_to(&self, effect: &Opening) -> bool {
        let numbers = self.opening.subscriber.msisdn.zip(effect.subscriber.msisdn);
        match effect.purpose {
            Purpose::Dial(_) => {
                matches!(self.opening.purpose, Purpose::Dial(_)) && numbers.is_none_or(end_alike)
            }
            Purpose::Push | Purpose::RoutingQuery | Purpose::Pending => {
                matches!(self.opening.purpose, Purpose::Push)
                    && self.invite.is_none()
                    && numbers.is_some_and(end_alike)
            }
            Purpose::Other => false,
        }
    }
}

/// Whether two numbers could be two forms of one number, such as the national and the international form.
fn end_alike((one, other): (Msisdn, Msisdn)) -> bool {
    let pairs = one.digits().bytes().rev().zip(other.digits().bytes().rev());
    pairs.take(COMMON_DIGITS).all(|(one, other)| one == other)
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
