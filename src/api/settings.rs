//! The settings of the API.

use std::net::SocketAddr;

use super::token::Token;
use crate::ussd::{Msisdn, Numbering};

/// The `[http]` section of the configuration, together with the numbering plan.
#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: SocketAddr,
    /// The tokens that clients may present. If the list is empty, the API serves only clients on this
    /// machine.
    pub tokens: Vec<Token>,
    /// The base URL of this server's API. Peers redirect calls about this server's dialogues to it.
    pub advertise: Option<String>,
    /// The numbers that the console's phone may use.
    pub test_numbers: Vec<Msisdn>,
    /// The plan for reading numbers that a client writes without a `+`.
    pub numbering: Numbering,
}
