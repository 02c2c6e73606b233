//! The table of legs, and the steps that several of the other files share.

use std::collections::VecDeque;
use std::time::Instant;

use super::leg::{CROSSING_TIME, Leg, State};
use super::output::{Bearer, LegKey, Outputs, SavedLeg, Session};
use super::settings::Settings;
use crate::access::{AccessEvent, LegEvent};
use crate::util::index::Index;
use crate::util::table::Table;

/// The 2G and 3G side of the server, without its sockets.
pub struct Cs {
    pub settings: Settings,
    /// Whether the GSUP connection of `[cs.euse]` is up.
    pub is_euse_connected: bool,
    /// Each leg belongs to an open dialogue, or to one that ended within the last minute. The bridge's limits
    /// therefore bound the table.
    pub(super) legs: Table<LegKey, Leg>,
    pub(super) sessions: Index<Session, LegKey>,
    /// How many legs the bridge has released that are still in the table.
    pub(super) releasing: usize,
    /// The legs of an earlier process that wait for a link, each with the time at which it is given up.
    pub(super) interrupted: VecDeque<(Instant, SavedLeg)>,
    /// When the releases of those legs are next tried.
    pub(super) retry_at: Option<Instant>,
    pub(super) outputs: Outputs,
}

impl Cs {
    pub fn new(settings: Settings) -> Self {
        Self {
            settings,
            is_euse_connected: false,
            legs: Table::default(),
            sessions: Index::default(),
            releasing: 0,
            interrupted: VecDeque::new(),
            retry_at: None,
            outputs: Outputs::default(),
        }
    }

    /// Sends the leg's next screen, if there is one and the handset is free for it.
    pub(super) fn send_next_screen(&mut self, now: Instant, key: LegKey) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        let Some(invoke) = leg.next_invoke() else { return };
        self.outputs.send(leg.bearer, invoke);
        if matches!(leg.state, State::Open) {
            self.legs.set_deadline(key, now + CROSSING_TIME);
        }
    }

    /// Reports an event that ends the leg's dialogue. The latest screen can no longer come to count as delivered.
    pub(super) fn report_end(&mut self, key: LegKey, event: LegEvent) {
        let Some(leg) = self.legs.get(key) else { return };
        if !matches!(event, LegEvent::HungUp | LegEvent::Error(_)) {
            self.outputs.events.push_back(AccessEvent::DeliveryInDoubt(leg.dialogue));
        }
        self.outputs.events.push_back(AccessEvent::Leg(leg.dialogue, event));
        self.legs.set_deadline(key, None);
    }

    /// Notes that the network has closed the leg's bearer.
    pub(super) fn close_bearer(&mut self, key: LegKey) {
        let Some(leg) = self.legs.get_mut(key) else { return };
        if let Bearer::Gsup(session) = std::mem::replace(&mut leg.bearer, Bearer::Closed) {
            self.sessions.remove(&session);
        }
    }

    /// Removes a leg without sending anything.
    pub(super) fn remove(&mut self, key: LegKey) -> Option<Leg> {
        let leg = self.legs.remove(key)?;
        if let Bearer::Gsup(session) = leg.bearer {
            self.sessions.remove(&session);
        }
        if matches!(leg.state, State::Releasing(_) | State::Ended) {
            self.releasing -= 1;
        }
        Some(leg)
    }

    /// How many entries are held. Tests expect zero once every dialogue has ended.
    #[cfg(test)]
    pub fn footprint(&self) -> usize {
        self.legs.len() + self.sessions.len() + self.releasing + self.interrupted.len()
    }
}
