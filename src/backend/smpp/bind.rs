//! One bind of an ESME: its authentication, and the handling of its submit_sm and data_sm PDUs.

use std::net::SocketAddr;
use std::sync::Arc;

use rusmpp::pdus::{BindReceiverResp, BindTransceiverResp, BindTransmitterResp};
use rusmpp::types::COctetString;
use rusmpp::values::InterfaceVersion;
use rusmpp::{CommandStatus, Pdu};
use tokio::sync::{Semaphore, mpsc};
use tokio::time::Instant;

use super::account::Account;
use super::dialogue::Push;
use super::message::{EsmeMessage, Refusal};
use super::router::Routed;
use super::session::DialogueKey;
use super::smsc::{Outgoing, ReceiverBind, ReceiverGuard, Smsc, SubmitRequest};
use super::submit::{Destination, Submission};
use crate::ussd::Subscriber;

/// When an accepted submit_sm or data_sm gets its response.
#[derive(Debug, PartialEq, Eq)]
pub enum Respond {
    Now,
    /// The PDU began a push, whose task responds once it knows whether the subscriber can be reached.
    Later,
}

/// The three kinds of bind. A transmitter only submits, a receiver only receives deliver_sm, and a
/// transceiver does both.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum BindKind {
    Transmitter,
    Receiver,
    Transceiver,
}

impl BindKind {
    /// Builds the response PDU for this kind of bind.
    pub fn response(self) -> Pdu {
        let system_id = "ussid".parse().unwrap_or(COctetString::empty());
        let version = Some(InterfaceVersion::Smpp3_4);
        match self {
            Self::Transmitter => BindTransmitterResp::new(system_id, version).into(),
            Self::Receiver => BindReceiverResp::new(system_id, version).into(),
            Self::Transceiver => BindTransceiverResp::new(system_id, version).into(),
        }
    }
}

/// The fields of a bind PDU that ussid uses.
pub struct BindRequest<'a> {
    pub kind: BindKind,
    pub system_id: &'a str,
    pub password: &'a str,
}

/// A bind that ussid has accepted.
pub struct Bind {
    smsc: Arc<Smsc>,
    /// The queue of PDUs for the bind's connection to write.
    queue: mpsc::Sender<Outgoing>,
    /// The name of the ESME's back end.
    name: Arc<str>,
    /// The ESME's account as it was configured at the time of the bind.
    account: Arc<Account>,
    may_submit: bool,
    /// The handle through which dialogues send deliver_sm on this bind. It is `None` for a transmitter.
    receiver: Option<ReceiverBind>,
    /// Counts this bind among the back end's receiving binds. The back end is up while it has any.
    _receiver_guard: Option<ReceiverGuard>,
}

impl Bind {
    /// Authenticates a bind request from `peer`, and registers the bind with the SMSC. Returns `None` if no
    /// account matches the credentials and the address, or if the ESME has too many binds.
    pub fn new(
        smsc: &Arc<Smsc>,
        peer: SocketAddr,
        queue: &mpsc::Sender<Outgoing>,
        request: BindRequest<'_>,
    ) -> Option<Self> {
        let BindRequest { kind, system_id, password } = request;
        let may_submit = kind != BindKind::Receiver;
        let may_receive = kind != BindKind::Transmitter;
        let is_match = |_: &str, account: &Account| {
            account.system_id == system_id && account.allows(peer.ip()) && account.password.matches(password)
        };
        let (name, account) = smsc.find_account(is_match)?;
        let receiver = may_receive
            .then(|| ReceiverBind { queue: queue.clone(), window: Semaphore::new(account.window).into() });
        if !smsc.add_bind(&name, queue, receiver.clone()) {
            return None;
        }
        tracing::info!(backend = &*name, %peer, may_submit, may_receive, "an SMPP application has bound");
        let _receiver_guard = may_receive.then(|| smsc.receiver_count(&name).increment());
        Some(Self {
            smsc: smsc.clone(),
            queue: queue.clone(),
            name,
            account,
            may_submit,
            receiver,
            _receiver_guard,
        })
    }

    /// Decodes the body of a submit_sm or data_sm, and passes it to its dialogue or starts a push with it. An
    /// error is the command_status for the response.
    pub fn handle_submit(&self, request: SubmitRequest, body: &[u8]) -> Result<Respond, CommandStatus> {
        // A bind outlives a reload. Its PDUs are decoded with the current account, because new dialogues
        // encode their PDUs with that account.
        let current = self.smsc.find_account(|name, _| *name == *self.name);
        let account = current.as_ref().map_or(&self.account, |(_, account)| account);
        let mut submission =
            Submission::read(request.command, body, account).ok_or(CommandStatus::EsmeRinvdstadr)?;
        if !self.may_submit {
            submission.data = Err(Refusal::WrongBind);
        }
        let now = Instant::now().into_std();
        let key = self.smsc.state().router.resolve_key(now, &self.name, submission.destination);
        let destination = submission.destination;
        let routed = self.smsc.state().router.handle_submission(now, &key, account, submission);
        let outcome = routed.and_then(|routed| match routed {
            Routed::Accepted => Ok(Respond::Now),
            Routed::Push(first) => self.start_push(destination, first, request).map(|()| Respond::Later),
        });
        if outcome.is_err() {
            self.smsc.state().router.expect_new_text(now, &key);
        }
        outcome
    }

    /// Spawns the task of a push whose first message is `first`. That task responds to `request`.
    fn start_push(
        &self,
        destination: Destination,
        first: EsmeMessage,
        request: SubmitRequest,
    ) -> Result<(), CommandStatus> {
        // The check uses the current account, because a reload may have withdrawn the right to push or
        // changed the password.
        let is_allowed = |name: &str, account: &Account| {
            *name == *self.name && account.may_push && account.password == self.account.password
        };
        let (_, account) = self.smsc.find_account(is_allowed).ok_or(CommandStatus::EsmeRsubmitfail)?;
        let receiver = self
            .receiver
            .clone()
            .or_else(|| self.smsc.next_receiver(&self.name))
            .ok_or(CommandStatus::EsmeRinvbndsts)?;
        let permit =
            self.smsc.pushes.clone().try_acquire_owned().map_err(|_| CommandStatus::EsmeRthrottled)?;
        // The destination of a push does not echo a deliver_sm, so only the numbering plan decides which
        // subscriber it names.
        let key = DialogueKey { backend: self.name.clone(), msisdn: destination.msisdn };
        let to = Subscriber { is_number_inferred: destination.is_inferred, ..destination.msisdn.into() };
        let push = Push::new(self.smsc.clone(), key, account, receiver, first)
            .ok_or(CommandStatus::EsmeRsubmitfail)?;
        let running = push.run(to, self.queue.clone(), request);
        tokio::spawn(async move {
            running.await;
            drop(permit);
        });
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::smpp::submit::SubmitCommand;

    #[tokio::test]
    async fn past_the_pushes_that_may_run_a_submit_sm_is_throttled() {
        let text = "smpp.listen = '127.0.0.1:0'\nbackend.a = { kind = 'smpp', system_id = 'a', password = 'b', push = true }";
        let settings = crate::sim::rig::config(text).backends;
        let listener = settings.smpp.unwrap();
        let peer = listener.address;
        let (queue, _unread) = mpsc::channel(1);
        let smsc =
            crate::backend::smpp::listen(listener.clone(), crate::backend::TaskLinks::dangling()).unwrap();
        crate::backend::smpp::attach(&smsc, listener, &settings.all);
        let _running = smsc.pushes.clone().try_acquire_many_owned(100_000).unwrap();
        let bind_request = BindRequest { kind: BindKind::Transceiver, system_id: "a", password: "b" };
        let bind = Bind::new(&smsc, peer, &queue, bind_request).unwrap();
        let request = SubmitRequest { command: SubmitCommand::DataSm, sequence: 1 };
        let body = b"\0\0\0\0\0\x0015550100001\0\0\0\0";
        assert_eq!(bind.handle_submit(request, body), Err(CommandStatus::EsmeRthrottled));
    }
}
