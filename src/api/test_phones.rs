//! The simulated handsets behind the console's phone, one for each test number that is in use.
//!
//! Each handset is a task that takes presses from a channel, and answers each press with its display. The
//! task itself is in `tools::console_phone`. It is passed in as a [`StartPhone`], so that the server imports
//! no tool.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::{Arc, Mutex, PoisonError};

use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use crate::sip::{self, Endpoint, Transport};
use crate::ussd::Msisdn;

/// One action on a test number's phone.
#[derive(Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(deny_unknown_fields)]
pub struct Press {
    /// The phone's number, which must be in `http.test_numbers`.
    pub(super) number: String,
    /// A code to dial, or the answer to the prompt. If it is absent, the call only reads the display.
    pub send: Option<String>,
    /// Whether to end the open dialogue.
    pub hang_up: Option<bool>,
}

/// What a phone's display shows.
#[derive(Clone, Default, Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Display {
    /// What the phone is doing: `idle`, `waiting`, `prompt` or `error`.
    #[cfg_attr(test, schema(value_type = String))]
    pub state: DisplayState,
    pub text: String,
    /// Why the text is at risk on a 2G handset. It is left out if the text fits in the GSM alphabet.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub warning: Option<String>,
}

/// What a phone is doing.
#[derive(Clone, Copy, Default, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum DisplayState {
    /// No dialogue is open. The display may still show the last dialogue's final text.
    #[default]
    Idle,
    /// A dialogue is open, and the phone is waiting for the network.
    Waiting,
    /// The display shows a prompt, which the user is to answer.
    Prompt,
    /// The registration or the last dialogue failed.
    Error,
}

/// The channel on which one handset receives presses. Each press comes with a sender, on which the handset
/// returns its display after acting on the press.
pub type Presses = mpsc::Receiver<(Press, oneshot::Sender<Display>)>;

/// A function that spawns the handset for one test number. Its arguments are the server's SIP address, the
/// home domain, the number and the presses. The code that starts the server supplies this function.
pub type StartPhone = fn(Endpoint, &str, Msisdn, Presses) -> io::Result<()>;

/// The sending end of [`Presses`].
type PressSender = mpsc::Sender<(Press, oneshot::Sender<Display>)>;

/// The handsets that are running, and what is needed to start another.
#[derive(Clone)]
pub struct Phones {
    start: Option<StartPhone>,
    /// The SIP address that the handsets send to. It is `None` if the server listens only on TLS.
    server: Option<Endpoint>,
    domain: String,
    /// The channel to each running handset. A handset that switches itself off closes its channel.
    running: Arc<Mutex<HashMap<Msisdn, PressSender>>>,
}

impl Phones {
    /// Makes an empty set of handsets. They will use the first SIP listener that is not TLS, over loopback if
    /// that listener has a wildcard address.
    pub fn new(settings: &sip::Settings, start: Option<StartPhone>) -> Self {
        let mut server =
            settings.listen.iter().copied().find(|listener| listener.transport != Transport::Tls);
        if let Some(Endpoint { address, .. }) =
            server.as_mut().filter(|server| server.address.ip().is_unspecified())
        {
            address.set_ip(if address.is_ipv4() {
                Ipv4Addr::LOCALHOST.into()
            } else {
                Ipv6Addr::LOCALHOST.into()
            });
        }
        Self { start, server, domain: settings.domain.clone(), running: Arc::default() }
    }

    /// Returns the channel to the handset for `number`, and starts the handset if it is not running.
    pub(super) fn switch_on(&self, number: Msisdn) -> io::Result<PressSender> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        running.retain(|_, sender| !sender.is_closed());
        if let Some(sender) = running.get(&number) {
            return Ok(sender.clone());
        }
        let start = self.start.ok_or(io::Error::other("this server was given no phone"))?;
        let server = self.server.ok_or(io::Error::other("it needs a UDP or TCP listener"))?;
        let (sender, presses) = mpsc::channel(8);
        start(server, &self.domain, number, presses)?;
        running.insert(number, sender.clone());
        Ok(sender)
    }
}
