//! Replaces the numbers, names and addresses in a trace, the same way on every leg so that it still replays.
//!
//! SIP and the API are text, which is searched. SS7 is binary, where a search cannot know what it has
//! missed, so each message is built again from the parts that are known to be safe. The rest is left
//! out and counted.
//!
//! The trace is read twice. The first pass learns the numbers, so that the second also finds them in a
//! screen that comes before the message that names them.

mod dialogues;
mod members;
mod numbers;
mod omissions;
mod signal;
mod strings;
mod substitutes;

use std::collections::HashSet;

use self::dialogues::Dialogues;
pub use self::omissions::{Omission, Omissions};
use self::signal::Rebuilder;
use self::substitutes::Substitutes;
use super::{Content, Step};

/// How many numbers, IP addresses and user names a trace may have in all.
const MAX_SUBSTITUTES: usize = crate::util::bound::scaled(2_000_000, 2000);

#[derive(Debug, thiserror::Error)]
#[error("there are too many different numbers, addresses and names to replace: split the file")]
pub struct TooManyIdentities;

/// The steps that can be shared, and a count of what they lack.
pub fn anonymise(mut steps: Vec<Step>) -> Result<(Vec<Step>, Omissions), TooManyIdentities> {
    let mut omissions = Omissions::default();
    let mut dialogues = Dialogues::default();
    steps.retain(|step| {
        let omission = step.content.signal().and_then(|signal| dialogues.classify(signal).omission());
        omission.inspect(|omission| omissions.add(*omission)).is_none()
    });

    let mut substitutes = Substitutes::default();
    for step in &steps {
        substitutes.learn(&step.content);
        if let Some(signal) = step.content.signal() {
            // The copy is thrown away: rebuilding it meets every number that the second pass will.
            Rebuilder::new(&mut substitutes, &mut Omissions::default(), &mut HashSet::new())
                .signal(&mut signal.clone());
        }
        check_size(&substitutes)?;
    }
    substitutes.finish_learning();

    let mut unfinished = HashSet::new();
    for step in &mut steps {
        for socket in [&mut step.from, &mut step.to] {
            *socket = (substitutes.address(socket.ip()), socket.port()).into();
        }
        match &mut step.content {
            Content::Sip(data) => *data = substitutes.sip(data, &mut omissions),
            Content::Ss7(signal) => {
                Rebuilder::new(&mut substitutes, &mut omissions, &mut unfinished).signal(signal)
            }
            Content::Call { body, .. } | Content::Reply { body, .. } => substitutes.json(body),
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
