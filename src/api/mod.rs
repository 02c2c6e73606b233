//! The HTTP API. It runs beside the signalling thread, and reaches the bridge through a [`Remote`].

mod access;
mod dialogues;
mod input;
mod listener;
mod problem;
mod records;
mod remote;
mod restcomm;
mod subscribers;
mod trace;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{Modify, OpenApi};

pub use self::listener::serve;
use self::problem::Problem;
pub use self::remote::{Command, Remote};
use crate::secret::Secret;
use crate::store::Database;
use crate::trace::record::Switch;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    /// With none, only this machine is served.
    pub tokens: Vec<Secret>,
}

#[derive(Clone)]
pub struct Api {
    pub bridge: Remote,
    pub database: Database,
    pub tokens: Arc<[Secret]>,
    pub recording: Switch,
}

#[derive(OpenApi)]
#[openapi(
    info(title = "ussid", description = "Network-initiated USSD over IMS, with registrations and dialogue records."),
    paths(dialogues::start, dialogues::next, dialogues::list, dialogues::show, dialogues::release, subscribers::show, restcomm::push, records::list, trace::show, trace::set, trace::stop, health),
    modifiers(&Description),
    security(("bearer" = []))
)]
struct Description;

impl Modify for Description {
    fn modify(&self, description: &mut utoipa::openapi::OpenApi) {
        let bearer = SecurityScheme::Http(Http::new(HttpAuthScheme::Bearer));
        description.components.get_or_insert_default().add_security_scheme("bearer", bearer);
    }
}

/// Says that the process is alive.
#[utoipa::path(get, path = "/healthz", tag = "operations", security(), responses((status = 200, description = "Alive", body = str)))]
async fn health() -> &'static str {
    "ok\n"
}

pub fn router(api: Api) -> Router {
    Router::new()
        .route("/v1/dialogues", post(dialogues::start).get(dialogues::list))
        .route("/v1/dialogues/{id}", get(dialogues::show).delete(dialogues::release))
        .route("/v1/dialogues/{id}/messages", post(dialogues::next))
        .route("/v1/subscribers/{*subscriber}", get(subscribers::show))
        .route("/v1/records", get(records::list))
        .route("/restcomm", post(restcomm::push))
        .route("/v1/trace", get(trace::show).put(trace::set).delete(trace::stop))
        .route_layer(middleware::from_fn_with_state(api.clone(), trace::observe))
        .route_layer(middleware::from_fn_with_state(api.clone(), access::require_token))
        .route("/healthz", get(health))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .fallback(async || Problem::new(404, "not-found", "no such route: see /openapi.json"))
        .method_not_allowed_fallback(async || {
            Problem::new(405, "invalid", "this route does not take that method")
        })
        .layer(middleware::from_fn_with_state(api.clone(), access::keep_local))
        .with_state(api)
}
