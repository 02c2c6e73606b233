//! `POST /restcomm` and `/mobicents`: an imitation of the push endpoint of RestComm's USSD gateway.
//!
//! An application posts an XML `<dialog>`, and the response is a `<dialog>` with the handset's reply. A
//! session cookie holds the dialogue's identifier, so that the next post continues the same dialogue.

use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use uuid::Uuid;

use super::caller::Caller;
use super::input;
use super::problem::Problem;
use super::reply_guard::ReplyGuard;
use super::state::Api;
use crate::backend::http::restcomm::{self, AbnormalEnd, Address, Dialog, Instruction, MessageType};
use crate::bridge::{Bridge, Failed, Message, Reply};
use crate::ussd::{Nature, Numbering, Screen, ScreenKind, Subscriber, typed_digits};

pub const PATH: &str = "/restcomm";
/// The path that the gateway had when it was called Mobicents. RestComm's own push example still posts there.
pub const MOBICENTS_PATH: &str = "/mobicents";

/// The name of the session cookie, which is the name that Java servlet containers use.
const COOKIE: &str = "JSESSIONID";

/// The details of one POST that apply to all of its screens.
#[derive(Clone)]
struct Push {
    caller: Caller,
    /// The identifier of the dialogue to continue, from the session cookie.
    session: Option<Uuid>,
    /// The subscriber that the document's `<msisdn>` names.
    to: Option<Subscriber>,
    /// How long the subscriber has to answer each screen, if the document overrides the user timer.
    timeout: Option<Duration>,
}

/// The result of executing a posted document.
enum PushResult {
    /// The document had no screen to show, and only ended the dialogue.
    Closed,
    /// The handset replied to the last screen.
    Replied(Reply),
    /// The dialogue with this identifier ended before the handset replied.
    Ended(Uuid, AbnormalEnd),
}

/// Whether `path` is either of this endpoint's two paths.
pub fn is_route(path: &str) -> bool {
    [PATH, MOBICENTS_PATH].contains(&path)
}

/// Middleware that adds a Basic challenge to a push's 401 response. Java clients send the password from their
/// URL only after a challenge. A GET is never challenged, so that browsers do not prompt for a password.
pub async fn add_basic_challenge(request: Request, next: Next) -> Response {
    let is_push = request.method() == Method::POST && is_route(request.uri().path());
    let mut response = next.run(request).await;
    if is_push && response.status() == StatusCode::UNAUTHORIZED {
        let basic = HeaderValue::from_static("Basic realm=\"ussid\"");
        response.headers_mut().append(header::WWW_AUTHENTICATE, basic);
    }
    response
}

/// Returns the dialogue identifier in the request's session cookie.
pub fn session_cookie(headers: &HeaderMap) -> Option<Uuid> {
    let mut cookies = headers
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(';'));
    cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('=')?.parse().ok())
}

/// Takes a push in the XML format of RestComm's USSD gateway. `/mobicents` is an alias of this route.
#[cfg_attr(test, utoipa::path(post, path = "/restcomm", operation_id = "pushAsRestcomm", request_body(content = String, content_type = "text/xml"), responses(
    (status = 200, description = "The handset's reply, or how the dialog ended", body = String, content_type = "text/xml"),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn push(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let content_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let decoded = restcomm::decode(content_type, &input::bytes(body).await?);
    // Badly encoded text is tolerated in an application's reply, but refused in a push, because the client
    // can correct a push and send it again.
    if decoded.is_malformed {
        return Err(invalid_body("it is not text in its charset"));
    }
    let incoming = restcomm::read(&decoded.text).map_err(invalid_body)?;
    let push = Push {
        caller,
        session: session_cookie(&headers),
        to: incoming
            .msisdn
            .as_ref()
            .map(|msisdn| recipient(msisdn, &api.current_settings().numbering))
            .transpose()?,
        timeout: incoming.attributes.invoke_timeout,
    };
    let result = push.execute(&api, incoming.instruction().map_err(invalid_body)?).await?;
    let dialog = Dialog { attributes: incoming.attributes, imsi: None };
    Ok(respond(dialog, incoming.invoke_id.unwrap_or(1), &result))
}

fn invalid_body(cause: &str) -> Problem {
    Problem::new(400, "invalid", format!("the body cannot be used: {cause}"))
}

/// Converts a posted `<msisdn>` into a subscriber, according to its nature of address and the numbering plan.
fn recipient(msisdn: &Address, numbering: &Numbering) -> Result<Subscriber, Problem> {
    let nature = match msisdn.nai.as_deref() {
        Some("international_number") => Nature::International,
        Some("national_significant_number") => Nature::National,
        _ => Nature::Unknown,
    };
    let digits = typed_digits(&msisdn.number).map_err(|remedy| Problem::invalid("msisdn", remedy))?;
    let remedy = "is not an E.164 number: write the country code and the number, or see [numbering]";
    numbering.addressee(&digits, nature).ok_or(Problem::invalid("msisdn", remedy))
}

/// Builds the response, and sets the session cookie if the dialogue is still open or clears it otherwise.
///
/// The response repeats the posted attributes, because applications reuse the returned `<dialog>` for their
/// next post.
fn respond(mut dialog: Dialog, invoke_id: i64, result: &PushResult) -> Response {
    if let PushResult::Replied(Reply { id, .. }) | PushResult::Ended(id, _) = result {
        dialog.attributes.local_id.get_or_insert((id.as_u128() as u32 >> 1).into());
    }
    let document = match result {
        PushResult::Closed => dialog.write_end(),
        PushResult::Ended(_, how) => dialog.write_abnormal_end(*how, invoke_id),
        PushResult::Replied(reply) => {
            let message = match &reply.answer {
                Some(text) => restcomm::Message::Answer { invoke_id, text },
                None => restcomm::Message::Acknowledgement { invoke_id },
            };
            dialog
                .write_message(if reply.is_open { MessageType::Continue } else { MessageType::End }, message)
        }
    };
    let cookie = if let PushResult::Replied(Reply { id, is_open: true, .. }) = result {
        format!("{COOKIE}={id}; Path=/; HttpOnly; SameSite=Strict")
    } else {
        format!("{COOKIE}=; Path=/; Max-Age=0")
    };
    ([(header::CONTENT_TYPE, "text/xml; charset=utf-8"), (header::SET_COOKIE, &cookie)], document)
        .into_response()
}

impl Push {
    /// Shows the document's screens one after another, or releases the dialogue if there are no screens.
    /// Returns the reply to the last screen, or the first failure.
    async fn execute(mut self, api: &Api, instruction: Instruction) -> Result<PushResult, Problem> {
        let stays_open = matches!(instruction, Instruction::Continue(_));
        let mut screens = screens_of(instruction);
        if screens.iter().any(|screen| screen.text.string.trim().is_empty()) {
            return Err(invalid_body("a request or notification has a blank string"));
        }
        let Some(last) = screens.pop() else { return self.release(api).await };
        for screen in screens {
            match self.clone().show(api, Message { screen, keep_open: true }).await? {
                PushResult::Replied(reply) => {
                    self.session = Some(reply.id);
                    // Forget the recipient, so that the next screen cannot start a second dialogue if the
                    // first dialogue has ended by then.
                    self.to = None;
                }
                ended @ (PushResult::Closed | PushResult::Ended(..)) => return Ok(ended),
            }
        }
        self.show(api, Message { screen: last, keep_open: stays_open }).await
    }

    /// Shows one screen and waits for the handset. The screen continues the session's dialogue if that is
    /// open, and otherwise starts a new dialogue.
    async fn show(self, api: &Api, message: Message) -> Result<PushResult, Problem> {
        let make_guard = ReplyGuard::prepare(&api.bridge);
        let guard = api.bridge.ask(move |bridge, now| {
            let (id, pending) = match (self.session_dialogue(bridge, "continue"), &self.to) {
                (Some(id), _) => (id, bridge.call_again(now, id, message)?),
                (None, Some(to)) => {
                    self.caller.admit_dialogue()?;
                    bridge.call_as(now, self.caller.name().cloned(), to, None, message)
                }
                (None, None) if self.session.is_some() => return Err(Problem::from(Failed::Unknown)),
                (None, None) => return Err(Problem::invalid("msisdn", "is required")),
            };
            if let Some(timeout) = self.timeout {
                bridge.set_user_timeout(now, id, timeout);
            }
            Ok(make_guard(id, pending))
        });
        match guard.await??.reply().await {
            Ok(reply) => Ok(PushResult::Replied(reply)),
            Err(Failed::Ended(id, _, cause)) => {
                Ok(PushResult::Ended(id, AbnormalEnd::new(&cause.for_application(), cause.outcome())))
            }
            Err(failed @ (Failed::Unknown | Failed::OutOfTurn)) => Err(failed.into()),
        }
    }

    /// Releases the session's dialogue, if it is open.
    async fn release(self, api: &Api) -> Result<PushResult, Problem> {
        api.bridge
            .ask(move |bridge, now| {
                self.session_dialogue(bridge, "release").map(|id| bridge.release(now, id))
            })
            .await?;
        Ok(PushResult::Closed)
    }

    /// Returns the session's dialogue, if it is open, the document names no other subscriber, and the caller
    /// may take `action` on it. The subscriber is checked because a client that keeps its cookies may still
    /// send the cookie of another subscriber's dialogue.
    fn session_dialogue(&self, bridge: &Bridge, action: &'static str) -> Option<Uuid> {
        let id = self.session?;
        let (record, _) = bridge.open_dialogue(id)?;
        let is_same_subscriber = self.to.as_ref().is_none_or(|to| *record.subscriber == to.name());
        (is_same_subscriber && self.caller.authorise(record, action)).then_some(id)
    }
}

/// Returns the screens that an instruction asks the handset to show. A network-initiated dialogue cannot end
/// with a text, so a final text becomes a notification.
fn screens_of(instruction: Instruction) -> Vec<Screen> {
    match instruction {
        Instruction::Continue(screens) => screens,
        Instruction::Close { mut notifications, final_text } => {
            if let Some(text) = final_text.filter(|text| !text.string.trim().is_empty()) {
                notifications.push(Screen { kind: ScreenKind::Notify, text, alerting_pattern: None });
            }
            notifications
        }
        Instruction::Abort | Instruction::Error(_) => Vec::new(),
    }
}
