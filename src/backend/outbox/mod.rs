//! The end events that applications are owed. Each is delivered at least once, even across a restart.
//!
//! While a dialogue is open, its task keeps an [`EndEvent`] up to date with what the application must be
//! told if the server dies now. When the dialogue ends, the task sets the real event and delivers it. An event
//! is written to the checkpoints only if it lasts for [`SAVE_AFTER`], or if its first delivery fails.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tokio::sync::{Notify, Semaphore};
use tokio::time::{Instant, sleep, sleep_until};
use uuid::Uuid;

use crate::checkpoint::{Changes, Checkpoints, Part, SAVE_AFTER, SAVE_BY};

/// The wait before the first retry. Each later wait is twice as long, up to [`MAX_RETRY_DELAY`].
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(1);
const MAX_RETRY_DELAY: Duration = Duration::from_secs(300);
/// How long one process keeps trying to deliver an event.
const LIFETIME: Duration = Duration::from_secs(86400);
/// How many events may wait for a retry to one back end. A further event that fails is given up.
const MAX_WAITING: usize = crate::util::bound::scaled(100_000, 50);
/// How many retries to one back end may be in progress, so that a backlog does not swamp an application that
/// has just come back.
const MAX_ATTEMPTS: usize = 16;

/// Makes one attempt to send an end event to a back end. The error tells the operator why it failed.
pub type Sender =
    Arc<dyn Fn(Value) -> Pin<Box<dyn Future<Output = Result<(), String>> + Send>> + Send + Sync>;

/// An end event as its checkpoint stores it.
#[derive(Serialize, Deserialize)]
pub struct SavedEvent {
    /// The name of the back end.
    pub backend: Arc<str>,
    /// The event, in the back end's own form.
    pub event: Value,
}

struct Entry {
    saved: SavedEvent,
    is_written: bool,
}

/// The limits on the retries to one back end.
struct Retries {
    waiting: Semaphore,
    attempts: Semaphore,
}

#[derive(Default)]
struct State {
    entries: HashMap<Uuid, Entry>,
    /// When each recent entry was made, oldest first.
    recent: VecDeque<(Instant, Uuid)>,
    retries: HashMap<Arc<str>, Arc<Retries>>,
    /// The sender of each configured back end that has end events.
    senders: HashMap<Arc<str>, Sender>,
    /// True once the server has stopped. A task that is dropped from then on still owes its event.
    is_closed: bool,
    /// A buffer that is empty between calls.
    changes: Changes,
}

#[derive(Default)]
struct Shared {
    checkpoints: Checkpoints,
    state: Mutex<State>,
    has_recent: Notify,
    lost: AtomicU64,
}

/// All end events that are owed. Clones share them.
#[derive(Clone, Default)]
pub struct Outbox(Arc<Shared>);

impl Outbox {
    pub fn new(checkpoints: Checkpoints) -> Self {
        Self(Arc::new(Shared { checkpoints, ..Shared::default() }))
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.0.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Takes the senders of a new configuration.
    pub fn configure(&self, senders: HashMap<Arc<str>, Sender>) {
        let _replaced = std::mem::replace(&mut self.state().senders, senders);
    }

    /// Leaves every event that is still owed in the checkpoints, whatever becomes of its task.
    pub fn close(&self) {
        self.write_older_than(Duration::ZERO);
        self.configure(HashMap::default());
        self.state().is_closed = true;
    }

    /// Returns the handle of a dialogue's end event. Nothing is owed until [`EndEvent::set`] is called.
    pub fn end_event(&self, id: Uuid, backend: Arc<str>) -> EndEvent {
        EndEvent { outbox: self.clone(), id, backend }
    }

    /// Returns the handle of an event that is in the checkpoints already.
    pub fn adopt(&self, id: Uuid, saved: SavedEvent) -> EndEvent {
        let event = self.end_event(id, saved.backend.clone());
        self.state().entries.insert(id, Entry { saved, is_written: true });
        event
    }

    /// Writes each event to the checkpoints when it is old enough. It never returns.
    pub async fn write_old_events(self) {
        loop {
            let oldest = self.state().recent.front().map(|(made_at, _)| *made_at);
            match oldest {
                Some(made_at) => sleep_until(made_at + SAVE_BY).await,
                None => self.0.has_recent.notified().await,
            }
            self.write_older_than(SAVE_AFTER);
        }
    }

    /// Writes every event that is at least `age` old, and has not been written.
    fn write_older_than(&self, age: Duration) {
        let now = Instant::now();
        let mut state = self.state();
        while let Some((_, id)) = state.recent.pop_front_if(|(made_at, _)| *made_at + age <= now) {
            state.write_if_unwritten(id);
        }
        self.submit(&mut state);
    }

    fn submit(&self, state: &mut State) {
        if !state.changes.is_empty() {
            self.0.checkpoints.submit(&mut state.changes);
        }
    }

    /// How many events wait for a retry.
    pub fn waiting(&self) -> usize {
        self.state().retries.values().map(|retries| MAX_WAITING - retries.waiting.available_permits()).sum()
    }

    /// How many events have been given up.
    pub fn lost(&self) -> u64 {
        self.0.lost.load(Ordering::Relaxed)
    }
}

impl State {
    fn write_if_unwritten(&mut self, id: Uuid) {
        if let Some(entry) = self.entries.get_mut(&id).filter(|entry| !entry.is_written) {
            entry.is_written = true;
            self.changes.put(Part::EndEvent.of(id), &entry.saved);
        }
    }
}

/// One dialogue's end event. Dropping it clears the event, unless its task has panicked or the
/// server has stopped.
pub struct EndEvent {
    outbox: Outbox,
    id: Uuid,
    backend: Arc<str>,
}

impl EndEvent {
    /// Sets what the next start would deliver. It is stored, so it must hold nothing that the subscriber typed.
    pub fn set(&self, event: &impl Serialize) {
        let Ok(event) = serde_json::to_value(event) else { return };
        let saved = SavedEvent { backend: self.backend.clone(), event };
        let state = &mut *self.outbox.state();
        if let Some(entry) = state.entries.get_mut(&self.id) {
            entry.saved = saved;
            if entry.is_written {
                state.changes.put(Part::EndEvent.of(self.id), &entry.saved);
            }
        } else {
            state.entries.insert(self.id, Entry { saved, is_written: false });
            state.recent.push_back((Instant::now(), self.id));
            if state.recent.len() == 1 {
                self.outbox.0.has_recent.notify_one();
            }
        }
        self.outbox.submit(state);
    }

    /// Notes that nothing is owed any more.
    fn clear(&self) {
        let mut state = self.outbox.state();
        if state.entries.remove(&self.id).is_some_and(|entry| entry.is_written) {
            state.changes.remove(Part::EndEvent.of(self.id));
            self.outbox.submit(&mut state);
        }
    }

    /// Delivers `event`, which may have more in it than the stored form. `first_attempt` must try to send it.
    /// Later attempts go through the [`Sender`] that the back end has at the time, so that a reload can
    /// correct an address or a secret.
    pub async fn deliver(
        &self,
        event: &impl Serialize,
        first_attempt: impl Future<Output = Result<(), String>>,
    ) {
        if first_attempt.await.is_err()
            && let Ok(event) = serde_json::to_value(event)
        {
            self.retry(FIRST_RETRY_DELAY, event).await;
        }
        self.clear();
    }

    /// Sends `event` after `delay`, and again with exponential back-off until it is delivered or given up.
    pub async fn retry(&self, mut delay: Duration, event: Value) {
        let retries = {
            let mut state = self.outbox.state();
            state.write_if_unwritten(self.id);
            self.outbox.submit(&mut state);
            let new =
                || Retries { waiting: Semaphore::new(MAX_WAITING), attempts: Semaphore::new(MAX_ATTEMPTS) };
            state.retries.entry(self.backend.clone()).or_insert_with(|| Arc::new(new())).clone()
        };
        let Ok(_waiting) = retries.waiting.try_acquire() else {
            return self.give_up("too many end events are waiting");
        };
        let expires_at = Instant::now() + LIFETIME;
        loop {
            sleep(delay).await;
            let _attempting = retries.attempts.acquire().await;
            let sender = self.outbox.state().senders.get(&self.backend).cloned();
            let result = match sender {
                Some(send) => send(event.clone()).await,
                None => Err("the back end is not configured".to_owned()),
            };
            match result {
                Ok(()) => return,
                Err(cause) if Instant::now() >= expires_at => return self.give_up(&cause),
                Err(cause) if delay == FIRST_RETRY_DELAY => {
                    tracing::warn!(dialogue = %self.id, backend = &*self.backend, cause, "an end event was not delivered, and will be tried again");
                }
                Err(_) => {}
            }
            delay = (delay * 2).clamp(FIRST_RETRY_DELAY, MAX_RETRY_DELAY);
        }
    }

    /// Counts and logs an event that will never be delivered.
    pub fn give_up(&self, cause: &str) {
        self.outbox.0.lost.fetch_add(1, Ordering::Relaxed);
        tracing::warn!(dialogue = %self.id, backend = &*self.backend, cause, "an application was not told that a dialogue has ended");
    }
}

impl Drop for EndEvent {
    fn drop(&mut self) {
        if !std::thread::panicking() && !self.outbox.state().is_closed {
            self.clear();
        }
    }
}

#[cfg(test)]
mod tests;
