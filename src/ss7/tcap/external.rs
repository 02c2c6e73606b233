//! The ASN.1 type EXTERNAL (X.690 8.18), which holds a value together with the name of its abstract syntax.
//!
//! TCAP uses it twice: around the PDU in a dialogue portion, and around each item of that PDU's user
//! information.

use crate::ss7::ber::{self, Element, INTEGER, OBJECT_IDENTIFIER, Oid, Reader, Rules};

pub(super) const EXTERNAL: u8 = 0x28;
const OBJECT_DESCRIPTOR: u8 = 0x07;
pub(super) const SINGLE_ASN1_TYPE: u8 = 0xa0;
const OCTET_ALIGNED: u8 = 0x81;
const ARBITRARY: u8 = 0x82;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct External<'a> {
    /// The abstract syntax of the value.
    pub direct_reference: Option<Oid<'a>>,
    /// A presentation context that names the abstract syntax instead. MAP does not use it.
    pub indirect_reference: Option<i64>,
    /// A description of the value, for people to read.
    pub data_value_descriptor: Option<&'a [u8]>,
    pub encoding: Encoding<'a>,
}

/// The three ways in which an EXTERNAL can hold its value.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Encoding<'a> {
    /// One whole BER element.
    SingleAsn1Type(&'a [u8]),
    OctetAligned(&'a [u8]),
    /// The content of a BIT STRING: the count of unused bits, and then the bits.
    Arbitrary(&'a [u8]),
}

impl<'a> External<'a> {
    /// Wraps `value`, which is one whole BER element of the abstract syntax `syntax`.
    pub fn single_asn1_type(syntax: Oid<'a>, value: &'a [u8]) -> Self {
        Self {
            direct_reference: Some(syntax),
            indirect_reference: None,
            data_value_descriptor: None,
            encoding: Encoding::SingleAsn1Type(value),
        }
    }

    /// Returns the octets of the value, unless it is held as a bit string.
    pub fn octets(&self) -> Option<&'a [u8]> {
        match self.encoding {
            Encoding::SingleAsn1Type(octets) | Encoding::OctetAligned(octets) => Some(octets),
            Encoding::Arbitrary(_) => None,
        }
    }

    /// Reads an element as an EXTERNAL. Returns `None` if it is anything else, or is malformed.
    pub(super) fn read(element: Element<'a>) -> Option<Self> {
        if element.tag != EXTERNAL {
            return None;
        }
        let mut members = Reader::new(element.content, Rules::TCAP);
        let direct_reference = match members.content_of(OBJECT_IDENTIFIER) {
            Some(content) => Some(Oid::decode(content)?),
            None => None,
        };
        let indirect_reference = match members.content_of(INTEGER) {
            Some(content) => Some(ber::integer(content)?),
            None => None,
        };
        let data_value_descriptor = members.content_of(OBJECT_DESCRIPTOR);
        let Element { tag, content, .. } = members.only()?;
        let encoding = match tag {
            SINGLE_ASN1_TYPE => Encoding::SingleAsn1Type(Reader::new(content, Rules::TCAP).only()?.encoding),
            OCTET_ALIGNED => Encoding::OctetAligned(content),
            ARBITRARY if is_bit_string(content) => Encoding::Arbitrary(content),
            _ => return None,
        };
        Some(Self { direct_reference, indirect_reference, data_value_descriptor, encoding })
    }

    /// Appends the EXTERNAL's encoding to `out`.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        ber::write_nested(out, EXTERNAL, |out| {
            if let Some(syntax) = self.direct_reference {
                ber::write(out, OBJECT_IDENTIFIER, syntax.0);
            }
            if let Some(context) = self.indirect_reference {
                ber::write_integer(out, INTEGER, context);
            }
            if let Some(descriptor) = self.data_value_descriptor {
                ber::write(out, OBJECT_DESCRIPTOR, descriptor);
            }
            match self.encoding {
                Encoding::SingleAsn1Type(value) => ber::write(out, SINGLE_ASN1_TYPE, value),
                Encoding::OctetAligned(octets) => ber::write(out, OCTET_ALIGNED, octets),
                Encoding::Arbitrary(bits) => ber::write(out, ARBITRARY, bits),
            }
        });
    }
}

/// Whether `content` begins with a count of unused bits that is possible for a BIT STRING (X.690 8.6.2).
pub(super) fn is_bit_string(content: &[u8]) -> bool {
    matches!(content, [0] | [..=7, _, ..])
}
