//! The `application/vnd.3gpp.ussd+xml` body (TS 24.390 5.1.3): strict out, lenient in.

mod read;
mod write;

use crate::sip::body::{self, Part};
use crate::sip::{Draft, Message, Refusal};
use crate::ussd::{AlertingPattern, Failure, Language, Screen, ScreenKind, Text};

pub const MEDIA_TYPE: &str = "application/vnd.3gpp.ussd+xml";

#[derive(Clone, Default, PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub struct Document {
    pub language: Option<Language>,
    pub string: Option<String>,
    pub error: Option<Failure>,
    /// Only in a network-initiated dialogue, as is the pattern.
    pub marker: Option<ScreenKind>,
    pub alerting_pattern: Option<AlertingPattern>,
}

impl Document {
    pub fn of_text(text: Text) -> Self {
        Self { language: text.language, string: Some(text.string), ..Self::default() }
    }

    pub fn of_screen(screen: Screen) -> Self {
        Self {
            marker: Some(screen.kind),
            alerting_pattern: screen.alerting_pattern,
            ..Self::of_text(screen.text)
        }
    }

    pub fn of_error(failure: Failure) -> Self {
        Self { error: Some(failure), ..Self::default() }
    }

    pub fn into_text(self) -> Option<Text> {
        Some(Text::new(self.string?, self.language))
    }

    /// The USSD part among `parts`, if there is one.
    pub fn find(parts: &[Part<'_>]) -> Result<Option<Self>, Refusal> {
        let Some(part) = parts.iter().find(|part| part.is(MEDIA_TYPE)) else { return Ok(None) };
        match read::read(part.content, part.charset.as_deref()) {
            Ok(document) => Ok(Some(document)),
            Err(fault) => Err(Refusal::new(400, fault.cause())),
        }
    }

    pub fn in_message(message: &Message) -> Result<Option<Self>, Refusal> {
        Self::find(&body::parts(message)?)
    }

    pub fn to_xml(&self) -> String {
        write::write(self)
    }

    pub fn to_draft(&self) -> Draft {
        Draft::default().with_body(MEDIA_TYPE, self.to_xml())
    }
}

#[cfg(test)]
mod tests;
