//! A back end of any kind, with the settings that all kinds have.

use std::any::Any;
use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::contract::{Backend, Connection};
use super::handler::Runner;
use super::outbox::Sender;
use super::signalling::NodeBackend;
use crate::util::toml::{Section, SettingError, Value};

/// One `[backend.NAME]` section, ready to serve dialogues.
pub struct ConfiguredBackend {
    pub name: Arc<str>,
    pub kind: &'static str,
    /// How many dialogues it may have open at once.
    pub max_dialogues: usize,
    pub paging: Paging,
    pub late_final: LateFinal,
    /// Whether the application can still send a turn after its leg has been released.
    pub replies_after_release: bool,
    pub(super) runner: Runner,
    pub(super) redeliver: Option<Sender>,
    pub(super) backend: Arc<dyn AnyBackend>,
}

/// What becomes of a final text that comes after its dialogue has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LateFinal {
    Drop,
    /// It is pushed to the subscriber as a notification.
    Notify,
}

impl LateFinal {
    /// How long after the end of a dialogue its final text is awaited.
    pub const WINDOW: Duration = Duration::from_secs(60);

    /// Reads the key `late_final` of a back end's section.
    pub(super) fn read(section: &Section<'_>) -> Result<Self, SettingError> {
        let choices = [("drop", Self::Drop), ("notify", Self::Notify)];
        Ok(section.optional("late_final", |value| value.choice(&choices))?.unwrap_or(Self::Drop))
    }
}

/// How long screens are split into pages.
#[derive(Clone, Debug)]
pub struct Paging {
    /// The most characters on a page, counting the line that offers the next page. Without it, a screen is
    /// split only if the subscriber's network cannot carry it whole.
    pub size: Option<usize>,
    pub more_key: String,
    pub more_label: String,
}

impl Default for Paging {
    fn default() -> Self {
        Self { size: None, more_key: "98".to_owned(), more_label: "More".to_owned() }
    }
}

impl Paging {
    /// The most UCS2 characters in the last line of a page for 2G and 3G, where a page may have only 56.
    const MAX_CS_FOOTER: usize = 40;

    /// Reads the keys `more_key`, `more_label` and `page_size`. `has_cs` is true if there is a `[cs]` section.
    pub fn read(section: &Section<'_>, has_cs: bool) -> Result<Self, SettingError> {
        let mut paging = Self::default();
        section.set("more_key", &mut paging.more_key, Value::parse)?;
        section.set("more_label", &mut paging.more_label, Value::parse)?;
        if has_cs && paging.footer().encode_utf16().count() > Self::MAX_CS_FOOTER {
            let remedy = "a page for 2G and 3G has no room for it: keep more_key and more_label to 38 characters together";
            return Err(section.error("more_label", remedy));
        }
        // A page needs room for its last line, and for ten characters of text.
        let smallest = paging.footer().chars().count() + 10;
        paging.size = section.optional("page_size", |value| value.number(smallest..=10_000))?;
        Ok(paging)
    }

    /// The line that offers the next page, with the line break before it.
    pub fn footer(&self) -> String {
        format!("\n{} {}", self.more_key, self.more_label)
    }
}

/// The methods of [`Backend`] in a form that can be called without knowing the kind.
pub(super) trait AnyBackend: Any + Send + Sync {
    fn connection(&self) -> Connection;
    fn is_remote(&self) -> bool;
    fn needs_whereabouts(&self) -> bool;
    fn start(&self, previous: &[Arc<ConfiguredBackend>]);
    fn conflict(&self, other: &ConfiguredBackend) -> Option<&'static str>;
}

impl<B: Backend> AnyBackend for B {
    fn connection(&self) -> Connection {
        Backend::connection(self)
    }

    fn is_remote(&self) -> bool {
        Backend::is_remote(self)
    }

    fn needs_whereabouts(&self) -> bool {
        Backend::needs_whereabouts(self)
    }

    fn start(&self, previous: &[Arc<ConfiguredBackend>]) {
        let previous: Vec<Arc<B>> = previous.iter().filter_map(|backend| backend.of_kind()).collect();
        Backend::start(self, &previous.iter().map(Arc::as_ref).collect::<Vec<_>>());
    }

    fn conflict(&self, other: &ConfiguredBackend) -> Option<&'static str> {
        Backend::conflict(self, &*other.of_kind()?)
    }
}

impl ConfiguredBackend {
    /// The back end as its own type, or `None` if it is of another kind.
    pub fn of_kind<B: Backend>(&self) -> Option<Arc<B>> {
        let backend: Arc<dyn Any + Send + Sync> = self.backend.clone();
        backend.downcast().ok()
    }

    /// The legacy node and its protocol, if the back end is reached over SS7.
    pub fn node(&self) -> Option<&NodeBackend> {
        match &self.runner {
            Runner::Node(node) => Some(node),
            Runner::Inline(_) | Runner::Task(_) => None,
        }
    }

    pub fn is_remote(&self) -> bool {
        self.backend.is_remote()
    }

    pub fn needs_whereabouts(&self) -> bool {
        self.backend.needs_whereabouts()
    }
}

/// A back end's own settings may hold secrets, so they are left out.
impl fmt::Debug for ConfiguredBackend {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "backend.{} ({})", self.name, self.kind)
    }
}
