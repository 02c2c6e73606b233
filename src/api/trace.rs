//! `/v1/trace`, and the recording of API calls.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU16, Ordering};

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{Method, StatusCode};
use axum::middleware::Next;
use axum::response::Response;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{Api, Problem, input};
use crate::bridge::Pattern;
use crate::net::tap::{Protocol, Way};
use crate::trace::record::{MAX_CHOICES, Selection};

/// What is recorded.
#[derive(Default, Deserialize, Serialize, ToSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Recording {
    everything: bool,
    /// E.164 numbers, or sip: or tel: URIs.
    subscribers: Vec<String>,
    /// Service codes, such as `*135#`.
    codes: Vec<String>,
    /// Whether typed input is masked. True by default.
    mask: Option<bool>,
}

fn view(selection: &Selection) -> Json<Recording> {
    Json(Recording {
        everything: selection.everything,
        subscribers: selection.subscribers.iter().map(|subscriber| subscriber.name()).collect(),
        codes: selection.stems.iter().map(|stem| format!("{stem}#")).collect(),
        mask: Some(!selection.keeps_input),
    })
}

fn each<T>(
    field: &str,
    texts: &[String],
    parse: impl Fn(&str) -> Result<T, &'static str>,
) -> Result<Vec<T>, Problem> {
    if texts.len() > MAX_CHOICES {
        return Err(Problem::invalid(field, format_args!("takes {MAX_CHOICES} at most")));
    }
    texts.iter().map(|text| parse(text).map_err(|remedy| Problem::invalid(field, remedy))).collect()
}

/// Shows what is being recorded.
#[utoipa::path(get, path = "/v1/trace", operation_id = "showRecording", responses((status = 200, description = "What is recorded", body = Recording)))]
pub async fn show(State(api): State<Api>) -> Json<Recording> {
    view(&api.recording.get())
}

/// Sets what is recorded, until the server restarts.
#[utoipa::path(put, path = "/v1/trace", operation_id = "setRecording", request_body = Recording, responses(
    (status = 200, description = "What is now recorded", body = Recording),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn set(State(api): State<Api>, body: Body) -> Result<Json<Recording>, Problem> {
    let wanted: Recording = input::json(body).await?;
    api.recording.set(Selection {
        everything: wanted.everything,
        subscribers: each("subscribers", &wanted.subscribers, |typed| api.subscriber(typed))?,
        stems: each("codes", &wanted.codes, Pattern::stem_of)?,
        keeps_input: wanted.mask == Some(false),
    });
    Ok(view(&api.recording.get()))
}

/// Stops recording.
#[utoipa::path(delete, path = "/v1/trace", operation_id = "stopRecording", responses((status = 204, description = "Stopped")))]
pub async fn stop(State(api): State<Api>) -> StatusCode {
    api.recording.set(Selection::default());
    StatusCode::NO_CONTENT
}

/// Shows the tap each call that acts on a dialogue, without its headers, as if from a port of its own.
pub async fn observe(State(api): State<Api>, request: Request, next: Next) -> Result<Response, Problem> {
    static CALLS: AtomicU16 = AtomicU16::new(0);
    let tap = &api.recording.tap;
    if !tap.is_on() || request.method() == Method::GET || !request.uri().path().starts_with("/v1/dialogues") {
        return Ok(next.run(request).await);
    }
    let own = SocketAddr::from((Ipv4Addr::LOCALHOST, 80));
    let client = SocketAddr::from((Ipv4Addr::LOCALHOST, CALLS.fetch_add(1, Ordering::Relaxed) | 0x8000));
    let observe = |way, line: String, body: &[u8]| {
        tap.observe(Protocol::Http, way, own, client, &[line.as_bytes(), b"\n\n", body].concat())
    };
    let (head, body) = request.into_parts();
    let body = input::bytes(body).await?;
    observe(Way::Received, format!("{} {}", head.method, head.uri.path()), &body);
    let (head, body) = next.run(Request::from_parts(head, body.into())).await.into_parts();
    let body = to_bytes(body, usize::MAX).await.unwrap_or_default();
    observe(Way::Sent, format!("HTTP/1.1 {}", head.status), &body);
    Ok(Response::from_parts(head, body.into()))
}
