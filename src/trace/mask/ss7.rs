//! Masks the strings of an SS7 message while it is rebuilt. Numbers and IMSIs are kept.
//!
//! Of the layers below TCAP, a trace keeps only the point codes and the SCCP addresses. It writes their
//! headers and segments afresh.

use std::sync::Arc;
use std::time::Instant;

use sccp::GlobalTitle;

use super::strings::Strings;
use super::udcp;
use crate::ss7::tcap::TransactionId;
use crate::trace::Signal;
use crate::trace::payload::Author;
use crate::trace::rebuild::{Editor, Omission, Omissions, rebuild};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::typed::Cuts;
use crate::util::cache::Cache;

/// The most digits in a global title that is kept. E.164, E.212 and E.214 have 15, before any prefix.
const MAX_TITLE_DIGITS: usize = 20;

/// Masks one message.
pub struct SignalMasker<'a> {
    pub now: Instant,
    pub subscriber: &'a Arc<str>,
    /// Whether the server wrote the message, even if the network is returning it.
    pub is_from_server: bool,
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

    /// Corrects the author that a string's operation implies. The server acts for the subscriber on SS7, so
    /// no string that it writes is a screen.
    fn true_author(&self, author: Author) -> Author {
        if self.is_from_server && author == Author::Application { Author::Answerer } else { author }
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
        if let Some(octets) = udcp::mask(author, string, self.strings) {
            string.octets = octets;
        } else if let Some(text) = dcs::decode(string) {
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
