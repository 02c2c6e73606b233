//! An application's settings.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::coding::Alphabet;
use super::session::SessionInfo;
use crate::ussd::{Msisdn, Numbering};
use crate::util::secret::Secret;

/// An application's name and a subscriber's number.
pub type Key = (Arc<str>, Msisdn);

#[derive(Debug)]
pub struct Account {
    pub system_id: String,
    pub password: Secret,
    pub allow: Vec<IpNet>,
    pub may_push: bool,
    /// The ussd_service_op that means release.
    pub release_op: u8,
    /// Values of ussd_service_op that carry a final text, beside the usual ones.
    pub end_ops: Vec<u8>,
    /// How many deliver_sm may await their responses on one bind.
    pub window: usize,
    /// What data_coding 0 stands for.
    pub alphabet: Alphabet,
    pub session_info: SessionInfo,
    pub numbering: Numbering,
}

impl Account {
    pub(super) fn allows(&self, address: IpAddr) -> bool {
        self.allow.iter().any(|network| network.contains(&address.to_canonical()))
    }

    /// An application that may push, and otherwise has the default settings.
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
            session_info: SessionInfo::Counting,
            numbering: Numbering::default(),
        }
    }
}
