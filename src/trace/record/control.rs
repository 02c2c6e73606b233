//! The handle through which the API and a reload change what is recorded while the server runs.

use std::sync::{Arc, Mutex, PoisonError};

use super::settings::Selection;
use crate::net::tap::Tap;

/// Reads and changes the recorder's selection from any thread. All clones share one selection.
#[derive(Clone)]
pub struct RecordingControl {
    /// The tap that copies messages for the recorder. It also counts the messages that could not be
    /// recorded.
    pub tap: Tap,
    selection: Arc<Mutex<Arc<Selection>>>,
}

impl RecordingControl {
    /// Makes a control with nothing selected.
    pub(super) fn new(tap: Tap) -> Self {
        Self { tap, selection: Arc::default() }
    }

    /// Returns the current selection.
    pub fn get(&self) -> Arc<Selection> {
        self.selection.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    /// Replaces the selection. The tap is switched off if nothing is selected, so that no message is copied
    /// in vain.
    pub fn set(&self, selection: Selection) {
        let mut current = self.selection.lock().unwrap_or_else(PoisonError::into_inner);
        if selection.is_on() || current.is_on() {
            tracing::info!(on = selection.is_on(), masked = !selection.keeps_input, "trace recording");
        }
        // The masker is given no messages while input is kept, or while nothing is selected.
        if selection.keeps_input != current.keeps_input || selection.is_on() != current.is_on() {
            self.tap.note_gap();
        }
        self.tap.set_on(selection.is_on());
        *current = Arc::new(selection);
    }
}
