//! GSUP's supplementary service messages, in IPA frames.

use sccp::bcd::encode_tbcd;

use crate::ussd::Imsi;

const CONTROL: u8 = 0xfe;
const OSMOCOM: u8 = 0xee;
const GSUP: u8 = 0x05;
const REQUEST: u8 = 0x20;
const ERROR: u8 = 0x21;
const RESULT: u8 = 0x22;
const IMSI: u8 = 0x01;
const CAUSE: u8 = 0x02;
const SESSION_ID: u8 = 0x30;
const SESSION_STATE: u8 = 0x31;
const COMPONENT: u8 = 0x35;

pub const PING: [u8; 4] = [0, 1, CONTROL, 0];
pub const PONG: [u8; 4] = [0, 1, CONTROL, 1];

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Begin = 1,
    Continue = 2,
    End = 3,
}

pub struct Message {
    pub session: u32,
    /// As it came, to be held against the session's.
    pub imsi: Vec<u8>,
    pub is_end: bool,
    pub component: Option<Vec<u8>>,
    /// Set in an error message.
    pub cause: Option<u8>,
}

pub enum Frame {
    Ping,
    AsksIdentity,
    Message(Message),
    Other,
}

fn frame(protocol: u8, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u16).to_be_bytes()[..], &[protocol], payload].concat()
}

/// osmo-hlr routes by the serial number, and closes the connection without it or the unit ID.
pub fn identity(name: &str) -> Vec<u8> {
    let item = |tag: u8, text: &str| {
        [&(text.len() as u16 + 2).to_be_bytes()[..], &[tag], text.as_bytes(), &[0]].concat()
    };
    frame(CONTROL, &[vec![5], item(0, name), item(1, name), item(8, "0/0/0")].concat())
}

pub fn packed(imsi: Imsi) -> Vec<u8> {
    encode_tbcd(imsi.digits()).unwrap_or_default()
}

/// `component` has 255 octets at most.
pub fn request(imsi: Imsi, session: u32, state: State, component: Option<&[u8]>) -> Vec<u8> {
    let (imsi, session, state, mut payload) =
        (packed(imsi), session.to_be_bytes(), [state as u8], vec![GSUP, REQUEST]);
    let elements = [(IMSI, &imsi[..]), (SESSION_ID, &session), (SESSION_STATE, &state)];
    for (tag, value) in elements.into_iter().chain(component.map(|component| (COMPONENT, component))) {
        payload.extend([&[tag, value.len() as u8], value].concat());
    }
    frame(OSMOCOM, &payload)
}

/// Takes the first frame out of `unread`, if it is whole.
pub fn take_frame(unread: &mut Vec<u8>) -> Option<Frame> {
    let end = 3 + usize::from(u16::from_be_bytes(*unread.first_chunk()?));
    let frame = match unread.get(2..end)? {
        [CONTROL, 0, ..] => Frame::Ping,
        [CONTROL, 4, ..] => Frame::AsksIdentity,
        [OSMOCOM, GSUP, kind @ REQUEST..=RESULT, elements @ ..] => {
            message(*kind, elements).map_or(Frame::Other, Frame::Message)
        }
        _ => Frame::Other,
    };
    unread.drain(..end);
    Some(frame)
}

fn message(kind: u8, mut elements: &[u8]) -> Option<Message> {
    let mut found = Vec::new();
    while let [tag, length, rest @ ..] = elements {
        let (value, rest) = rest.split_at_checked(usize::from(*length))?;
        found.push((*tag, value));
        elements = rest;
    }
    let get = |wanted| found.iter().find(|(tag, _)| *tag == wanted).map(|(_, value)| *value);
    Some(Message {
        session: u32::from_be_bytes(get(SESSION_ID)?.try_into().ok()?),
        imsi: get(IMSI)?.to_vec(),
        is_end: get(SESSION_STATE) == Some(&[State::End as u8]),
        component: get(COMPONENT).map(<[u8]>::to_vec),
        cause: (kind == ERROR).then(|| get(CAUSE).and_then(<[u8]>::first).copied().unwrap_or(0)),
    })
}
