//! `/v1/trace`: shows and changes which dialogues are recorded in traces. This module also has the middleware
//! that adds API calls to a trace.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};

use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use axum::{Extension, Json};
use serde::{Deserialize, Serialize};

use super::audit::Topic;
use super::caller::Caller;
use super::input;
use super::problem::Problem;
use super::state::Api;
use crate::bridge::Pattern;
use crate::net::tap::{PacketDirection, Protocol};
use crate::trace::record::{MAX_SELECTED, Selection};

/// The selection of dialogues that are recorded in traces.
#[derive(Default, Deserialize, Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(default, deny_unknown_fields)]
pub struct Recording {
    /// Whether every dialogue is recorded.
    everything: bool,
    /// The subscribers to record, as E.164 numbers or sip: or tel: URIs.
    subscribers: Vec<String>,
    /// The service codes to record, such as `*135#`.
    codes: Vec<String>,
    /// Whether the subscriber's input is masked in the trace. The default is true.
    mask: Option<bool>,
}

/// Converts a selection into its JSON form.
fn view(selection: &Selection) -> Json<Recording> {
    Json(Recording {
        everything: selection.everything,
        subscribers: selection.subscribers.iter().map(|subscriber| subscriber.name()).collect(),
        codes: selection.stems.iter().map(|stem| format!("{stem}#")).collect(),
        mask: Some(!selection.keeps_input),
    })
}

/// Parses each entry of the list called `field`. Refuses a list of more than [`MAX_SELECTED`] entries.
fn parse_list<T>(
    field: &str,
    texts: &[String],
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, Problem> {
    if texts.len() > MAX_SELECTED {
        return Err(Problem::invalid(field, format_args!("takes {MAX_SELECTED} at most")));
    }
    texts.iter().map(|text| parse(text).map_err(|remedy| Problem::invalid(field, remedy))).collect()
}

/// Shows what is being recorded.
#[cfg_attr(test, utoipa::path(get, path = "/v1/trace", operation_id = "showRecording", responses((status = 200, description = "What is recorded", body = Recording))))]
pub async fn show(State(api): State<Api>) -> Json<Recording> {
    view(&api.recording.get())
}

/// Sets what is recorded, until the server restarts.
#[cfg_attr(test, utoipa::path(put, path = "/v1/trace", operation_id = "setRecording", request_body = Recording, responses(
    (status = 200, description = "What is now recorded", body = Recording),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn set(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    body: Body,
) -> Result<Json<Recording>, Problem> {
    let wanted: Recording = input::json(body).await?;
    api.recording.set(Selection {
        everything: wanted.everything,
        subscribers: parse_list("subscribers", &wanted.subscribers, |typed| api.parse_subscriber(typed))?,
        stems: parse_list("codes", &wanted.codes, Pattern::stem_of)?,
        keeps_input: wanted.mask == Some(false),
    });
    let selected = if wanted.everything {
        "everything".to_owned()
    } else {
        format!("{} subscribers and {} codes", wanted.subscribers.len(), wanted.codes.len())
    };
    let input = if wanted.mask == Some(false) { "unmasked" } else { "masked" };
    caller.log_action(Topic::AdminAction, format_args!("trace {selected}, with input {input}"));
    Ok(view(&api.recording.get()))
}

/// Stops recording.
#[cfg_attr(test, utoipa::path(delete, path = "/v1/trace", operation_id = "stopRecording", responses((status = 204, description = "Stopped"))))]
pub async fn stop(State(api): State<Api>, Extension(caller): Extension<Caller>) -> StatusCode {
    api.recording.set(Selection::default());
    caller.log_action(Topic::AdminAction, "stop tracing");
    StatusCode::NO_CONTENT
}

/// Middleware that passes each call that acts on a dialogue, and its response, to the trace's tap.
///
/// Headers are left out, so a trace holds no token. Each call is given its own made-up client port, which
/// pairs the response with its request.
pub async fn record_call(State(api): State<Api>, request: Request, next: Next) -> Result<Response, Problem> {
    static CALLS: AtomicU16 = AtomicU16::new(0);
    let tap = &api.recording.tap;
    if !tap.is_on() || request.method() == Method::GET || !request.uri().path().starts_with("/v1/dialogues") {
        return Ok(next.run(request).await);
    }
    let server = SocketAddr::from((Ipv4Addr::LOCALHOST, 80));
    let client = SocketAddr::from((Ipv4Addr::LOCALHOST, CALLS.fetch_add(1, Ordering::Relaxed) | 0x8000));
    let observe = |direction, line: String, body: &[u8]| {
        tap.observe(Protocol::Http, direction, server, client, &[line.as_bytes(), b"\n\n", body].concat())
    };
    let (head, body) = request.into_parts();
    let body = input::bytes(body).await?;
    observe(PacketDirection::Received, format!("{} {}", head.method, head.uri.path()), &body);
    let (head, body) = next.run(Request::from_parts(head, body.into())).await.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    observe(PacketDirection::Sent, format!("HTTP/1.1 {}", head.status), &body);
    Ok(Response::from_parts(head, body.into()))
}
