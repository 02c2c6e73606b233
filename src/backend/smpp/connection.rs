//! One SMPP session: its bind, its window and its keep-alive.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rusmpp::decode::DecodeWithLength;
use rusmpp::encode::{Encode, Length};
use rusmpp::pdus::{BindReceiverResp, BindTransceiverResp, BindTransmitterResp, DataSmResp, SubmitSmResp};
use rusmpp::types::COctetString;
use rusmpp::values::InterfaceVersion;
use rusmpp::{Command, CommandStatus, Pdu};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};

use super::account::Account;
use super::dialogue::Push;
use super::hub::{Counted, Hub, Outgoing, Receiver, Request};
use super::message::{Message, Refusal};
use super::router::Routed;
use super::submit::{Destination, Operation, Submission};
use crate::net::limiter::{ConnectionLimiter, Permit};
use crate::ussd::Subscriber;

const MAX_CONNECTIONS: usize = 1024;
const HEADER: usize = 16;
const MAX_PDU: usize = 70_000;
const QUEUE: usize = 1024;
/// For a bind, a TLS handshake, a write, and a deliver_sm's response.
const PATIENCE: Duration = Duration::from_secs(10);
/// Slows the guessing of passwords.
const REFUSAL_DELAY: Duration = Duration::from_millis(500);
const RESPONSE: u32 = 1 << 31;

/// When an accepted submit_sm or data_sm gets its response.
#[derive(Debug, PartialEq, Eq)]
enum Respond {
    Now,
    /// Its push responds, once it knows whether the subscriber can be reached.
    Later,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum BindKind {
    Transmitter,
    Receiver,
    Transceiver,
}

impl BindKind {
    fn response(self) -> Pdu {
        let system_id = "ussid".parse().unwrap_or(COctetString::empty());
        let version = Some(InterfaceVersion::Smpp3_4);
        match self {
            Self::Transmitter => BindTransmitterResp::new(system_id, version).into(),
            Self::Receiver => BindReceiverResp::new(system_id, version).into(),
            Self::Transceiver => BindTransceiverResp::new(system_id, version).into(),
        }
    }
}

struct Bound {
    name: Arc<str>,
    account: Arc<Account>,
    may_submit: bool,
    receiver: Option<Receiver>,
    /// Keeps the back end up while this bind takes deliver_sm.
    _counted: Option<Counted>,
}

struct Connection<S> {
    hub: Arc<Hub>,
    stream: S,
    peer: SocketAddr,
    bound: Option<Bound>,
    queue: mpsc::Sender<Outgoing>,
    sequence: u32,
    unanswered: BTreeMap<u32, (Instant, OwnedSemaphorePermit, mpsc::Sender<CommandStatus>)>,
}

pub async fn accept(hub: Arc<Hub>, listener: TcpListener) {
    let mut limiter = ConnectionLimiter::new(MAX_CONNECTIONS);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(REFUSAL_DELAY).await;
            continue;
        };
        if hub.account(|_, account| account.allows(peer.ip())).is_none() {
            tracing::debug!(%peer, "an SMPP connection from outside every allow-list was closed");
            continue;
        }
        let hub = hub.clone();
        let permit = limiter.queue().await;
        tokio::spawn(async move {
            let served = async {
                stream.set_nodelay(true)?;
                let tls = hub.state().listener.tls.clone();
                match tls {
                    Some(tls) => {
                        serve(hub, timeout(PATIENCE, tls.accept(stream)).await??, peer, &permit).await
                    }
                    None => serve(hub, stream, peer, &permit).await,
                }
            };
            tokio::select! {
                Err(error) = served => tracing::info!(%peer, %error, "an SMPP connection ended"),
                () = permit.displaced() => {}
            }
        });
    }
}

async fn serve(
    hub: Arc<Hub>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    permit: &Permit,
) -> io::Result<Infallible> {
    let (queue, mut to_send) = mpsc::channel(QUEUE);
    let interval = hub.state().listener.enquire_link;
    let mut unread = BytesMut::new();
    let mut connection =
        Connection { hub, stream, peer, bound: None, queue, sequence: 0, unanswered: BTreeMap::new() };
    let mut quiet_at = Instant::now() + PATIENCE;
    let mut has_enquired = false;
    loop {
        let lapse_at = connection.unanswered.first_key_value().map(|(_, (at, ..))| *at);
        tokio::select! {
            read = connection.stream.read_buf(&mut unread) => {
                if read? == 0 {
                    return Err(io::Error::other("the application closed it"));
                }
                while let Some(frame) = connection.next_frame(&mut unread).await? {
                    connection.handle(frame).await?;
                    if connection.bound.is_some() {
                        permit.keep();
                        quiet_at = Instant::now() + interval;
                        has_enquired = false;
                    }
                }
            }
            Some(outgoing) = to_send.recv() => connection.send(outgoing).await?,
            // Some applications never respond, and must not lose their window for good.
            () = sleep_until(lapse_at.unwrap_or(quiet_at)), if lapse_at.is_some() => drop(connection.unanswered.pop_first()),
            () = sleep_until(quiet_at) => {
                if has_enquired || connection.bound.is_none() {
                    return Err(io::Error::other("the application is silent"));
                }
                connection.request(Pdu::EnquireLink).await?;
                quiet_at = Instant::now() + interval;
                has_enquired = true;
            }
        }
    }
}

impl<S: AsyncWrite + Unpin> Connection<S> {
    /// Without its length.
    async fn next_frame(&mut self, unread: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        let Some(length) = unread.first_chunk().map(|length| u32::from_be_bytes(*length) as usize) else {
            return Ok(None);
        };
        if !(HEADER..=MAX_PDU).contains(&length) {
            self.write(CommandStatus::EsmeRinvcmdlen, 0, Pdu::GenericNack).await?;
            return Err(io::Error::other("SMPP framing is lost"));
        }
        Ok((unread.len() >= length).then(|| unread.split_to(length).split_off(4)))
    }

    async fn handle(&mut self, mut frame: BytesMut) -> io::Result<()> {
        let length = frame.len();
        let mut unread = &frame[..];
        let id = unread.get_u32();
        let status = unread.get_u32();
        let sequence = unread.get_u32();
        if id & RESPONSE != 0 {
            let waiting = self.unanswered.remove(&sequence).filter(|_| status != 0);
            waiting.map(|(.., refusals)| refusals.try_send(status.into()));
            return Ok(());
        }
        if let Some(operation) = Operation::from_command_id(id) {
            let request = Request { operation, sequence };
            return match self.submit(request, unread) {
                Ok(Respond::Now) => self.respond(request, CommandStatus::EsmeRok).await,
                Ok(Respond::Later) => Ok(()),
                Err(status) => self.respond(request, status).await,
            };
        }
        let command =
            <Command as DecodeWithLength>::decode(&mut frame, length).ok().map(|(command, _)| command);
        match command.as_ref().and_then(Command::pdu) {
            Some(Pdu::BindTransceiver(bind)) => {
                self.handle_bind(BindKind::Transceiver, &bind.system_id, &bind.password, sequence).await
            }
            Some(Pdu::BindTransmitter(bind)) => {
                self.handle_bind(BindKind::Transmitter, &bind.system_id, &bind.password, sequence).await
            }
            Some(Pdu::BindReceiver(bind)) => {
                self.handle_bind(BindKind::Receiver, &bind.system_id, &bind.password, sequence).await
            }
            Some(Pdu::EnquireLink) => {
                self.write(CommandStatus::EsmeRok, sequence, Pdu::EnquireLinkResp).await
            }
            Some(Pdu::Unbind) => {
                self.write(CommandStatus::EsmeRok, sequence, Pdu::UnbindResp).await?;
                Err(io::Error::other("the application unbound"))
            }
            Some(_) => self.write(CommandStatus::EsmeRinvcmdid, sequence, Pdu::GenericNack).await,
            None => self.write(CommandStatus::EsmeRinvmsglen, sequence, Pdu::GenericNack).await,
        }
    }

    async fn handle_bind(
        &mut self,
        kind: BindKind,
        system_id: &COctetString<1, 16>,
        password: &COctetString<1, 9>,
        sequence: u32,
    ) -> io::Result<()> {
        let response = kind.response();
        if self.bound.is_some() {
            return self.write(CommandStatus::EsmeRalybnd, sequence, response).await;
        }
        self.bound = self.bind(kind, system_id.as_str(), password.as_str());
        if self.bound.is_some() {
            return self.write(CommandStatus::EsmeRok, sequence, response).await;
        }
        tracing::warn!(peer = %self.peer, "an SMPP bind was refused: check its system_id, password and allow, and the number of binds");
        tokio::time::sleep(REFUSAL_DELAY).await;
        self.write(CommandStatus::EsmeRbindfail, sequence, response).await?;
        Err(io::Error::other("its bind was refused"))
    }

    fn bind(&self, kind: BindKind, system_id: &str, password: &str) -> Option<Bound> {
        let may_submit = kind != BindKind::Receiver;
        let may_receive = kind != BindKind::Transmitter;
        let is_it = |_: &str, account: &Account| {
            account.system_id == system_id && account.allows(self.peer.ip()) && account.password.is(password)
        };
        let (name, account) = self.hub.account(is_it)?;
        let receiver = may_receive
            .then(|| Receiver { queue: self.queue.clone(), window: Semaphore::new(account.window).into() });
        if !self.hub.add_bind(&name, &self.queue, receiver.clone()) {
            return None;
        }
        tracing::info!(backend = &*name, peer = %self.peer, may_submit, may_receive, "an SMPP application has bound");
        let _counted = may_receive.then(|| self.hub.receiver_count(&name).add_one());
        Some(Bound { name, account, may_submit, receiver, _counted })
    }

    fn submit(&self, request: Request, body: &[u8]) -> Result<Respond, CommandStatus> {
        let bound = self.bound.as_ref().ok_or(CommandStatus::EsmeRinvbndsts)?;
        // A bind outlives a reload, and its messages must be read as new dialogues write theirs.
        let current = self.hub.account(|name, _| *name == *bound.name);
        let account = current.as_ref().map_or(&bound.account, |(_, account)| account);
        let mut submission =
            Submission::read(request.operation, body, account).ok_or(CommandStatus::EsmeRinvdstadr)?;
        if !bound.may_submit {
            submission.data = Err(Refusal::WrongBind);
        }
        let now = Instant::now().into_std();
        let key = self.hub.state().router.key(now, &bound.name, submission.destination);
        let destination = submission.destination;
        let routed = self.hub.state().router.handle_submission(now, &key, account, submission);
        let outcome = routed.and_then(|routed| match routed {
            Routed::Accepted => Ok(Respond::Now),
            Routed::Push(first) => self.push(bound, destination, first, request).map(|()| Respond::Later),
        });
        if outcome.is_err() {
            self.hub.state().router.expect_new_text(now, &key);
        }
        outcome
    }

    fn push(
        &self,
        bound: &Bound,
        destination: Destination,
        first: Message,
        request: Request,
    ) -> Result<(), CommandStatus> {
        // The account as it is configured now, which may have lost the right since it bound.
        let is_allowed = |name: &str, account: &Account| {
            *name == *bound.name && account.may_push && account.password == bound.account.password
        };
        let (_, account) = self.hub.account(is_allowed).ok_or(CommandStatus::EsmeRsubmitfail)?;
        let receiver = bound
            .receiver
            .clone()
            .or_else(|| self.hub.next_receiver(&bound.name))
            .ok_or(CommandStatus::EsmeRinvbndsts)?;
        let room = self.hub.pushes.clone().try_acquire_owned().map_err(|_| CommandStatus::EsmeRthrottled)?;
        // A push is no echo, so only the numbering plan says whom it is for.
        let key = (bound.name.clone(), destination.msisdn);
        let to = Subscriber { is_number_inferred: destination.is_inferred, ..destination.msisdn.into() };
        let push = Push::new(self.hub.clone(), key, account, receiver, first)
            .ok_or(CommandStatus::EsmeRsubmitfail)?;
        let running = push.run(to, self.queue.clone(), request);
        tokio::spawn(async move { (running.await, drop(room)) });
        Ok(())
    }

    async fn send(&mut self, outgoing: Outgoing) -> io::Result<()> {
        match outgoing {
            Outgoing::Deliver(message, slot, refusals) => {
                self.request(*message).await?;
                self.unanswered.insert(self.sequence, (Instant::now() + PATIENCE, slot, refusals));
                Ok(())
            }
            Outgoing::Response(request, status) => self.respond(request, status).await,
        }
    }

    async fn respond(&mut self, request: Request, status: CommandStatus) -> io::Result<()> {
        let id = (status == CommandStatus::EsmeRok).then(|| format!("{:016x}", rand::random::<u64>()));
        let id = id.and_then(|id| id.parse().ok()).unwrap_or(COctetString::empty());
        let response: Pdu = match request.operation {
            Operation::SubmitSm => SubmitSmResp::new(id, Vec::new()).into(),
            Operation::DataSm => DataSmResp::new(id, Vec::new()).into(),
        };
        self.write(status, request.sequence, response).await
    }

    async fn request(&mut self, pdu: impl Into<Pdu>) -> io::Result<()> {
        self.sequence = self.sequence % 0x7fff_ffff + 1;
        self.write(CommandStatus::EsmeRok, self.sequence, pdu).await
    }

    async fn write(&mut self, status: CommandStatus, sequence: u32, pdu: impl Into<Pdu>) -> io::Result<()> {
        let command = Command::new(status, sequence, pdu);
        let mut frame = vec![0; 4 + command.length()];
        command.encode(&mut frame[4..]);
        // A refusal has no body (SMPP 3.4 4.1.2 and 4.4.2), but data_sm_resp always has one (4.7.2).
        if status != CommandStatus::EsmeRok && !matches!(command.pdu(), Some(Pdu::DataSmResp(_))) {
            frame.truncate(HEADER);
        }
        let length = frame.len() as u32;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        timeout(PATIENCE, async { self.stream.write_all(&frame).await.and(self.stream.flush().await) })
            .await?
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn past_the_pushes_that_may_run_a_submit_sm_is_throttled() {
        let text = "smpp.listen = '127.0.0.1:0'\nbackend.a = { kind = 'smpp', system_id = 'a', password = 'b', push = true }";
        let settings = crate::sim::rig::config(text).backends;
        let listener = settings.smpp.unwrap();
        let peer = listener.address;
        let (queue, _unread) = mpsc::channel(1);
        let hub = crate::backend::smpp::listen(listener.clone(), mpsc::channel(1).0).unwrap();
        crate::backend::smpp::attach(&hub, listener, &settings.all);
        let _running = hub.pushes.clone().try_acquire_many_owned(100_000).unwrap();
        let mut connection = Connection {
            hub,
            stream: tokio::io::sink(),
            peer,
            bound: None,
            queue,
            sequence: 0,
            unanswered: BTreeMap::new(),
        };
        connection.bound = connection.bind(BindKind::Transceiver, "a", "b");
        let request = Request { operation: Operation::DataSm, sequence: 1 };
        let body = b"\0\0\0\0\0\x0015550100001\0\0\0\0";
        assert_eq!(connection.submit(request, body), Err(CommandStatus::EsmeRthrottled));
    }
}
