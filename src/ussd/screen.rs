//! What an application shows while a dialogue goes on.

use std::str::FromStr;

use super::Text;

/// Whether a screen needs an answer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScreenKind {
    /// The subscriber is to type an answer.
    Request,
    /// The handset only acknowledges the screen.
    Notify,
}

/// A text that an application shows while the dialogue goes on.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Screen {
    /// Whether the screen needs an answer.
    pub kind: ScreenKind,
    /// What the handset displays.
    pub text: Text,
    /// How the handset should draw attention to the screen. It is sent only in a network-initiated dialogue.
    pub alerting_pattern: Option<AlertingPattern>,
}

impl Screen {
    /// A screen that the handset only acknowledges.
    pub fn notification(text: Text) -> Self {
        Self { kind: ScreenKind::Notify, text, alerting_pattern: None }
    }

    /// A screen that asks the subscriber for an answer.
    pub fn request(text: Text) -> Self {
        Self { kind: ScreenKind::Request, text, alerting_pattern: None }
    }
}

/// How a handset should alert its user (TS 29.002 17.7.8). The values 0 to 2 are the alerting levels, and the
/// values 4 to 8 are the categories 1 to 5.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AlertingPattern(u8);

impl AlertingPattern {
    /// Ends an error message about a value that is out of range.
    pub(crate) const REMEDY: &str = "must be 0, 1, 2 or 4 to 8 (TS 29.002)";

    /// Returns `None` unless `value` is 0, 1, 2 or 4 to 8.
    pub fn new(value: u8) -> Option<Self> {
        matches!(value, 0..=2 | 4..=8).then_some(Self(value))
    }

    /// The value as it is sent.
    pub fn value(self) -> u8 {
        self.0
    }
}

impl FromStr for AlertingPattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        text.trim().parse().ok().and_then(Self::new).ok_or(Self::REMEDY)
    }
}
