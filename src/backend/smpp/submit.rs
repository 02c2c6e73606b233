//! Decodes submit_sm and data_sm (SMPP 3.4 4.4.1 and 4.7.1).
//!
//! rusmpp is not used here, because it rejects a whole PDU for one bad field. This decoder accepts every
//! value that is unambiguous. When it must refuse a PDU, it still returns the destination, so that the
//! subscriber's dialogue can be ended.

use rusmpp::values::Ton;

use super::account::Account;
use super::coding::{Charset, trim_nuls};
use super::message::{Envelope, Refusal};
use crate::ussd::{Msisdn, Nature, Numbering};

/// The bit of esm_class which indicates that the message begins with a user data header (UDH).
const UDHI: u8 = 0x40;
/// The UDH element for concatenation with an 8-bit reference (TS 23.040 9.2.3.24.1).
const CONCATENATION_8_BIT: u8 = 0;
/// The UDH element for concatenation with a 16-bit reference (TS 23.040 9.2.3.24.8).
const CONCATENATION_16_BIT: u8 = 8;
/// This UDH element and the next select a national language table. ussid has no such tables and would show
/// the wrong letters, so it refuses the message.
const NATIONAL_SINGLE_SHIFT: u8 = 0x24;
const NATIONAL_LOCKING_SHIFT: u8 = 0x25;

// The tags of the TLVs that ussid uses (SMPP 3.4 5.3.2).
const USER_MESSAGE_REFERENCE: u16 = 0x0204;
const SAR_MSG_REF_NUM: u16 = 0x020c;
const SAR_TOTAL_SEGMENTS: u16 = 0x020e;
const SAR_SEGMENT_SEQNUM: u16 = 0x020f;
const MESSAGE_PAYLOAD: u16 = 0x0424;
const USSD_SERVICE_OP: u16 = 0x0501;
const ITS_SESSION_INFO: u16 = 0x1383;

/// The longest source_addr that ussid keeps. A longer address would not fit in the destination_addr of a
/// deliver_sm.
const MAX_SOURCE_LEN: usize = 20;

/// The two commands with which an ESME can send a message.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SubmitCommand {
    SubmitSm,
    DataSm,
}

impl SubmitCommand {
    /// Returns the command with this command_id, or `None` if it is neither submit_sm nor data_sm.
    pub fn from_command_id(id: u32) -> Option<Self> {
        match id {
            0x0004 => Some(Self::SubmitSm),
            0x0103 => Some(Self::DataSm),
            _ => None,
        }
    }
}

/// The position of one part in a concatenated text, as given by the UDH or the SAR TLVs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Part {
    /// The reference number that all parts of the text share.
    pub reference: u16,
    /// How many parts the text has. In a [`UserData`] it is at least 2.
    pub total: u8,
    /// The number of this part. In a [`UserData`] it is from 1 to `total`.
    pub number: u8,
}

/// The undecoded text of one PDU, without its UDH. The type has no `Debug`, so that the text cannot be
/// logged.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct UserData {
    pub charset: Charset,
    pub octets: Vec<u8>,
    /// The PDU's position in a concatenated text, or `None` if the PDU holds a whole text.
    pub part: Option<Part>,
}

/// A decoded submit_sm or data_sm.
pub struct Submission {
    pub destination: Destination,
    /// The envelope. In a malformed PDU, it holds the fields that could be decoded.
    pub envelope: Envelope,
    /// The text, or the reason why the PDU must be refused.
    pub data: Result<UserData, Refusal>,
}

/// The subscriber that destination_addr names, in two interpretations between which the router chooses.
#[derive(Clone, Copy)]
pub struct Destination {
    /// The number as the numbering plan interprets it, or `as_echo` if the plan gives no number.
    pub msisdn: Msisdn,
    /// The digits taken as an international number. This interpretation is right if the ESME echoes the
    /// source_addr of our deliver_sm.
    pub as_echo: Option<Msisdn>,
    /// True if the numbering plan inferred `msisdn` from a number that came without a `+`.
    pub is_inferred: bool,
}

impl Destination {
    /// Interprets destination_addr and its type of number. Returns `None` if the address is not an MSISDN.
    pub fn read(ton: Ton, address: &str, numbering: &Numbering) -> Option<Self> {
        let nature = match ton {
            Ton::International => Nature::International,
            Ton::National => Nature::National,
            _ => Nature::Unknown,
        };
        let as_echo = Msisdn::from_digits(address);
        let addressee = numbering.addressee(address, nature).unwrap_or_default();
        Some(Self {
            msisdn: addressee.msisdn.or(as_echo)?,
            as_echo,
            is_inferred: addressee.is_number_inferred,
        })
    }
}

impl Submission {
    /// Decodes the body of a PDU. Returns `None` if the body names no subscriber.
    pub fn read(command: SubmitCommand, body: &[u8], account: &Account) -> Option<Self> {
        let mut reader = Reader(body);
        let _service_type = reader.c_string()?;
        let (_, source) = reader.address()?;
        let (ton, address) = reader.address()?;
        let destination = Destination::read(ton, str::from_utf8(address).ok()?, &account.numbering)?;
        let source = str::from_utf8(source).ok().filter(|source| source.len() <= MAX_SOURCE_LEN);
        let mut envelope = Envelope { source: source.unwrap_or_default().to_owned(), ..Envelope::default() };
        let data = Fields::read(command, &mut reader)
            .ok_or(Refusal::Truncated)
            .and_then(|fields| fields.read_tlvs(reader, account, &mut envelope))
            .and_then(|fields| fields.into_user_data(account));
        Some(Self { destination, envelope, data })
    }
}

/// The fields and TLVs of a PDU from which its [`UserData`] is made.
#[derive(Default)]
struct Fields<'a> {
    esm_class: u8,
    data_coding: u8,
    /// The short_message, or the message_payload TLV if the PDU has that TLV.
    message: &'a [u8],
    sar_reference: Option<u16>,
    sar_total: Option<u8>,
    sar_number: Option<u8>,
}

impl<'a> Fields<'a> {
    /// Reads the mandatory fields that follow destination_addr. Returns `None` if the PDU is truncated.
    fn read(command: SubmitCommand, reader: &mut Reader<'a>) -> Option<Self> {
        let mut fields = Self { esm_class: reader.octet()?, ..Self::default() };
        match command {
            SubmitCommand::SubmitSm => {
                let _protocol_and_priority = reader.take(2)?;
                let _schedule_delivery_time = reader.c_string()?;
                let _validity_period = reader.c_string()?;
                let _registered_and_replace = reader.take(2)?;
                fields.data_coding = reader.octet()?;
                let _sm_default_msg_id = reader.octet()?;
                fields.message = reader.length_prefixed()?;
            }
            SubmitCommand::DataSm => {
                let _registered_delivery = reader.octet()?;
                fields.data_coding = reader.octet()?;
            }
        }
        Some(fields)
    }

    /// Reads the TLVs into these fields and into `envelope`.
    ///
    /// An ambiguous value is an error, but the remaining TLVs are still read. They may show that the PDU
    /// belongs to another dialogue, in which case the open dialogue must not fail.
    fn read_tlvs(
        mut self,
        mut reader: Reader<'a>,
        account: &Account,
        envelope: &mut Envelope,
    ) -> Result<Self, Refusal> {
        let mut ambiguous = None;
        // Zeros after the last TLV are ignored. They are padding, or a terminating NUL that sm_length did not
        // count.
        while reader.0.iter().any(|octet| *octet != 0) {
            let (tag, value) = reader.tlv().ok_or(Refusal::TruncatedTlv)?;
            if !value.is_empty() && self.set_tlv(tag, value, account, envelope).is_none() {
                ambiguous = Some(Refusal::TlvLength(tag));
            }
        }
        ambiguous.map_or(Ok(self), Err)
    }

    /// Stores the value of one TLV, or ignores a TLV that ussid does not use. Returns `None` if the value is
    /// ambiguous.
    fn set_tlv(
        &mut self,
        tag: u16,
        value: &'a [u8],
        account: &Account,
        envelope: &mut Envelope,
    ) -> Option<()> {
        match tag {
            USSD_SERVICE_OP => envelope.op = Some(decode_u8(value)?),
            ITS_SESSION_INFO => {
                let info = match value {
                    [number] => u16::from_be_bytes([*number, 0]),
                    _ => decode_u16(value)?,
                };
                envelope.session.set_info(info, account.session_info);
            }
            USER_MESSAGE_REFERENCE => envelope.session.reference = Some(decode_u16(value)?),
            SAR_MSG_REF_NUM => self.sar_reference = Some(decode_u16(value)?),
            SAR_TOTAL_SEGMENTS => self.sar_total = Some(decode_u8(value)?),
            SAR_SEGMENT_SEQNUM => self.sar_number = Some(decode_u8(value)?),
            MESSAGE_PAYLOAD => self.message = value,
            _ => {}
        }
        Some(())
    }

    /// Returns the position that the SAR TLVs give. They count only if all three are present (SMPP 3.4
    /// 5.3.2.22).
    fn sar(&self) -> Option<Part> {
        Some(Part { reference: self.sar_reference?, total: self.sar_total?, number: self.sar_number? })
    }

    /// Separates the UDH from the text, and checks the part number and data_coding. A concatenation element
    /// in the UDH takes precedence over the SAR TLVs.
    fn into_user_data(self, account: &Account) -> Result<UserData, Refusal> {
        let mut reader = Reader(self.message);
        let mut part = self.sar();
        if self.esm_class & UDHI != 0 && !self.message.is_empty() {
            let header = reader.length_prefixed().ok_or(Refusal::BadHeader)?;
            part = read_udh(Reader(header))?.or(part);
        }
        let part = part.filter(|part| part.total > 1);
        if part.is_some_and(|part| !(1..=part.total).contains(&part.number)) {
            return Err(Refusal::BadPartNumber);
        }
        let charset = Charset::from_data_coding(self.data_coding, account.alphabet);
        if charset == Charset::NotText && !reader.0.is_empty() {
            return Err(Refusal::NotText);
        }
        Ok(UserData { charset, octets: reader.0.to_vec(), part })
    }
}

/// Returns the position that a UDH's concatenation element gives, if the UDH has that element. Other elements
/// are skipped, except that selecting a national language table is an error.
fn read_udh(mut header: Reader<'_>) -> Result<Option<Part>, Refusal> {
    let mut part = None;
    while let Some(identifier) = header.octet() {
        match (identifier, header.length_prefixed().ok_or(Refusal::BadHeader)?) {
            (CONCATENATION_8_BIT, &[reference, total, number]) => {
                part = Some(Part { reference: reference.into(), total, number });
            }
            (CONCATENATION_16_BIT, &[high, low, total, number]) => {
                part = Some(Part { reference: u16::from_be_bytes([high, low]), total, number });
            }
            (CONCATENATION_8_BIT | CONCATENATION_16_BIT, _) => return Err(Refusal::BadHeader),
            (NATIONAL_SINGLE_SHIFT | NATIONAL_LOCKING_SHIFT, [1..=255]) => return Err(Refusal::NotText),
            _ => {}
        }
    }
    Ok(part)
}

/// Decodes a one-octet integer, which an ESME may pad with zeros on either side or write in decimal digits.
/// Returns `None` if the value is ambiguous.
fn decode_u8(value: &[u8]) -> Option<u8> {
    let digits = trim_nuls(value);
    if value.len() > 1 && !digits.is_empty() && digits.iter().all(u8::is_ascii_digit) {
        return str::from_utf8(digits).ok()?.parse().ok();
    }
    let mut significant = value.iter().copied().filter(|octet| *octet != 0);
    let octet = significant.next().unwrap_or(0);
    significant.next().is_none().then_some(octet)
}

/// Decodes a two-octet integer, which an ESME may send without its leading zero or pad with zeros on either
/// side. Returns `None` if the value is ambiguous.
fn decode_u16(value: &[u8]) -> Option<u16> {
    let is_padding = |octets: &[u8]| trim_nuls(octets).is_empty();
    match value {
        [low] => Some(u16::from(*low)),
        [padding @ .., high, low] if is_padding(padding) => Some(u16::from_be_bytes([*high, *low])),
        [high, low, padding @ ..] if is_padding(padding) => Some(u16::from_be_bytes([*high, *low])),
        _ => None,
    }
}

/// A cursor over the octets that have not been read yet. Each method returns `None` if too few octets remain.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn take(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    fn octet(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    /// Reads a big-endian integer of two octets.
    fn integer(&mut self) -> Option<u16> {
        Some(u16::from_be_bytes([self.octet()?, self.octet()?]))
    }

    /// Reads a one-octet length, and returns that many of the following octets.
    fn length_prefixed(&mut self) -> Option<&'a [u8]> {
        let length = self.octet()?;
        self.take(length.into())
    }

    /// Reads a C-Octet String, and returns it without its terminating NUL.
    fn c_string(&mut self) -> Option<&'a [u8]> {
        let string = self.take(memchr::memchr(0, self.0)?)?;
        self.octet().map(|_nul| string)
    }

    /// Reads a TON, an NPI and an address, and returns the TON and the address.
    fn address(&mut self) -> Option<(Ton, &'a [u8])> {
        let ton = self.octet()?.into();
        let _npi = self.octet()?;
        Some((ton, self.c_string()?))
    }

    /// Reads a TLV, and returns its tag and its value.
    fn tlv(&mut self) -> Option<(u16, &'a [u8])> {
        let tag = self.integer()?;
        let length = self.integer()?;
        Some((tag, self.take(length.into())?))
    }
}

#[cfg(test)]
mod tests;
