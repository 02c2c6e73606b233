//! The `application/vnd.3gpp.ussd+xml` body, which carries USSD in SIP messages (TS 24.390 5.1.3).
//!
//! Writing is strict and reading is lenient, because many handsets depart from the schema.

mod document;
mod read;
mod write;

pub use document::{Document, MEDIA_TYPE};

#[cfg(test)]
mod tests;
