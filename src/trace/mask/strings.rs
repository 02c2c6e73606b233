//! Masks USSD strings, whichever protocol carries them.

use std::sync::Arc;

use super::inputs::Progress;
use crate::backend::traced::Turn;
use crate::ss7::map::Reply;
use crate::trace::payload::Author;
use crate::ussd::DialString;
use crate::ussd::dcs::{self, Coded};
use crate::ussd::typed::{Cuts, MASK, Typed, masked_dial_string};

/// The number of octets at which an answer in segments stops growing. Even in UCS2 they hold all that is
/// remembered of an input.
const MAX_PARTIAL_ANSWER: usize = 512;

/// Masks the USSD strings of one message, and collects the inputs in them.
pub struct Strings {
    /// The inputs that the subscriber typed before this message.
    earlier: Typed,
    /// The inputs in this message.
    new: Typed,
    progress: Progress,
    /// The service codes that stay readable.
    stems: Arc<[String]>,
    /// The last lines by which a page offers the next page, each with the line break before it.
    footers: Arc<[String]>,
    /// Whether `earlier` has all that the subscriber has typed on this leg.
    is_complete: bool,
    /// Whether the message has had a string.
    is_used: bool,
}

impl Strings {
    pub fn new(
        earlier: Typed,
        progress: Progress,
        stems: Arc<[String]>,
        footers: Arc<[String]>,
        is_complete: bool,
    ) -> Self {
        Self { earlier, new: Typed::default(), progress, stems, footers, is_complete, is_used: false }
    }

    /// Returns every input that a screen could repeat.
    fn typed(&self) -> Typed {
        Typed::union([&self.earlier, &self.new])
    }

    /// Returns the masked form of a whole string.
    pub fn mask(&mut self, author: Author, text: &str) -> String {
        self.mask_segment(author, text, Cuts::default())
    }

    /// Returns the masked form of a string that may have been cut from a longer string.
    pub fn mask_segment(&mut self, author: Author, text: &str, cuts: Cuts) -> String {
        self.is_used = true;
        match author {
            Author::Dialler => self.new.record_dial_string(text, &self.stems),
            Author::Answerer => self.mask_answer(text),
            Author::Application if self.is_complete => self.mask_screen(text, cuts),
            Author::Application => {
                self.progress.more_key = None;
                MASK.to_owned()
            }
        }
    }

    /// Remembers an answer. The key that turns a page is no secret, and a replay needs it.
    fn mask_answer(&mut self, text: &str) -> String {
        if self.progress.more_key.as_deref() == Some(text) {
            return text.to_owned();
        }
        self.new.record_input(text);
        MASK.to_owned()
    }

    /// Masks the inputs in a screen. If the screen is a page, an input may be split between it and the next page.
    fn mask_screen(&mut self, text: &str, cuts: Cuts) -> String {
        let footer = self.footers.iter().find(|footer| text.trim_end().ends_with(footer.trim_end()));
        let body = footer.and_then(|footer| text.trim_end().strip_suffix(footer.trim_end())).unwrap_or(text);
        let cuts =
            Cuts { start: cuts.start || self.progress.has_split_input, end: cuts.end || footer.is_some() };
        let typed = self.typed();
        self.progress.has_split_input |= cuts.end && typed.is_begun_at_end_of(body);
        self.progress.more_key =
            footer.and_then(|footer| footer.split_whitespace().next()).map(str::to_owned);
        typed.mask_in_segment(body, cuts, false) + &text[body.len()..]
    }

    /// Remembers the input in a turn that is sent to an application. The subscriber's leg may not be in the trace.
    pub fn record_turn(&mut self, turn: &Turn) {
        self.is_used = true;
        if let Turn::Answer(text) = turn {
            self.new.record_input(text);
        } else if let Turn::Dial(text) = turn {
            self.new.record_dial_string(text, &self.stems);
        }
    }

    /// Masks a screen as its application sent it, before ussid split it into pages.
    pub fn mask_unpaged(&self, screen: &str) -> String {
        if self.is_complete { self.typed().mask_in(screen, false) } else { MASK.to_owned() }
    }

    /// Joins one segment of an answer to the earlier ones as the server does, and remembers the result. A segment
    /// may be too short to count as an input, and need not be text by itself.
    pub fn join_answer(&mut self, segment: &Coded, cuts: Cuts) {
        self.is_used = true;
        let answer = match self.progress.partial_answer.take().filter(|_| cuts.start) {
            Some(earlier) if earlier.octets.len() >= MAX_PARTIAL_ANSWER => Reply::Request(earlier),
            Some(earlier) => Reply::Request(earlier).join(Reply::Request(segment.clone())),
            None => Reply::Request(segment.clone()),
        };
        let Reply::Request(answer) = answer else { return };
        if let Some(text) = dcs::decode(&answer) {
            self.new.record_input(&text.string);
        }
        self.progress.partial_answer = cuts.end.then_some(answer);
    }

    /// Does what [`Self::mask_segment`] does, but returns as many bytes as `text` has.
    pub fn mask_keeping_length(&mut self, author: Author, text: &str, cuts: Cuts) -> String {
        self.is_used = true;
        match author {
            Author::Application if self.is_complete => self.typed().mask_in_segment(text, cuts, true),
            Author::Dialler if self.mask(author, text) == text => text.to_owned(),
            Author::Answerer => {
                self.new.record_input(text);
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
        self.typed().mask_in(text, false) != text
    }

    /// Whether a screen could be repeating an input.
    pub fn may_repeat_input(&self) -> bool {
        !self.is_complete || !self.earlier.is_empty() || !self.new.is_empty()
    }

    /// Returns the new inputs and the state for the next string, if this message has had a string.
    pub fn finish(self) -> Option<(Typed, Progress)> {
        self.is_used.then_some((self.new, self.progress))
    }
}
