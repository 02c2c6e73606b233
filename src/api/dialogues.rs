//! `/v1/dialogues`: starts and continues pushes, and lists, shows and releases open dialogues.
//!
//! A POST sends one screen, and its response is the handset's reply. The HTTP request therefore stays open
//! while the subscriber reads and types.
//!
//! A dialogue that the [`Caller`] may not reach is reported exactly as one that does not exist.

use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::caller::Caller;
use super::input::{self, Parameters};
use super::listings::Source;
use super::problem::Problem;
use super::reply_guard::ReplyGuard;
use super::state::Api;
use crate::bridge::{Bridge, Failed, Message, Party, Record, Reply};
use crate::ussd::{Access, AlertingPattern, Language, Screen, ScreenKind, Text};
use crate::util::clock::rfc3339;

/// The size of the longest text that may be pushed, in bytes of UTF-8.
const MAX_TEXT: usize = 8192;

/// Whether the subscriber is to answer the text (`request`), or the handset only acknowledges it (`notify`).
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
enum Kind {
    Request,
    Notify,
}

/// A screen to push to a handset.
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Push {
    /// The subscriber, as an E.164 number or a sip: or tel: URI. It is required to start a dialogue, and is
    /// not allowed in later messages.
    #[cfg_attr(test, schema(example = "+15550100001"))]
    to: Option<String>,
    kind: Kind,
    /// The text to show, which may have at most 8192 bytes of UTF-8.
    #[cfg_attr(test, schema(example = "Pay 5.00? 1 Yes 2 No", min_length = 1))]
    text: String,
    /// The language of the text.
    #[cfg_attr(test, schema(example = "en"))]
    language: Option<String>,
    /// How the handset alerts the subscriber. The value is 0, 1, 2 or from 4 to 8.
    alerting_pattern: Option<u8>,
    /// Whether the dialogue stays open after the reply. It is released if no further message comes before the
    /// back-end timer expires.
    keep_open: Option<bool>,
    /// The only network that may be used. Without it, the push goes over IMS where it can, and otherwise over 2G
    /// or 3G. It is not allowed in later messages.
    access: Option<Access>,
}

impl Push {
    /// Validates the fields, and converts them into a message for the bridge.
    fn into_message(self) -> Result<Message, Problem> {
        if self.text.trim().is_empty() || self.text.len() > MAX_TEXT {
            return Err(Problem::invalid("text", "must have from 1 to 8192 bytes, and not be blank"));
        }
        let language = self.language.map(|tag| {
            tag.parse::<Language>()
                .map_err(|remedy| Problem::invalid("language", format_args!("is wrong: {remedy}")))
        });
        let pattern = self.alerting_pattern.map(|value| {
            AlertingPattern::new(value).ok_or(Problem::invalid("alerting_pattern", AlertingPattern::REMEDY))
        });
        let kind = match self.kind {
            Kind::Request => ScreenKind::Request,
            Kind::Notify => ScreenKind::Notify,
        };
        let screen = Screen {
            kind,
            text: Text::new(self.text, language.transpose()?),
            alerting_pattern: pattern.transpose()?,
        };
        Ok(Message { screen, keep_open: self.keep_open.unwrap_or(false) })
    }
}

/// The handset's reply.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Replied {
    /// The identifier of the dialogue.
    id: String,
    /// The kind of reply: `answered` for a request, or `acknowledged` for a notification.
    outcome: &'static str,
    /// The subscriber's answer to a request.
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    /// Whether the dialogue is still open for a further message.
    open: bool,
    /// The network that carried the push. It is left out unless the server has `cs.push`.
    #[serde(skip_serializing_if = "Option::is_none")]
    access: Option<Access>,
}

/// Converts the handset's reply into the body of the response.
fn reply_body(Reply { id, answer, is_open, access }: Reply) -> Json<Replied> {
    let outcome = if answer.is_some() { "answered" } else { "acknowledged" };
    Json(Replied { id: id.to_string(), outcome, text: answer.map(|text| text.string), open: is_open, access })
}

/// Reads the dialogue's identifier from a path that starts with `/v1/dialogues/{id}`.
pub fn id_in(uri: &Uri) -> Result<Uuid, Failed> {
    uri.path().split('/').nth(3).and_then(|id| id.parse().ok()).ok_or(Failed::Unknown)
}

/// Checks that the dialogue is open, and that the caller may take `action` on it.
fn authorise(bridge: &Bridge, caller: &Caller, id: Uuid, action: &'static str) -> Result<(), Failed> {
    let is_allowed = bridge.open_dialogue(id).is_some_and(|(record, _)| caller.authorise(record, action));
    if is_allowed { Ok(()) } else { Err(Failed::Unknown) }
}

/// Starts a network-initiated dialogue, and responds when the handset has replied.
#[cfg_attr(test, utoipa::path(post, path = "/v1/dialogues", operation_id = "startDialogue", request_body = Push, responses(
    (status = 200, description = "The handset replied", body = Replied),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn start(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Result<Json<Replied>, Problem> {
    let mut push: Push = input::json(body).await?;
    let to = push.to.take().ok_or(Problem::invalid("to", "is required"))?;
    let to = api.parse_subscriber(&to).map_err(|remedy| Problem::invalid("to", remedy))?;
    let access = push.access;
    let message = push.into_message()?;
    let make_guard = ReplyGuard::prepare(&api.bridge);
    let guard = api.bridge.ask(move |bridge, now| {
        if access == Some(Access::Cs) && !bridge.networks.pushes_over_cs() {
            return Err(Problem::invalid("access", "cannot be `cs`, because the server has no cs.push"));
        }
        let (id, pending) = bridge.call_as(now, caller.name().cloned(), &to, access, message);
        Ok(make_guard(id, pending))
    });
    Ok(reply_body(guard.await??.reply().await?))
}

/// Sends the next request or notification in a dialogue that was kept open.
#[cfg_attr(test, utoipa::path(post, path = "/v1/dialogues/{id}/messages", operation_id = "continueDialogue", params(("id" = String, Path)), request_body = Push, responses(
    (status = 200, description = "The handset replied", body = Replied),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn send_message(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
    body: Body,
) -> Result<Json<Replied>, Problem> {
    let id = id_in(&uri)?;
    let push: Push = input::json(body).await?;
    for (field, is_given) in [("to", push.to.is_some()), ("access", push.access.is_some())] {
        if is_given {
            return Err(Problem::invalid(field, "cannot be given in an open dialogue"));
        }
    }
    let message = push.into_message()?;
    let make_guard = ReplyGuard::prepare(&api.bridge);
    let guard = api.bridge.ask(move |bridge, now| {
        authorise(bridge, &caller, id, "continue")?;
        bridge.call_again(now, id, message).map(|pending| make_guard(id, pending))
    });
    Ok(reply_body(guard.await??.reply().await?))
}

/// An open dialogue, which may be user-initiated or network-initiated.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct OpenDialogue {
    id: String,
    direction: &'static str,
    subscriber: String,
    service_code: Option<String>,
    backend: Option<String>,
    started_at: String,
    steps: u32,
    /// Whose turn it is: `subscriber` or `application`.
    awaiting: &'static str,
    call_id: String,
    /// The IMS charging identifier.
    icid: String,
    /// The `name` of the token that began the dialogue.
    client: Option<String>,
    access: Access,
}

/// Converts an open dialogue, as the bridge lists it, into its JSON form.
fn view((record, awaiting): (&Record, Party)) -> OpenDialogue {
    OpenDialogue {
        id: record.id.to_string(),
        direction: record.direction.name(),
        subscriber: record.subscriber.to_string(),
        service_code: record.service_code.clone(),
        backend: record.backend.as_deref().map(str::to_owned),
        started_at: rfc3339(record.started_at),
        steps: record.steps,
        awaiting: if awaiting == Party::Subscriber { "subscriber" } else { "application" },
        call_id: record.call_id.clone(),
        icid: record.icid.clone(),
        client: record.client.as_deref().map(str::to_owned),
        access: record.access,
    }
}

/// A listing of open dialogues.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct OpenDialogues {
    dialogues: Vec<OpenDialogue>,
    /// The number of open dialogues that the token may see, including any that `limit` left out of the list.
    total: usize,
}

/// Lists open dialogues, in no particular order.
///
/// A token with a name sees only its own, unless it has the scope `admin`.
#[cfg_attr(test, utoipa::path(get, path = "/v1/dialogues", operation_id = "listDialogues", params(("limit" = Option<u32>, Query, description = "1 to 10000; 100 by default")), responses(
    (status = 200, description = "Open dialogues", body = OpenDialogues),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn list(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
) -> Result<Json<OpenDialogues>, Problem> {
    let limit = Parameters::read(&uri, &["limit"])?.limit()?;
    let _turn = api.listings.turn_if_long(Source::Bridge, limit).await?;
    let open = api.bridge.ask(move |bridge, _| {
        let mut visible = bridge.open_dialogues().filter(|(record, _)| caller.sees(record.client.as_ref()));
        let dialogues: Vec<_> = visible.by_ref().take(limit as usize).map(view).collect();
        let total = if caller.confined_to().is_some() {
            dialogues.len() + visible.count()
        } else {
            bridge.open_count()
        };
        OpenDialogues { dialogues, total }
    });
    Ok(Json(open.await?))
}

/// Shows one open dialogue.
#[cfg_attr(test, utoipa::path(get, path = "/v1/dialogues/{id}", operation_id = "showDialogue", params(("id" = String, Path)), responses(
    (status = 200, description = "The dialogue", body = OpenDialogue),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn show(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
) -> Result<Json<OpenDialogue>, Problem> {
    let id = id_in(&uri)?;
    let open = api.bridge.ask(move |bridge, _| {
        bridge.open_dialogue(id).filter(|(record, _)| caller.sees(record.client.as_ref())).map(view)
    });
    Ok(Json(open.await?.ok_or(Failed::Unknown)?))
}

/// Shows the steps of an open or ended dialogue, for as long as the server has them in memory.
///
/// Typed input is masked.
#[cfg_attr(test, utoipa::path(get, path = "/v1/dialogues/{id}/steps", operation_id = "showSteps", params(("id" = String, Path)), responses((status = 200, description = "`steps`, oldest first"))))]
pub async fn steps(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
) -> Result<Json<serde_json::Value>, Problem> {
    let id = id_in(&uri)?;
    let _turn = api.listings.turn(Source::Bridge).await?;
    let mut steps = api.bridge.ask(move |bridge, _| bridge.steps_of(id)).await?;
    steps.retain(|step| caller.sees(step.client.as_ref()));
    Ok(Json(serde_json::json!({"steps": steps})))
}

/// Releases an open dialogue on both legs.
#[cfg_attr(test, utoipa::path(delete, path = "/v1/dialogues/{id}", operation_id = "releaseDialogue", params(("id" = String, Path)), responses(
    (status = 204, description = "Released"),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn release(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
) -> Result<StatusCode, Problem> {
    let id = id_in(&uri)?;
    let released = api
        .bridge
        .ask(move |bridge, now| authorise(bridge, &caller, id, "release").map(|()| bridge.release(now, id)));
    released.await??;
    Ok(StatusCode::NO_CONTENT)
}
