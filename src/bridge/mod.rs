//! Joins the subscriber's leg of each dialogue to the application's leg.
//!
//! The bridge alone owns routing, admission, the dialogue's timers, and the one path by which a dialogue
//! ends, which is [`Bridge::finish`]. It reaches handsets through
//! [`Networks`](crate::networks::Networks) and applications through
//! [`Backends`](crate::backend::Backends). It opens no socket, spawns no task and takes no lock.

mod admission;
mod api_client;
mod api_leg;
mod cause;
mod checkpoint;
mod dialled_screens;
mod dialogue;
mod doubt;
mod ending;
mod fallback;
mod journal;
mod late_final;
mod machine;
mod network_initiated;
mod notices;
mod pages;
mod receipt;
mod record;
mod recovery;
mod route;
mod saving;
mod settings;
mod statistics;
mod turns;
mod user_initiated;

pub use self::api_leg::{Failed, Message, PendingReply, Reply};
pub use self::cause::Cause;
pub use self::checkpoint::Checkpointing;
pub use self::dialogue::Party;
pub use self::machine::Bridge;
pub use self::record::{Direction, LOGS_NUMBERS, Record};
pub use self::route::{Pattern, Route, WhenDown};
pub use self::settings::{Limits, Settings, Texts, Timers};
pub use self::statistics::{BUCKETS, ByScreens, DEPARTURES, Histogram, Statistics};
