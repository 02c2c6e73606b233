//! Reads datagrams from the UDP listeners in batches, and parses them.
//!
//! Under heavy load the batches are parsed on the `sip-read` thread, and collected in the order in which
//! they were read. Each socket's backlog is tracked too, so that the server can tell when it is overloaded.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::load_meter::LoadMeter;
use super::receive_buffers::ReceiveBuffers;
use super::report::{ReceivedMessage, Report};
use super::tuning::{BEHIND_AFTER, LARGE_BATCH, MAX_BATCH};
use crate::net::tap::Tap;
use crate::sip::{Message, Settings, Source, Transport};
use crate::util::rate::RateLimit;

/// How many datagrams a socket must deliver without becoming empty before the server can count as behind.
const MIN_BACKLOG: usize = 512;
/// The most datagrams a second that are accepted from all untrusted addresses together. The excess is
/// dropped without parsing, which is fast enough to keep up with a flood.
const UNTRUSTED_PER_SECOND: u32 = 1000;
/// The most batches that the parser thread may hold. Further datagrams stay in the socket, where they count
/// as a backlog.
const MAX_PARSING: usize = 4;

/// A UDP socket that is being read.
struct Listener {
    /// The listener's index in the settings.
    index: usize,
    socket: UdpSocket,
    /// The socket's backlog, or `None` if no trusted peer's datagram was read since the socket was last
    /// empty.
    backlog: Option<Backlog>,
}

/// The datagrams from trusted peers that have been read from a socket since it was last empty.
#[derive(Clone, Copy)]
struct Backlog {
    count: usize,
    /// The time at which the first of these datagrams was read.
    since: Instant,
}

/// Several datagrams, stored one after another in a single buffer.
#[derive(Clone, Default)]
struct Batch {
    bytes: Vec<u8>,
    /// The source of each datagram, and the offset in `bytes` at which the datagram ends.
    ends: Vec<(Source, usize)>,
}

impl Batch {
    /// Parses each datagram into a report. If `keeps_bytes` is true, each report also gets a copy of the
    /// datagram for the packet tap.
    fn parse(&self, keeps_bytes: bool) -> impl Iterator<Item = Report> {
        self.ends.iter().scan(0, move |start, &(source, end)| {
            let data = &self.bytes[std::mem::replace(start, end)..end];
            let message = Message::parse(data);
            let bytes = keeps_bytes.then(|| data.to_vec());
            Some(Report::Message(ReceivedMessage { source, message, bytes }))
        })
    }
}

/// The receiving side of all the UDP listeners.
pub struct UdpReceiver {
    pub meter: LoadMeter,
    listeners: VecDeque<Listener>,
    buffers: ReceiveBuffers,
    /// The batch that was read last. Its memory is reused for each read.
    batch: Batch,
    /// The runtime of the thread that parses batches under heavy load, if there is such a thread.
    parser: Option<Handle>,
    /// The batches that were handed to the parser thread, oldest first.
    parsing: VecDeque<JoinHandle<Vec<Report>>>,
    untrusted_rate: RateLimit,
    /// The number of datagrams that `untrusted_rate` has refused since the last [`Self::take_dropped`].
    dropped: u64,
    tap: Tap,
}

impl UdpReceiver {
    /// Creates a receiver for `sockets`, each of which is paired with its listener's index in the settings.
    pub fn new(sockets: Vec<(usize, UdpSocket)>, tap: Tap, parser: Option<Handle>) -> Self {
        Self {
            meter: LoadMeter::default(),
            listeners: sockets
                .into_iter()
                .map(|(index, socket)| Listener { index, socket, backlog: None })
                .collect(),
            buffers: ReceiveBuffers::default(),
            batch: Batch::default(),
            parser,
            parsing: VecDeque::new(),
            untrusted_rate: RateLimit::default(),
            dropped: 0,
            tap,
        }
    }

    /// Returns true if any socket has a backlog that is both large and long-lasting.
    pub fn is_behind(&self, now: Instant) -> bool {
        let is_long = |Backlog { count, since }| count >= MIN_BACKLOG && now - since >= BEHIND_AFTER;
        self.listeners.iter().any(|listener| listener.backlog.is_some_and(is_long))
    }

    /// Returns how many datagrams from untrusted addresses were dropped since the last call.
    pub fn take_dropped(&mut self) -> u64 {
        std::mem::take(&mut self.dropped)
    }

    /// Appends parsed datagrams to `ready`. If there are none yet, arranges for the task to be woken when
    /// there may be.
    pub fn poll(&mut self, context: &mut Context<'_>, settings: &Settings, ready: &mut VecDeque<Report>) {
        // Collect a parsed batch before reading, because reading may use up the task's tokio budget.
        let has_taken = self.take_parsed(context, ready);
        while self.parsing.len() < MAX_PARSING && self.read(context, settings) {
            let keeps_bytes = self.tap.is_on();
            let count = self.batch.ends.len();
            self.meter.add(Instant::now(), count);
            let should_offload = self.meter.is_heavy && count >= LARGE_BATCH;
            match &self.parser {
                // If earlier batches are on the parser thread, this batch must follow to keep the order.
                Some(parser) if should_offload || !self.parsing.is_empty() => {
                    let batch = self.batch.clone();
                    self.parsing.push_back(parser.spawn(async move { batch.parse(keeps_bytes).collect() }));
                }
                _ => return ready.extend(self.batch.parse(keeps_bytes)),
            }
        }
        if !has_taken {
            self.take_parsed(context, ready);
        }
    }

    /// Moves the oldest batch from the parser thread to `ready`. Returns false if there is no such batch or
    /// it is not parsed yet.
    fn take_parsed(&mut self, context: &mut Context<'_>, ready: &mut VecDeque<Report>) -> bool {
        let oldest = self.parsing.front_mut().map(|oldest| Pin::new(oldest).poll(context));
        let Some(Poll::Ready(parsed)) = oldest else { return false };
        self.parsing.pop_front();
        // Propagate a panic from the parser thread, so that it is as fatal as a panic on this thread.
        ready.extend(parsed.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error))));
        true
    }

    /// Replaces the batch with new datagrams from the sockets, skipping keep-alives. Returns false if there
    /// were none, in which case every socket is set to wake the task.
    fn read(&mut self, context: &mut Context<'_>, settings: &Settings) -> bool {
        self.batch.bytes.clear();
        self.batch.ends.clear();
        // The sockets take turns at being read first, so that a flood on one socket cannot starve the
        // others.
        self.listeners.rotate_left(usize::from(!self.listeners.is_empty()));
        for Listener { index, socket, backlog } in &mut self.listeners {
            while self.batch.ends.len() < MAX_BATCH {
                // Tokio also returns `Pending` to make a busy task yield, so `Pending` shows that the
                // socket is empty only if the task had budget left.
                let has_budget = tokio::task::coop::has_budget_remaining();
                if self.buffers.poll_fill(context, socket, MAX_BATCH - self.batch.ends.len()).is_pending() {
                    if has_budget {
                        *backlog = None;
                    }
                    break;
                }
                let is_keep_alive = |data: &[u8]| data.trim_ascii_start().is_empty();
                for (peer, data) in self.buffers.datagrams().filter(|(_, data)| !is_keep_alive(data)) {
                    if settings.trusts(peer.ip()) {
                        backlog.get_or_insert_with(|| Backlog { count: 0, since: Instant::now() }).count += 1;
                    } else if !self.untrusted_rate.admit(
                        Instant::now(),
                        UNTRUSTED_PER_SECOND,
                        Duration::from_secs(1),
                    ) {
                        self.dropped += 1;
                        continue;
                    }
                    self.batch.bytes.extend_from_slice(data);
                    let source = Source { transport: Transport::Udp, listener: *index, peer };
                    self.batch.ends.push((source, self.batch.bytes.len()));
                }
            }
        }
        !self.batch.ends.is_empty()
    }
}
