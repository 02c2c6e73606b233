//! The content of a USSD body, apart from its XML syntax.

use crate::ussd::{AlertingPattern, Failure, Language, Screen, ScreenKind, Text};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.ussd+xml";

/// One `<ussd-data>` document. Each field stands for an optional element.
#[derive(Clone, Default, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub struct Document {
    pub language: Option<Language>,
    /// The `<ussd-string>`. It may be a PIN, so the type has `Debug` only in tests.
    pub string: Option<String>,
    /// The `<error-code>`.
    pub error: Option<Failure>,
    /// Whether the document has `<UnstructuredSS-Request>` or `<UnstructuredSS-Notify>`. These elements
    /// appear only in a network-initiated dialogue.
    pub marker: Option<ScreenKind>,
    /// The `<alertingPattern>`, which also appears only in a network-initiated dialogue.
    pub alerting_pattern: Option<AlertingPattern>,
}

impl Document {
    /// Makes a document with only a string and its language.
    pub fn of_text(text: Text) -> Self {
        Self { language: text.language, string: Some(text.string), ..Self::default() }
    }

    /// Makes the document for a screen of a network-initiated dialogue.
    pub fn of_screen(screen: Screen) -> Self {
        Self {
            marker: Some(screen.kind),
            alerting_pattern: screen.alerting_pattern,
            ..Self::of_text(screen.text)
        }
    }

    /// Makes a document with only an error code.
    pub fn of_error(failure: Failure) -> Self {
        Self { error: Some(failure), ..Self::default() }
    }

    /// Returns the string with its language, or `None` if the document has no string.
    pub fn into_text(self) -> Option<Text> {
        Some(Text::new(self.string?, self.language))
    }
}
