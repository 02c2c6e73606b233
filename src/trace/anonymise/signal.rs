//! Anonymises an SS7 message: its global titles, and the numbers and strings that rebuilding keeps.

use std::collections::HashSet;

use sccp::GlobalTitle;

use super::numbers::Form;
use super::strings::StringEditor;
use super::substitutes::Substitutes;
use crate::ss7::GlobalTitleFormat;
use crate::ss7::tcap::TransactionId;
use crate::trace::Signal;
use crate::trace::payload::Author;
use crate::trace::rebuild::{Editor, Omission, Omissions, rebuild};
use crate::ussd::dcs::Coded;
use crate::ussd::typed::Cuts;

/// Puts substitutes in place of the identities in an SS7 message.
pub struct SignalAnonymiser<'a> {
    substitutes: &'a mut Substitutes,
    omissions: &'a mut Omissions,
    /// The transactions that have been sent part of a result in ReturnResultNotLast, but not yet its end.
    unfinished: &'a mut HashSet<TransactionId>,
}

impl<'a> SignalAnonymiser<'a> {
    pub fn new(
        substitutes: &'a mut Substitutes,
        omissions: &'a mut Omissions,
        unfinished: &'a mut HashSet<TransactionId>,
    ) -> Self {
        Self { substitutes, omissions, unfinished }
    }

    /// Rebuilds the message in place, and replaces the digits of its two global titles.
    pub fn rebuild(&mut self, signal: &mut Signal) {
        rebuild(&mut signal.tcap, self);
        self.replace_title(&mut signal.from.address.global_title);
        self.replace_title(&mut signal.to.address.global_title);
    }

    /// Replaces the digits of a global title. Their count and the title's other fields stay as they are.
    fn replace_title(&mut self, title: &mut GlobalTitle) {
        let form = match *title {
            GlobalTitle::Gt0011 { numbering_plan: GlobalTitleFormat::E212, .. }
            | GlobalTitle::Gt0100 { numbering_plan: GlobalTitleFormat::E212, .. } => Form::Imsi,
            GlobalTitle::Gt0100 {
                numbering_plan: GlobalTitleFormat::E164,
                nature_of_address: GlobalTitleFormat::INTERNATIONAL,
                ..
            } => Form::International,
            _ => Form::Other,
        };
        match title {
            GlobalTitle::NoTitle => {}
            GlobalTitle::Gt0001 { digits, .. }
            | GlobalTitle::Gt0010 { digits, .. }
            | GlobalTitle::Gt0011 { digits, .. }
            | GlobalTitle::Gt0100 { digits, .. } => *digits = self.substitutes.numbers.replace(digits, form),
        }
    }

    fn string_editor(&mut self, cuts: Cuts) -> StringEditor<'_> {
        StringEditor { substitutes: self.substitutes, omissions: self.omissions, cuts }
    }
}

impl Editor for SignalAnonymiser<'_> {
    /// Replaces the digits of an AddressString, and keeps its type octet.
    ///
    /// Some vendors send an IMSI with no type octet, so that the first octet is two digits of a country code.
    /// A type octet has its top bit set. The only country codes that also set it are 28x, 29x and 999.
    fn edit_address(&mut self, octets: &[u8]) -> Vec<u8> {
        let Some((&kind, digits)) = octets.split_first() else { return Vec::new() };
        let numbers = &mut self.substitutes.numbers;
        // MAP uses the same codes for numbering plans as SCCP does.
        let form = match kind {
            0x82 | 0x92 | 0x99 if octets.len() == 8 => return numbers.replace_tbcd(octets, Form::Imsi),
            ..0x80 if kind & 0x0f != GlobalTitleFormat::E164 => {
                return numbers.replace_tbcd(octets, Form::Imsi);
            }
            0x90 | 0x91 => Form::International,
            _ if kind & 0x0f == GlobalTitleFormat::E212 => Form::Imsi,
            _ => Form::Other,
        };
        [vec![kind], numbers.replace_tbcd(digits, form)].concat()
    }

    fn edit_imsi(&mut self, octets: &[u8]) -> Vec<u8> {
        self.substitutes.numbers.replace_tbcd(octets, Form::Imsi)
    }

    fn edit_ussd_string(&mut self, author: Author, cuts: Cuts, string: &mut Coded) {
        self.string_editor(cuts).edit_ussd_string(author, string);
    }

    fn edit_ia5_string(&mut self, _: Author, cuts: Cuts, octets: &[u8]) -> Vec<u8> {
        self.string_editor(cuts).edit_ia5_string(octets)
    }

    fn replace_unfinished(&mut self, recipient: &TransactionId, is_unfinished: bool) -> bool {
        if is_unfinished {
            !self.unfinished.insert(recipient.clone())
        } else {
            self.unfinished.remove(recipient)
        }
    }

    fn omit(&mut self, omission: Omission) {
        self.omissions.add(omission);
    }
}
