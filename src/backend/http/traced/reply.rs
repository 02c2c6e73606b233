//! An application's reply in a trace. It is kept whole, written again from its turns, or left without a body.

use reqwest::StatusCode;
use reqwest::header::{CONTENT_TYPE, HeaderMap, HeaderName, HeaderValue};
use serde_json::json;

use super::credentials::{self, Credentials};
use crate::backend::http::client::{Reply, RequestError};
use crate::backend::http::restcomm;
use crate::backend::http::session::ApplicationTurns;
use crate::backend::http::settings::Dialect;
use crate::backend::traced::{Message, Turn};
use crate::sip::syntax::value_and_params;

/// The header which says that a body is not the application's own. It is `rebuilt` or `left-out`.
const BODY_HEADER: HeaderName = HeaderName::from_static("ussid-body");
const LEFT_OUT: &str = "left-out";
/// The most bytes of a reply's body that a trace keeps, so that the reply fits in one packet.
const MAX_BODY: usize = 32 * 1024;

/// Writes an HTTP message as [`Message::wire`] has it.
pub fn write_message(line: &str, headers: &HeaderMap, body: &str) -> Vec<u8> {
    let mut wire = format!("{line}\n").into_bytes();
    for (name, value) in headers {
        wire.extend([name.as_str().as_bytes(), b": ", value.as_bytes(), b"\n"].concat());
    }
    [&wire, &b"\n"[..], body.as_bytes()].concat()
}

pub fn write_whole(reply: &Reply) -> Vec<u8> {
    write_message("HTTP/1.1 200 OK", &reply.headers, &reply.text)
}

/// Writes a reply whose body is left out.
pub fn write_status(status: StatusCode) -> Vec<u8> {
    let headers = HeaderMap::from_iter([(BODY_HEADER, HeaderValue::from_static(LEFT_OUT))]);
    write_message(&format!("HTTP/1.1 {status}"), &headers, "")
}

/// Writes a rebuilt reply, or only a status if there is none.
pub fn write_rebuilt(reply: Option<Reply>) -> Vec<u8> {
    let Some(mut reply) = reply else { return write_status(StatusCode::OK) };
    reply.headers.insert(BODY_HEADER, HeaderValue::from_static("rebuilt"));
    write_whole(&reply)
}

/// Copies a reply with only the headers that its dialect reads. Returns `None` if it is too large, or if it repeats a
/// credential, as some applications repeat their account's name.
pub fn keep_whole(reply: &Reply, dialect: &Dialect, credentials: Option<&mut Credentials>) -> Option<Reply> {
    let mut headers = HeaderMap::new();
    if let Some(content_type) = reply.headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok()) {
        // The body has been decoded.
        headers.insert(
            CONTENT_TYPE,
            format!("{}; charset=utf-8", value_and_params(content_type).0).parse().ok()?,
        );
    }
    if let Dialect::File(definition) = dialect {
        for name in definition.reply_headers() {
            headers.extend(reply.headers.get(name).map(|value| (name.clone(), value.clone())));
        }
    }
    credentials::mask_by_name(&mut headers);
    if let Some(credentials) = credentials {
        credentials.add_cookies(&reply.headers);
        if credentials.are_in(&String::from_utf8_lossy(&write_message("", &headers, &reply.text))) {
            return None;
        }
    }
    (reply.text.len() <= MAX_BODY).then(|| Reply { text: reply.text.clone(), is_malformed: false, headers })
}

/// Writes a reply in the dialect's format that has nothing but these turns. The dialect may not read it as meant.
pub fn rebuild(dialect: &Dialect, turns: &[Turn]) -> Option<Reply> {
    let [turn] = turns else { return None };
    let (content_type, text) = match (dialect, turn) {
        (Dialect::File(definition), _) => return definition.write_reply(&turn.to_application_turn()?),
        (Dialect::AfricasTalking { .. }, Turn::Prompt(text)) => {
            ("text/plain; charset=utf-8", format!("CON {text}"))
        }
        (Dialect::AfricasTalking { .. }, Turn::Final(text)) => {
            ("text/plain; charset=utf-8", format!("END {text}"))
        }
        (Dialect::Json { .. }, Turn::Prompt(text) | Turn::Notify(text) | Turn::Final(text)) => {
            ("application/json", json!({"type": turn.name(), "text": text}).to_string())
        }
        (Dialect::Restcomm { .. }, _) => {
            (restcomm::CONTENT_TYPE, restcomm::write_reply(&turn.to_application_turn()?)?)
        }
        (Dialect::AfricasTalking { .. } | Dialect::Json { .. }, _) => return None,
    };
    let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
    Some(Reply { text, is_malformed: false, headers })
}

/// What a request got back.
pub enum Played {
    Reply(Reply),
    /// The trace has no body that the dialect could read, so it gives the turns themselves.
    Turns(ApplicationTurns),
}

fn read_message(wire: &[u8]) -> Option<Reply> {
    let (head, body) = str::from_utf8(wire).ok()?.split_once("\n\n")?;
    let header = |line: &str| {
        let (name, value) = line.split_once(':')?;
        Some((HeaderName::try_from(name).ok()?, HeaderValue::try_from(value.trim()).ok()?))
    };
    let headers: HeaderMap = head.lines().skip(1).filter_map(header).take(64).collect();
    let has_body = headers.get(BODY_HEADER).is_none_or(|value| value != LEFT_OUT);
    has_body.then(|| Reply { text: body.to_owned(), is_malformed: false, headers })
}

/// Returns the status of a recorded reply, if that status is a failure.
fn failed_status(wire: &[u8]) -> Option<StatusCode> {
    let status = wire.split(u8::is_ascii_whitespace).nth(1)?;
    StatusCode::from_bytes(status).ok().filter(|status| !status.is_success())
}

/// Turns a recorded reply into what the client would return. `message` is `None` if the replay has ended.
pub fn play(message: Option<Message>) -> Result<Played, RequestError> {
    let error = |is_unsent| RequestError { reason: "as in the trace".to_owned(), is_unsent, status: None };
    let message = message.ok_or_else(|| error(false))?;
    // The turns of a failure say whether the application can have acted on the request.
    if let Some(status) = failed_status(&message.wire) {
        return Err(RequestError { status: Some(status), ..error(message.turns == [Turn::Unavailable]) });
    }
    match (read_message(&message.wire), &message.turns[..]) {
        (Some(reply), _) => Ok(Played::Reply(reply)),
        (None, [Turn::Unavailable]) => Err(error(true)),
        (None, [Turn::NoReply]) => Err(error(false)),
        (None, turns) => {
            let turns = turns.iter().filter_map(Turn::to_application_turn).collect();
            Ok(Played::Turns(ApplicationTurns { turns, user_timeout: None }))
        }
    }
}
