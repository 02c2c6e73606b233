//! One conversation with a UDCP node, which can span several USSD dialogues.
//!
//! This file holds the leg's state, and handles the subscriber's turns. `dialogue` connects the UDCP state
//! machine to MAP, and `screens` turns the node's datagrams into screens. Any state can lead to `Ended`.
//!
//! ```text
//! a push ─► AwaitingFirstScreen ─► AwaitingAcceptance ── notification ──► AwaitingDelivery
//!                                          │ request                             ▲
//!                                          ▼                                     │
//!                                  AwaitingSubscriber                            │
//!                                   answer │  ▲ prompt                           │
//!                                          ▼  │                                  │
//! a dial string ─────────────────────► AwaitingNode ── final text of a push ─────┘
//! ```

mod dialogue;
mod screens;

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::settings::Settings;
use crate::backend::DialRef;
use crate::backend::signalling::{LegContext, UdcpKey as Key};
use crate::ss7::map::error;
use crate::ss7::{RemoteAddress, TransactionId};
use crate::udcp::{self, Address, Datagram, ErrorCode, Payload, Ports, Side};
use crate::ussd::dcs::Coded;
use crate::ussd::{DialogueId, Failure, FromApplication, FromSubscriber, Subscriber, Text};
use crate::util::table::earliest;

/// How long a leg waits while no timer of the bridge covers it: for the first screen of a push, or for our
/// release to complete. The USSD dialogue is then aborted.
const GUARD_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a superseded leg waits for its turn, so that it can send a release. The value is the longest idle
/// timer that a node should have (7.8.1).
const TURN_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a superseded leg waits for the answer to a release that it has already sent.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(1);

/// What the conversation is waiting for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The node has begun a push, whose first screen has not yet arrived in full.
    AwaitingFirstScreen,
    /// The bridge has been offered the push, and has not yet accepted or refused it.
    AwaitingAcceptance {
        /// Whether the node has already released, which makes the screen a notification.
        is_final: bool,
    },
    /// The application has not yet replied to the dial string or to an answer.
    AwaitingNode(DialogueId),
    /// The subscriber has not yet answered a prompt.
    AwaitingSubscriber(DialogueId),
    /// The node has released with a notification. Its release is answered once the handset has acknowledged
    /// the text.
    AwaitingDelivery(DialogueId),
    /// The conversation has ended for the bridge. The USSD dialogue may still have to be released.
    Ended,
}

/// The application's leg of one conversation.
pub struct Leg {
    key: Key,
    pub subscriber: Subscriber,
    /// The subscriber's next conversation, which starts when this leg's USSD dialogue has ended (6.6).
    pub successor: Option<Key>,
    settings: Arc<Settings>,
    /// The UDCP state machine, in the role of the mobile.
    udcp: udcp::Provider,
    state: State,
    /// Whether the node began the conversation.
    is_pushed: bool,
    /// Whether the node has sent anything in this conversation. Until it has, an undelivered TC-BEGIN shows
    /// that the node never got the dial string.
    has_received: bool,
    /// The current USSD dialogue, if any.
    pub transaction: Option<TransactionId>,
    /// The invoke ID of the node's USSDRequest that our next string answers.
    invoke_id: Option<i8>,
    /// Our answer to the node's release. It is held back until it is known whether the node's text was
    /// delivered.
    last_result: Option<Coded>,
    /// The MAP error to send at our next turn, because the node's text was not delivered.
    pending_error: Option<i64>,
    /// The external node to which our datagrams are addressed, if any.
    address: Option<Address>,
    /// The source and destination ports of the datagrams that we send.
    ports: Ports,
    /// True if the node's last datagram belonged to another conversation, and it is not yet known whether a
    /// release follows that datagram.
    follows_stray: bool,
    /// The dial string. It is kept until the application replies, in case it must be sent again.
    dial_string: Option<Text>,
    /// The text that has arrived for the next screen, while more datagrams may follow.
    pending_text: Option<String>,
    /// When the USSD dialogue is aborted. It is set only while no timer of the bridge covers the leg.
    abort_at: Option<Instant>,
}

impl Leg {
    /// Creates the leg of a conversation that the node begins.
    pub fn for_push(key: Key, settings: Arc<Settings>, subscriber: Subscriber) -> Self {
        Self {
            key,
            subscriber,
            successor: None,
            udcp: udcp::Provider::new(Side::Mobile, settings.udcp.clone()),
            state: State::AwaitingFirstScreen,
            is_pushed: true,
            has_received: false,
            transaction: None,
            invoke_id: None,
            last_result: None,
            pending_error: None,
            follows_stray: false,
            address: settings.external_node.clone(),
            ports: settings.ports,
            dial_string: None,
            pending_text: None,
            abort_at: None,
            settings,
        }
    }

    /// Creates the leg of a conversation that the subscriber has dialled.
    pub fn for_dial(key: Key, settings: Arc<Settings>, dial: DialRef<'_>) -> Self {
        let leg = Self::for_push(key, settings, dial.subscriber.clone());
        Self {
            state: State::AwaitingNode(dial.dialogue),
            is_pushed: false,
            dial_string: Some(dial.text.clone()),
            ..leg
        }
    }

    fn has_ended(&self) -> bool {
        self.state == State::Ended
    }

    /// Whether the application has yet to reply to the dial string or an answer.
    pub fn awaits_reply(&self) -> bool {
        matches!(self.state, State::AwaitingNode(_))
    }

    /// Whether `peer` may continue the conversation in a new USSD dialogue. The conversation must be paused
    /// between dialogues, and `peer` must be its node.
    pub fn may_be_resumed_by(&self, peer: &RemoteAddress) -> bool {
        let can_continue = match self.state {
            State::AwaitingFirstScreen | State::AwaitingNode(_) | State::AwaitingSubscriber(_) => true,
            State::AwaitingAcceptance { .. } | State::AwaitingDelivery(_) | State::Ended => false,
        };
        can_continue && self.transaction.is_none() && self.settings.node.matches(peer)
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Whether the leg can be removed, because both the conversation and its USSD dialogue have ended.
    pub fn is_done(&self) -> bool {
        self.has_ended() && self.transaction.is_none()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.udcp.next_deadline(), self.abort_at])
    }

    /// Sends the dial string from `source_port`.
    pub fn start(&mut self, cx: &mut LegContext<'_>, source_port: u16) {
        self.ports.source = source_port;
        self.send_dial_string(cx);
    }

    fn send_dial_string(&mut self, cx: &mut LegContext<'_>) {
        if let Some(dial) = self.dial_string.clone() {
            self.send(cx, dial);
        }
    }

    /// Ends the conversation because the subscriber has dialled again. The release gets a short deadline,
    /// because the new dial string is waiting for it.
    pub fn supersede(&mut self, cx: &mut LegContext<'_>) {
        if self.state == State::AwaitingFirstScreen {
            self.release_with_error(cx.now, error::USSD_BUSY);
        }
        self.end_with(cx, FromApplication::Released);
        let timeout = if self.udcp.is_releasing() { RELEASE_TIMEOUT } else { TURN_TIMEOUT };
        self.abort_at = earliest([self.abort_at, Some(cx.now + timeout)]);
    }

    /// Queues the subscriber's text as one datagram. The conversation ends if UDCP cannot take the datagram.
    fn send(&mut self, cx: &mut LegContext<'_>, text: Text) {
        let datagram = Datagram {
            address: self.address.clone(),
            payload: Payload::Data(Some(self.ports), text.string.into_bytes()),
        };
        if self.udcp.send(datagram).is_err() {
            self.end_with(cx, FromApplication::InputTooLong);
        }
    }

    /// Ends the conversation: gives the bridge `turn` as the application's last turn, and releases the node.
    /// If the bridge does not yet know of a push, a failure is reported to the node instead.
    fn end_with(&mut self, cx: &mut LegContext<'_>, turn: FromApplication) {
        match self.state {
            State::AwaitingNode(dialogue) | State::AwaitingSubscriber(dialogue) => {
                cx.events.push(dialogue, turn)
            }
            // The notification has arrived in full, so a later failure of the node does not fail the
            // conversation.
            State::AwaitingDelivery(dialogue) => cx.events.push(dialogue, FromApplication::Released),
            State::AwaitingFirstScreen => {
                if let FromApplication::Failed { failure, .. } = turn {
                    self.pending_error = Some(error::from_failure(failure));
                }
            }
            State::AwaitingAcceptance { .. } | State::Ended => {}
        }
        self.release(cx.now);
    }

    /// Marks the conversation as ended, and asks UDCP to release the USSD dialogue. The bridge is not told.
    fn release(&mut self, now: Instant) {
        self.state = State::Ended;
        self.dial_string = None;
        self.pending_text = None;
        self.abort_at.get_or_insert(now + GUARD_TIMEOUT);
        self.udcp.release();
    }

    /// Ends the conversation with the MAP error `code`. The node would take a normal release to mean that its
    /// text was delivered.
    fn release_with_error(&mut self, now: Instant, code: i64) {
        self.pending_error = Some(code);
        self.release(now);
    }

    /// Ties the leg to the dialogue that the bridge has opened for its push.
    pub fn accept_push(&mut self, dialogue: DialogueId) {
        let State::AwaitingAcceptance { is_final } = self.state else { return };
        self.state =
            if is_final { State::AwaitingDelivery(dialogue) } else { State::AwaitingSubscriber(dialogue) };
        self.abort_at = None;
    }

    /// Handles the subscriber's turn. An answer is sent as a datagram, and a failure or a release ends the
    /// conversation.
    pub fn handle_turn(&mut self, cx: &mut LegContext<'_>, turn: FromSubscriber) {
        match (turn, self.state) {
            (_, State::Ended) => {}
            (FromSubscriber::Answer(text), State::AwaitingSubscriber(dialogue)) => {
                self.state = State::AwaitingNode(dialogue);
                self.send(cx, text);
            }
            (FromSubscriber::Answer(_) | FromSubscriber::Acknowledged, State::AwaitingDelivery(_)) => {
                self.end_with(cx, FromApplication::Released)
            }
            (FromSubscriber::Answer(_) | FromSubscriber::Acknowledged, _) => {}
            (FromSubscriber::Absent, _) => self.release_with_error(cx.now, error::ABSENT_SUBSCRIBER),
            (FromSubscriber::Failed(failure), _) if self.is_pushed || failure == Failure::Busy => {
                self.release_with_error(cx.now, error::from_failure(failure))
            }
            (
                FromSubscriber::Released,
                State::AwaitingAcceptance { is_final: true } | State::AwaitingDelivery(_),
            ) => {
                self.abort(cx);
                self.release(cx.now);
            }
            (FromSubscriber::Failed(_) | FromSubscriber::Released, _) => self.release(cx.now),
        }
    }

    /// Aborts the current USSD dialogue, if there is any.
    fn abort(&mut self, cx: &mut LegContext<'_>) {
        if let Some(id) = self.transaction {
            cx.provider.abort(cx.now, id);
        }
        self.forget_dialogue();
    }

    /// Clears the state of a USSD dialogue that has ended without a UDCP release, and tells the state
    /// machine.
    fn forget_dialogue(&mut self) {
        self.transaction = None;
        self.invoke_id = None;
        self.last_result = None;
        self.udcp.handle_dialogue_lost();
    }

    /// Handles an Error PDU (UDCP-Error.ind), which normally ends the conversation.
    ///
    /// A node of the 1998 edition may refuse Data_Long. It has then not acted on the dial string, which is
    /// sent again in a Data PDU.
    fn handle_error_pdu(&mut self, cx: &mut LegContext<'_>, code: ErrorCode) {
        if code == ErrorCode::ExternalAddressingNotSupported
            && self.dial_string.is_some()
            && self.address.take().is_some()
        {
            self.udcp.discard();
            return self.send_dial_string(cx);
        }
        self.end_with(cx, FromApplication::failed(format!("UDCP error {code:?}")));
    }
}

/// Returns the turn for a datagram or a final string that is not text.
fn not_text() -> FromApplication {
    FromApplication::Failed {
        failure: Failure::UnknownAlphabet,
        reason: "a datagram is not UTF-8 text".to_owned(),
    }
}
