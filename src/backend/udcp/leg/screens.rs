//! What the node's datagrams mean for the subscriber: whose they are, and which screens they make.

use super::{Leg, Stage, not_text};
use crate::backend::event::Push;
use crate::backend::signalling::{LegContext, NodeLeg};
use crate::backend::{self, BackendEvent, Origin};
use crate::ss7::map::error;
use crate::udcp::{Address, Datagram, Payload, Ports, ReleaseCode, wcmp};
use crate::ussd::{FromApplication, Screen, ScreenKind, Text};

/// Of datagrams that arrive with MTS set, and wait to be shown as one screen.
const MAX_HELD: usize = 16 * 1024;

impl Leg {
    /// Whether a datagram from the node with these ports belongs to this conversation.
    pub fn is_addressed_by(&self, ports: Ports) -> bool {
        if self.stage == Stage::Gathering && self.held.is_none() {
            !self.settings.port_range().contains(ports.destination)
        } else if self.is_pushed {
            // The node chose both ports, and two applications may push to the same one.
            ports.reversed() == self.ports
        } else {
            ports.destination == self.ports.source
        }
    }

    /// UDCP-Data.ind.
    pub(super) fn handle_data(&mut self, at: &mut LegContext<'_>, datagram: Datagram, more: bool) {
        self.take(at, datagram);
        if !more {
            self.handle_end_of_data(at);
        }
    }

    /// The node has nothing more to send for now.
    pub(super) fn handle_end_of_data(&mut self, at: &mut LegContext<'_>) {
        self.show(at, false);
        if std::mem::take(&mut self.follows_stray) && self.stage == Stage::Gathering {
            self.refuse(at.now, error::UNEXPECTED_DATA_VALUE);
        }
    }

    fn take(&mut self, at: &mut LegContext<'_>, Datagram { address, payload }: Datagram) {
        let (ports, data) = match payload {
            _ if self.is_over() => return,
            Payload::Data(ports, data) => (ports, data),
            Payload::Wcmp(message) => return self.take_wcmp(at, address, &message),
        };
        if ports.is_some_and(|ports| !self.is_addressed_by(ports)) {
            self.follows_stray = true;
            return at.provider.count_dropped("a UDCP datagram for a port that is not the conversation's");
        }
        self.follows_stray = false;
        let text = String::from_utf8(data)
            .ok()
            .filter(|text| !text.contains(|c: char| c.is_control() && !c.is_whitespace()));
        let Some(text) = text else { return self.conclude(at, not_text()) };
        if self.stage == Stage::Gathering {
            self.address = address;
            self.ports = ports.map_or(self.ports, Ports::reversed);
        }
        let held = self.held.take().map_or(text.clone(), |earlier| format!("{earlier}\n{text}"));
        if held.len() > MAX_HELD {
            return self.conclude(at, FromApplication::failed("the node's datagrams never end"));
        }
        self.held = Some(held);
        self.dial = None;
    }

    fn take_wcmp(&mut self, at: &mut LegContext<'_>, address: Option<Address>, message: &[u8]) {
        if let Some(reply) = wcmp::echo_reply(address, message) {
            let _ = self.provider.send(reply);
        }
        let Some(kind) = wcmp::error_type(message) else { return };
        if wcmp::original_ports(message).is_some_and(|ports| ports.source != self.ports.source) {
            self.follows_stray = true;
            return at.provider.count_dropped("a WCMP error about another conversation's datagram");
        }
        self.conclude(at, FromApplication::failed(format!("WCMP error of type {kind}")));
    }

    /// Shows the text that is held, if any: as a prompt, or as the last word.
    fn show(&mut self, at: &mut LegContext<'_>, is_final: bool) {
        let Some(text) = self.held.take().map(|string| Text::new(string, None)) else { return };
        let kind = if is_final { ScreenKind::Notify } else { ScreenKind::Request };
        if is_final {
            // Nothing may open another USSD dialogue while this one waits for the delivery.
            self.provider.discard();
        }
        match self.stage {
            Stage::Gathering => {
                at.events.0.push_back(BackendEvent::Push(Push {
                    origin: Origin::Backend(self.settings.name.clone()),
                    to: self.subscriber.clone(),
                    screens: vec![Screen { kind, text, alerting_pattern: None }],
                    leg: backend::Leg::Node(NodeLeg::Udcp(self.key)),
                }));
                self.stage = Stage::Offered { is_final };
            }
            Stage::AwaitingNode(dialogue) if is_final && self.is_pushed && !text.string.is_empty() => {
                at.events
                    .push(dialogue, FromApplication::Show(Screen { kind, text, alerting_pattern: None }));
                self.stage = Stage::AwaitingDelivery(dialogue);
            }
            // The bridge withdraws the request that is on the screen, and shows nothing after it.
            Stage::AwaitingSubscriber(_) if is_final && self.is_pushed => {
                self.conclude(at, FromApplication::Released);
                self.refuse(at.now, error::USSD_BUSY);
            }
            _ if is_final => self.conclude(at, FromApplication::Final(text)),
            Stage::AwaitingNode(dialogue) => {
                at.events.push(dialogue, FromApplication::Show(Screen::request(text)));
                self.stage = Stage::AwaitingSubscriber(dialogue);
            }
            // The answer to the prompt on the screen would be taken for the answer to this one.
            _ => self.conclude(at, FromApplication::failed("a prompt out of turn")),
        }
    }

    /// UDCP-Release.ind.
    pub(super) fn handle_release(
        &mut self,
        at: &mut LegContext<'_>,
        code: ReleaseCode,
        along: Option<Datagram>,
    ) {
        if let Some(datagram) = along {
            self.take(at, datagram);
        }
        // A release that follows another conversation's final text is meant for that conversation.
        let follows_stray = std::mem::take(&mut self.follows_stray);
        if self.held.is_some() {
            return self.show(at, true);
        }
        let goes_on = match self.stage {
            Stage::Gathering if follows_stray => return self.refuse(at.now, error::UNEXPECTED_DATA_VALUE),
            Stage::AwaitingSubscriber(_) => true,
            // The node can bring its reply in a dialogue of its own. After a push none need come.
            Stage::AwaitingNode(_) if !self.is_pushed => true,
            _ => !self.provider.is_idle() || self.provider.is_in_mid_datagram(),
        };
        if !((code.is_pause() || follows_stray) && goes_on) {
            self.conclude(at, FromApplication::Released);
        }
    }
}
