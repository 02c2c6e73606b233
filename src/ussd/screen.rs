use std::str::FromStr;

use super::Text;

/// Whether the subscriber is to answer, or the handset only to acknowledge.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScreenKind {
    Request,
    Notify,
}

/// What an application shows while the dialogue goes on.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Screen {
    pub kind: ScreenKind,
    pub text: Text,
    pub alerting_pattern: Option<AlertingPattern>,
}

impl Screen {
    pub fn request(text: Text) -> Self {
        Self { kind: ScreenKind::Request, text, alerting_pattern: None }
    }
}

/// TS 29.002 17.7.8: alerting levels 0 to 2, and categories 1 to 5 as the values 4 to 8.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AlertingPattern(u8);

impl AlertingPattern {
    pub const REMEDY: &str = "must be 0, 1, 2 or 4 to 8 (TS 29.002)";

    pub fn new(value: u8) -> Option<Self> {
        matches!(value, 0..=2 | 4..=8).then_some(Self(value))
    }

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
