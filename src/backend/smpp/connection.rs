//! Accepts connections from ESMEs, and serves each in its own task.
//!
//! The task frames, reads and writes PDUs, answers bind, unbind and enquire_link, and matches each deliver_sm
//! with its response. It passes submit_sm and data_sm to the connection's [`Bind`].

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rusmpp::decode::DecodeWithLength;
use rusmpp::encode::{Encode, Length};
use rusmpp::pdus::{DataSmResp, SubmitSmResp};
use rusmpp::types::COctetString;
use rusmpp::{Command, CommandStatus, Pdu};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};
use tokio::time::{Instant, sleep_until, timeout};

use super::bind::{Bind, BindKind, BindRequest, Respond};
use super::smsc::{Outgoing, Smsc, SubmitRequest};
use super::submit::SubmitCommand;
use crate::net::limiter::{ConnectionLimiter, Permit};

/// How many connections the listener serves at once. At the limit, a new connection displaces a connection
/// that has not bound.
const MAX_CONNECTIONS: usize = 1024;
/// The length of a PDU's header: command_length, command_id, command_status and sequence_number.
const HEADER_LEN: usize = 16;
/// The greatest command_length that ussid accepts. It leaves room for a message_payload of 64 KiB.
const MAX_PDU_LEN: usize = 70_000;
/// How many PDUs from dialogues can wait to be written on one connection.
const SEND_QUEUE: usize = 1024;
/// How long ussid waits for each of these: a TLS handshake, a bind, a write, and the response to a
/// deliver_sm.
const IO_TIMEOUT: Duration = Duration::from_secs(10);
/// How long ussid waits before it refuses a bind, which slows the guessing of passwords. It is also the pause
/// after the listener fails to accept a connection.
const REFUSAL_DELAY: Duration = Duration::from_millis(500);
/// The bit of command_id that marks a response.
const RESPONSE_BIT: u32 = 1 << 31;

/// A deliver_sm that awaits its response.
struct PendingDeliver {
    /// When ussid stops waiting for the response.
    deadline: Instant,
    /// The PDU's slot in the window, which is freed when this struct is dropped.
    _slot: OwnedSemaphorePermit,
    /// Where to report the command_status if the ESME responds with an error.
    error_statuses: mpsc::Sender<CommandStatus>,
    responded: Option<oneshot::Sender<()>>,
}

impl PendingDeliver {
    /// Reports the command_status of the response.
    fn finish(self, status: u32) {
        if status != 0 {
            let _ = self.error_statuses.try_send(status.into());
        }
        if let Some(responded) = self.responded {
            let _ = responded.send(());
        }
    }
}

/// One connection from an ESME, over TCP or TLS.
struct Connection<S> {
    smsc: Arc<Smsc>,
    stream: S,
    peer: SocketAddr,
    /// The connection's bind, or `None` until the ESME has bound.
    bind: Option<Bind>,
    /// The sending end of this connection's queue of PDUs to write, which its bind hands to dialogues.
    queue: mpsc::Sender<Outgoing>,
    /// The sequence_number of the last request that ussid sent.
    sequence: u32,
    /// The deliver_sm PDUs that await their responses, by sequence_number.
    pending: BTreeMap<u32, PendingDeliver>,
}

/// Accepts connections for ever, and spawns a task for each. A connection from an address that no account
/// allows is closed at once.
pub async fn accept(smsc: Arc<Smsc>, listener: TcpListener) {
    let mut limiter = ConnectionLimiter::new(MAX_CONNECTIONS);
    loop {
        let Ok((stream, peer)) = listener.accept().await else {
            tokio::time::sleep(REFUSAL_DELAY).await;
            continue;
        };
        if smsc.find_account(|_, account| account.allows(peer.ip())).is_none() {
            tracing::debug!(%peer, "an SMPP connection from outside every allow-list was closed");
            continue;
        }
        let smsc = smsc.clone();
        let permit = limiter.acquire().await;
        tokio::spawn(async move {
            let served = async {
                stream.set_nodelay(true)?;
                let tls = smsc.state().listener.tls.clone();
                match tls {
                    Some(tls) => {
                        serve(smsc, timeout(IO_TIMEOUT, tls.accept(stream)).await??, peer, &permit).await
                    }
                    None => serve(smsc, stream, peer, &permit).await,
                }
            };
            tokio::select! {
                Err(error) = served => tracing::info!(%peer, %error, "an SMPP connection ended"),
                () = permit.evicted() => {}
            }
        });
    }
}

/// Serves one connection until it ends. It always returns an error, which says why the connection ended.
async fn serve(
    smsc: Arc<Smsc>,
    stream: impl AsyncRead + AsyncWrite + Unpin,
    peer: SocketAddr,
    permit: &Permit,
) -> io::Result<Infallible> {
    let (queue, mut to_send) = mpsc::channel(SEND_QUEUE);
    let interval = smsc.state().listener.enquire_link;
    let mut unread = BytesMut::new();
    let mut connection =
        Connection { smsc, stream, peer, bind: None, queue, sequence: 0, pending: BTreeMap::new() };
    let mut idle_deadline = Instant::now() + IO_TIMEOUT;
    let mut has_enquired = false;
    loop {
        let response_due = connection.pending.first_key_value().map(|(_, pending)| pending.deadline);
        tokio::select! {
            read = connection.stream.read_buf(&mut unread) => {
                if read? == 0 {
                    return Err(io::Error::other("the application closed it"));
                }
                while let Some(frame) = connection.next_frame(&mut unread).await? {
                    connection.handle_pdu(frame).await?;
                    if connection.bind.is_some() {
                        permit.protect();
                        idle_deadline = Instant::now() + interval;
                        has_enquired = false;
                    }
                }
            }
            Some(outgoing) = to_send.recv() => connection.handle_outgoing(outgoing).await?,
            // Some ESMEs never respond to deliver_sm. Their window slots are freed after a timeout, or the
            // window would stay full for ever.
            () = sleep_until(response_due.unwrap_or(idle_deadline)), if response_due.is_some() => {
                if let Some((_, pending)) = connection.pending.pop_first() {
                    pending.finish(0);
                }
            }
            () = sleep_until(idle_deadline) => {
                if has_enquired || connection.bind.is_none() {
                    return Err(io::Error::other("the application is silent"));
                }
                connection.send_request(Pdu::EnquireLink).await?;
                idle_deadline = Instant::now() + interval;
                has_enquired = true;
            }
        }
    }
}

impl<S: AsyncWrite + Unpin> Connection<S> {
    /// Removes the next PDU from `unread`, and returns it without its command_length. Returns `None` if no
    /// complete PDU has arrived. An impossible command_length gets generic_nack and ends the connection.
    async fn next_frame(&mut self, unread: &mut BytesMut) -> io::Result<Option<BytesMut>> {
        let Some(length) = unread.first_chunk().map(|length| u32::from_be_bytes(*length) as usize) else {
            return Ok(None);
        };
        if !(HEADER_LEN..=MAX_PDU_LEN).contains(&length) {
            self.write(CommandStatus::EsmeRinvcmdlen, 0, Pdu::GenericNack).await?;
            return Err(io::Error::other("SMPP framing is lost"));
        }
        Ok((unread.len() >= length).then(|| unread.split_to(length).split_off(4)))
    }

    /// Handles one PDU from the ESME, given without its command_length. An error ends the connection.
    async fn handle_pdu(&mut self, mut frame: BytesMut) -> io::Result<()> {
        let length = frame.len();
        let mut unread = &frame[..];
        let id = unread.get_u32();
        let status = unread.get_u32();
        let sequence = unread.get_u32();
        if id & RESPONSE_BIT != 0 {
            if let Some(pending) = self.pending.remove(&sequence) {
                pending.finish(status);
            }
            return Ok(());
        }
        if let Some(command) = SubmitCommand::from_command_id(id) {
            let request = SubmitRequest { command, sequence };
            let Some(bind) = &self.bind else {
                return self.respond(request, CommandStatus::EsmeRinvbndsts).await;
            };
            return match bind.handle_submit(request, unread) {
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

    /// Answers a bind request. A refused bind ends the connection, unless it was refused because the
    /// connection is already bound.
    async fn handle_bind(
        &mut self,
        kind: BindKind,
        system_id: &COctetString<1, 16>,
        password: &COctetString<1, 9>,
        sequence: u32,
    ) -> io::Result<()> {
        let response = kind.response();
        if self.bind.is_some() {
            return self.write(CommandStatus::EsmeRalybnd, sequence, response).await;
        }
        let request = BindRequest { kind, system_id: system_id.as_str(), password: password.as_str() };
        self.bind = Bind::new(&self.smsc, self.peer, &self.queue, request);
        if self.bind.is_some() {
            return self.write(CommandStatus::EsmeRok, sequence, response).await;
        }
        tracing::warn!(peer = %self.peer, "an SMPP bind was refused: check its system_id, password and allow, and the number of binds");
        tokio::time::sleep(REFUSAL_DELAY).await;
        self.write(CommandStatus::EsmeRbindfail, sequence, response).await?;
        Err(io::Error::other("its bind was refused"))
    }

    /// Writes a PDU that a dialogue has queued.
    async fn handle_outgoing(&mut self, outgoing: Outgoing) -> io::Result<()> {
        match outgoing {
            Outgoing::Deliver { pdu, slot, error_statuses, responded } => {
                self.send_request(*pdu).await?;
                let pending = PendingDeliver {
                    deadline: Instant::now() + IO_TIMEOUT,
                    _slot: slot,
                    error_statuses,
                    responded,
                };
                self.pending.insert(self.sequence, pending);
                Ok(())
            }
            Outgoing::Response(request, status) => self.respond(request, status).await,
        }
    }

    /// Writes the response to a submit_sm or data_sm. A successful response has a random message_id.
    async fn respond(&mut self, request: SubmitRequest, status: CommandStatus) -> io::Result<()> {
        let id = (status == CommandStatus::EsmeRok).then(|| format!("{:016x}", rand::random::<u64>()));
        let id = id.and_then(|id| id.parse().ok()).unwrap_or(COctetString::empty());
        let response: Pdu = match request.command {
            SubmitCommand::SubmitSm => SubmitSmResp::new(id, Vec::new()).into(),
            SubmitCommand::DataSm => DataSmResp::new(id, Vec::new()).into(),
        };
        self.write(status, request.sequence, response).await
    }

    /// Writes a request with the next sequence_number, which runs from 1 to 0x7FFFFFFF.
    async fn send_request(&mut self, pdu: impl Into<Pdu>) -> io::Result<()> {
        self.sequence = self.sequence % 0x7fff_ffff + 1;
        self.write(CommandStatus::EsmeRok, self.sequence, pdu).await
    }

    /// Encodes one PDU and writes it to the stream.
    async fn write(&mut self, status: CommandStatus, sequence: u32, pdu: impl Into<Pdu>) -> io::Result<()> {
        let command = Command::new(status, sequence, pdu);
        let mut frame = vec![0; 4 + command.length()];
        command.encode(&mut frame[4..]);
        // A response with an error status has no body (SMPP 3.4 4.1.2 and 4.4.2), except for data_sm_resp,
        // which always has a body (4.7.2).
        if status != CommandStatus::EsmeRok && !matches!(command.pdu(), Some(Pdu::DataSmResp(_))) {
            frame.truncate(HEADER_LEN);
        }
        let length = frame.len() as u32;
        frame[..4].copy_from_slice(&length.to_be_bytes());
        timeout(IO_TIMEOUT, async { self.stream.write_all(&frame).await.and(self.stream.flush().await) })
            .await?
    }
}
