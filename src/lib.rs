//! USSD over IMS (3GPP TS 24.390): an application server that bridges VoLTE handsets to existing
//! USSD services.
//!
//! The supported interface is the `ussid` command and its configuration. This library offers only
//! [`run`], which is that command.

mod api;
mod backend;
mod bridge;
mod cli;
mod config;
mod net;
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
pub mod fuzz;
#[cfg(test)]
mod sim;

pub use cli::run;
