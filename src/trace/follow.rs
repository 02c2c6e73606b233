//! Tells whose dialogue each message belongs to, on any leg.

use std::time::{Duration, Instant};

use super::{Content, Step};
use crate::sip::{Header, Message, Uri};
use crate::ussd::{Numbering, Subscriber};
use crate::ussi::xml::Document;
use crate::ussi::{Dial, identity};
use crate::util::cache::Cache;

/// Longer than any pause within a dialogue or a subscription.
const MEMORY: Duration = Duration::from_secs(3600);

/// What the first message on a leg says.
pub struct Opening {
    pub subscriber: Subscriber,
    pub purpose: Purpose,
}

pub enum Purpose {
    Dial(String),
    Push,
    /// An SS7 dialogue or a registration.
    Other,
}

/// Keeps a `T` for each leg.
pub struct Follower<T>(Cache<String, T>);

impl<T: Clone> Default for Follower<T> {
    fn default() -> Self {
        Self(Cache::new(MEMORY))
    }
}

impl<T: Clone> Follower<T> {
    /// `open` is asked where the step opens a leg. A leg that it gives nothing for is not followed.
    pub fn follow(
        &mut self,
        now: Instant,
        step: &Step,
        numbering: &Numbering,
        open: impl FnOnce(Opening) -> Option<T>,
    ) -> Option<T> {
        let (keys, opening) = keys_and_opening(step, numbering);
        let value = match opening {
            Some(opening) => open(opening),
            None => keys.iter().find_map(|key| self.0.get(now, key.clone())),
        }?;
        keys.into_iter().for_each(|key| self.0.insert(now, key, value.clone()));
        Some(value)
    }
}

/// An identifier may be 64 KiB long.
fn clipped(id: &str) -> &str {
    &id[..id.floor_char_boundary(128)]
}

fn keys_and_opening(step: &Step, numbering: &Numbering) -> (Vec<String>, Option<Opening>) {
    let opening = |subscriber, purpose| Opening { subscriber, purpose };
    let dialogue = |id: &str| format!("dialogue {}", clipped(id));
    match &step.content {
        Content::Sip(_) => step.content.sip().map_or_else(Default::default, |message| {
            (vec![format!("call {}", clipped(message.call_id()))], sip_opening(&message, numbering))
        }),
        Content::Ss7(signal) => {
            let (own, other) = signal.ids();
            let key = |(id, party): (Option<_>, &super::party::Party)| {
                Some(format!("{:?} {:?}", party.point_code, id?))
            };
            let keys = [(other, &signal.to), (own, &signal.from)].into_iter().filter_map(key).collect();
            (keys, signal.is_begin().then(|| opening(signal.subscriber(numbering), Purpose::Other)))
        }
        Content::Call { path, body, .. } => {
            let to = body["to"].as_str().and_then(|to| identity::parse(to, numbering).ok());
            let keys = path.split('/').nth(3).map(dialogue).into_iter().chain([step.from.to_string()]);
            (keys.collect(), to.map(|to| opening(to, Purpose::Push)))
        }
        Content::Reply { body, .. } => {
            ([step.to.to_string()].into_iter().chain(body["id"].as_str().map(dialogue)).collect(), None)
        }
    }
}

/// `None` unless it is a request that is outside any dialog, and that has a subscriber.
pub fn sip_opening(message: &Message, numbering: &Numbering) -> Option<Opening> {
    if message.status().is_some() || !message.recipient_tag().is_empty() {
        return None;
    }
    let of_uri = |text| identity::of_uri(&Uri::parse(text)?, numbering);
    let named_in = |header| of_uri(message.addresses(header).next()?.text);
    let is_push =
        || Document::in_message(message).is_ok_and(|found| found.is_some_and(|found| found.marker.is_some()));
    let (subscriber, purpose) = match message.method() {
        "REGISTER" | "SUBSCRIBE" => (named_in(Header::To)?, Purpose::Other),
        "INVITE" if is_push() => (named_in(Header::To)?, Purpose::Push),
        "INVITE" => (
            identity::asserted(message, numbering).ok().or_else(|| named_in(Header::From))?,
            Dial::read(message).map_or(Purpose::Other, |dial| Purpose::Dial(dial.text.string)),
        ),
        _ => return None,
    };
    Some(Opening { subscriber, purpose })
}
