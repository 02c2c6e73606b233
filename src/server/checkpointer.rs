//! Carries the bridge's checkpoints to the disk, and removes each one when its record has taken its place.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tokio::sync::watch;
use uuid::Uuid;

use crate::bridge::Bridge;
use crate::checkpoint::{Checkpoints, Part};
use crate::store::Writer;
use crate::ussi::Ims;

/// How often the spool's progress is looked at while checkpoints wait to be removed.
const REMOVAL_INTERVAL: Duration = Duration::from_millis(100);

pub struct Checkpointer {
    pub checkpoints: Checkpoints,
    /// The highest of the bridge's revisions that has been written.
    pub written: watch::Receiver<u64>,
    /// The dialogues whose records are on their way to the spool, each with the writer's count of entries just
    /// after it. The writer gives up on entries rather than keep them for long, which bounds the queue.
    recorded: VecDeque<(u64, Uuid)>,
    pub removal_at: Option<Instant>,
}

impl Checkpointer {
    pub fn new(checkpoints: Checkpoints) -> Self {
        Self { written: checkpoints.written(), checkpoints, recorded: VecDeque::new(), removal_at: None }
    }

    /// Submits the bridge's changes. The caller has just given `writer` all of the bridge's records.
    pub fn flush(&mut self, now: Instant, bridge: &mut Bridge<Ims>, writer: &Writer) {
        let state = &mut bridge.checkpointing;
        self.recorded.extend(state.recorded.drain(..).map(|id| (writer.added(), id)));
        if self.removal_at.take_if(|at| *at <= now).is_some() {
            let written = writer.written();
            while let Some((_, id)) = self.recorded.pop_front_if(|(added, _)| *added <= written) {
                state.changes.remove(Part::Dialogue.of(id));
                state.changes.remove(Part::Progress.of(id));
            }
        }
        if !self.recorded.is_empty() {
            self.removal_at.get_or_insert(now + REMOVAL_INTERVAL);
        }
        if !state.changes.is_empty() {
            self.checkpoints.submit_revision(&mut state.changes, state.revision);
        }
    }

    /// Whether every record that replaces a checkpoint has been stored.
    pub fn is_idle(&self) -> bool {
        self.recorded.is_empty()
    }
}
