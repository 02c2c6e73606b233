//! The settings of the trace recorder: which dialogues it records, and where it writes them.

use std::path::PathBuf;
use std::sync::Arc;

use crate::ussd::Subscriber;

/// The most subscribers, and the most service codes, that a [`Selection`] may list.
pub const MAX_SELECTED: usize = 256;

/// The `[trace]` section of the configuration.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The dialogues that the configuration asks to record. The API can replace this selection.
    pub selection: Selection,
    /// The folder in which the pcapng files are written.
    pub folder: PathBuf,
    /// The size in bytes at which a file is closed and the next file is started.
    pub file_size: u64,
    /// The number of files to keep. Older files are deleted.
    pub files: usize,
    /// The service codes that the routes name, without their final `#`. They hold no typed input, so they
    /// are not masked.
    pub route_stems: Arc<[String]>,
    /// The last lines by which a page offers the next page, such as `"\n98 More"`. An input that a screen
    /// repeats may be split at such a line.
    pub page_footers: Arc<[String]>,
}

/// Says which dialogues are recorded. The default records nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    /// Whether all dialogues are recorded, whatever the two lists say.
    pub everything: bool,
    /// The subscribers whose dialogues and registrations are recorded.
    pub subscribers: Vec<Subscriber>,
    /// The service codes whose dialogues are recorded, without their final `#`.
    pub stems: Vec<String>,
    /// Whether typed input is recorded as it is, instead of being masked.
    pub keeps_input: bool,
}

impl Selection {
    /// Whether anything at all is selected.
    pub fn is_on(&self) -> bool {
        self.everything || !self.subscribers.is_empty() || !self.stems.is_empty()
    }
}
