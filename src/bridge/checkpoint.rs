//! What the bridge stores about a dialogue, and what it has yet to do about its checkpoints.
//!
//! The field names here are part of the format on the disk.

use std::borrow::Cow;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::Record;
use crate::access::LegEvent;
use crate::backend::signalling::{NodeAbort, NodeTransaction};
use crate::checkpoint::{Changes, Recovered};
use crate::networks::SavedLeg;
use crate::ussd::{Access, DialogueId};

/// The part of a dialogue's checkpoint that seldom changes.
#[derive(Serialize, Deserialize)]
pub struct SavedDialogue<'a> {
    pub record: Cow<'a, Record>,
    /// The route's label in the metrics.
    pub route: Arc<str>,
    pub subscriber_leg: Option<SavedLeg>,
    /// The abort for the application's leg, if that leg is on a legacy node.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub abort: Option<NodeAbort>,
}

/// The part of a dialogue's checkpoint that changes with each turn.
#[derive(Serialize, Deserialize)]
pub struct Progress {
    pub duration_ms: i64,
    pub steps: u32,
    pub in_doubt: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ended: Option<Ended>,
}

/// How a dialogue ended, for the moment in which its record is not yet in the spool.
#[derive(Serialize, Deserialize)]
pub struct Ended {
    pub outcome: Cow<'static, str>,
    pub detail: Option<String>,
    /// False while the handset has yet to confirm the release.
    pub is_released: bool,
}

/// What an open dialogue's checkpoint says, so that it is written again only when that changes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Written {
    pub legs: Legs,
    pub steps: u32,
    pub in_doubt: bool,
}

/// The facts that show whether a [`SavedDialogue`] is out of date.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Legs {
    pub access: Access,
    pub has_subscriber_leg: bool,
    pub transaction: Option<NodeTransaction>,
    /// How many back ends the dial string has yet to try. It falls with each failover.
    pub untried_backends: usize,
}

/// A subscriber's turn that waits until its dialogue's checkpoint has been written.
pub struct HeldTurn {
    pub dialogue: DialogueId,
    pub event: LegEvent,
    /// The revision of the checkpoints that it waits for.
    pub revision: u64,
    /// When it stops waiting.
    pub deadline: Instant,
}

/// The bridge's side of the checkpoints.
#[derive(Default)]
pub struct Checkpointing {
    /// The changes that wait for the driver, which takes them after each batch of input.
    pub changes: Changes,
    /// Rises each time that a turn is held. The driver reports it back once `changes` is written.
    pub revision: u64,
    /// The dialogues that are too young for a checkpoint, each with its start, oldest first.
    pub(super) young: VecDeque<(Instant, DialogueId)>,
    pub(super) held: VecDeque<HeldTurn>,
    /// The revision that the disk failed to take in time. No turn is held until it has been written.
    pub(super) overdue: Option<u64>,
    /// The identifiers of records that have been queued, and whose dialogues have checkpoints. The driver
    /// takes them with the records, and removes each checkpoint once its record is durable.
    pub recorded: Vec<Uuid>,
}

/// What is left to do about the dialogues of a server that died. It is no larger than the earlier server's tables were.
pub struct Recovery {
    pub recovered: Recovered,
    /// The aborts that no link has taken yet, each with the time at which it is given up and its record's
    /// identifier.
    pub aborts: VecDeque<(Instant, Uuid, NodeAbort)>,
    /// How many dialogues have been recorded as interrupted, and how many of those are in doubt.
    pub interrupted: u64,
    pub in_doubt: u64,
    pub next_round: Instant,
}

impl Recovery {
    pub fn new(now: Instant, recovered: Recovered) -> Self {
        Self { recovered, aborts: VecDeque::new(), interrupted: 0, in_doubt: 0, next_round: now }
    }
}
