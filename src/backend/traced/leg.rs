//! The handle through which one leg reports its turns.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use tokio::sync::mpsc;
use uuid::Uuid;

use super::message::{Draft, Label, Message, Protocol, Turn, Writer};
use crate::backend::dial::Dial;
use crate::net::tap::Tap;
use crate::ussd::typed::{MASK, masked_dial_string};
use crate::ussd::{DialString, Subscriber, Text};

/// Where a leg's messages go.
pub(super) enum Sink {
    Tap(Tap),
    Replay(mpsc::Sender<Message>),
}

/// One leg that is being traced. A leg that begins while the tap is off has none, and so costs nothing.
pub struct LegTrace {
    label: Label,
    masked_dial: Arc<str>,
    sink: Sink,
    sent: u32,
    /// Writes the messages that are reported from now on. At first it writes nothing.
    pub writer: Writer,
}

/// Returns the dial with nothing in it that the subscriber, or their handset, could have chosen.
pub fn masked_dial(dial: &Dial) -> Dial {
    let is_routes_code = DialString(&dial.stem).to_code() == dial.storable_code;
    let text = masked_dial_string(&dial.text.string, &Vec::from_iter(is_routes_code.then_some(&dial.stem)));
    let stem = text.trim_end_matches('#');
    let stem = stem.strip_suffix(&format!("*{MASK}")).unwrap_or(stem).to_owned();
    let mut masked = Dial { stem, text: Text::new(text, dial.text.language), ..dial.clone() };
    for name in [&mut masked.whereabouts.access, &mut masked.whereabouts.visited_network] {
        if !name.is_empty() {
            *name = MASK.into();
        }
    }
    masked
}

impl LegTrace {
    /// Starts to trace a dialled leg. Returns `None` if the tap is off.
    pub fn of_dial(tap: &Tap, backend: &Arc<str>, protocol: Protocol, dial: &Dial) -> Option<Box<Self>> {
        tap.is_on().then(|| Self::with_sink(Sink::Tap(tap.clone()), backend, protocol, dial))
    }

    pub(super) fn with_sink(sink: Sink, backend: &Arc<str>, protocol: Protocol, dial: &Dial) -> Box<Self> {
        let label = Label {
            backend: backend.clone(),
            protocol,
            id: dial.id,
            subscriber: dial.subscriber.name(),
            imsi: dial.subscriber.imsi,
            network: dial.whereabouts.home_network.clone(),
        };
        Self::new(sink, label, masked_dial(dial).text.string.into())
    }

    /// Starts to trace a leg that the application begins. Returns `None` if the tap is off.
    pub fn of_push(tap: &Tap, backend: &Arc<str>, protocol: Protocol, to: &Subscriber) -> Option<Box<Self>> {
        tap.is_on().then(|| {
            let id = Uuid::from_u128(rand::random());
            let label = Label {
                backend: backend.clone(),
                protocol,
                id,
                subscriber: to.name(),
                imsi: None,
                network: None,
            };
            Self::new(Sink::Tap(tap.clone()), label, MASK.into())
        })
    }

    pub(super) fn new(sink: Sink, label: Label, masked_dial: Arc<str>) -> Box<Self> {
        Box::new(Self { label, masked_dial, sink, sent: 0, writer: Arc::new(|_| Vec::new()) })
    }

    /// Reports a turn that ussid sends.
    pub fn sent(&mut self, turn: Turn) {
        self.report(vec![turn], false);
        self.sent = self.sent.wrapping_add(1);
    }

    /// Reports the turns in one of the application's messages.
    pub fn received(&self, turns: Vec<Turn>, is_push: bool) {
        if matches!(self.sink, Sink::Tap(_)) {
            self.report(turns, is_push);
        }
    }

    fn report(&self, turns: Vec<Turn>, is_push: bool) {
        let message = Message {
            label: self.label.clone(),
            is_push,
            is_masked: false,
            turns,
            sent_before: self.sent,
            wire: Vec::new(),
            draft: Some(Draft { write: self.writer.clone(), masked_dial: self.masked_dial.clone() }),
        };
        match &self.sink {
            Sink::Tap(tap) => {
                let [local, peer] = self.addresses();
                tap.observe_application(message.direction(), local, peer, Arc::new(message));
            }
            Sink::Replay(messages) => drop(messages.try_send(message)),
        }
    }

    /// Makes up ussid's address and the application's. Wireshark knows each protocol by the port of the side that
    /// listens. The other side's port comes from the leg's identifier, so that legs seldom share a connection.
    fn addresses(&self) -> [SocketAddr; 2] {
        let dynamic = 0xc000 | self.label.id.as_u128() as u16;
        let ports = match self.label.protocol {
            Protocol::Http => [dynamic, 80],
            Protocol::Smpp => [2775, dynamic],
            Protocol::Gsup => [dynamic, 4222],
        };
        ports.map(|port| (Ipv4Addr::LOCALHOST, port).into())
    }
}
