//! Replaces a number that is split between two screens on SS7.
//!
//! A text that is too long for MAP is sent in pages, or in several notifications. It may be broken within a
//! number, which neither screen then shows whole.

use std::collections::HashMap;

use super::substitutes::Substitutes;
use crate::ss7::map::{Component, Operation, Reply};
use crate::trace::{Content, Signal, Step};
use crate::ussd::dcs::{self, Coded};

/// Calls `edit` on the string of each screen in a message.
fn edit_screens(signal: &mut Signal, mut edit: impl FnMut(&mut Coded)) {
    signal.edit_components(|component| match component {
        Component::Invoke {
            operation: Operation::Request(argument) | Operation::Notify(argument), ..
        } => edit(&mut argument.string),
        Component::Result { reply: Reply::ProcessRequest(string), .. } => edit(string),
        Component::Invoke { .. }
        | Component::Result { .. }
        | Component::Error { .. }
        | Component::Reject(_) => {}
    });
}

/// Returns the text of the last screen in a message.
fn screen_of(signal: &Signal) -> Option<String> {
    let mut screen = None;
    edit_screens(&mut signal.clone(), |string| screen = dcs::decode(string));
    Some(screen?.string)
}

/// Gives the screen that reads `old` the text `new`.
fn rewrite(step: &mut Step, old: &str, new: &str) {
    let Content::Ss7(signal) = &mut step.content else { return };
    edit_screens(signal, |string| {
        if let Some(text) = dcs::decode(string).filter(|text| text.string == old) {
            *string = dcs::encode(new, text.language);
        }
    });
}

/// Returns both screens with the numbers replaced, if a known number runs from the first into the second. The
/// first screen may have a last line that offers the second.
fn replace_across(substitutes: &Substitutes, first: &str, second: &str) -> Option<(String, String)> {
    [Some(first.len()), first.rfind('\n')].into_iter().flatten().find_map(|end| {
        let (body, footer) = first.split_at(end);
        let joined = substitutes.replace_numbers(&[body, second].concat());
        let spaced = substitutes.replace_numbers(&[body, " ", second].concat());
        let apart = [body, second].map(|text| substitutes.replace_numbers(text));
        // Replacing changes digits only, so each text keeps its length.
        [(joined, 0), (spaced, 1)].into_iter().find_map(|(together, gap)| {
            let pieces = [together.get(..end)?, together.get(end + gap..)?];
            (pieces != apart).then(|| ([pieces[0], footer].concat(), pieces[1].to_owned()))
        })
    })
}

/// Replaces each known number that is split between two screens of a TCAP dialogue.
pub fn replace_split_numbers(steps: &mut [Step], substitutes: &Substitutes) {
    // The latest screen that each party was sent in each transaction. The first screen of a push comes before
    // its recipient has an ID, so it is kept under its sender's.
    let mut latest = HashMap::<_, (usize, String)>::new();
    for index in 0..steps.len() {
        let Some(signal) = steps[index].content.signal() else { continue };
        let Some(mut screen) = screen_of(signal) else { continue };
        let (sender, recipient) = signal.ids();
        let keys = [(true, sender.cloned()), (false, recipient.cloned())];
        let keys: Vec<_> = keys.into_iter().filter(|(_, id)| id.is_some()).collect();
        if let Some((before, first)) = keys.iter().find_map(|key| latest.get(key))
            && let Some((new_first, new_second)) = replace_across(substitutes, first, &screen)
        {
            rewrite(&mut steps[*before], first, &new_first);
            rewrite(&mut steps[index], &screen, &new_second);
            screen = new_second;
        }
        latest.extend(keys.into_iter().map(|key| (key, (index, screen.clone()))));
    }
}
