use std::time::Duration;

use super::Route;
use crate::ussd::Language;

#[derive(Clone, Debug, Default)]
pub struct Settings {
    pub routes: Vec<Route>,
    /// Whether any route or back end goes by roaming or the access network.
    pub needs_whereabouts: bool,
    pub timers: Timers,
    pub limits: Limits,
    pub texts: Texts,
}

#[derive(Clone, Copy, Debug)]
pub struct Timers {
    /// Waiting for the subscriber.
    pub user: Duration,
    /// Waiting for the application.
    pub backend: Duration,
    pub dialogue: Duration,
    /// For open dialogues to finish when the server is asked to stop.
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
    /// Open at once.
    pub dialogues: usize,
    /// New ones a second, with a second's worth as the burst.
    pub rate: u32,
    /// New ones a minute.
    pub per_subscriber: Option<u32>,
}

impl Default for Limits {
    fn default() -> Self {
        Self { dialogues: 500_000, rate: 20_000, per_subscriber: None }
    }
}

/// Words shown in place of an error code.
#[derive(Clone, Debug)]
pub struct Texts {
    /// Of these texts, and of any whose application names no language.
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
