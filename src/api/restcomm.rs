//! `POST /restcomm` and `/mobicents`: the push endpoint of RestComm's USSD gateway. Its session cookie
//! names the dialogue.

use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use uuid::Uuid;

use super::dialogues::Waiting;
use super::{Api, Problem, Token, input};
use crate::backend::http::restcomm::{self, Abnormal, Address, Dialog, Instruction, MessageType};
use crate::bridge::{Bridge, Failed, Message, Reply};
use crate::ussd::{Nature, Numbering, Screen, ScreenKind, Subscriber, typed_digits};
use crate::ussi::Ims;

pub const PATH: &str = "/restcomm";
/// The path from when the gateway was called Mobicents. Its own push example still posts there.
pub const FORMER_PATH: &str = "/mobicents";

const COOKIE: &str = "JSESSIONID";

/// One posted document, and who posted it.
#[derive(Clone)]
struct Push {
    token: Option<Token>,
    session: Option<Uuid>,
    to: Option<Subscriber>,
    timeout: Option<Duration>,
}

/// What came of a posted document.
enum Outcome {
    /// It had nothing to show, and only ended the dialog.
    Closed,
    Replied(Reply),
    Ended(Uuid, Abnormal),
}

/// Whether the path is one of this endpoint's.
pub fn is_route(path: &str) -> bool {
    [PATH, FORMER_PATH].contains(&path)
}

/// Offers Basic authentication to a push that was refused with 401. Java's clients send the password in
/// their URL only when they are challenged. No GET is challenged, so that browsers do not ask for a token.
pub async fn challenge(request: Request, next: Next) -> Response {
    let is_push = request.method() == Method::POST && is_route(request.uri().path());
    let mut response = next.run(request).await;
    if is_push && response.status() == StatusCode::UNAUTHORIZED {
        let basic = HeaderValue::from_static("Basic realm=\"ussid\"");
        response.headers_mut().append(header::WWW_AUTHENTICATE, basic);
    }
    response
}

/// The dialogue that the request's cookie names.
pub fn session(headers: &HeaderMap) -> Option<Uuid> {
    let mut cookies = headers
        .get_all(header::COOKIE)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .flat_map(|value| value.split(';'));
    cookies.find_map(|cookie| cookie.trim().strip_prefix(COOKIE)?.strip_prefix('=')?.parse().ok())
}

/// Pushes in the XML dialog of RestComm's USSD gateway. `/mobicents` is the same route.
#[utoipa::path(post, path = "/restcomm", operation_id = "pushAsRestcomm", request_body(content = String, content_type = "text/xml"), responses(
    (status = 200, description = "The handset's reply, or how the dialog ended", body = String, content_type = "text/xml"),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn push(
    State(api): State<Api>,
    token: Option<Extension<Token>>,
    headers: HeaderMap,
    body: Body,
) -> Result<Response, Problem> {
    let content_type =
        headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or_default();
    let decoded = restcomm::decode(content_type, &input::bytes(body).await?);
    // Unlike a reply, a push can be mended and sent again.
    if decoded.is_malformed {
        return Err(unusable("it is not text in its charset"));
    }
    let incoming = restcomm::read(&decoded.text).map_err(unusable)?;
    let push = Push {
        token: token.map(|Extension(token)| token),
        session: session(&headers),
        to: incoming.msisdn.as_ref().map(|msisdn| recipient(msisdn, &api.current().numbering)).transpose()?,
        timeout: incoming.attributes.invoke_timeout,
    };
    let outcome = push.carry_out(&api, incoming.instruction().map_err(unusable)?).await?;
    let dialog = Dialog { attributes: incoming.attributes, imsi: None };
    Ok(respond(dialog, incoming.invoke_id.unwrap_or(1), &outcome))
}

fn unusable(cause: &str) -> Problem {
    Problem::new(400, "invalid", format!("the body cannot be used: {cause}"))
}

/// The subscriber that a pushed `<msisdn>` names.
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

/// Writes the response. It repeats the posted attributes, because applications reuse it for their next post.
fn respond(mut dialog: Dialog, invoke_id: i64, outcome: &Outcome) -> Response {
    if let Outcome::Replied(Reply { id, .. }) | Outcome::Ended(id, _) = outcome {
        dialog.attributes.local_id.get_or_insert((id.as_u128() as u32 >> 1).into());
    }
    let document = match outcome {
        Outcome::Closed => dialog.closed(),
        Outcome::Ended(_, how) => dialog.ended(*how, invoke_id),
        Outcome::Replied(reply) => {
            let message = match &reply.answer {
                Some(text) => restcomm::Message::Answer { invoke_id, text },
                None => restcomm::Message::Acknowledgement { invoke_id },
            };
            dialog.with(if reply.is_open { MessageType::Continue } else { MessageType::End }, message)
        }
    };
    let cookie = if let Outcome::Replied(Reply { id, is_open: true, .. }) = outcome {
        format!("{COOKIE}={id}; Path=/; HttpOnly; SameSite=Strict")
    } else {
        format!("{COOKIE}=; Path=/; Max-Age=0")
    };
    ([(header::CONTENT_TYPE, "text/xml; charset=utf-8"), (header::SET_COOKIE, &cookie)], document)
        .into_response()
}

impl Push {
    /// Shows the screens one after another. The outcome is the last one's, or the first failure.
    async fn carry_out(mut self, api: &Api, instruction: Instruction) -> Result<Outcome, Problem> {
        let stays_open = matches!(instruction, Instruction::Continue(_));
        let mut screens = screens_of(instruction);
        if screens.iter().any(|screen| screen.text.string.trim().is_empty()) {
            return Err(unusable("a request or notification has a blank string"));
        }
        let Some(last) = screens.pop() else { return self.release(api).await };
        for screen in screens {
            match self.clone().show(api, Message { screen, keep_open: true }).await? {
                Outcome::Replied(reply) => {
                    self.session = Some(reply.id);
                    // Without a number, the next screen cannot start a second dialogue if this one ends.
                    self.to = None;
                }
                ended @ (Outcome::Closed | Outcome::Ended(..)) => return Ok(ended),
            }
        }
        self.show(api, Message { screen: last, keep_open: stays_open }).await
    }

    /// Shows one screen, in the cookie's dialogue or in a new one, and waits for the handset.
    async fn show(self, api: &Api, message: Message) -> Result<Outcome, Problem> {
        let guard = Waiting::guard(api);
        let waiting = api.bridge.ask(move |bridge, now| {
            let (id, outcome) = match (self.own_dialogue(bridge), &self.to) {
                (Some(id), _) => (id, bridge.call_again(now, id, message)?),
                (None, Some(to)) => {
                    if let Some(token) = &self.token {
                        token.count_dialogue()?;
                    }
                    bridge.call(now, to, message)
                }
                (None, None) if self.session.is_some() => return Err(Problem::from(Failed::Unknown)),
                (None, None) => return Err(Problem::invalid("msisdn", "is required")),
            };
            if let Some(timeout) = self.timeout {
                bridge.set_user_timeout(now, id, timeout);
            }
            Ok(guard(id, outcome))
        });
        match waiting.await??.reply().await {
            Ok(reply) => Ok(Outcome::Replied(reply)),
            Err(Failed::Ended(id, cause)) => {
                Ok(Outcome::Ended(id, Abnormal::new(&cause.for_application(), cause.outcome())))
            }
            Err(failed @ (Failed::Unknown | Failed::OutOfTurn)) => Err(failed.into()),
        }
    }

    async fn release(self, api: &Api) -> Result<Outcome, Problem> {
        api.bridge
            .ask(move |bridge, now| self.own_dialogue(bridge).map(|id| bridge.release(now, id)))
            .await?;
        Ok(Outcome::Closed)
    }

    /// The cookie's dialogue, if it is open and with this subscriber. A client that keeps its cookies may
    /// still have that of another subscriber's dialogue.
    fn own_dialogue(&self, bridge: &Bridge<Ims>) -> Option<Uuid> {
        let id = self.session?;
        let (record, _) = bridge.open_dialogue(id)?;
        self.to.as_ref().is_none_or(|to| *record.subscriber == to.name()).then_some(id)
    }
}

/// What the handset is to show. The end of a push has no text, so a final response becomes a notification.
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
