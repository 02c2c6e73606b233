//! A snapshot of the server's state, and `/v1/status` and `/readyz`, which show it.

use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::StatusCode;
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Api, Problem};
use crate::backend::{Condition, Connection};
use crate::bridge::{BUCKETS, Bridge, Statistics};
use crate::sip::Traffic;
use crate::ussi::Ims;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize)]
pub(super) struct Link {
    pub address: String,
    pub active: bool,
}

pub(super) struct Snapshot {
    pub statistics: Statistics,
    pub open: usize,
    pub contacts: usize,
    pub links: Vec<Link>,
    pub backends: Vec<Condition>,
    pub traffic: Traffic,
    pub dropped: [(&'static str, u64); 3],
    /// Why new dialogues should go elsewhere.
    pub reasons: Vec<&'static str>,
}

fn snapshot(bridge: &mut Bridge<Ims>, now: Instant) -> Snapshot {
    let network = bridge.backends.provider().map(|provider| &provider.network);
    let links = network
        .iter()
        .flat_map(|network| network.links())
        .map(|(address, active)| Link { address, active })
        .collect();
    let ss7_dropped = network.map_or(0, |network| network.dropped);
    let (registry, backends) = (&bridge.access.registrar.registry, bridge.backends.conditions(now));
    let reasons = [
        (bridge.admission.is_stopping, "the server is draining"),
        (bridge.admission.is_behind, "the server is behind"),
        (
            !backends.is_empty()
                && backends.iter().all(|backend| {
                    matches!(backend.connection, Connection::Connecting | Connection::Listening)
                }),
            "no back end is connected",
        ),
    ];
    Snapshot {
        statistics: bridge.statistics.clone(),
        open: bridge.open_count(),
        contacts: registry.len(),
        links,
        traffic: bridge.access.agent.traffic().clone(),
        dropped: [
            ("sip", bridge.access.agent.counters().dropped),
            ("ss7", ss7_dropped),
            ("registration", registry.overflow),
        ],
        reasons: reasons.into_iter().filter_map(|(holds, reason)| holds.then_some(reason)).collect(),
        backends,
    }
}

pub(super) async fn take(api: &Api) -> Result<Snapshot, Problem> {
    let stalled = Err(Problem::new(503, "unavailable", "the signalling thread does not answer"));
    let mut snapshot = tokio::time::timeout(PATIENCE, api.bridge.ask(snapshot)).await.unwrap_or(stalled)?;
    snapshot.reasons.extend(api.spool.is_full().then_some("the spool is full, and records are being lost"));
    Ok(snapshot)
}

/// Says whether to send this server new dialogues, and if not, why. The database's being away is only a warning.
#[utoipa::path(get, path = "/readyz", tag = "operations", security(), responses((status = 200, description = "Ready"), (status = 503, description = "Not ready, with `reasons`")))]
pub async fn ready(State(api): State<Api>) -> impl IntoResponse {
    let reasons =
        take(&api).await.map_or(vec!["the signalling thread does not answer"], |snapshot| snapshot.reasons);
    let warnings = Vec::from_iter(
        api.spool.is_database_away().then_some("the database is away, and writes wait in the spool"),
    );
    let status = if reasons.is_empty() { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE };
    (status, Json(json!({"ready": reasons.is_empty(), "reasons": reasons, "warnings": warnings})))
}

/// What the console's overview shows. Counts are since the start.
#[utoipa::path(get, path = "/v1/status", operation_id = "showStatus", responses((status = 200, description = "Counts, links and back ends")))]
pub async fn show(State(api): State<Api>) -> Result<Json<Value>, Problem> {
    let Snapshot { statistics, open, contacts, links, backends, reasons, .. } = take(&api).await?;
    let mut outcomes = std::collections::BTreeMap::<_, u64>::new();
    statistics
        .ended
        .iter()
        .for_each(|((.., outcome), count)| *outcomes.entry(outcome.name()).or_default() += count);
    let numbers: Vec<String> = api.current().test_numbers.iter().map(ToString::to_string).collect();
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"), "reasons": reasons, "open": open, "contacts": contacts, "outcomes": outcomes,
        "step_bounds": BUCKETS, "steps": statistics.steps, "links": links, "backends": backends,
        "spool_bytes": api.spool.depth(), "database_up": !api.spool.is_database_away(), "test_numbers": numbers,
    })))
}
