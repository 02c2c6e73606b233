//! Finds and edits the text in a MAP component. The text is either an ordinary USSD string, or the data of
//! a UDCP PDU that the string carries.

use crate::ss7::map::{Component, Operation, Reply};
use crate::udcp::{self, Pdu, UserData};
use crate::ussd::Text;
use crate::ussd::dcs::{self, Coded};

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

/// The USSD string of a MAP component, borrowed so that it can be edited.
pub enum Payload<'a> {
    /// A phase 2 string, which is octets with a data coding scheme.
    Coded(&'a mut Coded),
    /// A phase 1 string, which is already text.
    Plain(&'a mut Text),
}

/// Returns a component's USSD string and its author, or `None` if the component has no string.
pub fn payload_of(component: &mut Component) -> Option<(Author, Payload<'_>)> {
    Some(match component {
        Component::Invoke { operation, .. } => match operation {
            Operation::ProcessRequest(argument) => (Author::Dialler, Payload::Coded(&mut argument.string)),
            Operation::Request(argument) | Operation::Notify(argument) => {
                (Author::Application, Payload::Coded(&mut argument.string))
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

impl Payload<'_> {
    /// Replaces the string's text with the result of `edit_text`.
    ///
    /// The second argument of `edit_text` is true if the result must have the same length in bytes. That is
    /// so for UDCP's data, whose segments have to keep their lengths. `edit_binary` is called with the
    /// octets if they are not text, or if `edit_text` changed a length that had to be kept.
    pub fn edit(
        self,
        author: Author,
        edit_text: impl FnOnce(&str, bool) -> String,
        edit_binary: impl FnOnce(&mut [u8]),
    ) {
        let string = match self {
            Self::Plain(text) => return text.string = edit_text(&text.string, false),
            Self::Coded(string) => string,
        };
        if let Some((_, range)) = udcp_unit(author, string) {
            let data = &mut string.octets[range];
            return match str::from_utf8(data).map(|text| edit_text(text, true)) {
                Ok(edited) if edited.len() == data.len() => data.copy_from_slice(edited.as_bytes()),
                _ => edit_binary(data),
            };
        }
        let Some(text) = dcs::decode(string) else { return edit_binary(&mut string.octets) };
        let edited = edit_text(&text.string, false);
        if edited != text.string {
            *string = dcs::encode(&edited, text.language);
        }
    }
}
