//! The USSD Dialogue Control Protocol (UDCP) of "WAP over GSM USSD", in its 1998 and 1999 editions.
//!
//! In a USSD dialogue, the mobile and the network can only take turns. UDCP hides this from its user, who may
//! send a datagram at any time. Datagrams wait in a buffer for their side's turn, and a side with nothing to
//! send passes the turn back with a Receive Ready (RR) PDU. The datagrams belong to the Wireless Datagram
//! Protocol (WDP), which adds ports and segmentation, or to its control protocol, WCMP.
//!
//! [`Provider`] is the state machine for either side. It does no I/O and knows nothing of SS7. Clause and
//! table numbers in this module and its submodules refer to the 1999 edition.

mod action;
mod pdu;
mod port_translation;
mod provider;
mod settings;
mod ussd_string;
pub mod wcmp;
mod wdp;

pub use action::Action;
pub use pdu::{Address, ErrorCode, Pdu, ReleaseCode};
pub use provider::Provider;
pub use settings::{Settings, Side};
pub use ussd_string::{UserData, is_udcp_from_network, split_service_code};
pub use wdp::{Datagram, Payload, Ports};

#[cfg(test)]
mod tests;
