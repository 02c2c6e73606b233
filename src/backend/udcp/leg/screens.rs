//! Turns the node's datagrams into the subscriber's screens, and drops the datagrams that belong to another
//! conversation.

use super::{Leg, State, not_text};
use crate::backend::event::Push;
use crate::backend::signalling::{LegContext, NodeLeg};
use crate::backend::{self, BackendEvent, Origin};
use crate::ss7::map::error;
use crate::udcp::{Address, Datagram, Payload, Ports, ReleaseCode, wcmp};
use crate::ussd::{FromApplication, Screen, ScreenKind, Text};

/// The most bytes of text that datagrams with MTS (More To Send) can add up to for one screen.
const MAX_PENDING_TEXT_LEN: usize = 16 * 1024;

impl Leg {
    /// Whether a datagram from the node with these ports belongs to this conversation.
    pub fn is_addressed_by(&self, ports: Ports) -> bool {
        if self.state == State::AwaitingFirstScreen && self.pending_text.is_none() {
            // A push may begin on any port that dialled conversations do not use.
            !self.settings.port_range().contains(ports.destination)
        } else if self.is_pushed {
            // The node chose both ports, and two applications may push to the same one.
            ports.reversed() == self.ports
        } else {
            ports.destination == self.ports.source
        }
    }

    /// Handles a whole datagram (UDCP-Data.ind). Unless `more` datagrams follow, the pending text is shown.
    pub(super) fn handle_data(&mut self, cx: &mut LegContext<'_>, datagram: Datagram, more: bool) {
        self.handle_datagram(cx, datagram);
        if !more {
            self.handle_end_of_data(cx);
        }
    }

    /// Shows the pending text as a prompt, now that the node has nothing more to send. A push that brought
    /// only another conversation's datagram is refused.
    pub(super) fn handle_end_of_data(&mut self, cx: &mut LegContext<'_>) {
        self.show_pending_text(cx, false);
        if std::mem::take(&mut self.follows_stray) && self.state == State::AwaitingFirstScreen {
            self.release_with_error(cx.now, error::UNEXPECTED_DATA_VALUE);
        }
    }

    /// Adds a datagram's text to the pending text. A datagram for another conversation is dropped, and a
    /// datagram that is not text ends the conversation. A push also takes its address and ports from the
    /// datagram.
    fn handle_datagram(&mut self, cx: &mut LegContext<'_>, Datagram { address, payload }: Datagram) {
        let (ports, data) = match payload {
            _ if self.has_ended() => return,
            Payload::Data(ports, data) => (ports, data),
            Payload::Wcmp(message) => return self.handle_wcmp(cx, address, &message),
        };
        if ports.is_some_and(|ports| !self.is_addressed_by(ports)) {
            self.follows_stray = true;
            return cx.provider.count_dropped("a UDCP datagram for a port that is not the conversation's");
        }
        self.follows_stray = false;
        let text = String::from_utf8(data)
            .ok()
            .filter(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()));
        let Some(text) = text else { return self.end_with(cx, not_text()) };
        if self.state == State::AwaitingFirstScreen {
            self.address = address;
            self.ports = ports.map_or(self.ports, Ports::reversed);
        }
        let pending_text =
            self.pending_text.take().map_or(text.clone(), |earlier| format!("{earlier}\n{text}"));
        if pending_text.len() > MAX_PENDING_TEXT_LEN {
            return self.end_with(cx, FromApplication::failed("the node's datagrams never end"));
        }
        self.pending_text = Some(pending_text);
        self.dial_string = None;
    }

    /// Handles a WCMP message. An echo request is answered, and an error ends the conversation unless it is
    /// about another conversation's datagram.
    fn handle_wcmp(&mut self, cx: &mut LegContext<'_>, address: Option<Address>, message: &[u8]) {
        if let Some(reply) = wcmp::echo_reply(address, message) {
            let _ = self.udcp.send(reply);
        }
        let Some(kind) = wcmp::error_type(message) else { return };
        if wcmp::original_ports(message).is_some_and(|ports| ports.source != self.ports.source) {
            self.follows_stray = true;
            return cx.provider.count_dropped("a WCMP error about another conversation's datagram");
        }
        self.end_with(cx, FromApplication::failed(format!("WCMP error of type {kind}")));
    }

    /// Passes the pending text, if any, to the bridge. The text is a prompt, unless `is_final` says that the
    /// node has released. It is then the final text, or a notification in a push.
    fn show_pending_text(&mut self, cx: &mut LegContext<'_>, is_final: bool) {
        let Some(text) = self.pending_text.take().map(|string| Text::new(string, None)) else { return };
        let kind = if is_final { ScreenKind::Notify } else { ScreenKind::Request };
        if is_final {
            // Buffered datagrams are discarded, so that they cannot begin another USSD dialogue while this
            // dialogue waits for the text's delivery.
            self.udcp.discard();
        }
        match self.state {
            State::AwaitingFirstScreen => {
                cx.events.0.push_back(BackendEvent::Push(Push {
                    required_access: None,
                    origin: Origin::Backend(self.settings.name.clone()),
                    to: self.subscriber.clone(),
                    screens: vec![Screen { kind, text, alerting_pattern: None }],
                    leg: backend::Leg::Node(NodeLeg::Udcp(self.key)),
                }));
                self.state = State::AwaitingAcceptance { is_final };
            }
            State::AwaitingNode(dialogue) if is_final && self.is_pushed && !text.string.is_empty() => {
                cx.events
                    .push(dialogue, FromApplication::Show(Screen { kind, text, alerting_pattern: None }));
                self.state = State::AwaitingDelivery(dialogue);
            }
            // The subscriber has not yet answered the last request. The bridge withdraws that request and
            // shows nothing after it, so the node is told that its final text was not delivered.
            State::AwaitingSubscriber(_) if is_final && self.is_pushed => {
                self.end_with(cx, FromApplication::Released);
                self.release_with_error(cx.now, error::USSD_BUSY);
            }
            _ if is_final => self.end_with(cx, FromApplication::Final(text)),
            State::AwaitingNode(dialogue) => {
                cx.events.push(dialogue, FromApplication::Show(Screen::request(text)));
                self.state = State::AwaitingSubscriber(dialogue);
            }
            // A second prompt cannot be shown, because the answer to the first would be taken as its answer.
            State::AwaitingAcceptance { .. }
            | State::AwaitingSubscriber(_)
            | State::AwaitingDelivery(_)
            | State::Ended => self.end_with(cx, FromApplication::failed("a prompt out of turn")),
        }
    }

    /// Handles the release of the USSD dialogue (UDCP-Release.ind), and any datagram that came with it.
    ///
    /// Pending text becomes the final text. Without any text, the conversation ends, unless the release only
    /// pauses it and more is expected from either side.
    pub(super) fn handle_release(
        &mut self,
        cx: &mut LegContext<'_>,
        code: ReleaseCode,
        datagram: Option<Datagram>,
    ) {
        if let Some(datagram) = datagram {
            self.handle_datagram(cx, datagram);
        }
        // A release that follows another conversation's final text is meant for that conversation.
        let follows_stray = std::mem::take(&mut self.follows_stray);
        if self.pending_text.is_some() {
            return self.show_pending_text(cx, true);
        }
        let can_continue = match self.state {
            State::AwaitingFirstScreen if follows_stray => {
                return self.release_with_error(cx.now, error::UNEXPECTED_DATA_VALUE);
            }
            State::AwaitingSubscriber(_) => true,
            // The node can deliver its reply in a USSD dialogue that it begins. In a push, however, the
            // application need not reply to an answer.
            State::AwaitingNode(_) if !self.is_pushed => true,
            State::AwaitingFirstScreen
            | State::AwaitingAcceptance { .. }
            | State::AwaitingNode(_)
            | State::AwaitingDelivery(_)
            | State::Ended => !self.udcp.is_idle() || self.udcp.is_reassembling(),
        };
        if !((code.is_resumable() || follows_stray) && can_continue) {
            self.end_with(cx, FromApplication::Released);
        }
    }
}
