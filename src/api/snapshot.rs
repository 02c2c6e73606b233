//! A copy of the server's counters and state, from which its status, metrics and history are written.

use std::time::{Duration, Instant};

use serde::Serialize;

use super::problem::Problem;
use super::state::Api;
use crate::backend::{Condition, Connection};
use crate::bridge::{Bridge, Statistics};
use crate::sip::Traffic;
use crate::store::Health;
use crate::util::clock::{Clock, rfc3339};

/// How long to wait for the signalling thread before reporting that it has stalled.
const SNAPSHOT_TIMEOUT: Duration = Duration::from_secs(2);

/// The state of one M3UA link.
#[derive(Serialize)]
pub(super) struct Link {
    pub address: String,
    pub active: bool,
}

/// The server's state at one instant.
pub(super) struct Snapshot {
    /// When the snapshot was taken, by the clock that dates the records.
    pub clock: Clock,
    pub statistics: Statistics,
    /// The number of open dialogues.
    pub open: usize,
    /// The number of registered contacts in memory.
    pub contacts: usize,
    pub links: Vec<Link>,
    /// Whether the connection to osmo-hlr is up, or `None` without `[cs.euse]`.
    pub is_euse_up: Option<bool>,
    pub backends: Vec<Condition>,
    /// The counts of SIP responses and retransmissions.
    pub traffic: Traffic,
    /// The counts of dropped SIP messages, SS7 messages and contacts, each with its label in the metrics.
    pub dropped: [(&'static str, u64); 3],
    /// The reasons why the server should not be sent new dialogues. The list is empty if the server is ready.
    pub reasons: Vec<&'static str>,
}

impl Snapshot {
    /// Takes a snapshot. Fails with 503 if the signalling thread does not answer within [`SNAPSHOT_TIMEOUT`].
    pub async fn take(api: &Api) -> Result<Self, Problem> {
        let stalled = Err(Problem::new(503, "unavailable", "the signalling thread does not answer"));
        let mut snapshot =
            tokio::time::timeout(SNAPSHOT_TIMEOUT, api.bridge.ask(read_bridge)).await.unwrap_or(stalled)?;
        snapshot.reasons.extend(Health::of(&api.spool, &api.database).reason);
        Ok(snapshot)
    }

    /// Writes an instant that is no later than the snapshot as an RFC 3339 time.
    pub fn time_of(&self, instant: Instant) -> String {
        rfc3339(
            self.clock.micros() - self.clock.instant.saturating_duration_since(instant).as_micros() as i64,
        )
    }
}

/// Copies the bridge's state. This function runs on the signalling thread.
fn read_bridge(bridge: &mut Bridge, now: Instant) -> Snapshot {
    let network = bridge.backends.provider().map(|provider| &provider.network);
    let links = network
        .iter()
        .flat_map(|network| network.links())
        .map(|(address, active)| Link { address, active })
        .collect();
    let ss7_dropped = network.map_or(0, |network| network.dropped);
    let registry = &bridge.networks.ims.registrar.registry;
    let backends = bridge.backends.conditions(now);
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
        clock: Clock::at(now, bridge.clock.micros_at(now)),
        statistics: bridge.statistics.clone(),
        open: bridge.open_count(),
        contacts: registry.len(),
        links,
        is_euse_up: bridge.networks.cs.settings.euse.as_ref().map(|_| bridge.networks.cs.is_euse_connected),
        traffic: bridge.networks.ims.agent.traffic().clone(),
        dropped: [
            ("sip", bridge.networks.ims.agent.counters().dropped),
            ("ss7", ss7_dropped),
            ("registration", registry.overflow),
        ],
        reasons: reasons.into_iter().filter_map(|(holds, reason)| holds.then_some(reason)).collect(),
        backends,
    }
}
