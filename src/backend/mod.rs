//! The application's leg of a dialogue.
//!
//! [`Backend`] is the contract that every kind of back end implements, and each built-in kind has a folder.
//! To add a kind, declare its module below and list it in [`Kinds::built_in`]. The compiler asks for the
//! rest.
//!
//! ```text
//! bridge ─► Backends ─┬► inline leg                                  menu
//!                     ├► SS7 stack ─► legacy node                    map, udcp
//!                     └► LegHandle ═ LegChannel ─► task ─► sockets   http, smpp, gsup, the user's own
//! ```

mod async_backends;
mod backends;
mod channel;
mod circuit_breaker;
mod config;
mod configured;
mod contract;
mod dial;
mod event;
mod handler;
mod kinds;
mod outbox;
mod settings;
pub mod signalling;
pub mod traced;

pub mod gsup;
pub mod http;
pub mod map;
pub mod menu;
pub mod smpp;
pub mod udcp;

pub use self::async_backends::AsyncBackends;
pub use self::backends::{Backends, Condition, State};
pub use self::channel::{DialogueEnd, Evidence, LegChannel, TaskEvent, TaskLinks};
pub use self::circuit_breaker::Observation;
pub use self::config::{BackendConfig, ConfigContext};
pub use self::configured::{ConfiguredBackend, LateFinal, Paging};
pub use self::contract::{Backend, Connection};
pub use self::dial::{Dial, DialRef};
pub use self::event::{BackendEvent, Leg, Origin};
pub use self::handler::Handler;
pub use self::kinds::Kinds;
pub use self::outbox::{EndEvent, Outbox};
pub use self::settings::Settings;

impl Kinds {
    /// The kinds that come with ussid, such as `menu`, `map` and `http`.
    pub fn built_in() -> Self {
        Self::none()
            .with::<menu::Menu>()
            .with::<map::Settings>()
            .with::<udcp::Settings>()
            .with::<http::Settings>()
            .with::<smpp::Application>()
            .with::<gsup::Hlr>()
    }
}
