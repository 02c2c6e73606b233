//! `/v1/history`: the samples of the last hour, and the task that takes them.

use std::collections::BTreeMap;

use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;

use super::history::{Baseline, INTERVAL};
use super::input::Parameters;
use super::problem::Problem;
use super::snapshot::Snapshot;
use super::state::Api;
use crate::bridge::BUCKETS;

/// Adds a sample to the history at each interval. This function never returns.
pub async fn keep_history(api: Api) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        // If the signalling thread does not answer, the next sample covers this interval too.
        if let Ok(Snapshot { clock, statistics, open, .. }) = Snapshot::take(&api).await {
            api.history().add(Baseline { at: clock.instant, totals: statistics }, open);
        }
    }
}

/// This server's last hour.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct LastHour {
    /// The server's time.
    now: String,
    /// When the server started. There are no samples from before then.
    started_at: String,
    /// The usual length of a sample.
    interval_seconds: u64,
    /// The upper bounds of the buckets in `steps`, in seconds. The last bucket has no bound.
    step_bounds: Vec<f64>,
    /// The oldest comes first.
    samples: Vec<SampleView>,
}

/// What happened in one interval.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct SampleView {
    /// When the interval ended.
    at: String,
    /// The interval's length. It is longer than usual if the server was stalled.
    duration_ms: u64,
    /// The dialogues that were open at the end.
    open: usize,
    /// The dialogues that ended or were refused, by outcome.
    outcomes: BTreeMap<&'static str, u64>,
    /// The steps in each bucket of latency.
    steps: Vec<u64>,
}

/// Returns this server's counts for each 10 s of the last hour.
#[cfg_attr(test, utoipa::path(get, path = "/v1/history", operation_id = "showHistory", tag = "status", responses(
    (status = 200, description = "The samples", body = LastHour),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn show(State(api): State<Api>, uri: Uri) -> Result<Json<LastHour>, Problem> {
    Parameters::read(&uri, &[])?;
    let snapshot = Snapshot::take(&api).await?;
    let history = api.history();
    let samples = history.samples(snapshot.clock.instant).map(|sample| SampleView {
        at: snapshot.time_of(sample.ended),
        duration_ms: sample.length.as_millis() as u64,
        open: sample.open,
        outcomes: sample.outcomes.clone(),
        steps: sample.steps.clone(),
    });
    Ok(Json(LastHour {
        now: snapshot.time_of(snapshot.clock.instant),
        started_at: snapshot.time_of(history.start.at),
        interval_seconds: INTERVAL.as_secs(),
        step_bounds: BUCKETS.to_vec(),
        samples: samples.collect(),
    }))
}
