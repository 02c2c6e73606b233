//! End-to-end tests that run the `ussid` binary over real sockets on the loopback interface.
#![allow(clippy::unwrap_used)]

mod api;
mod application_legs;
mod backup;
mod cs;
mod dialling;
mod formats;
mod ifc;
mod load;
mod log;
mod numbering;
mod operations;
mod own_backend;
mod reload;
mod server;
mod sockets;
mod support;
mod tenants;
mod traces;
mod udcp;
