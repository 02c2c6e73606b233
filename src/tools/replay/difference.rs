//! What is compared, and how a difference reads.

use std::fmt;

use super::script::Line;
use crate::net::tap::Way;
use crate::sip::syntax::value_and_params;
use crate::sip::{Header, Message};
use crate::trace::describe::{Description, describe};
use crate::trace::{Content, Place};
use crate::ussd::typed::MASK;
use crate::ussi::PROFILE;
use crate::ussi::xml::{self, Document};

/// How many earlier messages are shown.
const CONTEXT: usize = 6;

/// A line for each thing that counts.
pub fn meaning(content: &Content) -> Vec<String> {
    let Description { title, text } = describe(content);
    let mut lines = vec![title];
    lines.extend(content.sip().iter().flat_map(ussi_fields).map(|field| format!("  {field}")));
    lines.extend(text.iter().flat_map(|text| text.trim().lines()).map(|line| format!("  | {line}")));
    lines
}

fn ussi_fields(message: &Message) -> Vec<String> {
    let opens =
        message.method() == "INVITE" && message.status().is_none_or(|status| (200..300).contains(&status));
    let is_info = message.method() == "INFO" && message.status().is_none();
    let fields = [
        (opens, Header::RecvInfo, PROFILE.info_package),
        (opens, Header::Accept, xml::MEDIA_TYPE),
        (is_info, Header::InfoPackage, PROFILE.info_package),
        (is_info, Header::ContentDisposition, "Info-Package"),
    ];
    let has = |header, token: &str| {
        message.list(header).any(|member| value_and_params(member).0.eq_ignore_ascii_case(token))
    };
    let present = fields.into_iter().filter(|(counts, header, token)| *counts && has(*header, token));
    let pattern = Document::in_message(message).ok().flatten().and_then(|document| document.alerting_pattern);
    let pattern = pattern.map(|pattern| format!("alertingPattern {}", pattern.value()));
    present.map(|(_, header, token)| format!("{}: {token}", header.name())).chain(pattern).collect()
}

pub struct Difference {
    /// `None` is after the trace's end.
    place: Option<Place>,
    before: Vec<String>,
    expected: Vec<String>,
    actual: Vec<String>,
    /// What came on other legs, where nothing came on this one.
    others: Vec<String>,
    pub(super) hints: Vec<String>,
}

fn one_line(content: &Content) -> String {
    let Description { title, text } = describe(content);
    text.map_or(title.clone(), |text| format!("{title}: {}", text.lines().collect::<Vec<_>>().join(" / ")))
}

impl Difference {
    pub(super) fn new<'a>(
        before: &[Line],
        expected: Option<&Line>,
        actual: Option<&Content>,
        others: impl Iterator<Item = &'a Content>,
    ) -> Self {
        let earlier = |line: &Line| {
            format!(
                "{} {}",
                if line.way == Way::Sent { "server  " } else { "far side" },
                one_line(&line.step.content)
            )
        };
        let is_masked = |line: &Line| {
            line.way == Way::Received
                && describe(&line.step.content).text.is_some_and(|text| text.contains(MASK))
        };
        let or_nothing = |content: Option<&Content>| content.map_or(vec!["nothing".to_owned()], meaning);
        Self {
            hints: Vec::from_iter(
                before
                    .iter()
                    .any(is_masked)
                    .then(|| "the trace is masked: record it with mask = false to replay it".to_owned()),
            ),
            place: expected.map(|line| line.step.place),
            before: before[before.len().saturating_sub(CONTEXT)..].iter().map(earlier).collect(),
            expected: or_nothing(expected.map(|line| &line.step.content)),
            actual: or_nothing(actual),
            others: others.take(CONTEXT).map(one_line).collect(),
        }
    }
}

impl fmt::Display for Difference {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let place = self.place.map_or("after the end".to_owned(), |place| format!("at {place}"));
        write!(f, "the server differs {place} (- the trace, + the server)")?;
        self.before.iter().try_for_each(|line| write!(f, "\n    {line}"))?;
        // Lines that only changed places would otherwise look the same.
        let same = self
            .expected
            .iter()
            .zip(&self.actual)
            .take_while(|(expected, actual)| expected == actual)
            .count();
        self.expected[..same].iter().try_for_each(|line| write!(f, "\n    {line}"))?;
        self.expected[same..].iter().try_for_each(|line| write!(f, "\n  - {line}"))?;
        self.actual[same..].iter().try_for_each(|line| write!(f, "\n  + {line}"))?;
        self.others.iter().try_for_each(|line| write!(f, "\n  + on another leg, {line}"))?;
        self.hints.iter().try_for_each(|hint| write!(f, "\n  ({hint})"))
    }
}
