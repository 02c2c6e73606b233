//! Masks USSD strings, whichever protocol carries them.

use std::sync::Arc;

use crate::trace::payload::Author;
use crate::ussd::DialString;
use crate::ussd::typed::{Cuts, MASK, Typed, masked_dial_string};

/// Masks the USSD strings of one message, and collects the inputs in them.
pub struct Strings {
    /// The subscriber's latest inputs.
    typed: Typed,
    /// The service codes that stay readable.
    stems: Arc<[String]>,
    /// Whether `typed` has all that the subscriber has typed on this leg.
    is_complete: bool,
    /// Whether the message has had a string.
    is_used: bool,
}

impl Strings {
    pub fn new(typed: Typed, stems: Arc<[String]>, is_complete: bool) -> Self {
        Self { typed, stems, is_complete, is_used: false }
    }

    /// Returns the masked form of a whole string.
    pub fn mask(&mut self, author: Author, text: &str) -> String {
        self.mask_segment(author, text, Cuts::default())
    }

    /// Returns the masked form of a string that may have been cut from a longer string.
    pub fn mask_segment(&mut self, author: Author, text: &str, cuts: Cuts) -> String {
        self.is_used = true;
        match author {
            Author::Dialler => self.typed.record_dial_string(text, &self.stems),
            Author::Answerer => {
                self.typed.record_input(text);
                MASK.to_owned()
            }
            Author::Application if self.is_complete => self.typed.mask_in_segment(text, cuts, false),
            Author::Application => MASK.to_owned(),
        }
    }

    /// Does what [`Self::mask_segment`] does, but returns as many bytes as `text` has.
    pub fn mask_keeping_length(&mut self, author: Author, text: &str, cuts: Cuts) -> String {
        self.is_used = true;
        match author {
            Author::Application if self.is_complete => self.typed.mask_in_segment(text, cuts, true),
            Author::Dialler if self.mask(author, text) == text => text.to_owned(),
            Author::Answerer => {
                self.typed.record_input(text);
                "x".repeat(text.len())
            }
            Author::Application | Author::Dialler => "x".repeat(text.len()),
        }
    }

    /// Whether the text starts with a service code that a route names.
    pub fn starts_with_route(&self, text: &str) -> bool {
        self.stems.iter().any(|stem| DialString(text).has_stem(stem))
    }

    /// Whether the text is only a service code, such as `*135#`.
    pub fn is_service_code(&self, text: &str) -> bool {
        text.ends_with('#') && masked_dial_string(text, &self.stems) == text
    }

    /// Whether the text has an input in it that the subscriber typed earlier.
    pub fn repeats_input(&self, text: &str) -> bool {
        self.typed.mask_in(text, false) != text
    }

    /// Whether a screen could be repeating an input.
    pub fn may_repeat_input(&self) -> bool {
        !self.is_complete || !self.typed.is_empty()
    }

    /// Returns the inputs, if there are any and this message is a reason to go on remembering them.
    pub fn into_inputs(self) -> Option<Typed> {
        (self.is_used && !self.typed.is_empty()).then_some(self.typed)
    }
}
