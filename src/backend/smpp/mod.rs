//! The `smpp` back end, for applications that bind to ussid over SMPP 3.4.
//!
//! ussid has the role of the SMSC, and each application is an ESME. ussid sends the subscriber's turns as
//! deliver_sm, and the application sends its turns as submit_sm or data_sm. The ussd_service_op TLV says what
//! kind of turn a message is. SMPP has no dialogue identifier that every ESME uses, so ussid finds a dialogue
//! by its back end and the subscriber's MSISDN.
//!
//! ```text
//! submit_sm  ─► connection ► bind ► submit ► router (reassembly, message) ► dialogue ─► bridge
//! deliver_sm ◄─ connection ◄──────────────── deliver ◄───────────────────── dialogue ◄─ bridge
//! ```
//!
//! Each connection and each dialogue runs in its own task. The tasks share one `Smsc`, which holds the
//! accounts, the binds and the router.

mod account;
mod bind;
mod coding;
pub mod config;
mod connection;
mod deliver;
mod dialogue;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
mod message;
mod reassembly;
mod release;
mod router;
mod session;
mod smsc;
mod submit;
mod traced;

use std::io;
use std::sync::{Arc, OnceLock};

use self::account::Account;
use self::release::Release;
use self::session::SessionId;
use self::smsc::ReceiverCount;
pub use self::smsc::{ListenerSettings, Smsc};
use super::contract::MAX_TASK_DIALOGUES;
use super::traced::Writer;
use super::{Backend, BackendConfig, ConfiguredBackend, Connection, Dial, Handler, LegChannel, TaskLinks};
use crate::ussd::FromApplication;
use crate::util::toml::SettingError;

/// One `smpp` back end, which is an ESME with an account on the server's SMPP listener.
pub struct Application {
    name: Arc<str>,
    account: Arc<Account>,
    /// The back end's link to the listener. [`attach`] sets it when the server starts or reloads.
    attachment: OnceLock<Attachment>,
}

/// What a back end needs from the running listener.
struct Attachment {
    smsc: Arc<Smsc>,
    /// How many of this application's binds can receive deliver_sm.
    receivers: ReceiverCount,
}

/// Opens the listener of `[smpp]`, and spawns the tasks that serve it.
pub(super) fn listen(listener: ListenerSettings, links: TaskLinks) -> io::Result<Arc<Smsc>> {
    let socket = crate::net::listen::tcp(listener.address)?;
    let smsc = Arc::new(Smsc::new(listener, socket.local_addr()?, links));
    tokio::spawn(connection::accept(smsc.clone(), socket));
    tokio::spawn(smsc.clone().expire_texts());
    Ok(smsc)
}

/// Applies a new configuration to the running SMSC: the listener's settings, and the accounts of the `smpp`
/// back ends among `backends`. It also links each of those back ends to the SMSC.
pub(super) fn attach(smsc: &Arc<Smsc>, listener: ListenerSettings, backends: &[Arc<ConfiguredBackend>]) {
    let mut accounts = Vec::new();
    for application in backends.iter().filter_map(|backend| backend.of_kind::<Application>()) {
        let receivers = smsc.receiver_count(&application.name);
        application.attachment.get_or_init(|| Attachment { smsc: smsc.clone(), receivers });
        accounts.push((application.name.clone(), application.account.clone()));
    }
    smsc.configure(listener, accounts);
}

impl Application {
    pub(super) fn may_push(&self) -> bool {
        self.account.may_push
    }

    /// Makes a writer whose PDUs have this account's codings and operations, with any session and no code.
    pub(crate) fn writer_for_replay(&self) -> Writer {
        traced::writer(self.account.clone(), SessionId::next_after(None, 0), String::new(), None)
    }

    /// Makes one attempt to send a release that an earlier process owed.
    async fn redeliver(self: Arc<Self>, release: Release) -> Result<(), String> {
        let Attachment { smsc, .. } = self.attachment.get().ok_or("the SMPP listener is not running")?;
        release.send_later(smsc, &self.name, &self.account).await
    }

    /// Serves one dialled dialogue.
    async fn serve(self: Arc<Self>, dial: Dial, channel: LegChannel) {
        match self.attachment.get() {
            Some(Attachment { smsc, .. }) => {
                dialogue::serve_dial(smsc.clone(), self.name.clone(), self.account.clone(), dial, channel)
                    .await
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
        let account = Arc::new(config::read_account(config)?);
        config.require_section("smpp", "this kind needs an [smpp] section")?;
        Ok(Self { name: config.name.clone(), account, attachment: OnceLock::new() })
    }

    fn handler(self: Arc<Self>) -> Handler {
        let application = self.clone();
        Handler::task(move |dial, channel| self.clone().serve(dial, channel))
            .ending_at_release()
            .redelivering(move |release| application.clone().redeliver(release))
    }

    fn connection(&self) -> Connection {
        let is_bound = self.attachment.get().is_some_and(|attachment| !attachment.receivers.is_zero());
        if is_bound { Connection::Up } else { Connection::Listening }
    }

    /// Always false, because a replay moves the listener to a new loopback port, to which no application
    /// binds.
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
