//! Encodes and decodes GSUP's supplementary service messages, and the IPA frames that carry them over TCP.
//!
//! An IPA frame is a two-octet payload length, a protocol octet and the payload. A GSUP message is a type
//! octet followed by information elements, each with a one-octet tag and a one-octet length.

use sccp::bcd::{decode_tbcd, encode_tbcd};

use crate::ussd::Imsi;

/// The IPA protocol of CCM messages, which carry keep-alives and the identity exchange.
const PROTOCOL_CCM: u8 = 0xfe;
/// The IPA protocol of Osmocom's extensions. The first octet of the payload names the extension.
const PROTOCOL_OSMO: u8 = 0xee;
/// The Osmocom extension that is GSUP.
const EXTENSION_GSUP: u8 = 0x05;
/// The Osmocom extension that is the control interface.
const EXTENSION_CTRL: u8 = 0x00;
const IPA_HEADER_LEN: usize = 3;

/// The longest component that ussid sends: a tag, a length and 127 octets. osmo-hlr misreads a greater
/// length.
pub const MAX_COMPONENT_LEN: usize = 129;

// The types of the CCM (connection management) messages.
const CCM_PING: u8 = 0x00;
const CCM_PONG: u8 = 0x01;
const CCM_ID_GET: u8 = 0x04;
const CCM_ID_RESP: u8 = 0x05;

// The tags of the items in a CCM identity response.
const ID_SERIAL_NUMBER: u8 = 0x00;
const ID_UNIT_NAME: u8 = 0x01;
const ID_UNIT_ID: u8 = 0x08;

// The types of the GSUP messages that carry supplementary services, USSD among them.
const PROC_SS_REQUEST: u8 = 0x20;
const PROC_SS_ERROR: u8 = 0x21;
const PROC_SS_RESULT: u8 = 0x22;

// The tags of GSUP information elements.
const IE_IMSI: u8 = 0x01;
const IE_CAUSE: u8 = 0x02;
const IE_SESSION_ID: u8 = 0x30;
const IE_SESSION_STATE: u8 = 0x31;
const IE_SS_INFO: u8 = 0x35;

/// A complete IPA frame that asks the other side to show that it is alive.
pub const PING: [u8; 4] = [0, 1, PROTOCOL_CCM, CCM_PING];
/// A complete IPA frame that answers a ping.
pub const PONG: [u8; 4] = [0, 1, PROTOCOL_CCM, CCM_PONG];

/// The values of the Session State element, which play the roles of TCAP's Begin, Continue and End.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SessionState {
    Begin = 1,
    Continue = 2,
    End = 3,
}

/// A supplementary service request, result or error from the HLR.
pub struct SsMessage {
    pub session_id: u32,
    pub imsi: Imsi,
    pub state: SessionState,
    /// The value of the SS Info element, which is one BER-encoded component.
    pub component: Option<Vec<u8>>,
    /// The cause of an error message, or 0 if the error gives no cause. It is `None` in a request or a
    /// result.
    pub cause: Option<u8>,
}

/// A decoded IPA frame from the HLR.
pub enum Frame {
    Ping,
    /// The HLR asks who the client is, as it does at the start of each connection.
    IdentityRequest,
    Gsup(SsMessage),
    /// A message of the control interface, which is text.
    Ctrl(String),
    /// A frame that is malformed, or that ussid has no use for.
    Other,
}

/// Puts an IPA header in front of `payload`.
fn encode_frame(protocol: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u16).to_be_bytes()[..], &[protocol], payload].concat()
}

/// Encodes the frame that answers the HLR's identity request.
///
/// osmo-hlr routes replies by the serial number. It closes the connection if the serial number or the unit ID
/// is missing.
pub fn encode_identity(name: &str) -> Vec<u8> {
    let item = |tag: u8, text: &str| {
        [&(text.len() as u16 + 2).to_be_bytes()[..], &[tag], text.as_bytes(), &[0]].concat()
    };
    let payload = [
        vec![CCM_ID_RESP],
        item(ID_SERIAL_NUMBER, name),
        item(ID_UNIT_NAME, name),
        item(ID_UNIT_ID, "0/0/0"),
    ];
    encode_frame(PROTOCOL_CCM, &payload.concat())
}

/// Encodes a frame with a command for the control interface.
pub fn encode_ctrl(command: &str) -> Vec<u8> {
    encode_frame(PROTOCOL_OSMO, &[&[EXTENSION_CTRL], command.as_bytes()].concat())
}

/// Encodes a frame with a supplementary service request. `component` must not exceed 255 octets, because an
/// element's length is one octet.
pub fn encode_request(imsi: Imsi, session_id: u32, state: SessionState, component: Option<&[u8]>) -> Vec<u8> {
    encode_message(PROC_SS_REQUEST, imsi, session_id, state, component)
}

/// Encodes a frame with the supplementary service result that ends a session.
pub fn encode_result(imsi: Imsi, session_id: u32, component: &[u8]) -> Vec<u8> {
    encode_message(PROC_SS_RESULT, imsi, session_id, SessionState::End, Some(component))
}

fn encode_message(
    message_type: u8,
    imsi: Imsi,
    session_id: u32,
    state: SessionState,
    component: Option<&[u8]>,
) -> Vec<u8> {
    let imsi = encode_tbcd(imsi.digits()).unwrap_or_default();
    let session_id = session_id.to_be_bytes();
    let state = [state as u8];
    let mut payload = vec![EXTENSION_GSUP, message_type];
    let elements = [(IE_IMSI, &imsi[..]), (IE_SESSION_ID, &session_id), (IE_SESSION_STATE, &state)];
    for (tag, value) in elements.into_iter().chain(component.map(|component| (IE_SS_INFO, component))) {
        payload.extend([&[tag, value.len() as u8], value].concat());
    }
    encode_frame(PROTOCOL_OSMO, &payload)
}

/// Removes the first frame from `unread` and decodes it. Returns `None` if no complete frame has arrived.
pub fn take_frame(unread: &mut Vec<u8>) -> Option<Frame> {
    let end = IPA_HEADER_LEN + usize::from(u16::from_be_bytes(*unread.first_chunk()?));
    let decoded = match unread.get(2..end)? {
        [PROTOCOL_CCM, CCM_PING, ..] => Frame::Ping,
        [PROTOCOL_CCM, CCM_ID_GET, ..] => Frame::IdentityRequest,
        [PROTOCOL_OSMO, EXTENSION_GSUP, message_type @ PROC_SS_REQUEST..=PROC_SS_RESULT, elements @ ..] => {
            decode_message(*message_type, elements).map_or(Frame::Other, Frame::Gsup)
        }
        [PROTOCOL_OSMO, EXTENSION_CTRL, text @ ..] => Frame::Ctrl(String::from_utf8_lossy(text).into_owned()),
        _ => Frame::Other,
    };
    unread.drain(..end);
    Some(decoded)
}

/// Decodes the information elements of a GSUP message. Returns `None` if an element's value is truncated, or
/// if the message lacks a valid IMSI or a four-octet session ID.
fn decode_message(message_type: u8, mut elements: &[u8]) -> Option<SsMessage> {
    let mut found = Vec::new();
    while let [tag, length, rest @ ..] = elements {
        let (value, rest) = rest.split_at_checked(usize::from(*length))?;
        found.push((*tag, value));
        elements = rest;
    }
    let get = |wanted| found.iter().find(|(tag, _)| *tag == wanted).map(|(_, value)| *value);
    Some(SsMessage {
        session_id: u32::from_be_bytes(get(IE_SESSION_ID)?.try_into().ok()?),
        imsi: Imsi::from_digits(&decode_tbcd(get(IE_IMSI)?))?,
        state: match get(IE_SESSION_STATE) {
            Some([1]) => SessionState::Begin,
            Some([3]) => SessionState::End,
            _ => SessionState::Continue,
        },
        component: get(IE_SS_INFO).map(<[u8]>::to_vec),
        cause: (message_type == PROC_SS_ERROR)
            .then(|| get(IE_CAUSE).and_then(<[u8]>::first).copied().unwrap_or(0)),
    })
}
