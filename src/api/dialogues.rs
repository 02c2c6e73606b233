//! `/v1/dialogues`.

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use axum::http::{StatusCode, Uri};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;
use uuid::Uuid;

use super::input::{self, Parameters};
use super::{Api, Problem, Remote};
use crate::bridge::{Failed, Message, Party, PendingReply, Record, Reply};
use crate::ussd::{AlertingPattern, Language, Screen, ScreenKind, Text};
use crate::util::clock::rfc3339;

const MAX_TEXT: usize = 8192;

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
enum Kind {
    Request,
    Notify,
}

/// A screen for a handset.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Push {
    /// An E.164 number, or a sip: or tel: URI. Required to start a dialogue, and not allowed after that.
    #[schema(example = "+15550100001")]
    to: Option<String>,
    kind: Kind,
    /// At most 8192 bytes of UTF-8.
    #[schema(example = "Pay 5.00? 1 Yes 2 No", min_length = 1)]
    text: String,
    #[schema(example = "en")]
    language: Option<String>,
    /// 0, 1, 2 or 4 to 8.
    alerting_pattern: Option<u8>,
    /// Keep the dialogue open after the reply, for as long as the back-end timer.
    keep_open: Option<bool>,
}

impl Push {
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
#[derive(Serialize, ToSchema)]
pub struct Replied {
    id: String,
    /// `answered` for a request, `acknowledged` for a notification.
    outcome: &'static str,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<String>,
    open: bool,
}

/// Releases its dialogue if it is dropped before the reply, which is what a client's leaving does.
pub struct Waiting {
    id: Uuid,
    outcome: PendingReply,
    unanswered: Option<(Remote, tokio::runtime::Handle)>,
}

impl Waiting {
    /// To be called with the identifier and outcome on the signalling thread, so that no moment is unguarded.
    pub fn guard(api: &Api) -> impl FnOnce(Uuid, PendingReply) -> Self + Send + use<> {
        let unanswered = Some((api.bridge.clone(), tokio::runtime::Handle::current()));
        |id, outcome| Self { id, outcome, unanswered }
    }

    pub async fn reply(mut self) -> Result<Reply, Failed> {
        let outcome = (&mut self.outcome).await;
        self.unanswered = None;
        outcome.unwrap_or(Err(Failed::Unknown))
    }
}

impl Drop for Waiting {
    fn drop(&mut self) {
        if let (id, Some((bridge, runtime))) = (self.id, self.unanswered.take()) {
            runtime.spawn(async move { bridge.ask(move |bridge, now| bridge.release(now, id)).await });
        }
    }
}

fn replied(Reply { id, answer, is_open }: Reply) -> Json<Replied> {
    let outcome = if answer.is_some() { "answered" } else { "acknowledged" };
    Json(Replied { id: id.to_string(), outcome, text: answer.map(|text| text.string), open: is_open })
}

pub fn id_in(uri: &Uri) -> Result<Uuid, Failed> {
    uri.path().split('/').nth(3).and_then(|id| id.parse().ok()).ok_or(Failed::Unknown)
}

/// Starts a network-initiated dialogue, and answers when the handset has.
#[utoipa::path(post, path = "/v1/dialogues", operation_id = "startDialogue", request_body = Push, responses(
    (status = 200, description = "The handset replied", body = Replied),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn start(State(api): State<Api>, body: Body) -> Result<Json<Replied>, Problem> {
    let mut push: Push = input::json(body).await?;
    let to = push.to.take().ok_or(Problem::invalid("to", "is required"))?;
    let to = api.subscriber(&to).map_err(|remedy| Problem::invalid("to", remedy))?;
    let (message, guard) = (push.into_message()?, Waiting::guard(&api));
    let waiting = api.bridge.ask(move |bridge, now| {
        let (id, outcome) = bridge.call(now, &to, message);
        guard(id, outcome)
    });
    Ok(replied(waiting.await?.reply().await?))
}

/// Sends the next request or notification in a dialogue that was kept open.
#[utoipa::path(post, path = "/v1/dialogues/{id}/messages", operation_id = "continueDialogue", params(("id" = String, Path)), request_body = Push, responses(
    (status = 200, description = "The handset replied", body = Replied),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn next(State(api): State<Api>, uri: Uri, body: Body) -> Result<Json<Replied>, Problem> {
    let (id, push) = (id_in(&uri)?, input::json::<Push>(body).await?);
    if push.to.is_some() {
        return Err(Problem::invalid("to", "cannot be given in an open dialogue"));
    }
    let (message, guard) = (push.into_message()?, Waiting::guard(&api));
    let waiting = api
        .bridge
        .ask(move |bridge, now| bridge.call_again(now, id, message).map(|outcome| guard(id, outcome)));
    Ok(replied(waiting.await??.reply().await?))
}

/// A dialogue that is open, whoever began it.
#[derive(Serialize, ToSchema)]
pub struct OpenDialogue {
    id: String,
    direction: &'static str,
    subscriber: String,
    service_code: Option<String>,
    backend: Option<String>,
    started_at: String,
    steps: u32,
    /// `subscriber` or `application`.
    awaiting: &'static str,
    call_id: String,
    icid: String,
}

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
    }
}

#[derive(Serialize, ToSchema)]
pub struct OpenDialogues {
    dialogues: Vec<OpenDialogue>,
    /// How many are open, listed or not.
    total: usize,
}

/// Lists open dialogues, in no particular order.
#[utoipa::path(get, path = "/v1/dialogues", operation_id = "listDialogues", params(("limit" = Option<u32>, Query, description = "1 to 10000; 100 by default")), responses(
    (status = 200, description = "Open dialogues", body = OpenDialogues),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn list(State(api): State<Api>, uri: Uri) -> Result<Json<OpenDialogues>, Problem> {
    let limit = Parameters::read(&uri, &["limit"])?.limit()? as usize;
    let open = api.bridge.ask(move |bridge, _| OpenDialogues {
        dialogues: bridge.open_dialogues().take(limit).map(view).collect(),
        total: bridge.open_count(),
    });
    Ok(Json(open.await?))
}

/// Shows one open dialogue.
#[utoipa::path(get, path = "/v1/dialogues/{id}", operation_id = "showDialogue", params(("id" = String, Path)), responses(
    (status = 200, description = "The dialogue", body = OpenDialogue),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show(State(api): State<Api>, uri: Uri) -> Result<Json<OpenDialogue>, Problem> {
    let id = id_in(&uri)?;
    Ok(Json(
        api.bridge.ask(move |bridge, _| bridge.open_dialogue(id).map(view)).await?.ok_or(Failed::Unknown)?,
    ))
}

/// Shows the steps of a dialogue, open or ended, while they are in memory. Typed input is masked.
#[utoipa::path(get, path = "/v1/dialogues/{id}/steps", operation_id = "showSteps", params(("id" = String, Path)), responses((status = 200, description = "`steps`, oldest first")))]
pub async fn steps(State(api): State<Api>, uri: Uri) -> Result<Json<serde_json::Value>, Problem> {
    let id = id_in(&uri)?;
    Ok(Json(serde_json::json!({"steps": api.bridge.ask(move |bridge, _| bridge.steps_of(id)).await?})))
}

/// Releases an open dialogue on both legs.
#[utoipa::path(delete, path = "/v1/dialogues/{id}", operation_id = "releaseDialogue", params(("id" = String, Path)), responses(
    (status = 204, description = "Released"),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn release(State(api): State<Api>, uri: Uri) -> Result<StatusCode, Problem> {
    let id = id_in(&uri)?;
    let was_open = api.bridge.ask(move |bridge, now| bridge.release(now, id)).await?;
    if was_open { Ok(StatusCode::NO_CONTENT) } else { Err(Failed::Unknown.into()) }
}
