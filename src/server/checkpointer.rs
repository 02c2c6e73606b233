//! Carries the bridge's checkpoints to the disk, and removes each one when its record has taken its place.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use uuid::Uuid;

use crate::bridge::Checkpointing;
use crate::checkpoint::{Changes, Checkpoints, Part};

/// How often the spool's progress is looked at while checkpoints wait to be removed.
const REMOVAL_INTERVAL: Duration = Duration::from_millis(100);
/// The most checkpoints that are left for the next start because their records may have been lost.
const MAX_KEPT: usize = crate::util::bound::scaled(100_000, 1);

/// How many entries the store has been given, has finished with, and has lost.
#[derive(Clone, Copy, Default)]
pub struct StoreCounts {
    pub added: u64,
    pub written: u64,
    pub lost: u64,
}

/// A dialogue whose record is on its way to the spool.
struct Recorded {
    id: Uuid,
    /// The store's count of added entries just after the record.
    added: u64,
    /// The store's count of lost entries just before the record.
    lost: u64,
}

pub struct Checkpointer {
    pub checkpoints: Checkpoints,
    /// The highest of the bridge's revisions that has been written.
    pub written: watch::Receiver<u64>,
    /// The store gives up on entries rather than keep them for long, which bounds this queue.
    recorded: VecDeque<Recorded>,
    /// The store's count of lost entries at the previous flush.
    lost: u64,
    kept: usize,
    pub removal_at: Option<Instant>,
}

impl Checkpointer {
    pub fn new(checkpoints: Checkpoints) -> Self {
        let written = checkpoints.written();
        Self { checkpoints, written, recorded: VecDeque::new(), lost: 0, kept: 0, removal_at: None }
    }

    /// Submits the bridge's changes. The caller has just given the store all of the bridge's records.
    pub fn flush(&mut self, now: Instant, bridge: &mut Checkpointing, store: StoreCounts) {
        let lost = std::mem::replace(&mut self.lost, store.lost);
        self.recorded.extend(bridge.recorded.drain(..).map(|id| Recorded { id, added: store.added, lost }));
        if self.removal_at.take_if(|at| *at <= now).is_some() {
            self.remove_stored(&mut bridge.changes, store);
        }
        if !self.recorded.is_empty() {
            self.removal_at.get_or_insert(now + REMOVAL_INTERVAL);
        }
        if !bridge.changes.is_empty() {
            self.checkpoints.submit_revision(&mut bridge.changes, bridge.revision);
        }
    }

    /// Removes the checkpoints whose records the store has finished with. If the store has lost anything
    /// meanwhile, a checkpoint stays, so that the next start writes its record again.
    fn remove_stored(&mut self, changes: &mut Changes, store: StoreCounts) {
        while let Some(Recorded { id, lost, .. }) =
            self.recorded.pop_front_if(|next| next.added <= store.written)
        {
            if store.lost > lost && self.kept < MAX_KEPT {
                self.kept += 1;
            } else {
                changes.remove(Part::Dialogue.of(id));
                changes.remove(Part::Progress.of(id));
            }
        }
    }

    /// Whether the store has finished with every record that replaces a checkpoint.
    pub fn is_idle(&self) -> bool {
        self.recorded.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_checkpoint_outlasts_a_record_that_the_store_lost_or_has_yet_to_write() {
        let folder = tempfile::tempdir().unwrap();
        let mut checkpointer = Checkpointer::new(Checkpoints::open(folder.path()).unwrap().0);
        let mut bridge = Checkpointing::default();
        let mut store = StoreCounts::default();
        let mut now = Instant::now();
        for (number, fate) in
            (1..).zip(["stored", "lost", "lost past the limit", "stored later", "unwritten"])
        {
            let id = Uuid::from_u128(number);
            bridge.changes.put(Part::Dialogue.of(id), &fate);
            bridge.recorded.push(id);
            store.added += 1;
            checkpointer.flush(now, &mut bridge, store);
            store.written += u64::from(fate != "unwritten");
            store.lost += u64::from(fate.starts_with("lost"));
            now += REMOVAL_INTERVAL;
            checkpointer.flush(now, &mut bridge, store);
        }
        checkpointer.checkpoints.close().await;
        assert_eq!(Checkpoints::open(folder.path()).unwrap().1.saved.text(), "\"lost\"\n\"unwritten\"\n");
    }
}
