//! Reads datagrams, and has them parsed.

use std::collections::VecDeque;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use tokio::net::UdpSocket;
use tokio::runtime::Handle;
use tokio::task::JoinHandle;

use super::meter::Meter;
use super::slots::Slots;
use super::{BATCH, BEHIND_AFTER, LARGE_BATCH, Report};
use crate::net::tap::Tap;
use crate::sip::{Message, Settings, Source, Transport};
use crate::util::rate::RateLimit;

/// A socket has a backlog once it has given this many datagrams without running dry.
const BACKLOG: usize = 512;
/// Datagrams a second. Those of a flood are dropped unread, which is faster than they can come.
const FROM_STRANGERS: u32 = 1000;
/// Past this, datagrams wait in the socket, where they show that we are behind.
const MAX_PARSING: usize = 4;

pub struct Arrival {
    pub source: Source,
    /// `None` if it is not SIP.
    pub message: Option<Message>,
    /// As it came, for whoever may be watching.
    pub bytes: Option<Vec<u8>>,
}

struct Listener {
    place: usize,
    socket: UdpSocket,
    /// How many datagrams it has given since it last ran dry, and since when.
    backlog: Option<(usize, Instant)>,
}

/// Datagrams end to end, each with where it ends.
#[derive(Clone, Default)]
struct Batch {
    bytes: Vec<u8>,
    ends: Vec<(Source, usize)>,
}

impl Batch {
    fn parse(&self, is_watched: bool) -> impl Iterator<Item = Report> {
        self.ends.iter().scan(0, move |start, &(source, end)| {
            let data = &self.bytes[std::mem::replace(start, end)..end];
            let (message, bytes) = (Message::parse(data), is_watched.then(|| data.to_vec()));
            Some(Report::Message(Arrival { source, message, bytes }))
        })
    }
}

pub struct Inbox {
    pub meter: Meter,
    listeners: VecDeque<Listener>,
    slots: Slots,
    batch: Batch,
    helper: Option<Handle>,
    /// Oldest first.
    parsing: VecDeque<JoinHandle<Vec<Report>>>,
    strangers: RateLimit,
    unread: u64,
    tap: Tap,
}

impl Inbox {
    /// Each socket comes with its place among the listeners.
    pub fn new(sockets: Vec<(usize, UdpSocket)>, tap: Tap, helper: Option<Handle>) -> Self {
        Self {
            meter: Meter::default(),
            listeners: sockets
                .into_iter()
                .map(|(place, socket)| Listener { place, socket, backlog: None })
                .collect(),
            slots: Slots::default(),
            batch: Batch::default(),
            helper,
            parsing: VecDeque::new(),
            strangers: RateLimit::default(),
            unread: 0,
            tap,
        }
    }

    pub fn is_behind(&self, now: Instant) -> bool {
        let is_long = |(count, since): (usize, Instant)| count >= BACKLOG && now - since >= BEHIND_AFTER;
        self.listeners.iter().any(|listener| listener.backlog.is_some_and(is_long))
    }

    /// How many datagrams were dropped since the last call.
    pub fn take_unread(&mut self) -> u64 {
        std::mem::take(&mut self.unread)
    }

    /// Adds a batch to `ready`, or else has the task woken when there may be one.
    pub fn poll(&mut self, context: &mut Context<'_>, settings: &Settings, ready: &mut VecDeque<Report>) {
        // It is taken first, as reading may use up the task's budget.
        let has_taken = self.take_parsed(context, ready);
        while self.parsing.len() < MAX_PARSING && self.read(context, settings) {
            let (is_watched, count) = (self.tap.is_on(), self.batch.ends.len());
            self.meter.add(Instant::now(), count);
            let is_worth_it = self.meter.is_heavy && count >= LARGE_BATCH;
            match &self.helper {
                Some(helper) if is_worth_it || !self.parsing.is_empty() => {
                    let batch = self.batch.clone();
                    self.parsing.push_back(helper.spawn(async move { batch.parse(is_watched).collect() }));
                }
                _ => return ready.extend(self.batch.parse(is_watched)),
            }
        }
        if !has_taken {
            self.take_parsed(context, ready);
        }
    }

    fn take_parsed(&mut self, context: &mut Context<'_>, ready: &mut VecDeque<Report>) -> bool {
        let oldest = self.parsing.front_mut().map(|oldest| Pin::new(oldest).poll(context));
        let Some(Poll::Ready(parsed)) = oldest else { return false };
        self.parsing.pop_front();
        // A panic there is as fatal as it would have been here.
        ready.extend(parsed.unwrap_or_else(|error| std::panic::resume_unwind(Box::new(error))));
        true
    }

    /// Fills the batch anew. False if every socket will wake the task, and nothing was read.
    fn read(&mut self, context: &mut Context<'_>, settings: &Settings) -> bool {
        self.batch.bytes.clear();
        self.batch.ends.clear();
        // Sockets take turns at being first, so that a flood on one starves none.
        self.listeners.rotate_left(usize::from(!self.listeners.is_empty()));
        for Listener { place, socket, backlog } in &mut self.listeners {
            while self.batch.ends.len() < BATCH {
                // Tokio also says "pending" to make a busy task yield.
                let is_asked = tokio::task::coop::has_budget_remaining();
                if self.slots.poll_fill(context, socket, BATCH - self.batch.ends.len()).is_pending() {
                    backlog.take_if(|_| is_asked);
                    break;
                }
                let is_keep_alive = |data: &[u8]| data.trim_ascii_start().is_empty();
                for (peer, data) in self.slots.datagrams().filter(|(_, data)| !is_keep_alive(data)) {
                    if settings.trusts(peer.ip()) {
                        backlog.get_or_insert_with(|| (0, Instant::now())).0 += 1;
                    } else if !self.strangers.admit(Instant::now(), FROM_STRANGERS, Duration::from_secs(1)) {
                        self.unread += 1;
                        continue;
                    }
                    self.batch.bytes.extend_from_slice(data);
                    let source = Source { transport: Transport::Udp, listener: *place, peer };
                    self.batch.ends.push((source, self.batch.bytes.len()));
                }
            }
        }
        !self.batch.ends.is_empty()
    }
}
