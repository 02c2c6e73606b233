//! The simulated S-CSCF, which passes the INVITE of a push on to the handset or refuses it.
//!
//! A refusal does not always mean that the handset displayed nothing. If the handset's 200 is lost, the S-CSCF
//! reports a timeout, or says nothing at all.

use super::coverage::Coverage;
use super::label::Label;
use super::network::Path;
use super::world::World;
use crate::sim::script::response;
use crate::sip::Message;
use crate::ussd::Access;

/// When a final response is sent and repeated, in milliseconds (RFC 3261 17.2.1, timer G).
const REPEATS_MS: [u64; 3] = [0, 500, 1500];

/// What becomes of an INVITE.
#[derive(Clone, Copy)]
enum Fate {
    Delivered,
    /// It is refused at once with this status, and no handset displays it.
    Refused(u16),
    /// No handset gets it, and it is refused with this status after some seconds.
    Unanswered(u16),
    /// The handset displays it, but its 200 is lost. The S-CSCF gives up with this status, or stays silent.
    AnswerLost(Option<u16>),
    /// The handset displays it and sends 180, and then loses its bearer. The S-CSCF sends this status.
    CutOffRinging(u16),
}

impl World {
    /// Handles a SIP message from the server. Returns true if the message goes on to the handsets.
    pub fn scscf_receives(&mut self, data: &[u8]) -> bool {
        let message = Message::parse(data).unwrap();
        let is_push = (message.method(), message.status(), message.recipient_tag()) == ("INVITE", None, "");
        if is_push && self.subscribers.routed.insert(message.call_id().to_owned()) {
            self.route_invite(&message, self.checker.label_of(message.call_id()));
        }
        !self.subscribers.vanished.contains(message.call_id())
    }

    fn choose_fate(&mut self, subscriber: u32) -> Fate {
        match self.coverage_of(subscriber) {
            Coverage::Ims if self.chance(0.75) => Fate::Delivered,
            Coverage::Ims if self.chance(0.3) => {
                Fate::Refused(self.one_of(&[380, 403, 415, 486, 488, 500, 503, 600, 603, 606]))
            }
            Coverage::Ims if self.chance(0.3) => Fate::CutOffRinging(self.one_of(&[480, 500, 503])),
            Coverage::Ims => Fate::AnswerLost(self.one_of(&[Some(408), Some(487), Some(504), None])),
            Coverage::Cs => Fate::Refused(self.one_of(&[404, 410, 480, 604])),
            Coverage::CsStale if self.chance(0.5) => Fate::Refused(self.one_of(&[404, 480, 500, 503])),
            Coverage::CsStale => Fate::Unanswered(self.one_of(&[408, 480, 480, 504])),
        }
    }

    /// Decides the fate of a new INVITE, and sends the S-CSCF's own responses to it.
    fn route_invite(&mut self, invite: &Message, label: Label) {
        let fate = self.choose_fate(label.subscriber);
        if let Fate::Delivered | Fate::AnswerLost(_) | Fate::CutOffRinging(_) = fate {
            self.ledger.note_display(label, Access::Ims);
        }
        let (status, delay_ms) = match fate {
            Fate::Delivered => {
                // The subscriber may have left IMS and come back while the INVITE was on its way.
                self.subscribers.vanished.remove(invite.call_id());
                return;
            }
            Fate::Refused(status) => (Some(status), 0..50),
            Fate::Unanswered(status) => (Some(status), 2000..32_000),
            Fate::AnswerLost(status) => {
                let ending = status.map_or("silence".to_owned(), |status| status.to_string());
                self.count(format!("displayed, then {ending}"));
                (status, 2000..32_000)
            }
            Fate::CutOffRinging(status) => {
                self.count("displayed, then 180 and a refusal".to_owned());
                // The 180 is never lost. Without it, no server could tell this refusal from a harmless one.
                self.deliver(Path::ScscfToServer, response(invite, 180, "").as_bytes());
                (Some(status), 100..10_000)
            }
        };
        self.subscribers.vanished.insert(invite.call_id().to_owned());
        let Some(status) = status else { return };
        self.transmit(Path::ScscfToServer, response(invite, 100, "").into());
        let refusal = response(invite, status, "").into_bytes();
        self.schedule(delay_ms, move |world| {
            for after_ms in REPEATS_MS {
                let copy = refusal.clone();
                world.schedule(after_ms..after_ms + 1, |world| world.transmit(Path::ScscfToServer, copy));
            }
        });
    }
}
