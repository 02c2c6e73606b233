//! The HTTP API: pushes, subscribers, records, traces, metrics and the web console.
//!
//! The API runs on the I/O runtime, while the bridge belongs to the signalling thread. A handler that needs
//! the bridge sends it a closure through a [`BridgeHandle`], and awaits the result.
//!
//! ```text
//! client ─► listener ─► router ─► auth ─► redirect ─► trace ─► handler ─► bridge, database or spool
//! ```
//!
//! Each resource has its handlers in a file named after it. The `///` comments on handlers, and on types that
//! derive `ToSchema`, are also the text of `/openapi.json`. `openapi.rs` says how to update that file.

mod audit;
mod auth;
mod backlog;
mod bridge_handle;
mod caller;
mod console;
mod dialogues;
mod history;
mod input;
mod listener;
mod listings;
mod metrics;
mod openapi;
mod phone;
mod problem;
mod records;
mod redirect;
mod reply_guard;
mod restcomm;
mod router;
mod routes;
mod settings;
mod snapshot;
mod state;
mod status;
mod subscribers;
mod test_phones;
mod token;
mod trace;
mod trends;

pub use self::bridge_handle::{BridgeHandle, Command};
pub use self::listener::serve;
#[cfg(any(test, fuzzing))]
pub use self::router::router;
pub use self::settings::Settings;
pub use self::state::Api;
pub use self::test_phones::{Display, DisplayState, Phones, Press, Presses, StartPhone};
pub use self::token::{Scope, Token};
