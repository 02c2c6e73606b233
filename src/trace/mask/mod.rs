//! Masks what a subscriber typed, such as a PIN, by keeping only what is known to be safe.
//!
//! Each message is built again from the parts that the network and ussid write for themselves: addresses,
//! identifiers, codes and keywords. Anything else, and anything that cannot be parsed, becomes a placeholder.
//! Screens are the exception. They are kept, and searched for the inputs that the masker has seen.
//!
//! Masking does no I/O, so it can stand before any writer. Each protocol has a module here, which passes its
//! USSD strings to [`Strings`].

mod api;
mod sip;
mod ss7;
mod strings;
mod udcp;

use std::sync::Arc;
use std::time::{Duration, Instant};

use self::sip::Names;
use self::ss7::SignalMasker;
use self::strings::Strings;
use super::Content;
use super::rebuild::Omissions;
use crate::net::tap::PacketDirection;
use crate::ss7::tcap::TransactionId;
use crate::ussd::typed::Typed;
use crate::util::cache::Cache;

/// How long a subscriber's inputs are remembered after their latest USSD string.
const INPUT_LIFETIME: Duration = Duration::from_secs(900);

/// What is known about a message apart from its content.
pub struct Context {
    /// The subscriber's name. It is empty if the message belongs to no known leg.
    pub subscriber: Arc<str>,
    pub direction: PacketDirection,
    /// The service codes that the routes name. They hold no input, so they stay readable.
    pub stems: Arc<[String]>,
    /// Whether the masker has been given every earlier message of the leg. If it has not, a screen could
    /// repeat an input that the masker does not know, so screens are masked whole.
    pub is_complete: bool,
}

/// Masks messages, which must be given in order. What it remembers about them is kept only in memory.
pub struct Masker {
    /// Each subscriber's latest inputs.
    inputs: Cache<Arc<str>, Typed>,
    names: Names,
    /// Whether a subscriber's transaction has been sent part of a result, but not yet its end.
    unfinished: Cache<(Arc<str>, TransactionId), bool>,
}

impl Default for Masker {
    fn default() -> Self {
        Self {
            inputs: Cache::new(INPUT_LIFETIME),
            names: Names::default(),
            unfinished: Cache::new(INPUT_LIFETIME),
        }
    }
}

impl Masker {
    /// Replaces a message with its masked form. Returns what was left out where the protocol has no room for
    /// a placeholder.
    pub fn mask(&mut self, now: Instant, context: &Context, content: &mut Content) -> Omissions {
        let typed = self.inputs.get(now, context.subscriber.clone()).unwrap_or_default();
        let mut strings = Strings::new(typed, context.stems.clone(), context.is_complete);
        let mut omissions = Omissions::default();
        let mut names = self.names.of(now, &context.subscriber, &context.stems);
        match content {
            Content::Sip(data) => *data = sip::mask(data, context.direction, &mut names, &mut strings),
            Content::Ss7(signal) => {
                let mut masker = SignalMasker {
                    now,
                    subscriber: &context.subscriber,
                    is_from_server: context.direction == PacketDirection::Sent
                        || signal.return_cause.is_some(),
                    strings: &mut strings,
                    unfinished: &mut self.unfinished,
                    omissions: &mut omissions,
                };
                masker.mask(signal);
            }
            Content::ApiRequest { method: _, path, body } => {
                *path = api::mask_path(path);
                *body = api::mask_request(body, &mut names, &mut strings);
            }
            Content::ApiResponse { status: _, body } => *body = api::mask_response(body, &mut strings),
        }
        if let Some(typed) = strings.into_inputs() {
            self.inputs.insert(now, context.subscriber.clone(), typed);
        }
        omissions
    }
}

#[cfg(test)]
mod tests;
