//! Anonymises one USSD string.
//!
//! Text is searched for identities. A UDCP unit is edited in place. Binary data cannot be searched, so it is
//! overwritten.

use std::ops::Range;

use super::numbers::Form;
use super::substitutes::{Substitutes, edit_text};
use crate::trace::payload::{Author, is_binary, udcp_start, udcp_unit};
use crate::trace::rebuild::{Omission, Omissions};
use crate::udcp::{Address, Pdu};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::typed::Cuts;

/// The octet that overwrites binary data. The data keeps its length, on which the server's answer may depend.
const FILLER: u8 = b'x';

/// Anonymises the strings of one component.
pub struct StringEditor<'a> {
    pub substitutes: &'a mut Substitutes,
    pub omissions: &'a mut Omissions,
    /// Where the component's text was cut, if the component is a segment of a result.
    pub cuts: Cuts,
}

impl StringEditor<'_> {
    /// Anonymises a USSD-String. Encoding its text again may also change its data coding scheme.
    pub fn edit_ussd_string(&mut self, author: Author, string: &mut Coded) {
        if let Some((start, (pdu, data))) = udcp_start(author, string).zip(udcp_unit(author, string)) {
            return self.edit_udcp(&mut string.octets, start, &pdu, data);
        }
        let Some(text) = dcs::decode(string) else { return self.blank(&mut string.octets) };
        let edited = self.edit_screen(&text.string);
        // A user data header may hold a reply address. Encoding the text again drops the header.
        let has_header = string.dcs >> 4 == 9;
        if has_header {
            self.omissions.add(Omission::BinaryString);
        }
        if has_header || edited != text.string {
            *string = dcs::encode(&edited, text.language);
        }
    }

    /// Anonymises the text of a phase 1 operation.
    pub fn edit_ia5_string(&mut self, octets: &[u8]) -> Vec<u8> {
        if is_binary(octets) {
            let mut octets = octets.to_vec();
            self.blank(&mut octets);
            return octets;
        }
        edit_text(octets, |text| self.edit_screen(text))
    }

    fn edit_screen(&mut self, text: &str) -> String {
        let text = self.substitutes.zero_digits_at_cuts(text, self.cuts, self.omissions);
        self.substitutes.replace_in_screen(&text)
    }

    /// Anonymises the UDCP unit that begins at `start` and has its user data at `data`. It is edited in
    /// place, because segments must keep their lengths.
    fn edit_udcp(&mut self, octets: &mut [u8], start: usize, pdu: &Pdu, data: Range<usize>) {
        // The header's elements follow two octets, which give the lengths of the unit and of the header.
        let mut header = octets.get_mut(start + 2..data.start).unwrap_or_default();
        let mut cuts = Cuts::default();
        while let [identifier, length, rest @ ..] = header {
            let Some((value, rest)) = rest.split_at_mut_checked(usize::from(*length)) else { break };
            match (*identifier, value.len()) {
                // WDP's segmentation element, with a reference of 8 or 16 bits, says where the data was cut.
                (0x00, 3) | (0x08, 4) => {
                    if let [.., count, number] = *value {
                        cuts = Cuts { start: number > 1, end: number < count };
                    }
                }
                // WDP's ports, of 8 or 16 bits, are kept.
                (0x04, 2) | (0x05, 4) => {}
                // A WCMP message keeps its type and code. The rest may be an address or an echo's data.
                (0x09, _) => self.blank(value.get_mut(2..).unwrap_or_default()),
                _ if Pdu::decode(value).as_ref() == Ok(pdu) => self.replace_external_address(pdu, value),
                _ => self.blank(value),
            }
            header = rest;
        }
        let Some((unit, padding)) = octets.split_at_mut_checked(data.end) else { return };
        if padding.len() > 1 {
            self.blank(padding);
        }
        let data = unit.get_mut(data.start..).unwrap_or_default();
        let edited = edit_text(data, |text| {
            self.substitutes.replace_in_segment(&self.substitutes.zero_digits_at_cuts(
                text,
                cuts,
                self.omissions,
            ))
        });
        if is_binary(data) || edited.len() != data.len() {
            self.blank(data);
        } else {
            data.copy_from_slice(&edited);
        }
    }

    /// Replaces the address that ends a Data_Long PDU.
    fn replace_external_address(&mut self, pdu: &Pdu, encoded: &mut [u8]) {
        let Pdu::Data { address: Some(address), .. } = pdu else { return };
        let substitute = match address {
            Address::Ip(real) => Address::Ip(self.substitutes.replace_address(*real)).type_and_octets().1,
            Address::Msisdn(field) => {
                // The field begins with the count of digits and the type of number.
                let digits = field.get(2..).unwrap_or_default();
                let mut substitute = self.substitutes.numbers.replace_tbcd(digits, Form::Other);
                substitute.resize(digits.len(), 0xff);
                substitute
            }
        };
        for (octet, new) in encoded.iter_mut().rev().zip(substitute.into_iter().rev()) {
            *octet = new;
        }
    }

    /// Overwrites octets that cannot be searched, and counts the omission.
    fn blank(&mut self, octets: &mut [u8]) {
        if octets.iter().any(|octet| *octet != FILLER) {
            octets.fill(FILLER);
            self.omissions.add(Omission::BinaryString);
        }
    }
}
