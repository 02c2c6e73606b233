//! `/readyz` and `/v1/status`: report the server's readiness and state from a [`Snapshot`].

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde_json::{Value, json};

use super::problem::Problem;
use super::snapshot::Snapshot;
use super::state::Api;
use crate::bridge::BUCKETS;
use crate::store::Health;

/// The store's troubles, with the checkpoints' among its warnings.
fn health_of(api: &Api) -> Health {
    let mut health = Health::of(&api.spool, &api.database);
    if api.checkpoints.is_failing() {
        health.warnings.push("checkpoints cannot be written, so a crash would lose the open dialogues");
    }
    health
}

/// Says whether this server should be sent new dialogues, and if not, why.
///
/// An unreachable database is only a warning.
#[cfg_attr(test, utoipa::path(get, path = "/readyz", tag = "operations", security(), responses((status = 200, description = "Ready"), (status = 503, description = "Not ready, with `reasons`"))))]
pub async fn ready(State(api): State<Api>) -> impl IntoResponse {
    let reasons = Snapshot::take(&api)
        .await
        .map_or(vec!["the signalling thread does not answer"], |snapshot| snapshot.reasons);
    let warnings = health_of(&api).warnings;
    let status = if reasons.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"ready": reasons.is_empty(), "reasons": reasons, "warnings": warnings})))
}

/// Returns the figures that the console's overview shows. The counts are totals since the server started.
#[cfg_attr(test, utoipa::path(get, path = "/v1/status", operation_id = "showStatus", responses((status = 200, description = "Counts, links and back ends"))))]
pub async fn show(State(api): State<Api>) -> Result<Json<Value>, Problem> {
    let Snapshot { statistics, open, contacts, links, is_euse_up, backends, reasons, .. } =
        Snapshot::take(&api).await?;
    let outcomes = statistics.by_outcome();
    let mut by_access = BTreeMap::<_, u64>::new();
    for ((access, ..), count) in &statistics.by_access {
        *by_access.entry(access.name()).or_default() += count;
    }
    let numbers: Vec<String> = api.current_settings().test_numbers.iter().map(ToString::to_string).collect();
    let store = health_of(&api);
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"), "reasons": reasons, "open": open, "contacts": contacts, "outcomes": outcomes,
        "step_bounds": BUCKETS, "steps": statistics.steps, "links": links, "backends": backends,
        "spool_bytes": api.spool.depth(), "database_up": store.is_database_up, "test_numbers": numbers,
        "spool_writable": store.is_spool_writable, "sharing_up": store.is_sharing, "warnings": store.warnings,
        "access": by_access, "euse_up": is_euse_up,
    })))
}

/// Says that the process is alive.
#[cfg_attr(test, utoipa::path(get, path = "/healthz", tag = "operations", security(), responses((status = 200, description = "Alive", body = str))))]
pub async fn health() -> &'static str {
    "ok\n"
}
