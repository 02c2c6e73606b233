//! The whole server in virtual time, with its peers scripted or simulated.

mod bad_input;
mod chaos;
mod dialogue;
mod handsets;
mod map;
mod rig;
mod script;
mod sip_dialogs;
mod sip_transactions;
