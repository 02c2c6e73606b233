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
use rusmpp::pdus::{
    BindReceiverResp, BindTransceiverResp, BindTransmitterResp, DeliverSm, SubmitSm, SubmitSmResp,
};
use rusmpp::types::COctetString;
use rusmpp::values::InterfaceVersion;
use rusmpp::{Command, CommandStatus, Pdu};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio::time::{Instant, sleep_until, timeout};

use super::dialogue::Push;
use super::pdu::Submission;
use super::{Account, Hub, Receiver};
use crate::lobby::{Lobby, Seat};

const MAX_CONNECTIONS: usize = 1024;
const HEADER: usize = 16;
const MAX_PDU: usize = 70_000;
const QUEUE: usize = 1024;
/// For a bind, a TLS handshake, a write, and a deliver_sm's response.
const PATIENCE: Duration = Duration::from_secs(10);
/// Slows the guessing of passwords.
const REFUSAL_DELAY: Duration = Duration::from_millis(500);
const RESPONSE: u32 = 1 << 31;

pub enum Outgoing {
    /// With its place in the window, and who is to hear if it is refused.
    Deliver(Box<DeliverSm>, OwnedSemaphorePermit, mpsc::Sender<CommandStatus>),
    Submitted(u32, CommandStatus),
}

struct Bound {
    name: Arc<str>,
    account: Arc<Account>,
    may_submit: bool,
    receiver: Option<Receiver>,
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
    let mut lobby = Lobby::new(MAX_CONNECTIONS);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(REFUSAL_DELAY).await;
            continue;
        };
        if hub.account(|_, account| account.allows(peer.ip())).is_none() {
            tracing::debug!(%peer, "an SMPP connection from outside every allow-list was closed");
            continue;
        }
        let (hub, seat) = (hub.clone(), lobby.queue().await);
        tokio::spawn(async move {
            let served = async {
                stream.set_nodelay(true)?;
                let tls = hub.state().listener.tls.clone();
                match tls {
                    Some(tls) => serve(hub, timeout(PATIENCE, tls.accept(stream)).await??, peer, &seat).await,
                    None => serve(hub, stream, peer, &seat).await,
                }
            };
            tokio::select! {
                Err(error) = served => tracing::info!(%peer, %error, "an SMPP connection ended"),
                () = seat.displaced() => {}
            }
        });
    }
}

async fn serve(
    hub: Arc<Hub>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    seat: &Seat,
) -> io::Result<Infallible> {
    let ((queue, mut to_send), interval, mut unread) =
        (mpsc::channel(QUEUE), hub.state().listener.enquire_link, BytesMut::new());
    let mut connection =
        Connection { hub, stream, peer, bound: None, queue, sequence: 0, unanswered: BTreeMap::new() };
    let (mut quiet_at, mut has_enquired) = (Instant::now() + PATIENCE, false);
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
                        seat.keep();
                        (quiet_at, has_enquired) = (Instant::now() + interval, false);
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
                (quiet_at, has_enquired) = (Instant::now() + interval, true);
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
        let (mut header, length) = (&frame[..], frame.len());
        let (id, status, sequence) = (header.get_u32(), header.get_u32(), header.get_u32());
        if id & RESPONSE != 0 {
            let waiting = self.unanswered.remove(&sequence).filter(|_| status != 0);
            waiting.map(|(.., refusals)| refusals.try_send(status.into()));
            return Ok(());
        }
        let command =
            <Command as DecodeWithLength>::decode(&mut frame, length).ok().map(|(command, _)| command);
        let (own, version) =
            (|| "ussid".parse().unwrap_or(COctetString::empty()), Some(InterfaceVersion::Smpp3_4));
        let (credentials, may_submit, may_receive, response): (_, _, _, Pdu) = match command
            .as_ref()
            .and_then(Command::pdu)
        {
            Some(Pdu::BindTransceiver(bind)) => (
                (&bind.system_id, &bind.password),
                true,
                true,
                BindTransceiverResp::new(own(), version).into(),
            ),
            Some(Pdu::BindTransmitter(bind)) => (
                (&bind.system_id, &bind.password),
                true,
                false,
                BindTransmitterResp::new(own(), version).into(),
            ),
            Some(Pdu::BindReceiver(bind)) => {
                ((&bind.system_id, &bind.password), false, true, BindReceiverResp::new(own(), version).into())
            }
            Some(Pdu::SubmitSm(submit)) => {
                let Some(status) = self
                    .submit(submit, sequence)
                    .map_or_else(Some, |is_answered| is_answered.then_some(CommandStatus::EsmeRok))
                else {
                    return Ok(());
                };
                return self.send(Outgoing::Submitted(sequence, status)).await;
            }
            Some(Pdu::EnquireLink) => {
                return self.write(CommandStatus::EsmeRok, sequence, Pdu::EnquireLinkResp).await;
            }
            Some(Pdu::Unbind) => {
                self.write(CommandStatus::EsmeRok, sequence, Pdu::UnbindResp).await?;
                return Err(io::Error::other("the application unbound"));
            }
            Some(_) => return self.write(CommandStatus::EsmeRinvcmdid, sequence, Pdu::GenericNack).await,
            None => return self.write(CommandStatus::EsmeRinvmsglen, sequence, Pdu::GenericNack).await,
        };
        if self.bound.is_some() {
            return self.write(CommandStatus::EsmeRalybnd, sequence, response).await;
        }
        self.bound = self.bind(credentials.0.as_str(), credentials.1.as_str(), may_submit, may_receive);
        if self.bound.is_some() {
            return self.write(CommandStatus::EsmeRok, sequence, response).await;
        }
        tracing::warn!(peer = %self.peer, "an SMPP bind was refused: check its system_id, password and allow, and the number of binds");
        tokio::time::sleep(REFUSAL_DELAY).await;
        self.write(CommandStatus::EsmeRbindfail, sequence, response).await?;
        Err(io::Error::other("its bind was refused"))
    }

    fn bind(&self, system_id: &str, password: &str, may_submit: bool, may_receive: bool) -> Option<Bound> {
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
        Some(Bound { name, account, may_submit, receiver })
    }

    /// False if its response comes later.
    fn submit(&self, submit: &SubmitSm, sequence: u32) -> Result<bool, CommandStatus> {
        let bound =
            self.bound.as_ref().filter(|bound| bound.may_submit).ok_or(CommandStatus::EsmeRinvbndsts)?;
        let submission = Submission::read(submit, bound.account.alphabet);
        let key = (bound.name.clone(), submission.msisdn.ok_or(CommandStatus::EsmeRinvdstadr)?);
        let Some(first) = self.hub.route(&key, submission)? else { return Ok(true) };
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
        let push = Push::new(self.hub.clone(), key, account, receiver, first)
            .ok_or(CommandStatus::EsmeRsubmitfail)?;
        let running = push.run(self.queue.clone(), sequence);
        tokio::spawn(async move { (running.await, drop(room)) });
        Ok(false)
    }

    async fn send(&mut self, outgoing: Outgoing) -> io::Result<()> {
        match outgoing {
            Outgoing::Deliver(message, slot, refusals) => {
                self.request(*message).await?;
                self.unanswered.insert(self.sequence, (Instant::now() + PATIENCE, slot, refusals));
                Ok(())
            }
            Outgoing::Submitted(sequence, status) => {
                let id = Some(format!("{:016x}", rand::random::<u64>()))
                    .filter(|_| status == CommandStatus::EsmeRok);
                let id = id.and_then(|id| id.parse().ok()).unwrap_or(COctetString::empty());
                self.write(status, sequence, SubmitSmResp::new(id, Vec::new())).await
            }
        }
    }

    async fn request(&mut self, pdu: impl Into<Pdu>) -> io::Result<()> {
        self.sequence = self.sequence % 0x7fff_ffff + 1;
        self.write(CommandStatus::EsmeRok, self.sequence, pdu).await
    }

    async fn write(&mut self, status: CommandStatus, sequence: u32, pdu: impl Into<Pdu>) -> io::Result<()> {
        let command = Command::new(status, sequence, pdu);
        let mut frame = vec![0; 4 + command.length()];
        command.encode(&mut frame[4..]);
        // A refusal has no body (SMPP 3.4, 4.1.2 and 4.4.2).
        frame.truncate(if status == CommandStatus::EsmeRok { usize::MAX } else { HEADER });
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
        let (listener, (queue, _unread)) = (settings.smpp.unwrap(), mpsc::channel(1));
        let (hub, peer) = (Hub::start(listener.clone(), mpsc::channel(1).0).unwrap(), listener.address);
        hub.configure(listener, &settings.all);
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
        connection.bound = connection.bind("a", "b", true, true);
        let submit = SubmitSm::builder().destination_addr("15550100001".parse().unwrap()).build();
        assert_eq!(connection.submit(&submit, 1), Err(CommandStatus::EsmeRthrottled));
    }
}
