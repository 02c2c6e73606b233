//! ussid is an application server for USSD over IMS (3GPP TS 24.390). It bridges VoLTE handsets to existing
//! USSD services.
//!
//! Most users need only the `ussid` command, which attaches MAP, UDCP, HTTP, SMPP and GSUP applications by
//! configuration. This library is for an application that speaks something else, or that is written in Rust
//! and should run inside the server.
//!
//! # A back end of your own
//!
//! Implement [`Backend`], and pass it to [`run_with`]. The resulting program has every command of `ussid`, and
//! its configuration may name the new `kind`. This is `examples/own_backend.rs`:
//!
//! ```no_run
#![doc = include_str!("../examples/own_backend.rs")]
//! ```
//!
//! # The vocabulary
//!
//! A dialogue is two parties taking turns. It begins with a [`Dial`]. The application's turns are
//! [`FromApplication`], and the subscriber's are [`FromSubscriber`]. A [`LegChannel`] carries both, until the
//! dialogue ends with an [`Outcome`].

#![deny(missing_docs)]

mod access;
mod api;
mod backend;
mod bridge;
mod checkpoint;
mod cli;
mod config;
mod cs;
mod gsup;
mod net;
mod networks;
mod server;
mod sip;
mod ss7;
mod store;
mod tools;
mod trace;
mod udcp;
mod ussd;
mod ussi;
mod util;

#[cfg(any(test, fuzzing))]
#[allow(missing_docs, reason = "it is public only for the fuzz targets")]
pub mod fuzz;
#[cfg(test)]
mod sim;

use std::process::ExitCode;

pub use backend::{Backend, BackendConfig, Connection, Dial, DialogueEnd, Handler, Kinds, LegChannel};
pub use ussd::{
    AlertingPattern, Failure, FromApplication, FromSubscriber, Imsi, Language, Msisdn, Outcome, Screen,
    ScreenKind, Subscriber, Text, Whereabouts,
};
pub use util::toml::SettingError;

/// Runs the `ussid` command with this process's arguments, and returns its exit status.
pub fn run() -> ExitCode {
    run_with(Kinds::built_in())
}

/// Runs the `ussid` command like [`run`], but lets the configuration name any of `kinds`.
///
/// It starts its own Tokio runtime, so call it from a plain `main`.
pub fn run_with(kinds: Kinds) -> ExitCode {
    cli::run(&kinds)
}
