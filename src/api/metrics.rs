//! `/metrics`: writes the server's counters, gauges and histograms for Prometheus.

use std::collections::BTreeSet;
use std::fmt::{Display, Write};

use axum::extract::State;
use axum::http::header;
use axum::response::IntoResponse;

use super::problem::Problem;
use super::snapshot::Snapshot;
use super::state::Api;
use crate::backend;
use crate::bridge::{BUCKETS, Histogram};
use crate::store::Health;
use crate::ussd::Outcome;

/// The labels of a sample, as names and values.
type Labels<'a> = &'a [(&'a str, &'a str)];

/// A writer of Prometheus's text exposition format, version 0.0.4.
#[derive(Default)]
struct Exposition {
    text: String,
    /// The name of the metric family that is being written, without the `ussid_` prefix.
    family: &'static str,
}

impl Exposition {
    /// Starts a metric family by writing its HELP and TYPE lines. The samples that follow belong to this
    /// family.
    fn family(&mut self, name: &'static str, kind: &str, help: &str) -> &mut Self {
        let _ = writeln!(self.text, "# HELP ussid_{name} {help}\n# TYPE ussid_{name} {kind}");
        self.family = name;
        self
    }

    /// Writes one sample whose name is the family's name followed by `suffix`, such as `_bucket`.
    fn suffixed_sample(&mut self, suffix: &str, labels: Labels<'_>, value: impl Display) {
        let label = |(name, value): &(&str, &str)| {
            format!("{name}=\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n"))
        };
        let labels = labels.iter().map(label).collect::<Vec<_>>().join(",");
        let (open, close) = if labels.is_empty() { ("", "") } else { ("{", "}") };
        let _ = writeln!(self.text, "ussid_{}{suffix}{open}{labels}{close} {value}", self.family);
    }

    /// Writes one sample of the current counter or gauge.
    fn sample(&mut self, labels: Labels<'_>, value: impl Display) {
        self.suffixed_sample("", labels, value);
    }

    /// Writes a histogram's cumulative buckets, its sum and its count.
    fn histogram(&mut self, labels: Labels<'_>, histogram: &Histogram) {
        let mut total = 0;
        for (bound, count) in BUCKETS
            .map(|bound| bound.to_string())
            .into_iter()
            .chain(["+Inf".to_owned()])
            .zip(histogram.counts)
        {
            total += count;
            self.suffixed_sample("_bucket", &[labels, &[("le", &bound)]].concat(), total);
        }
        self.suffixed_sample("_sum", labels, histogram.seconds);
        self.suffixed_sample("_count", labels, total);
    }
}

/// Returns the server's metrics in Prometheus's text format.
#[cfg_attr(test, utoipa::path(get, path = "/metrics", tag = "operations", responses((status = 200, description = "The text format", body = str))))]
pub async fn metrics(State(api): State<Api>) -> Result<impl IntoResponse, Problem> {
    let Snapshot {
        statistics, open, contacts, links, is_euse_up, backends, traffic, dropped, reasons, ..
    } = Snapshot::take(&api).await?;
    let mut out = Exposition::default();
    out.family("dialogues_total", "counter", "Dialogues that have ended or were refused.");
    for ((direction, route, outcome), count) in &statistics.ended {
        out.sample(&[("direction", direction.name()), ("route", route), ("outcome", outcome.name())], count);
    }
    out.family("access_dialogues_total", "counter", "The same dialogues, by the network that carried them.");
    for ((access, direction, outcome), count) in &statistics.by_access {
        out.sample(
            &[("access", access.name()), ("direction", direction.name()), ("outcome", outcome.name())],
            count,
        );
    }
    out.family(
        "push_fallbacks_total",
        "counter",
        "Pushes that went over 2G or 3G because IMS could not be used.",
    );
    for (reason, count) in &statistics.fallbacks {
        out.sample(&[("reason", reason)], count);
    }
    out.family(
        "dialogues_in_doubt_total",
        "counter",
        "Dialogues in which the subscriber may not have seen the result of an input.",
    );
    // Each route that has had a dialogue starts at zero, so that an alert sees its first increase.
    let routes: BTreeSet<_> = statistics
        .ended
        .keys()
        .map(|(direction, route, _)| (*direction, route.clone()))
        .chain(statistics.in_doubt.keys().cloned())
        .collect();
    for key in &routes {
        out.sample(
            &[("direction", key.0.name()), ("route", &key.1)],
            statistics.in_doubt.get(key).unwrap_or(&0),
        );
    }
    out.family("end_events_waiting", "gauge", "End events that wait for another attempt.")
        .sample(&[], api.outbox.waiting());
    out.family("checkpoints_up", "gauge", "Whether the last write of checkpoints worked.")
        .sample(&[], u8::from(!api.checkpoints.is_failing()));
    let data_off = statistics
        .ended
        .iter()
        .filter(|((.., outcome), _)| *outcome == Outcome::DataOff)
        .map(|(_, count)| count);
    out.family("data_off_refusals_total", "counter", "Pushes refused or ended for PS data off.")
        .sample(&[], data_off.sum::<u64>());
    out.family("dialogues_open", "gauge", "Dialogues that are open.").sample(&[], open);
    out.family("step_seconds", "histogram", "From a dial string or an answer to the next screen.")
        .histogram(&[], &statistics.steps);
    out.family("backend_seconds", "histogram", "From asking a back end to its reply.");
    for (name, times) in &statistics.backends {
        out.histogram(&[("backend", name)], times);
    }
    out.family("backend_up", "gauge", "Whether a back end is neither down nor avoided.");
    for backend in &backends {
        out.sample(&[("backend", &backend.name)], u8::from(backend.state == backend::State::Up));
    }
    out.family("backend_dialogues_open", "gauge", "Open dialogues of a back end.");
    for backend in &backends {
        out.sample(&[("backend", &backend.name)], backend.open);
    }
    out.family("link_up", "gauge", "Whether an M3UA link is active.");
    for (number, link) in links.iter().enumerate() {
        out.sample(&[("link", &number.to_string()), ("address", &link.address)], u8::from(link.active));
    }
    out.family("euse_up", "gauge", "Whether ussid is connected to osmo-hlr as its external USSD entity.");
    if let Some(is_up) = is_euse_up {
        out.sample(&[], u8::from(is_up));
    }
    out.family("sip_responses_total", "counter", "SIP responses, by their first digit.");
    for (direction, counts) in [("sent", traffic.responses_sent), ("received", traffic.responses_received)] {
        for (class, count) in (1..).zip(counts) {
            out.sample(&[("direction", direction), ("class", &format!("{class}xx"))], count);
        }
    }
    out.family(
        "sip_retransmissions_total",
        "counter",
        "SIP messages that we resent, and requests that came again.",
    );
    out.sample(&[("direction", "sent")], traffic.retransmissions_sent);
    out.sample(&[("direction", "received")], traffic.retransmissions_received);
    out.family("dropped_total", "counter", "Messages, contacts and entries that were dropped.");
    for (kind, count) in dropped.into_iter().chain([
        ("trace", api.recording.tap.missed()),
        ("store", api.spool.lost()),
        ("checkpoint", api.checkpoints.lost()),
        ("end-event", api.outbox.lost()),
    ]) {
        out.sample(&[("kind", kind)], count);
    }
    out.family("log_lines_dropped_total", "counter", "Log lines that standard error did not take.")
        .sample(&[], crate::util::log_queue::STANDARD_ERROR.dropped());
    out.family("registrations", "gauge", "Contacts in memory.").sample(&[], contacts);
    out.family("spool_bytes", "gauge", "What the database has yet to take.").sample(&[], api.spool.depth());
    let store = Health::of(&api.spool, &api.database);
    out.family("spool_writable", "gauge", "Whether the spool's disk takes writes.")
        .sample(&[], u8::from(store.is_spool_writable));
    out.family("database_up", "gauge", "Whether the last write to the database, or test of it, worked.")
        .sample(&[], u8::from(store.is_database_up));
    out.family("sharing_up", "gauge", "Whether registrations pass between this server and its peers.");
    if let Some(is_sharing) = store.is_sharing {
        out.sample(&[], u8::from(is_sharing));
    }
    out.family("ready", "gauge", "As /readyz.").sample(&[], u8::from(reasons.is_empty()));
    Ok(([(header::CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], out.text))
}
