//! One conversation, across as many USSD dialogues as it takes.

mod dialogue;
mod screens;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Settings;
use crate::backend::DialRef;
use crate::backend::signalling::{LegContext, UdcpKey as Key};
use crate::ss7::map::error;
use crate::ss7::{Peer, TransactionId};
use crate::udcp::{self, Address, Datagram, ErrorCode, Payload, Ports, Side};
use crate::ussd::dcs::Coded;
use crate::ussd::{DialogueId, Failure, FromApplication, FromSubscriber, Subscriber, Text};
use crate::util::table::earliest;

/// For a push's first text to arrive, and for our release to be through.
const UNATTENDED: Duration = Duration::from_secs(60);
/// How long a new dial string waits for the node to give up its turn: its longest idle timer (7.8.1).
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long it waits for the answer to a release that has been sent already.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// A push whose first screen is not yet whole.
    Gathering,
    /// The bridge has been given the push, and has yet to adopt or refuse it.
    Offered {
        is_final: bool,
    },
    AwaitingNode(DialogueId),
    AwaitingSubscriber(DialogueId),
    /// The node has released with a notification, and is answered once the handset has it.
    AwaitingDelivery(DialogueId),
    /// The bridge is done with it, and only the USSD dialogue remains to be released.
    Over,
}

pub struct Leg {
    key: Key,
    pub subscriber: Subscriber,
    /// The subscriber's next conversation, which starts when this one's USSD dialogue has gone (6.6).
    pub successor: Option<Key>,
    settings: Arc<Settings>,
    provider: udcp::Provider,
    stage: Stage,
    is_pushed: bool,
    /// Until the node has sent something, a TC-BEGIN that comes back shows that it never had the dial string.
    has_heard_node: bool,
    transaction: Option<TransactionId>,
    /// The node's USSDRequest that our next string answers.
    invoke: Option<i8>,
    /// Our answer to the node's release, while it is not known whether its text will be delivered.
    last_result: Option<Coded>,
    /// The MAP error that the node gets at our next turn, because its text was not delivered.
    refusal: Option<i64>,
    address: Option<Address>,
    /// As our datagrams have them.
    ports: Ports,
    /// The node's last datagram was another conversation's, and it has yet to say whether a release follows.
    follows_stray: bool,
    /// The dial string, until the node has taken it.
    dial: Option<Text>,
    held: Option<String>,
    /// While no dialogue's timers watch over it.
    give_up_at: Option<Instant>,
}

impl Leg {
    pub fn pushed(key: Key, settings: Arc<Settings>, subscriber: Subscriber) -> Self {
        Self {
            key,
            subscriber,
            successor: None,
            provider: udcp::Provider::new(Side::Mobile, settings.udcp.clone()),
            stage: Stage::Gathering,
            is_pushed: true,
            has_heard_node: false,
            transaction: None,
            invoke: None,
            last_result: None,
            refusal: None,
            follows_stray: false,
            address: settings.external_node.clone(),
            ports: settings.ports,
            dial: None,
            held: None,
            give_up_at: None,
            settings,
        }
    }

    pub fn dialled(key: Key, settings: Arc<Settings>, dialled: DialRef<'_>) -> Self {
        let leg = Self::pushed(key, settings, dialled.subscriber.clone());
        Self {
            stage: Stage::AwaitingNode(dialled.dialogue),
            is_pushed: false,
            dial: Some(dialled.text.clone()),
            ..leg
        }
    }

    fn is_over(&self) -> bool {
        self.stage == Stage::Over
    }

    /// Whether the application has yet to reply to the dial string or an answer.
    pub fn awaits_reply(&self) -> bool {
        matches!(self.stage, Stage::AwaitingNode(_))
    }

    /// Whether the conversation is between USSD dialogues, so that `peer` may go on with it in a new one.
    pub fn may_be_resumed_by(&self, peer: &Peer) -> bool {
        let goes_on = match self.stage {
            Stage::Gathering | Stage::AwaitingNode(_) | Stage::AwaitingSubscriber(_) => true,
            Stage::Offered { .. } | Stage::AwaitingDelivery(_) | Stage::Over => false,
        };
        goes_on && self.transaction.is_none() && self.settings.node.is(peer)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    pub fn is_done(&self) -> bool {
        self.is_over() && self.transaction.is_none()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.provider.next_deadline(), self.give_up_at])
    }

    /// Sends the dial string from `source_port`.
    pub fn start(&mut self, at: &mut LegContext<'_>, source_port: u16) {
        self.ports.source = source_port;
        self.send_dial_string(at);
    }

    fn send_dial_string(&mut self, at: &mut LegContext<'_>) {
        if let Some(dial) = self.dial.clone() {
            self.send(at, dial);
        }
    }

    /// Ends the conversation because the subscriber has dialled again, and limits how long that takes.
    pub fn give_way(&mut self, at: &mut LegContext<'_>) {
        if self.stage == Stage::Gathering {
            self.refuse(at.now, error::USSD_BUSY);
        }
        self.conclude(at, FromApplication::Released);
        let timeout = if self.provider.is_releasing() { RELEASE_TIMEOUT } else { TURN_TIMEOUT };
        self.give_up_at = earliest([self.give_up_at, Some(at.now + timeout)]);
    }

    fn send(&mut self, at: &mut LegContext<'_>, text: Text) {
        let datagram = Datagram {
            address: self.address.clone(),
            payload: Payload::Data(Some(self.ports), text.string.into_bytes()),
        };
        if self.provider.send(datagram).is_err() {
            self.conclude(at, FromApplication::InputTooLong);
        }
    }

    /// Gives the bridge the application's last turn, and releases the node.
    fn conclude(&mut self, at: &mut LegContext<'_>, turn: FromApplication) {
        match self.stage {
            Stage::AwaitingNode(dialogue) | Stage::AwaitingSubscriber(dialogue) => {
                at.events.push(dialogue, turn)
            }
            // The notification is whole, whatever becomes of the node.
            Stage::AwaitingDelivery(dialogue) => at.events.push(dialogue, FromApplication::Released),
            Stage::Gathering => {
                if let FromApplication::Failed { failure, .. } = turn {
                    self.refusal = Some(error::from_failure(failure));
                }
            }
            Stage::Offered { .. } | Stage::Over => {}
        }
        self.leave(at.now);
    }

    fn leave(&mut self, now: Instant) {
        self.stage = Stage::Over;
        self.dial = None;
        self.held = None;
        self.give_up_at.get_or_insert(now + UNATTENDED);
        self.provider.release();
    }

    /// Leaves with a MAP error, since the node would take a release to mean that its text arrived.
    fn refuse(&mut self, now: Instant, code: i64) {
        self.refusal = Some(code);
        self.leave(now);
    }

    pub fn adopt(&mut self, dialogue: DialogueId) {
        let Stage::Offered { is_final } = self.stage else { return };
        self.stage =
            if is_final { Stage::AwaitingDelivery(dialogue) } else { Stage::AwaitingSubscriber(dialogue) };
        self.give_up_at = None;
    }

    pub fn tell(&mut self, at: &mut LegContext<'_>, turn: FromSubscriber) {
        match (turn, self.stage) {
            (_, Stage::Over) => {}
            (FromSubscriber::Answer(text), Stage::AwaitingSubscriber(dialogue)) => {
                self.stage = Stage::AwaitingNode(dialogue);
                self.send(at, text);
            }
            (FromSubscriber::Answer(_) | FromSubscriber::Acknowledged, Stage::AwaitingDelivery(_)) => {
                self.conclude(at, FromApplication::Released)
            }
            (FromSubscriber::Answer(_) | FromSubscriber::Acknowledged, _) => {}
            (FromSubscriber::Absent, _) => self.refuse(at.now, error::ABSENT_SUBSCRIBER),
            (FromSubscriber::Failed(failure), _) if self.is_pushed || failure == Failure::Busy => {
                self.refuse(at.now, error::from_failure(failure))
            }
            (FromSubscriber::Released, Stage::Offered { is_final: true } | Stage::AwaitingDelivery(_)) => {
                self.abort(at);
                self.leave(at.now);
            }
            (FromSubscriber::Failed(_) | FromSubscriber::Released, _) => self.leave(at.now),
        }
    }

    fn abort(&mut self, at: &mut LegContext<'_>) {
        if let Some(id) = self.transaction {
            at.provider.abort(at.now, id);
        }
        self.lose();
    }

    fn lose(&mut self) {
        self.transaction = None;
        self.invoke = None;
        self.last_result = None;
        self.provider.handle_lost();
    }

    /// A node of the 1998 edition that refuses Data_Long has not acted on it, so it gets Data.
    fn refused(&mut self, at: &mut LegContext<'_>, code: ErrorCode) {
        if code == ErrorCode::ExternalAddressingNotSupported
            && self.dial.is_some()
            && self.address.take().is_some()
        {
            self.provider.discard();
            return self.send_dial_string(at);
        }
        self.conclude(at, FromApplication::failed(format!("UDCP error {code:?}")));
    }
}

fn not_text() -> FromApplication {
    FromApplication::Failed {
        failure: Failure::UnknownAlphabet,
        reason: "a datagram is not UTF-8 text".to_owned(),
    }
}
