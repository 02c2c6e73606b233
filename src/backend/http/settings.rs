//! The settings of an `http` back end.

use std::sync::Arc;
use std::time::Duration;

use reqwest::{StatusCode, Url};

use super::client::{Client, Request};
use super::session::{DialectSession, EndRequest};
use super::traced::Credentials;
use super::{africastalking, dialect, json, restcomm};
use crate::backend::{Dial, LateFinal};

/// How long an application has to answer an end request.
const END_TIMEOUT: Duration = Duration::from_secs(15);
/// The 4xx statuses after which an end request is sent again. The first two may be mended by a reload.
const TEMPORARY_REFUSALS: [u16; 4] = [401, 403, 408, 429];

/// One `http` back end: its settings, and the client that its dialogues share.
pub struct Settings {
    /// The `NAME` in `[backend.NAME]`.
    pub name: Arc<str>,
    pub client: Client,
    /// Where the subscriber's turns are sent.
    pub url: Url,
    pub dialect: Dialect,
    pub late_final: LateFinal,
    /// What a trace must not have, even if a reply repeats it.
    pub(super) credentials: Credentials,
}

impl Settings {
    /// Makes one attempt to deliver an end request. It succeeds if another attempt would be pointless.
    pub(super) async fn send_end(&self, request: &EndRequest) -> Result<(), String> {
        let Some(addressed) = self.dialect.address_end(&self.url, request) else {
            tracing::warn!(
                backend = &*self.name,
                "an end event is dropped, because the back end's dialect has changed"
            );
            return Ok(());
        };
        let Err(error) = self.client.send(&addressed, END_TIMEOUT).await else { return Ok(()) };
        // An application that has no use for the end, or has seen it already, says so with a 4xx status. But
        // `events_url` exists for this one purpose, so there a 4xx is a fault that may be mended.
        let is_refused = |status: StatusCode| {
            status.is_client_error()
                && !TEMPORARY_REFUSALS.contains(&status.as_u16())
                && !matches!(self.dialect, Dialect::AfricasTalking { .. })
        };
        match error.status {
            Some(status) if status.is_success() => Ok(()),
            Some(status) if is_refused(status) => {
                tracing::warn!(
                    backend = &*self.name,
                    cause = error.reason,
                    "an application refused an end event"
                );
                Ok(())
            }
            Some(_) | None => Err(error.reason),
        }
    }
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
    /// A preset, or the operator's own dialect file.
    File(Arc<dialect::Definition>),
}

impl Dialect {
    /// Creates this dialect's state for a new dialogue.
    pub(super) fn new_session(&self, dial: Dial, url: Url) -> Box<dyn DialectSession> {
        match self {
            Self::AfricasTalking { events_url, network_code } => Box::new(africastalking::Session::new(
                dial,
                url,
                events_url.is_some(),
                network_code.as_deref(),
            )),
            Self::Restcomm { network_id } => Box::new(restcomm::Session::new(dial, url, *network_id)),
            Self::Json { key } => Box::new(json::Session::new(dial, url, key.clone())),
            Self::File(definition) => Box::new(dialect::Session::new(definition.clone(), dial, url)),
        }
    }

    /// Addresses and signs an end request. Returns `None` if this dialect, as it is now configured, has no
    /// place for the request.
    pub(super) fn address_end(&self, url: &Url, request: &EndRequest) -> Option<Request> {
        let body = request.body.clone();
        let (name, addressed) = match self {
            Self::AfricasTalking { events_url, .. } => (
                africastalking::NAME,
                Request::post(events_url.as_ref()?, africastalking::CONTENT_TYPE, body),
            ),
            Self::Restcomm { .. } => (restcomm::NAME, Request::post(url, restcomm::CONTENT_TYPE, body)),
            Self::Json { key } => (json::NAME, json::post(url, key.as_ref(), body)),
            Self::File(definition) => (dialect::NAME, definition.end_request(url, &body)?),
        };
        (request.dialect == name).then(|| addressed.with_cookies(&request.cookies))
    }
}
