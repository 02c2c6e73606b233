//! Masks the strings of an SS7 message while it is rebuilt. Numbers and IMSIs are kept.
//!
//! Of the layers below TCAP, a trace keeps only the point codes and the SCCP addresses. It writes their
//! headers and segments afresh.

use std::sync::Arc;
use std::time::Instant;

use sccp::GlobalTitle;

use super::strings::Strings;
use super::udcp;
use crate::ss7::map::{Component, Operation};
use crate::ss7::tcap::TransactionId;
use crate::trace::Signal;
use crate::trace::opening::Side;
use crate::trace::payload::Author;
use crate::trace::rebuild::{Editor, Omission, Omissions, rebuild};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::typed::Cuts;
use crate::util::cache::Cache;

/// The most digits in a global title that is kept. E.164, E.212 and E.214 have 15, before any prefix.
const MAX_TITLE_DIGITS: usize = 20;

/// The fewest characters in a notification that is taken for a part of a longer one. It is half of what the
/// smallest USSD string holds.
const MIN_PART_LEN: usize = 40;

pub fn has_notification(signal: &Signal) -> bool {
    signal
        .components()
        .any(|component| matches!(component, Component::Invoke { operation: Operation::Notify(_), .. }))
}

/// Whether the next notification could continue an input that this one ends with. The parts of a long
/// notification are not marked. A short part ends where the text had a line break, as within a number.
fn may_continue(notification: &str) -> bool {
    notification.chars().count() >= MIN_PART_LEN
        || notification.split_whitespace().next_back().is_some_and(|word| word.contains(char::is_numeric))
}

/// Masks one message.
pub struct SignalMasker<'a> {
    pub now: Instant,
    pub subscriber: &'a Arc<str>,
    /// Whether the server wrote the message, even if the network is returning it.
    pub is_from_server: bool,
    pub side: Option<Side>,
    /// Whether the message comes after the first operation of its dialogue.
    pub follows_operation: bool,
    /// Whether the message has an unstructuredSS-Notify.
    pub has_notification: bool,
    pub strings: &'a mut Strings,
    /// Whether a subscriber's transaction has been sent part of a result, but not yet its end.
    pub unfinished: &'a mut Cache<(Arc<str>, TransactionId), bool>,
    pub omissions: &'a mut Omissions,
}

impl SignalMasker<'_> {
    pub fn mask(&mut self, signal: &mut Signal) {
        rebuild(&mut signal.tcap, self);
        self.mask_title(&mut signal.from.address.global_title);
        self.mask_title(&mut signal.to.address.global_title);
    }

    /// Replaces the digits of a global title with zeros, unless they are a number. If SCCP's pointers are
    /// wrong, an address can overlap the user data.
    fn mask_title(&mut self, title: &mut GlobalTitle) {
        match title {
            GlobalTitle::NoTitle => {}
            GlobalTitle::Gt0001 { digits, .. }
            | GlobalTitle::Gt0010 { digits, .. }
            | GlobalTitle::Gt0011 { digits, .. }
            | GlobalTitle::Gt0100 { digits, .. } => {
                if digits.len() > MAX_TITLE_DIGITS || !digits.bytes().all(|digit| digit.is_ascii_digit()) {
                    *digits = "0".repeat(digits.len());
                    self.omissions.add(Omission::GlobalTitle);
                }
            }
        }
    }

    /// Corrects the author that a string's operation implies, because a node can put input in any operation.
    ///
    /// Screens travel towards the subscriber, so a string that travels the other way is input. A dial string in
    /// mid-dialogue is an answer, of which no service code may be kept.
    fn true_author(&self, author: Author) -> Author {
        let is_from_subscriber = match self.side {
            Some(Side::Subscriber) => !self.is_from_server,
            Some(Side::Application) => self.is_from_server,
            None => false,
        };
        match author {
            Author::Application if is_from_subscriber => Author::Answerer,
            Author::Dialler if self.follows_operation => Author::Answerer,
            Author::Application | Author::Dialler | Author::Answerer => author,
        }
    }
}

impl Editor for SignalMasker<'_> {
    fn edit_address(&mut self, octets: &[u8]) -> Vec<u8> {
        octets.to_vec()
    }

    fn edit_imsi(&mut self, octets: &[u8]) -> Vec<u8> {
        octets.to_vec()
    }

    fn edit_ussd_string(&mut self, author: Author, cuts: Cuts, string: &mut Coded) {
        let author = self.true_author(author);
        if author == Author::Answerer && (cuts.start || cuts.end) {
            self.strings.join_answer(string, cuts);
        }
        let is_subscribers_side = self.side == Some(Side::Subscriber);
        // The server speaks UDCP only to applications. Any other string that looks like UDCP is read as text.
        let as_udcp = if is_subscribers_side { None } else { udcp::mask(author, string, self.strings) };
        if let Some(octets) = as_udcp {
            string.octets = octets;
        } else if let Some(text) = dcs::decode(string) {
            let is_notice = is_subscribers_side && self.has_notification && author == Author::Application;
            let cuts = Cuts { end: cuts.end || (is_notice && may_continue(&text.string)), ..cuts };
            let masked = self.strings.mask_segment(author, &text.string, cuts);
            // A user data header is not part of the text. Encoding the text again drops the header.
            let has_header = string.dcs >> 4 == 9;
            if has_header {
                self.omissions.add(Omission::BinaryString);
            }
            if has_header || masked != text.string {
                *string = dcs::encode(&masked, text.language);
            }
        } else {
            string.octets.fill(b'x');
        }
    }

    fn edit_ia5_string(&mut self, author: Author, cuts: Cuts, octets: &[u8]) -> Vec<u8> {
        self.strings
            .mask_segment(self.true_author(author), &String::from_utf8_lossy(octets), cuts)
            .into_bytes()
    }

    fn replace_unfinished(&mut self, recipient: &TransactionId, is_unfinished: bool) -> bool {
        let key = (self.subscriber.clone(), recipient.clone());
        let was_unfinished = self.unfinished.get(self.now, key.clone()) == Some(true);
        if is_unfinished != was_unfinished {
            self.unfinished.insert(self.now, key, is_unfinished);
        }
        was_unfinished
    }

    fn omit(&mut self, omission: Omission) {
        self.omissions.add(omission);
    }
}
