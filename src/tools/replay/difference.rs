//! Defines which parts of a message a replay compares, and formats the report of a difference.
//!
//! Each message is reduced to a few lines of text by [`summary`]. Two messages match if their summaries are
//! equal, so addresses, identifiers and other details that vary between runs are ignored.

use std::fmt;

use super::applications::compared_fields;
use super::script::Entry;
use crate::net::tap::PacketDirection;
use crate::sip::syntax::value_and_params;
use crate::sip::{Header, Message};
use crate::ss7::map::{Component, Operation};
use crate::trace::describe::{Description, describe};
use crate::trace::{Content, Position, Signal};
use crate::ussd::typed::MASK;
use crate::ussi::PROFILE;
use crate::ussi::xml::{self, Document};

/// The most earlier messages that a report shows. The same limit applies to the messages from other legs.
const MAX_CONTEXT: usize = 6;

/// The result of comparing the fresh server with the trace.
pub enum Comparison {
    /// The fresh server behaved as in the trace. The value is the number of its messages that were compared.
    Same(usize),
    /// The fresh server behaved differently, and the replay stopped at this difference.
    Different(Box<Difference>),
}

/// Returns the parts of a message that are compared, as lines: its title, its USSI fields, and its USSD text.
pub fn summary(content: &Content) -> Vec<String> {
    let Description { title, text } = describe(content);
    let mut lines = vec![title];
    lines.extend(content.sip().iter().flat_map(ussi_fields).map(|field| format!("  {field}")));
    lines.extend(
        content.signal().and_then(alerting_pattern).map(|value| format!("  alertingPattern {value}")),
    );
    lines.extend(
        content.application().into_iter().flat_map(compared_fields).map(|field| format!("  {field}")),
    );
    lines.extend(text.iter().flat_map(|text| text.trim().lines()).map(|line| format!("  | {line}")));
    lines
}

/// Returns the alerting pattern of the prompt or the notification in an SS7 message.
fn alerting_pattern(signal: &Signal) -> Option<u8> {
    signal.components().find_map(|component| match component {
        Component::Invoke {
            operation: Operation::Request(argument) | Operation::Notify(argument), ..
        } => argument.alerting_pattern,
        Component::Invoke { .. }
        | Component::Result { .. }
        | Component::Error { .. }
        | Component::Reject(_) => None,
    })
}

/// Returns a line for each header value that TS 24.390 requires in this type of message and that is present,
/// and a line for the alerting pattern if the message has one.
fn ussi_fields(message: &Message) -> Vec<String> {
    let is_invite_or_2xx =
        message.method() == "INVITE" && message.status().is_none_or(|status| (200..300).contains(&status));
    let is_info = message.method() == "INFO" && message.status().is_none();
    let fields = [
        (is_invite_or_2xx, Header::RecvInfo, PROFILE.info_package),
        (is_invite_or_2xx, Header::Accept, xml::MEDIA_TYPE),
        (is_info, Header::InfoPackage, PROFILE.info_package),
        (is_info, Header::ContentDisposition, "Info-Package"),
    ];
    let has = |header, token: &str| {
        message.list(header).any(|member| value_and_params(member).0.eq_ignore_ascii_case(token))
    };
    let present = fields.into_iter().filter(|(applies, header, token)| *applies && has(*header, token));
    let pattern = Document::in_message(message).ok().flatten().and_then(|document| document.alerting_pattern);
    let pattern = pattern.map(|pattern| format!("alertingPattern {}", pattern.value()));
    present.map(|(_, header, token)| format!("{}: {token}", header.name())).chain(pattern).collect()
}

/// The first point at which the fresh server differed from the trace. It is displayed in the style of a diff.
pub struct Difference {
    /// The position of the expected message in the trace file, or `None` if the server sent an extra message
    /// after the end of the trace.
    position: Option<Position>,
    /// The messages that came just before the difference, one line for each.
    before: Vec<String>,
    /// The summary of the message in the trace.
    expected: Vec<String>,
    /// The summary of the message that the fresh server sent instead.
    actual: Vec<String>,
    /// The messages that the server sent on other legs. They are listed only if it sent nothing on the
    /// expected leg.
    on_other_legs: Vec<String>,
    /// Remarks that may help the user to find the cause.
    pub(super) hints: Vec<String>,
}

/// Describes a message in one line, with its title and its USSD text.
fn one_line(content: &Content) -> String {
    let Description { title, text } = describe(content);
    let title = match content.application() {
        Some(message) => format!("{title} (backend.{})", message.label.backend),
        None => title,
    };
    text.map_or(title.clone(), |text| format!("{title}: {}", text.lines().collect::<Vec<_>>().join(" / ")))
}

impl Difference {
    /// Creates the report. `before` holds all the entries that have been played. `expected` is `None` if the
    /// script has ended, and `actual` is `None` if the server sent nothing on the expected leg.
    pub(super) fn new<'a>(
        before: &[Entry],
        expected: Option<&Entry>,
        actual: Option<&Content>,
        on_other_legs: impl Iterator<Item = &'a Content>,
    ) -> Self {
        let context_line = |entry: &Entry| {
            let sender = if entry.direction == PacketDirection::Sent { "server  " } else { "far side" };
            format!("{sender} {}", one_line(&entry.step.content))
        };
        let is_masked = |entry: &Entry| {
            entry.direction == PacketDirection::Received
                && describe(&entry.step.content).text.is_some_and(|text| text.contains(MASK))
        };
        let mut hints = Vec::new();
        let plays_application =
            before.iter().chain(expected).any(|entry| entry.step.content.application().is_some());
        if before.iter().any(is_masked) && !plays_application {
            hints.push("the trace is masked: record it with mask = false to replay it".to_owned());
        }
        let or_nothing = |content: Option<&Content>| content.map_or(vec!["nothing".to_owned()], summary);
        Self {
            position: expected.map(|entry| entry.step.position),
            before: before[before.len().saturating_sub(MAX_CONTEXT)..].iter().map(context_line).collect(),
            expected: or_nothing(expected.map(|entry| &entry.step.content)),
            actual: or_nothing(actual),
            on_other_legs: on_other_legs.take(MAX_CONTEXT).map(one_line).collect(),
            hints,
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let position = self.position.map_or("after the end".to_owned(), |position| format!("at {position}"));
        write!(f, "the server differs {position} (- the trace, + the server)")?;
        // Only the leading lines that both summaries share are shown as unchanged. If every shared line were,
        // two summaries with the same lines in a different order would look the same.
        let same = self
            .expected
            .iter()
            .zip(&self.actual)
            .take_while(|(expected, actual)| expected == actual)
            .count();
        for line in self.before.iter().chain(&self.expected[..same]) {
            write!(f, "\n    {line}")?;
        }
        for line in &self.expected[same..] {
            write!(f, "\n  - {line}")?;
        }
        for line in &self.actual[same..] {
            write!(f, "\n  + {line}")?;
        }
        for line in &self.on_other_legs {
            write!(f, "\n  + on another leg, {line}")?;
        }
        for hint in &self.hints {
            write!(f, "\n  ({hint})")?;
        }
        Ok(())
    }
}
