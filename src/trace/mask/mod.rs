//! Masks what a subscriber typed, such as a PIN, by keeping only what is known to be safe.
//!
//! Each message is built again from the parts that the network and ussid write for themselves: addresses,
//! identifiers, codes and keywords. Anything else, and anything that cannot be parsed, becomes a placeholder.
//! Screens are the exception. They are kept, and searched for the inputs that the masker has seen.
//!
//! Masking does no I/O, so it can stand before any writer. Each protocol has a module here, which passes its
//! USSD strings to [`Strings`].

mod api;
mod inputs;
mod sip;
mod ss7;
mod strings;
mod udcp;

use std::sync::Arc;
use std::time::Instant;

pub use self::inputs::Identity;
use self::inputs::{INPUT_LIFETIME, Inputs};
use self::sip::Names;
use self::ss7::SignalMasker;
use self::strings::Strings;
use super::Content;
use super::opening::Side;
use super::rebuild::Omissions;
use crate::net::tap::PacketDirection;
use crate::ss7::tcap::TransactionId;
use crate::util::cache::Cache;

/// What is known about a message apart from its content.
pub struct Context {
    pub subscriber: Identity,
    pub direction: PacketDirection,
    /// The side of an SS7 message's dialogue, which decides who may write a screen in it. If the side is not
    /// known, screens are masked whole.
    pub side: Option<Side>,
    /// Whether an SS7 message comes after the first operation of its dialogue, and so has no service code.
    pub follows_operation: bool,
    /// The service codes that the routes name. They hold no input, so they stay readable.
    pub stems: Arc<[String]>,
    /// The last lines by which a page offers the next page, such as `"\n98 More"`.
    pub footers: Arc<[String]>,
    /// Whether the masker has been given every earlier message of the leg. If it has not, a screen could
    /// repeat an input that the masker does not know, so screens are masked whole.
    pub is_complete: bool,
}

/// Masks messages, which must be given in order. What it remembers about them is kept only in memory.
pub struct Masker {
    inputs: Inputs,
    names: Names,
    /// Whether a subscriber's transaction has been sent part of a result, but not yet its end.
    unfinished: Cache<(Arc<str>, TransactionId), bool>,
}

impl Default for Masker {
    fn default() -> Self {
        Self { inputs: Inputs::default(), names: Names::default(), unfinished: Cache::new(INPUT_LIFETIME) }
    }
}

impl Masker {
    /// Replaces a message with its masked form. Returns what was left out where the protocol has no room for
    /// a placeholder.
    pub fn mask(&mut self, now: Instant, context: &Context, content: &mut Content) -> Omissions {
        let mut strings = Strings::new(
            self.inputs.typed(now, &context.subscriber),
            self.inputs.progress(now, &context.subscriber),
            context.stems.clone(),
            context.footers.clone(),
            context.is_complete && (content.signal().is_none() || context.side.is_some()),
        );
        let mut omissions = Omissions::default();
        let mut names = self.names.of(now, &context.subscriber.name, &context.stems);
        match content {
            Content::Sip(data) => *data = sip::mask(data, context.direction, &mut names, &mut strings),
            Content::Ss7(signal) => {
                let mut masker = SignalMasker {
                    now,
                    subscriber: &context.subscriber.name,
                    side: context.side,
                    is_from_server: (context.direction == PacketDirection::Sent)
                        != signal.return_cause.is_some(),
                    follows_operation: context.follows_operation && signal.return_cause.is_none(),
                    has_notification: ss7::has_notification(signal),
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
            Content::Application(message) => {
                message.turns.iter().for_each(|turn| strings.record_turn(turn));
                message.finish_masked(|screen| strings.mask_unpaged(screen));
            }
        }
        if let Some((new, progress)) = strings.finish() {
            self.inputs.update(now, &context.subscriber, &new, progress);
        }
        omissions
    }
}

#[cfg(test)]
mod tests;
