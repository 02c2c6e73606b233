//! The entry points that the fuzz targets in `fuzz/targets/` call.
//!
//! Together they cover every parser that reads from a network or a file. Each entry point takes arbitrary
//! bytes and reports a finding by panicking.
#![allow(clippy::unwrap_used, reason = "a panic is how a finding is reported")]

mod api;
#[cfg(test)]
mod cs_seeds;
mod files;
mod gsup;
#[cfg(test)]
mod seeds;
mod server;
mod sip;
mod udcp;

pub use self::api::api;
pub use self::files::{capture, config, store, trace};
pub use self::gsup::gsup;
pub use self::server::{dialogues, ss7};
pub use self::sip::{sip, xml};
pub use self::udcp::udcp;
pub use crate::backend::http::fuzz::http;

/// The bytes that separate the messages within one fuzz input.
const SEPARATOR: &[u8] = b"\xff\xfe\xfd";
/// The most messages that are taken from one input.
const MAX_MESSAGES: usize = 32;

/// Fuzzes the SMPP back end with a sequence of PDUs.
pub fn smpp(data: &[u8]) {
    crate::backend::smpp::fuzz::smpp(&messages(data).collect::<Vec<_>>());
}

/// Splits an input into messages at each `SEPARATOR`.
fn messages(mut data: &[u8]) -> impl Iterator<Item = &[u8]> {
    let next = move || {
        let (message, rest) = memchr::memmem::find(data, SEPARATOR)
            .map_or((data, &[][..]), |at| (&data[..at], &data[at + SEPARATOR.len()..]));
        let is_exhausted = data.is_empty();
        data = rest;
        (!is_exhausted).then_some(message)
    };
    std::iter::from_fn(next).take(MAX_MESSAGES)
}
