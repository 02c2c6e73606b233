//! Applications that bind to us over SMPP 3.4. A dialogue is found by its application and MSISDN.

mod account;
mod coding;
pub mod config;
mod connection;
mod deliver;
mod dialogue;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod hub;
mod message;
mod reassembly;
mod router;
mod session;
mod submit;

use std::io;
use std::sync::{Arc, OnceLock};

use tokio::sync::mpsc;

use self::account::Account;
use self::hub::ReceiverCount;
pub use self::hub::{Hub, Listener};
use super::contract::MAX_TASK_DIALOGUES;
use super::{Backend, BackendConfig, ConfiguredBackend, Connection, Dial, Handler, LegChannel, TaskEvent};
use crate::ussd::FromApplication;
use crate::util::toml::SettingError;

/// One `smpp` back end, which is an application with an account on the server's SMPP listener.
pub struct Application {
    name: Arc<str>,
    account: Arc<Account>,
    /// Set by [`attach`] when the server starts or reloads.
    attachment: OnceLock<Attachment>,
}

struct Attachment {
    hub: Arc<Hub>,
    receivers: ReceiverCount,
}

/// Opens the listener of `[smpp]`, and spawns the tasks that serve it.
pub(super) fn listen(listener: Listener, events: mpsc::Sender<TaskEvent>) -> io::Result<Arc<Hub>> {
    let socket = crate::net::listen::tcp(listener.address)?;
    let hub = Arc::new(Hub::new(listener, socket.local_addr()?, events));
    tokio::spawn(connection::accept(hub.clone(), socket));
    tokio::spawn(hub.clone().sweep());
    Ok(hub)
}

/// Gives the hub new settings, and lets the `smpp` back ends among `backends` use it.
pub(super) fn attach(hub: &Arc<Hub>, listener: Listener, backends: &[Arc<ConfiguredBackend>]) {
    let mut accounts = Vec::new();
    for application in backends.iter().filter_map(|backend| backend.of_kind::<Application>()) {
        let receivers = hub.receiver_count(&application.name);
        application.attachment.get_or_init(|| Attachment { hub: hub.clone(), receivers });
        accounts.push((application.name.clone(), application.account.clone()));
    }
    hub.configure(listener, accounts);
}

impl Application {
    async fn serve(self: Arc<Self>, dial: Dial, channel: LegChannel) {
        match self.attachment.get() {
            Some(Attachment { hub, .. }) => {
                dialogue::dial(hub.clone(), self.name.clone(), self.account.clone(), dial, channel).await
            }
            None => {
                channel
                    .send(FromApplication::Unavailable("the SMPP listener is not running".to_owned()))
                    .await
            }
        }
    }
}

impl Backend for Application {
    const KIND: &str = "smpp";
    const MAX_DIALOGUES: usize = MAX_TASK_DIALOGUES;

    fn keys() -> Vec<&'static str> {
        config::KEYS.to_vec()
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        let account = Arc::new(config::account(config)?);
        config.require_section("smpp", "this kind needs an [smpp] section")?;
        Ok(Self { name: config.name.clone(), account, attachment: OnceLock::new() })
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::task(move |dial, channel| self.clone().serve(dial, channel))
    }

    fn connection(&self) -> Connection {
        let is_bound = self.attachment.get().is_some_and(|attachment| !attachment.receivers.is_zero());
        if is_bound { Connection::Up } else { Connection::Listening }
    }

    /// A replay moves the listener to a new port on loopback, to which no application binds.
    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }

    fn conflict(&self, other: &Self) -> Option<&'static str> {
        (self.account.system_id == other.account.system_id).then_some("system_id")
    }
}
