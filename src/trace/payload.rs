//! Finds the text in a MAP component. The text is either an ordinary USSD string, or the data of
//! a UDCP PDU that the string carries.

use crate::ss7::map::{Component, Operation, Reply};
use crate::udcp::{self, Pdu, UserData};
use crate::ussd::Text;
use crate::ussd::dcs::Coded;

/// The most octets of an incomplete UTF-8 character that a segment can have at either end.
const MAX_PARTIAL_CHARACTER: usize = 3;

/// Says who wrote a USSD string, which decides how it is laid out and whether it is typed input.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Author {
    /// The subscriber wrote the string to start a dialogue: it is the dial string.
    Dialler,
    /// The subscriber wrote the string in answer to a prompt.
    Answerer,
    /// The application wrote the string: it is a screen.
    Application,
}

/// The USSD string of a MAP component.
pub enum Payload<'a> {
    /// A phase 2 string, which is octets with a data coding scheme.
    Coded(&'a Coded),
    /// A phase 1 string, which is already text.
    Plain(&'a Text),
}

/// Returns a component's USSD string and its author, or `None` if the component has no string.
pub fn payload_of(component: &Component) -> Option<(Author, Payload<'_>)> {
    Some(match component {
        Component::Invoke { operation, .. } => match operation {
            Operation::ProcessRequest(argument) => (Author::Dialler, Payload::Coded(&argument.string)),
            Operation::Request(argument) | Operation::Notify(argument) => {
                (Author::Application, Payload::Coded(&argument.string))
            }
            Operation::ProcessData(text) => (Author::Dialler, Payload::Plain(text)),
            _ => return None,
        },
        Component::Result { reply: Reply::Request(string), .. } => (Author::Answerer, Payload::Coded(string)),
        Component::Result { reply: Reply::ProcessRequest(string), .. } => {
            (Author::Application, Payload::Coded(string))
        }
        Component::Result { reply: Reply::ProcessData(text), .. } => {
            (Author::Application, Payload::Plain(text))
        }
        _ => return None,
    })
}

/// Returns the offset at which a UDCP unit would begin in the string. The unit follows the service code in
/// a dial string, and the one-octet network element identifier in an application's string.
pub fn udcp_start(author: Author, string: &Coded) -> Option<usize> {
    match author {
        Author::Dialler => Some(string.octets.len() - udcp::split_service_code(&string.octets)?.1.len()),
        Author::Answerer => Some(0),
        Author::Application => Some(1),
    }
}

/// Decodes the string as UDCP. Returns the PDU and the range of its data within the string, or `None` if
/// the string is not UDCP.
///
/// The identifier of UDCP's information element is configurable, and a trace does not record it. So every
/// identifier that WDP does not reserve is tried.
pub fn udcp_unit(author: Author, string: &Coded) -> Option<(Pdu, std::ops::Range<usize>)> {
    let octets = string.octets.get(udcp_start(author, string)?..)?;
    // A mobile marks UDCP as 7-bit text, so only the layout identifies it: the length octet must cover
    // exactly the rest of the string.
    if usize::from(*octets.first()?) + 1 != octets.len() && author != Author::Application {
        return None;
    }
    let could_be_udcp = |iei: &u8| {
        !udcp::Settings::RESERVED_IEIS.contains(iei)
            && UserData::has_element(octets, *iei)
            && (author != Author::Application || udcp::is_udcp_from_network(string, *iei))
    };
    let unit = (0..=u8::MAX).filter(could_be_udcp).find_map(|iei| UserData::decode(octets, iei).ok())?;
    let end = string.octets.len() - octets.len() + 1 + usize::from(*octets.first()?);
    Some((unit.pdu, end - unit.data.len()..end))
}

/// Whether the octets are anything but UTF-8 text. Text may begin or end within a character, as a segment
/// does. It may also end with a control character, with which UDCP's applications mark their last screen.
pub fn is_binary(octets: &[u8]) -> bool {
    let partial =
        octets.iter().take(MAX_PARTIAL_CHARACTER).take_while(|octet| **octet & 0xc0 == 0x80).count();
    let rest = &octets[partial..];
    let has_bad_sequence = str::from_utf8(rest).is_err_and(|error| error.error_len().is_some());
    let has_control = rest.iter().rev().skip(1).any(|octet| *octet < b' ' && !octet.is_ascii_whitespace());
    has_bad_sequence || has_control
}
