//! The contract that every kind of back end implements.

use std::sync::Arc;

use super::config::BackendConfig;
use super::handler::Handler;
use crate::util::toml::SettingError;

/// A kind of back end: one way of reaching USSD applications.
///
/// Each `[backend.NAME]` section whose `kind` is [`Self::KIND`] becomes one value of the type. ussid supplies
/// routing, timers, limits, paging, failover, metrics and records. The back end only exchanges turns with its
/// application.
///
/// A reload makes new values. A dialogue keeps the value that it began with.
pub trait Backend: Sized + Send + Sync + 'static {
    /// The value of `kind` that selects this type in the configuration.
    const KIND: &'static str;

    /// How many dialogues one back end may have open if its section has no `max_dialogues`.
    const MAX_DIALOGUES: usize;

    /// The keys that the section may have. ussid refuses any other key, except for those that every kind
    /// takes: `kind`, `max_dialogues`, `page_size`, `more_key`, `more_label` and `late_final`.
    fn keys() -> Vec<&'static str>;

    /// Reads one section.
    ///
    /// Every command that reads the configuration calls this, `ussid check` included. It must therefore
    /// not connect to anything or spawn a task: that belongs in [`Self::start`].
    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError>;

    /// Says how this back end's dialogues are served. It is called once, after [`Self::from_config`].
    fn handler(self: Arc<Self>) -> Handler;

    /// The state of the connection to the application, which routing, `/readyz` and the metrics use.
    ///
    /// It is called on the signalling thread, so it must not block or take a lock. Keep the state in an
    /// atomic.
    fn connection(&self) -> Connection;

    /// Whether a dialogue would reach another machine.
    ///
    /// `ussid replay` refuses to run with such a back end unless it is given `--live`, because replaying a
    /// dialogue could move money.
    fn is_remote(&self) -> bool;

    /// Whether the back end reads [`Dial::whereabouts`](super::Dial::whereabouts). ussid may leave that field
    /// empty for a back end that returns false.
    fn needs_whereabouts(&self) -> bool;

    /// Starts whatever runs between dialogues, such as a connection. By default it does nothing.
    ///
    /// The server calls it once, before the first dialogue, where `tokio::spawn` works. It must not block.
    /// After a reload, `previous` has the back ends of this kind that are being replaced, so that a
    /// connection can be taken over.
    ///
    /// There is no matching `stop`. ussid drops a replaced value when its last dialogue has ended, so let a
    /// task end when a channel or a `Weak` shows that the value has gone.
    fn start(&self, previous: &[&Self]) {
        let _ = previous;
    }

    /// Names a key whose value two back ends may not share, if `self` and `other` share it. The
    /// configuration is then refused. By default, any two back ends of a kind can be used together.
    fn conflict(&self, other: &Self) -> Option<&'static str> {
        let _ = other;
        None
    }
}

/// The state of a back end's connection to its application.
///
/// A back end that is down is still given dialogues if its route has no better choice, unless that route has
/// `when_down = "404"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Connection {
    /// The connection is up, or the application is in this process and needs none.
    Up,
    /// The back end is down, and is trying to connect. A server that starts waits up to a second for it.
    Connecting,
    /// The back end is down until the application connects to it.
    Listening,
    /// No lasting connection shows whether the application is up, as with HTTP. The back end counts as down
    /// for five seconds after a dialogue has ended with
    /// [`Unavailable`](crate::ussd::FromApplication::Unavailable).
    OnDemand,
}

/// The default `max_dialogues` of the built-in kinds whose dialogues each take a task, and perhaps a
/// connection.
pub const MAX_TASK_DIALOGUES: usize = 10_000;
