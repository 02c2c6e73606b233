//! Middleware that redirects a call about a dialogue to the peer that owns the dialogue.
//!
//! The last 32 bits of a dialogue's identifier are the tag of the server that began it, and the shared
//! database maps each tag to a URL. A load balancer can therefore send any call to any server.

use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::{IntoResponse, Redirect, Response};

use super::problem::Problem;
use super::state::Api;
use super::{dialogues, restcomm};

/// Answers 307 if the request names a dialogue with a known peer's tag, and 503 if only the database
/// could say whose the tag is and it does not answer. Every other request is handled by this server.
pub async fn to_owning_peer(State(api): State<Api>, request: Request, next: Next) -> Response {
    let id = match request.uri().path() {
        path if restcomm::is_route(path) => restcomm::session_cookie(request.headers()),
        path if path.starts_with("/v1/dialogues/") => dialogues::id_in(request.uri()).ok(),
        _ => None,
    };
    let tag = id
        .map(|id| id.as_u128() as u32)
        .filter(|tag| api.peer_identity.as_ref().is_some_and(|own| own.tag != *tag));
    let Some(tag) = tag else { return next.run(request).await };
    let Ok(url) = api.database.peer_url(tag).await else {
        let detail = "the dialogue did not begin on this server, and the database, which knows the other \
                      servers, does not answer: try again, or call the server that began it";
        return Problem::new(503, "unavailable", detail).into_response();
    };
    match url.filter(|url| url.bytes().all(|byte| byte.is_ascii_graphic())) {
        Some(url) => Redirect::temporary(&format!("{url}{}", request.uri().path())).into_response(),
        None => next.run(request).await,
    }
}
