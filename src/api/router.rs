//! The API's routes, and the middleware in front of them.

use axum::routing::{get, post};
use axum::{Router, middleware};

use super::problem::Problem;
use super::state::Api;
use super::{
    auth, console, dialogues, metrics, openapi, phone, records, redirect, restcomm, routes, status,
    subscribers, trace, trends,
};

/// Builds the router of the API and the console.
///
/// A request passes through the layers from the last that is added to the first. A `route_layer` covers only
/// the routes above it, so the console's files, the health probes and `/openapi.json` need no token.
pub fn router(api: Api) -> Router {
    Router::new()
        .route("/v1/dialogues", post(dialogues::start).get(dialogues::list))
        .route("/v1/dialogues/{id}", get(dialogues::show).delete(dialogues::release))
        .route("/v1/dialogues/{id}/messages", post(dialogues::send_message))
        .route("/v1/subscribers/{*subscriber}", get(subscribers::show))
        .route("/v1/records", get(records::list))
        .route(restcomm::PATH, post(restcomm::push))
        .route(restcomm::MOBICENTS_PATH, post(restcomm::push))
        .route("/v1/trace", get(trace::show).put(trace::set).delete(trace::stop))
        .route("/v1/dialogues/{id}/steps", get(dialogues::steps))
        .route("/v1/phone", post(phone::press))
        .route("/v1/status", get(status::show))
        .route("/v1/history", get(trends::show))
        .route("/v1/routes", get(routes::show))
        .route("/metrics", get(metrics::metrics))
        .route_layer(middleware::from_fn_with_state(api.clone(), trace::record_call))
        .route_layer(middleware::from_fn_with_state(api.clone(), redirect::to_owning_peer))
        .route_layer(middleware::from_fn_with_state(api.clone(), auth::require_token))
        .route_layer(middleware::from_fn(restcomm::add_basic_challenge))
        .merge(console::router())
        .route("/readyz", get(status::ready))
        .route("/healthz", get(status::health))
        .route("/openapi.json", get(openapi::show))
        .fallback(async || Problem::new(404, "not-found", "no such route: see /openapi.json"))
        .method_not_allowed_fallback(async || {
            Problem::new(405, "invalid", "this route does not take that method")
        })
        .layer(middleware::from_fn_with_state(api.clone(), auth::require_loopback))
        .with_state(api)
}
