//! `/v1/status`, `/readyz` and `/metrics`: three views of one snapshot.

use std::fmt::{Display, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use axum::Json;
use axum::extract::State;
use axum::http::{StatusCode, header};
use axum::response::IntoResponse;
use serde::Serialize;
use serde_json::{Value, json};

use super::{Api, Problem};
use crate::backend::Condition;
use crate::bridge::{BUCKETS, Bridge, Histogram, Statistics};
use crate::sip::Traffic;

const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Serialize)]
struct Link {
    address: String,
    active: bool,
}

struct Snapshot {
    statistics: Statistics,
    open: usize,
    contacts: usize,
    links: Vec<Link>,
    backends: Vec<Condition>,
    traffic: Traffic,
    dropped: [(&'static str, u64); 3],
    /// Why new dialogues should go elsewhere.
    reasons: Vec<&'static str>,
}

fn snapshot(bridge: &mut Bridge, now: Instant) -> Snapshot {
    let network = bridge.backends.provider().map(|provider| &provider.network);
    let links = network
        .iter()
        .flat_map(|network| network.links())
        .map(|(address, active)| Link { address, active })
        .collect();
    let ss7_dropped = network.map_or(0, |network| network.dropped);
    let (registry, backends) = (&bridge.legs.registrar.registry, bridge.backends.conditions(now));
    let reasons = [
        (bridge.admission.is_stopping, "the server is draining"),
        (bridge.admission.is_behind, "the server is behind"),
        (
            !backends.is_empty() && backends.iter().all(|backend| backend.is_cut_off),
            "no back end is connected",
        ),
    ];
    Snapshot {
        statistics: bridge.statistics.clone(),
        open: bridge.open_count(),
        contacts: registry.len(),
        links,
        traffic: bridge.legs.agent.traffic().clone(),
        dropped: [
            ("sip", bridge.legs.agent.counters().dropped),
            ("ss7", ss7_dropped),
            ("registration", registry.overflow),
        ],
        reasons: reasons.into_iter().filter_map(|(holds, reason)| holds.then_some(reason)).collect(),
        backends,
    }
}

async fn take(api: &Api) -> Result<Snapshot, Problem> {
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
        .for_each(|((.., outcome), count)| *outcomes.entry(*outcome).or_default() += count);
    let numbers: Vec<String> = api.current().test_numbers.iter().map(ToString::to_string).collect();
    Ok(Json(json!({
        "version": env!("CARGO_PKG_VERSION"), "reasons": reasons, "open": open, "contacts": contacts, "outcomes": outcomes,
        "step_bounds": BUCKETS, "steps": statistics.steps, "links": links, "backends": backends,
        "spool_bytes": api.spool.depth(), "database_up": !api.spool.is_database_away(), "test_numbers": numbers,
    })))
}

type Labels<'a> = &'a [(&'a str, &'a str)];

/// Prometheus's text format, version 0.0.4.
#[derive(Default)]
struct Exposition {
    text: String,
    family: &'static str,
}

impl Exposition {
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        let _ = writeln!(self.text, "# HELP ussid_{name} {help}\n# TYPE ussid_{name} {kind}");
        self.family = name;
        self
    }

    fn part(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        let _ = writeln!(self.text, "ussid_{}{suffix}{open}{labels}{close} {value}", self.family);
    }

    fn sample(&mut self, labels: Labels<'_>, value: impl Display) {
        self.part("", labels, value);
    }

    fn histogram(&mut self, labels: Labels<'_>, histogram: &Histogram) {
        let mut total = 0;
        for (bound, count) in BUCKETS
            .map(|bound| bound.to_string())
            .into_iter()
            .chain(["+Inf".to_owned()])
            .zip(histogram.counts)
        {
            total += count;
            self.part("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.part("_sum", labels, histogram.seconds);
        self.part("_count", labels, total);
    }
}

/// For Prometheus.
#[utoipa::path(get, path = "/metrics", tag = "operations", responses((status = 200, description = "The text format", body = str)))]
pub async fn metrics(State(api): State<Api>) -> Result<impl IntoResponse, Problem> {
    let (Snapshot { statistics, open, contacts, links, backends, traffic, dropped, reasons }, mut out) =
        (take(&api).await?, Exposition::default());
    out.family("dialogues_total", "counter", "Dialogues that have ended or were refused.");
    for ((direction, route, outcome), count) in &statistics.ended {
        out.sample(&[("direction", direction), ("route", route), ("outcome", outcome)], count);
    }
    let data_off =
        statistics.ended.iter().filter(|((.., outcome), _)| *outcome == "data-off").map(|(_, count)| count);
    out.family("data_off_refusals_total", "counter", "Pushes refused or ended for PS data off.")
        .sample(&[], data_off.sum::<u64>());
    out.family("dialogues_open", "gauge", "Dialogues that are open.").sample(&[], open);
    out.family("step_seconds", "histogram", "From a dial string or an answer to the next screen.")
        .histogram(&[], &statistics.steps);
    out.family("backend_seconds", "histogram", "From asking a back end to its reply.");
    statistics
        .backends
        .iter()
        .for_each(|(name, times): (&Arc<str>, _)| out.histogram(&[("backend", name)], times));
    out.family("backend_up", "gauge", "Whether a back end is neither down nor avoided.");
    backends
        .iter()
        .for_each(|backend| out.sample(&[("backend", &backend.name)], u8::from(backend.state == "up")));
    out.family("backend_dialogues_open", "gauge", "Open dialogues of a back end.");
    backends.iter().for_each(|backend| out.sample(&[("backend", &backend.name)], backend.open));
    out.family("link_up", "gauge", "Whether an M3UA link is active.");
    for (number, link) in links.iter().enumerate() {
        out.sample(&[("link", &number.to_string()), ("address", &link.address)], u8::from(link.active));
    }
    out.family("sip_responses_total", "counter", "SIP responses, by their first digit.");
    for (direction, counts) in [("sent", traffic.responses_sent), ("received", traffic.responses_received)] {
        (1..).zip(counts).for_each(|(class, count)| {
            out.sample(&[("direction", direction), ("class", &format!("{class}xx"))], count)
        });
    }
    out.family(
        "sip_retransmissions_total",
        "counter",
        "SIP messages that we resent, and requests that came again.",
    );
    out.sample(&[("direction", "sent")], traffic.resent);
    out.sample(&[("direction", "received")], traffic.repeats);
    out.family("dropped_total", "counter", "Messages, contacts and entries that were dropped.");
    for (kind, count) in
        dropped.into_iter().chain([("trace", api.recording.tap.missed()), ("store", api.spool.lost())])
    {
        out.sample(&[("kind", kind)], count);
    }
    out.family("registrations", "gauge", "Contacts in memory.").sample(&[], contacts);
    out.family("spool_bytes", "gauge", "What the database has yet to take.").sample(&[], api.spool.depth());
    out.family("database_up", "gauge", "Whether the last write to the database worked.")
        .sample(&[], u8::from(!api.spool.is_database_away()));
    out.family("ready", "gauge", "As /readyz.").sample(&[], u8::from(reasons.is_empty()));
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.text))
}
