//! The user agent core (RFC 3261 clause 8). It validates requests, and runs INVITE sessions and event
//! subscriptions for the application, which is the layer above the agent.
//!
//! The [`Agent`] does no I/O. Its driver passes in messages and the time through the `handle_*` methods,
//! then collects each [`Event`] from `poll_event` and each message to send from `poll_output`.
//!
//! The agent's methods are divided among files. Each file calls only the files above it:
//!
//! | File | Job |
//! |---|---|
//! | `user_agent` | The struct, its accessors and its outputs |
//! | `respond` | Responses that create no dialog |
//! | `uac` | The requests that we send, and hanging up |
//! | `refresh` | Running session timers |
//! | `uas` | Accepting an INVITE, and the requests that arrive in a session |
//! | `subscribe` | SUBSCRIBE and NOTIFY |
//! | `outcome` | The results of the requests that we sent in a session |
//! | `inbound` | Validating and dispatching received messages |
//! | this file | Dispatching timers and transaction outcomes |

mod event;
mod inbound;
mod outcome;
mod refresh;
mod respond;
mod session;
mod session_timer;
mod subscribe;
mod subscription;
mod uac;
mod uas;
mod user_agent;

use std::time::Instant;

pub use self::event::{Event, SessionEnd, SubscriptionEnd};
pub use self::subscription::EventPackage;
pub use self::uac::{Invitation, Parties};
use self::user_agent::Owner;
pub use self::user_agent::{Agent, Profile};
use super::transaction::Outcome;
use crate::util::table::earliest;

impl<T> Agent<T> {
    /// Runs all timers that are due.
    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some(id) = self.server_transactions.handle_timeout(now, &mut self.local) {
            self.stop_awaiting_ack(now, id, Event::Ended(id, SessionEnd::NoAck));
        }
        self.client_transactions.handle_timeout(now, &mut self.local);
        while let Some(id) = self.sessions.pop_due(now) {
            self.handle_session_timeout(now, id);
        }
        while let Some(id) = self.subscriptions.pop_due(now) {
            self.events.push_back(Event::SubscriptionDue(id));
        }
    }

    /// Returns the next event for the application. The outcomes of client transactions are processed
    /// first, which may queue further messages to send.
    pub fn poll_event(&mut self, now: Instant) -> Option<Event> {
        while let Some((owner, key, outcome)) = self.client_transactions.poll_outcome() {
            match owner {
                Owner::Session(id) => self.handle_session_outcome(now, id, key, outcome),
                Owner::Subscription(id) => self.handle_subscribe_outcome(now, id, outcome),
                Owner::Register => {
                    let response = match outcome {
                        Outcome::Final(response, _) => Some(response),
                        Outcome::Accepted(..) | Outcome::MayHaveArrived | Outcome::Undelivered(_) => None,
                    };
                    self.events.push_back(Event::Registered(response));
                }
            }
        }
        self.events.pop_front()
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([
            self.server_transactions.next_deadline(),
            self.client_transactions.next_deadline(),
            self.sessions.next_deadline(),
            self.subscriptions.next_deadline(),
        ])
    }
}
