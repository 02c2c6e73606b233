//! The settings of an `http` back end.

use std::sync::Arc;

use reqwest::Url;

use super::client::Client;
use super::conversation::Conversation;
use super::{africastalking, json, restcomm};
use crate::backend::Dial;

pub struct Settings {
    pub name: Arc<str>,
    pub client: Client,
    pub url: Url,
    pub dialect: Dialect,
}

pub enum Dialect {
    AfricasTalking { events_url: Option<Url>, network_code: Option<String> },
    Restcomm { network_id: u32 },
    Json { key: Option<ring::hmac::Key> },
}

impl Dialect {
    pub(super) fn begin(&self, dial: Dial, url: Url) -> Box<dyn Conversation> {
        match self {
            Self::AfricasTalking { events_url, network_code } => {
                Box::new(africastalking::Session::new(dial, url, events_url.clone(), network_code.as_deref()))
            }
            Self::Restcomm { network_id } => Box::new(restcomm::Session::new(dial, url, *network_id)),
            Self::Json { key } => Box::new(json::Session::new(dial, url, key.clone())),
        }
    }
}
