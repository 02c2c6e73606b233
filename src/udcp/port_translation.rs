//! Port translation for replay. A recorded node's strings name the ports that the mobile used at the time,
//! and must be rewritten for a mobile that has now chosen other ports.

use super::ussd_string::UserData;
use super::wcmp;
use super::wdp::{PORTS_16, WCMP};

impl UserData {
    /// Applies `translate` to the mobile's port in user data from the network. That port is the destination
    /// port of a datagram, or the original source port quoted in a WCMP error.
    pub fn translate_mobile_port(&mut self, translate: impl Fn(u16) -> u16) {
        for (identifier, value) in &mut self.elements {
            let port = match *identifier {
                PORTS_16 => value.first_chunk_mut(),
                WCMP => wcmp::original_source_mut(value),
                _ => None,
            };
            if let Some(port) = port {
                *port = translate(u16::from_be_bytes(*port)).to_be_bytes();
            }
        }
    }
}
