//! The bridge's settings: routes, `[timers]`, `[limits]` and `[texts]`.

use std::sync::Arc;
use std::time::Duration;

use super::Route;
use crate::backend::Paging;
use crate::ussd::Language;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub routes: Vec<Route>,
    /// Whether any route or back end uses the subscriber's whereabouts. If none does, they are not looked up.
    pub needs_whereabouts: bool,
    pub timers: Timers,
    pub limits: Limits,
    pub texts: Texts,
    /// The last line of each page, for a pushed prompt that 2G and 3G cannot carry whole.
    pub push_paging: Paging,
}

/// The settings that a dialogue keeps from its start to its end, whatever a reload changes.
///
/// The routes are left out, so that a back end which a reload removes is closed when its own dialogues have ended.
pub struct DialogueSettings {
    pub timers: Timers,
    pub texts: Texts,
}

impl Settings {
    pub(super) fn for_dialogues(&self) -> Arc<DialogueSettings> {
        Arc::new(DialogueSettings { timers: self.timers, texts: self.texts.clone() })
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// How long the subscriber has to reply to a screen.
    pub user: Duration,
    /// How long the application has to reply to a dial string or an answer.
    pub backend: Duration,
    /// How long a whole dialogue may last.
    pub dialogue: Duration,
    /// How long open dialogues have to finish after the server is asked to stop.
    pub drain: Duration,
}

impl Default for Timers {
    fn default() -> Self {
        Self {
            user: Duration::from_secs(60),
            backend: Duration::from_secs(15),
            dialogue: Duration::from_secs(600),
            drain: Duration::from_secs(30),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// How many dialogues may be open at once.
    pub dialogues: usize,
    /// How many dialogues may begin in a second. A burst of one second's worth is allowed.
    pub rate: u32,
    /// How many dialogues may begin with one subscriber in a minute.
    pub per_subscriber: Option<u32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { dialogues: 500_000, rate: 20_000, per_subscriber: None }
    }
}

/// The operator's own texts, which a handset is shown in place of an error code.
#[derive(Clone, Debug)]
pub struct Texts {
    /// The language of these texts, and of any screen in a user-initiated dialogue whose application names no
    /// language.
    pub language: Language,
    pub backend_failed: Option<String>,
    pub input_too_long: Option<String>,
    pub timed_out: Option<String>,
}

impl Default for Texts {
    fn default() -> Self {
        Self { language: Language::ENGLISH, backend_failed: None, input_too_long: None, timed_out: None }
    }
}
