//! The account of one ESME: its credentials, its rights, and the variant of SMPP that it speaks.

use std::net::IpAddr;

use ipnet::IpNet;

use super::coding::Alphabet;
use super::session::SessionInfoMode;
use crate::ussd::Numbering;
use crate::util::secret::Secret;

/// The settings of one `smpp` back end.
#[derive(Debug)]
pub struct Account {
    pub system_id: String,
    pub password: Secret,
    /// The networks from which the ESME may bind.
    pub allow: Vec<IpNet>,
    /// Whether the ESME may begin dialogues.
    pub may_push: bool,
    /// The ussd_service_op that releases a dialogue, in either direction. SMPP 3.4 defines no value for a
    /// release.
    pub release_op: u8,
    /// The values of ussd_service_op that mark a final text, in addition to 16, 17 and 23.
    pub end_ops: Vec<u8>,
    /// How many deliver_sm PDUs may await their responses on one bind.
    pub window: usize,
    /// The alphabet that data_coding 0 stands for.
    pub alphabet: Alphabet,
    pub session_info: SessionInfoMode,
    /// The numbering plan by which destination_addr is interpreted.
    pub numbering: Numbering,
}

impl Account {
    /// Whether the ESME may bind from `address`.
    pub(super) fn allows(&self, address: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// Returns an account for tests, which may push and otherwise has the default settings.
    #[cfg(any(test, fuzzing))]
    pub(super) fn example() -> Self {
        Self {
            system_id: "bank".to_owned(),
            password: Secret::new("secret"),
            allow: Vec::new(),
            may_push: true,
            release_op: 129,
            end_ops: Vec::new(),
            window: 100,
            alphabet: Alphabet::Gsm,
            session_info: SessionInfoMode::Counting,
            numbering: Numbering::default(),
        }
    }
}
