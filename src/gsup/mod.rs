//! Osmocom's GSUP over IPA, by which ussid talks to osmo-hlr.
//!
//! The `gsup` back end connects as an MSC does, and `[cs.euse]` connects as an external USSD entity. Both use
//! the messages in [`wire`] and the TCP connection in [`connection`]. [`ctrl`] asks the HLR's control interface
//! for a subscriber's number.

pub mod connection;
pub mod ctrl;
pub mod wire;
