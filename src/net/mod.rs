//! Socket code that several protocols share: listening, TLS, connection limits, DSCP marking and the packet
//! tap.

pub mod config;
pub mod dscp;
pub mod limiter;
pub mod listen;
pub mod tap;
pub mod tls;
