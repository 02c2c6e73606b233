//! Counts what was left out of a trace because it is not known to be safe.

use std::collections::BTreeMap;

/// A kind of content that is left out. It holds none of that content, so it is safe to print.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Omission {
    OtherDialogue,
    UnknownDialogue,
    OperationParameter,
    ErrorParameter,
    Member,
    DialogueInformation,
    BinaryString,
    SplitNumber,
    SipBody,
    GlobalTitle,
    ApplicationOctets,
}

impl Omission {
    /// Describes the kind for the user.
    fn name(self) -> &'static str {
        match self {
            Self::OtherDialogue => "messages of TCAP dialogues that are not USSD",
            Self::UnknownDialogue => "messages of TCAP dialogues whose start is missing",
            Self::OperationParameter => "parameters of unknown or malformed operations",
            Self::ErrorParameter => "parameters of errors",
            Self::Member => "extensions and other members of MAP parameters",
            Self::DialogueInformation => "unknown parts of dialogue portions",
            Self::BinaryString => "binary data in USSD strings",
            Self::SplitNumber => "digits at the joins of segments",
            Self::SipBody => "SIP bodies that are binary or in UTF-16",
            Self::GlobalTitle => "global titles that are not numbers",
            Self::ApplicationOctets => "octets of SMPP and GSUP messages, whose turns are kept",
        }
    }
}

/// How many of each kind were left out.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Omissions(pub(in crate::trace) BTreeMap<Omission, usize>);

impl Omissions {
    pub(in crate::trace) fn add(&mut self, omission: Omission) {
        *self.0.entry(omission).or_default() += 1;
    }

    /// Returns the kinds and their counts in one line, or `None` if nothing was left out.
    pub fn summary(&self) -> Option<String> {
        let counts = self.0.iter().map(|(omission, count)| format!("{}: {count}", omission.name()));
        (!self.0.is_empty()).then(|| counts.collect::<Vec<_>>().join("; "))
    }

    /// Returns the report for the user: a heading and a line for each kind, or no lines if nothing was left
    /// out.
    pub fn lines(&self) -> Vec<String> {
        let heading = (!self.0.is_empty()).then(|| "left out, because it cannot be anonymised:".to_owned());
        let counts = self.0.iter().map(|(omission, count)| format!("  {}: {count}", omission.name()));
        heading.into_iter().chain(counts).collect()
    }
}
