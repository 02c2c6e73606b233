//! The dialogue portion of a TCAP message and the PDUs in it (Q.773 3.2 and 4.2.3).
//!
//! The first message of a dialogue proposes an application context in an AARQ, and the first answer accepts
//! or refuses that context in an AARE. A later abort carries an ABRT.

use super::external::{EXTERNAL, Encoding, External, SINGLE_ASN1_TYPE, is_bit_string};
use crate::ss7::ber::{self, Element, INTEGER, OBJECT_IDENTIFIER, Oid, Reader, Rules};

/// dialogue-as-id, 0.0.17.773.1.1.1: the abstract syntax of the PDUs in a transaction.
const DIALOGUE_SYNTAX: Oid<'_> = Oid(&[0, 17, 0x86, 5, 1, 1, 1]);
/// uniDialogue-as-id, 0.0.17.773.1.2.1: the abstract syntax of the PDU in a Unidirectional message.
const UNIDIALOGUE_SYNTAX: Oid<'_> = Oid(&[0, 17, 0x86, 5, 1, 2, 1]);

const AARQ: u8 = 0x60;
const AARE: u8 = 0x61;
const RLRQ: u8 = 0x62;
const RLRE: u8 = 0x63;
const ABRT: u8 = 0x64;
const AUDT: u8 = 0x60;

const PROTOCOL_VERSION: u8 = 0x80;
const CONTEXT_NAME: u8 = 0xa1;
const RESULT: u8 = 0xa2;
const DIAGNOSTIC: u8 = 0xa3;
const FROM_USER: u8 = 0xa1;
const FROM_PROVIDER: u8 = 0xa2;
const ABORT_SOURCE: u8 = 0x80;
const USER_INFORMATION: u8 = 0xbe;

/// Room for an AARQ with the longest MAP-OPEN that we send, so that writing it allocates once.
const USUAL_CAPACITY: usize = 128;

/// A dialogue portion. It stays encoded, so a trace keeps its octets exactly as they were received.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DialoguePortion {
    /// The portion's content, which is the whole encoding of one EXTERNAL.
    pub(super) external: Vec<u8>,
}

/// A dialogue control PDU, which borrows from its [`DialoguePortion`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum DialoguePdu<'a> {
    /// The dialogue request.
    Aarq { version: ProtocolVersion<'a>, context_name: Oid<'a>, user_information: Option<Vec<External<'a>>> },
    /// The dialogue response. It has no version here, because only version 1 is valid (Q.774 3.2.3).
    Aare {
        context_name: Oid<'a>,
        result: AssociateResult,
        diagnostic: Diagnostic,
        user_information: Option<Vec<External<'a>>>,
    },
    /// The dialogue abort.
    Abrt { source: AbortSource, user_information: Option<Vec<External<'a>>> },
    /// The counterpart of an AARQ in a Unidirectional message.
    Audt { version: ProtocolVersion<'a>, context_name: Oid<'a>, user_information: Option<Vec<External<'a>>> },
}

/// The versions of the dialogue portion that its sender supports.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProtocolVersion<'a> {
    /// The sender supports version 1, the only version that Q.773 defines.
    Version1,
    /// The sender does not support version 1. This is the content of its BIT STRING of versions.
    Other(&'a [u8]),
}

/// Whether an AARE accepts the dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AssociateResult {
    Accepted = 0,
    RejectedPermanent = 1,
}

/// Associate-source-diagnostic: who decided the result in an AARE, and the code of their reason.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Diagnostic {
    /// The application decided.
    User(i64),
    /// TCAP decided.
    Provider(i64),
}

impl Diagnostic {
    pub const NULL: Self = Self::User(0);
    pub const CONTEXT_NOT_SUPPORTED: Self = Self::User(2);
    pub const NO_COMMON_DIALOGUE_PORTION: Self = Self::Provider(2);
}

/// Who sent an ABRT: the application or TCAP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AbortSource {
    User = 0,
    Provider = 1,
}

/// What a well-formed dialogue portion holds.
enum Content<'a> {
    Pdu(DialoguePdu<'a>),
    /// A value of another abstract syntax, or an RLRQ or RLRE, which Q.773 defines but does not use.
    Other,
}

impl DialoguePortion {
    pub fn from_pdu(pdu: &DialoguePdu<'_>) -> Self {
        let syntax =
            if matches!(pdu, DialoguePdu::Audt { .. }) { UNIDIALOGUE_SYNTAX } else { DIALOGUE_SYNTAX };
        let mut external = Vec::with_capacity(USUAL_CAPACITY);
        ber::write_nested(&mut external, EXTERNAL, |out| {
            ber::write(out, OBJECT_IDENTIFIER, syntax.0);
            ber::write_nested(out, SINGLE_ASN1_TYPE, |out| pdu.write(out));
        });
        Self { external }
    }

    /// Builds the ABRT with which TCAP answers an incorrect dialogue portion (Q.774 3.2.2.1).
    pub fn abnormal_dialogue() -> Self {
        Self::from_pdu(&DialoguePdu::Abrt { source: AbortSource::Provider, user_information: None })
    }

    /// Builds the AARE with which TCAP answers an AARQ that does not offer version 1 (Q.774 3.2.3).
    pub fn no_common_dialogue_portion(context_name: Oid<'_>) -> Self {
        Self::from_pdu(&DialoguePdu::Aare {
            context_name,
            result: AssociateResult::RejectedPermanent,
            diagnostic: Diagnostic::NO_COMMON_DIALOGUE_PORTION,
            user_information: None,
        })
    }

    /// Reads the PDU in the portion. Returns `None` if the portion holds something else.
    pub fn pdu(&self) -> Option<DialoguePdu<'_>> {
        match self.content()? {
            Content::Pdu(pdu) => Some(pdu),
            Content::Other => None,
        }
    }

    pub(super) fn is_well_formed(&self) -> bool {
        self.content().is_some()
    }

    /// Reads the portion. Returns `None` if it is malformed.
    fn content(&self) -> Option<Content<'_>> {
        let external = External::read(only_element(&self.external)?)?;
        let Some(syntax @ (DIALOGUE_SYNTAX | UNIDIALOGUE_SYNTAX)) = external.direct_reference else {
            return Some(Content::Other);
        };
        // The PDU may come in any of the three encodings, if it is a whole number of octets.
        let (Encoding::SingleAsn1Type(octets)
        | Encoding::OctetAligned(octets)
        | Encoding::Arbitrary([0, octets @ ..])) = external.encoding
        else {
            return None;
        };
        let element = only_element(octets)?;
        let mut reader = Reader::new(element.content, Rules::TCAP);
        let members = &mut reader;
        let pdu = match (syntax, element.tag) {
            (DIALOGUE_SYNTAX, AARQ) => DialoguePdu::Aarq {
                version: read_version(members)?,
                context_name: read_context_name(members)?,
                user_information: read_user_information(members)?,
            },
            (DIALOGUE_SYNTAX, AARE) => read_aare(members)?,
            (DIALOGUE_SYNTAX, ABRT) => read_abrt(members)?,
            (DIALOGUE_SYNTAX, RLRQ | RLRE) => return Some(Content::Other),
            (UNIDIALOGUE_SYNTAX, AUDT) => DialoguePdu::Audt {
                version: read_version(members)?,
                context_name: read_context_name(members)?,
                user_information: read_user_information(members)?,
            },
            _ => return None,
        };
        reader.is_empty().then_some(Content::Pdu(pdu))
    }
}

fn only_element(data: &[u8]) -> Option<Element<'_>> {
    Reader::new(data, Rules::TCAP).only()
}

/// Reads the content of an explicit tag that wraps an INTEGER.
fn explicit_integer(content: &[u8]) -> Option<i64> {
    ber::integer(only_element(content).filter(|inner| inner.tag == INTEGER)?.content)
}

fn read_aare<'a>(members: &mut Reader<'a>) -> Option<DialoguePdu<'a>> {
    let ProtocolVersion::Version1 = read_version(members)? else { return None };
    let context_name = read_context_name(members)?;
    let result = match explicit_integer(members.content_of(RESULT)?)? {
        0 => AssociateResult::Accepted,
        1 => AssociateResult::RejectedPermanent,
        _ => return None,
    };
    let source = only_element(members.content_of(DIAGNOSTIC)?)?;
    let diagnostic = match source.tag {
        FROM_USER => Diagnostic::User(explicit_integer(source.content)?),
        FROM_PROVIDER => Diagnostic::Provider(explicit_integer(source.content)?),
        _ => return None,
    };
    let user_information = read_user_information(members)?;
    Some(DialoguePdu::Aare { context_name, result, diagnostic, user_information })
}

fn read_abrt<'a>(members: &mut Reader<'a>) -> Option<DialoguePdu<'a>> {
    let source = match ber::integer(members.content_of(ABORT_SOURCE)?)? {
        0 => AbortSource::User,
        1 => AbortSource::Provider,
        _ => return None,
    };
    Some(DialoguePdu::Abrt { source, user_information: read_user_information(members)? })
}

/// Reads the protocol version, which is version 1 if it is absent or if its first bit is set.
fn read_version<'a>(members: &mut Reader<'a>) -> Option<ProtocolVersion<'a>> {
    match members.content_of(PROTOCOL_VERSION) {
        Some(bits) if !is_bit_string(bits) => None,
        None | Some([_, 0x80..=0xff, ..]) => Some(ProtocolVersion::Version1),
        Some(bits) => Some(ProtocolVersion::Other(bits)),
    }
}

fn read_context_name<'a>(members: &mut Reader<'a>) -> Option<Oid<'a>> {
    let name =
        only_element(members.content_of(CONTEXT_NAME)?).filter(|name| name.tag == OBJECT_IDENTIFIER)?;
    Oid::decode(name.content)
}

/// Reads the optional user information. Returns `None` if it is malformed, and `Some(None)` if it is absent.
fn read_user_information<'a>(members: &mut Reader<'a>) -> Option<Option<Vec<External<'a>>>> {
    let Some(content) = members.content_of(USER_INFORMATION) else { return Some(None) };
    let mut items = Reader::new(content, Rules::TCAP);
    let externals = items.by_ref().map(External::read).collect::<Option<Vec<_>>>()?;
    items.is_empty().then_some(Some(externals))
}

impl<'a> DialoguePdu<'a> {
    /// Returns the items of user information, of which there are none if the PDU lacks that member.
    pub fn user_information(&self) -> &[External<'a>] {
        let (Self::Aarq { user_information, .. }
        | Self::Aare { user_information, .. }
        | Self::Abrt { user_information, .. }
        | Self::Audt { user_information, .. }) = self;
        user_information.as_deref().unwrap_or_default()
    }

    fn write(&self, out: &mut Vec<u8>) {
        match self {
            // An AUDT has the tag and the members of an AARQ. Only its abstract syntax differs.
            Self::Aarq { version, context_name, user_information }
            | Self::Audt { version, context_name, user_information } => ber::write_nested(out, AARQ, |out| {
                write_version_and_context(out, *version, *context_name);
                write_user_information(out, user_information.as_deref());
            }),
            Self::Aare { context_name, result, diagnostic, user_information } => {
                ber::write_nested(out, AARE, |out| {
                    write_version_and_context(out, ProtocolVersion::Version1, *context_name);
                    write_explicit_integer(out, RESULT, *result as i64);
                    ber::write_nested(out, DIAGNOSTIC, |out| match *diagnostic {
                        Diagnostic::User(code) => write_explicit_integer(out, FROM_USER, code),
                        Diagnostic::Provider(code) => write_explicit_integer(out, FROM_PROVIDER, code),
                    });
                    write_user_information(out, user_information.as_deref());
                });
            }
            Self::Abrt { source, user_information } => ber::write_nested(out, ABRT, |out| {
                ber::write_integer(out, ABORT_SOURCE, *source as i64);
                write_user_information(out, user_information.as_deref());
            }),
        }
    }
}

fn write_explicit_integer(out: &mut Vec<u8>, tag: u8, value: i64) {
    ber::write_nested(out, tag, |out| ber::write_integer(out, INTEGER, value));
}

fn write_version_and_context(out: &mut Vec<u8>, version: ProtocolVersion<'_>, context_name: Oid<'_>) {
    let bits = match version {
        // Seven bits are unused, and the first bit is set.
        ProtocolVersion::Version1 => &[7, 0x80],
        ProtocolVersion::Other(bits) => bits,
    };
    ber::write(out, PROTOCOL_VERSION, bits);
    ber::write_nested(out, CONTEXT_NAME, |out| ber::write(out, OBJECT_IDENTIFIER, context_name.0));
}

fn write_user_information(out: &mut Vec<u8>, externals: Option<&[External<'_>]>) {
    let Some(externals) = externals else { return };
    ber::write_nested(out, USER_INFORMATION, |out| {
        for external in externals {
            external.write(out);
        }
    });
}
