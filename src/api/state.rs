//! The state that all of the API's handlers share.

use std::sync::{Arc, Mutex, MutexGuard, PoisonError, RwLock};

use super::audit::Audit;
use super::bridge_handle::BridgeHandle;
use super::history::History;
use super::listings::Listings;
use super::settings::Settings;
use super::test_phones::Phones;
use crate::backend::Outbox;
use crate::checkpoint::Checkpoints;
use crate::store::{Database, Peer, Spool};
use crate::trace::record::RecordingControl;
use crate::ussd::Subscriber;
use crate::ussi::identity;

/// The parts of the server that the handlers use. axum clones this value for each request.
#[derive(Clone)]
pub struct Api {
    pub bridge: BridgeHandle,
    pub database: Database,
    pub spool: Arc<Spool>,
    pub checkpoints: Checkpoints,
    pub outbox: Outbox,
    /// The current settings. A reload replaces the inner `Arc`, so a request never holds the lock for long.
    pub settings: Arc<RwLock<Arc<Settings>>>,
    /// The handle that selects which dialogues are recorded in traces.
    pub recording: RecordingControl,
    /// The URL and tag by which peers know this server. If it is `None`, no call is redirected to a peer.
    pub peer_identity: Option<Peer>,
    /// The handsets behind the console's phone.
    pub phones: Phones,
    pub listings: Arc<Listings>,
    pub audit: Audit,
    pub history: Arc<Mutex<History>>,
}

impl Api {
    /// Returns the settings that are in force now.
    pub(super) fn current_settings(&self) -> Arc<Settings> {
        self.settings.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn history(&self) -> MutexGuard<'_, History> {
        self.history.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn has_tokens(&self) -> bool {
        !self.current_settings().tokens.is_empty()
    }

    /// Parses a number or a URI according to the numbering plan. The error is a phrase that is meant to
    /// follow the field's name, as in [`Problem::invalid`](super::problem::Problem::invalid).
    pub(super) fn parse_subscriber(&self, text: &str) -> Result<Subscriber, &'static str> {
        identity::parse(text, &self.current_settings().numbering)
    }

    /// Replaces the settings after a reload.
    pub fn configure(&self, settings: Settings) {
        *self.settings.write().unwrap_or_else(PoisonError::into_inner) = Arc::new(settings);
    }
}
