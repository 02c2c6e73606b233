//! Replaces the numbers, names and addresses in a trace, the same way on every leg so that it still replays.
//!
//! SIP and the API are text, so they are searched for identities. SS7 is binary, and a search could miss
//! an identity there without anyone noticing. Each SS7 message is therefore built again from the parts that
//! are known to be safe. Everything else is left out and counted.
//!
//! The trace is read twice. The first pass learns the numbers, and the second replaces them. A number is
//! thus also found in a screen that comes before the message that identifies the subscriber.

mod dialogues;
mod numbers;
mod pages;
mod signal;
mod strings;
mod substitutes;

use std::collections::HashSet;

use self::dialogues::Dialogues;
use self::signal::SignalAnonymiser;
use self::substitutes::Substitutes;
pub use super::rebuild::Omissions;
use super::{Content, Step};

/// How many numbers, IP addresses and user names a trace may have in all.
const MAX_SUBSTITUTES: usize = crate::util::bound::scaled(2_000_000, 2000);

/// The error for a trace that has more than [`MAX_SUBSTITUTES`] identities.
#[derive(Debug, thiserror::Error)]
#[error("there are too many different numbers, addresses and names to replace: split the file")]
pub struct TooManyIdentities;

/// Anonymises a trace. Returns the steps that are safe to share, and a count of what was left out.
pub fn anonymise(mut steps: Vec<Step>) -> Result<(Vec<Step>, Omissions), TooManyIdentities> {
    let mut omissions = Omissions::default();
    let mut dialogues = Dialogues::default();
    steps.retain(|step| {
        let omission = step.content.signal().and_then(|signal| dialogues.classify(signal).omission());
        if let Some(omission) = omission {
            omissions.add(omission);
        }
        omission.is_none()
    });

    let mut substitutes = Substitutes::default();
    for step in &steps {
        substitutes.learn(&step.content);
        if let Some(signal) = step.content.signal() {
            // Rebuilding a copy learns every number that the second pass will meet. The copy is then dropped.
            SignalAnonymiser::new(&mut substitutes, &mut Omissions::default(), &mut HashSet::new())
                .rebuild(&mut signal.clone());
        }
        check_size(&substitutes)?;
    }
    substitutes.finish_learning();
    pages::replace_split_numbers(&mut steps, &substitutes);

    let mut unfinished = HashSet::new();
    for step in &mut steps {
        for socket in [&mut step.from, &mut step.to] {
            *socket = (substitutes.replace_address(socket.ip()), socket.port()).into();
        }
        match &mut step.content {
            Content::Sip(data) => *data = substitutes.replace_in_sip(data, &mut omissions),
            Content::Ss7(signal) => {
                SignalAnonymiser::new(&mut substitutes, &mut omissions, &mut unfinished).rebuild(signal)
            }
            Content::ApiRequest { body, .. } | Content::ApiResponse { body, .. } => {
                substitutes.replace_in_json(body)
            }
            Content::Application(message) => substitutes.replace_in_application(message, &mut omissions),
        }
        check_size(&substitutes)?;
    }
    Ok((steps, omissions))
}

fn check_size(substitutes: &Substitutes) -> Result<(), TooManyIdentities> {
    if substitutes.len() > MAX_SUBSTITUTES { Err(TooManyIdentities) } else { Ok(()) }
}

#[cfg(test)]
mod tests;
