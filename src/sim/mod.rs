//! Tests of the whole server in virtual time, with no sockets.
//!
//! `rig` wraps the bridge and collects what it sends, and `script` writes the SIP messages of the IMS core
//! and the handset. `chaos` runs the bridge among simulated parties that misbehave at random. Each of the
//! other modules tests one subject with scripted messages.

mod bad_input;
mod chaos;
mod clock_steps;
mod crash;
mod cs;
mod data_off;
mod dialogue;
mod handsets;
mod in_doubt;
mod late_final;
mod limits_sip;
mod limits_ss7;
mod map;
mod map_push;
mod numbering;
mod push;
mod reg_event;
mod registration;
pub mod rig;
mod routes;
pub mod script;
mod signalling;
mod sip_dialogs;
mod sip_transactions;
mod ss7_addresses;
mod ss7_components;
mod ss7_routing;
mod stale_contacts;
mod udcp;
