//! The settings of the trace recorder: which dialogues it records, and where it writes them.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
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
    pub hep: Option<HepSettings>,
}

impl Settings {
    /// Records and exports nothing, as a temporary server must not.
    pub fn switch_off(&mut self) {
        self.selection = Selection::default();
        self.hep = None;
    }

    /// The dialogues that are exported by HEP: those that the configuration lists, or else all. They are always masked.
    pub fn hep_selection(&self) -> Selection {
        let everything = self.selection.everything || !self.selection.is_on();
        Selection { everything, keeps_input: false, ..self.selection.clone() }
    }
}

/// The capture server to which SIP is exported.
#[derive(Clone, Hash)]
pub struct HepSettings {
    pub address: SocketAddr,
    /// The number by which the capture server tells this server from others.
    pub agent_id: u32,
    pub password: Option<String>,
}

/// Shows a hash in place of the password, so that a reload can still see a change.
impl std::fmt::Debug for HepSettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one(self);
        write!(f, "HepSettings({}, {hash:x})", self.address)
    }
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
