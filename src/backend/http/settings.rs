//! The settings of an `http` back end.

use std::sync::Arc;

use reqwest::Url;

use super::client::Client;
use super::session::DialectSession;
use super::{africastalking, json, restcomm};
use crate::backend::Dial;

/// One `http` back end: its settings, and the client that its dialogues share.
pub struct Settings {
    /// The `NAME` in `[backend.NAME]`.
    pub name: Arc<str>,
    pub client: Client,
    /// Where the subscriber's turns are posted.
    pub url: Url,
    pub dialect: Dialect,
}

/// The format of requests and replies, with the settings that only that format has.
pub enum Dialect {
    /// The USSD callback of Africa's Talking. The end of each dialogue is reported to `events_url`, and
    /// `network_code` replaces the code of the subscriber's home network.
    AfricasTalking { events_url: Option<Url>, network_code: Option<String> },
    /// The XML of RestComm's USSD gateway. `network_id` is sent as the `networkId` attribute.
    Restcomm { network_id: u32 },
    /// ussid's own JSON. If there is a `key`, each request is signed with it.
    Json { key: Option<ring::hmac::Key> },
}

impl Dialect {
    /// Creates this dialect's state for a new dialogue.
    pub(super) fn new_session(&self, dial: Dial, url: Url) -> Box<dyn DialectSession> {
        match self {
            Self::AfricasTalking { events_url, network_code } => {
                Box::new(africastalking::Session::new(dial, url, events_url.clone(), network_code.as_deref()))
            }
            Self::Restcomm { network_id } => Box::new(restcomm::Session::new(dial, url, *network_id)),
            Self::Json { key } => Box::new(json::Session::new(dial, url, key.clone())),
        }
    }
}
