//! The error that all readers of trace files return, and the limit on messages that they share.

use super::{Position, Step};

/// The most messages that are read from one file. The whole trace is held in memory.
pub const MAX_STEPS: usize = crate::util::bound::scaled(1_000_000, 5000);

/// Says where and why the reading of a trace file stopped.
#[derive(Debug, thiserror::Error)]
#[error("at {position}: {cause}")]
pub struct ReadError {
    position: Position,
    cause: String,
}

impl ReadError {
    pub(super) fn new(position: Position, cause: impl ToString) -> Self {
        Self { position, cause: cause.to_string() }
    }
}

/// Appends a step to a trace. Fails if the trace already has [`MAX_STEPS`] steps.
pub fn push_step(steps: &mut Vec<Step>, step: Step) -> Result<(), ReadError> {
    if steps.len() >= MAX_STEPS {
        return Err(ReadError::new(step.position, "there are too many messages: split the file"));
    }
    steps.push(step);
    Ok(())
}
