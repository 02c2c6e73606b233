//! The `ussid` binary, over real sockets on loopback.
#![allow(clippy::unwrap_used)]

mod api;
mod dialling;
mod formats;
mod ifc;
mod load;
mod numbering;
mod operations;
mod own_backend;
mod sockets;
mod support;
mod traces;
mod udcp;
