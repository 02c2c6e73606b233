//! The HTTP API. It runs beside the signalling thread, and reaches the bridge through a [`Remote`].

mod access;
mod console;
mod dialogues;
mod elsewhere;
mod input;
mod listener;
mod metrics;
mod phone;
mod problem;
mod records;
mod remote;
mod restcomm;
mod status;
mod subscribers;
mod trace;

use std::net::SocketAddr;
use std::sync::{Arc, PoisonError, RwLock};

use axum::routing::{get, post};
use axum::{Json, Router, middleware};
use utoipa::openapi::security::{Http, HttpAuthScheme, SecurityScheme};
use utoipa::{Modify, OpenApi};

pub use self::access::{Scope, Token};
pub use self::listener::serve;
pub use self::phone::{Display, Phones, Presses, StartPhone};
use self::problem::Problem;
pub use self::remote::{Command, Remote};
use crate::store::{Database, Node, Spool};
use crate::trace::record::Switch;
use crate::ussd::{Msisdn, Numbering, Subscriber};
use crate::ussi::identity;

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    /// With none, only this machine is served.
    pub tokens: Vec<Token>,
    /// Our URL, for other servers to redirect to.
    pub advertise: Option<String>,
    /// Those that the console's phone may use.
    pub test_numbers: Vec<Msisdn>,
    pub numbering: Numbering,
}

#[derive(Clone)]
pub struct Api {
    pub bridge: Remote,
    pub database: Database,
    pub spool: Arc<Spool>,
    pub settings: Arc<RwLock<Arc<Settings>>>,
    pub recording: Switch,
    pub node: Option<Node>,
    pub phones: Phones,
}

impl Api {
    fn current(&self) -> Arc<Settings> {
        self.settings.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Reads a number or a URI by the numbering plan. The error completes a sentence about the field.
    fn subscriber(&self, typed: &str) -> Result<Subscriber, &'static str> {
        identity::parse(typed, &self.current().numbering)
    }

    pub fn configure(&self, settings: Settings) {
        *self.settings.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(settings);
    }
}

#[derive(OpenApi)]
#[openapi(
    info(title = "ussid", description = "Network-initiated USSD over IMS, with registrations and dialogue records."),
    paths(dialogues::start, dialogues::next, dialogues::list, dialogues::show, dialogues::release, subscribers::show, restcomm::push, records::list, trace::show, trace::set, trace::stop, dialogues::steps, phone::press, status::show, metrics::metrics, status::ready, health),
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
        .route(restcomm::PATH, post(restcomm::push))
        .route(restcomm::FORMER_PATH, post(restcomm::push))
        .route("/v1/trace", get(trace::show).put(trace::set).delete(trace::stop))
        .route("/v1/dialogues/{id}/steps", get(dialogues::steps))
        .route("/v1/phone", post(phone::press))
        .route("/v1/status", get(status::show))
        .route("/metrics", get(metrics::metrics))
        .route_layer(middleware::from_fn_with_state(api.clone(), trace::observe))
        .route_layer(middleware::from_fn_with_state(api.clone(), elsewhere::redirect))
        .route_layer(middleware::from_fn_with_state(api.clone(), access::require_token))
        .route_layer(middleware::from_fn(restcomm::challenge))
        .merge(console::router())
        .route("/readyz", get(status::ready))
        .route("/healthz", get(health))
        .route("/openapi.json", get(async || Json(Description::openapi())))
        .fallback(async || Problem::new(404, "not-found", "no such route: see /openapi.json"))
        .method_not_allowed_fallback(async || {
            Problem::new(405, "invalid", "this route does not take that method")
        })
        .layer(middleware::from_fn_with_state(api.clone(), access::keep_local))
        .with_state(api)
}
