//! The simulated subscribers. They register, dial and answer through the test handset of `tools::handset`,
//! and this module corrupts some of the SIP messages that the handset sends.

use std::collections::{BTreeSet, HashMap};

use rand::Rng;

use super::coverage::Coverage;
use super::label::{self, Label};
use super::world::World;
use crate::config::Config;
use crate::sim::rig::CORE;
use crate::sip::{self, Endpoint, Header, Message, SessionId, Transport};
use crate::tools::handset::{HandsetEvent, Handsets, Screen};
use crate::tools::registration::Registration;

/// How long the server waits for a subscriber's answer.
const USER_TIMEOUT_MS: u64 = 60_000;

/// The identifiers of a SIP dialog. In a handset's request, the recipient's tag is the server's.
#[derive(Clone)]
struct DialogId {
    call_id: String,
    sender_tag: String,
    recipient_tag: String,
}

/// The state of all subscribers and their handsets.
pub struct Subscribers {
    pub handsets: Handsets,
    /// The label of each handset session's dialogue.
    labels: HashMap<SessionId, Label>,
    /// The Call-IDs of the calls whose handsets have lost coverage. No message of these calls is delivered,
    /// in either direction.
    pub vanished: BTreeSet<String>,
    /// The Call-IDs of the pushes whose fate the S-CSCF has decided.
    pub routed: BTreeSet<String>,
    /// The dialog that a handset most recently acknowledged. A lying handset borrows its identifiers.
    last_acknowledged: Option<DialogId>,
}

impl Subscribers {
    pub fn new(config: &Config, rng: &mut impl Rng) -> Self {
        let settings = sip::Settings {
            listen: vec![Endpoint { transport: Transport::Udp, address: CORE.parse().unwrap() }],
            outbound_proxy: Some(config.sip.listen[0]),
            ..config.sip.clone()
        };
        Self {
            handsets: Handsets::new(settings, rng),
            labels: HashMap::new(),
            vanished: BTreeSet::new(),
            routed: BTreeSet::new(),
            last_acknowledged: None,
        }
    }

    /// Returns whether a SIP message belongs to a call whose handset has vanished.
    pub fn has_vanished(&self, data: &[u8]) -> bool {
        self.vanished.contains(Message::parse(data).unwrap().call_id())
    }
}

impl World {
    /// Registers a subscriber, if they are on IMS. One registration in ten has PS data off.
    pub fn register(&mut self, subscriber: u32) {
        if self.coverage_of(subscriber) != Coverage::Ims {
            return;
        }
        let registration = Registration {
            is_data_off: self.chance(0.1),
            ..Registration::new(label::number(subscriber).into())
        };
        if registration.is_data_off {
            self.checker.data_off.insert(subscriber);
        }
        self.subscribers.handsets.register(self.now, &registration);
    }

    /// Makes a random subscriber dial a random code, on the network where they are. `*999#` has no route. One
    /// subscriber in ten hangs up within 6 s.
    pub fn dial(&mut self) {
        let label = self.new_label();
        let code = self.one_of(&[100, 100, 100, 135, 135, 138, 138, 140, 140, 140, 999]);
        let string = format!("*{code}*{label}#");
        if self.coverage_of(label.subscriber) != Coverage::Ims {
            return self.dial_over_map(label, string);
        }
        let session =
            self.subscribers.handsets.dial(self.now, &label.number().into(), string.as_str().into());
        self.subscribers.labels.insert(session, label);
        if self.chance(0.1) {
            self.schedule(0..6000, move |world| world.subscribers.handsets.hang_up(world.now, session));
        }
    }

    /// Schedules an answer to each prompt that a handset has received.
    pub fn serve_handsets(&mut self) {
        while let Some(event) = self.subscribers.handsets.poll_event(self.now) {
            let HandsetEvent::Screen(session, Screen::Prompt(text)) = event else { continue };
            let known = self.subscribers.labels.get(&session).copied();
            let label = known.or(Label::all_in(&text.string).next()).expect("a push must have a label");
            self.subscribers.labels.insert(session, label);
            // A lying handset answers twice. The second answer either arrives out of turn, or counts as the
            // answer to the next prompt.
            for _ in 0..1 + usize::from(self.fault("handset lied")) {
                let delay = self.reply_delay("handset", USER_TIMEOUT_MS);
                self.schedule(delay, move |world| {
                    world.subscribers.handsets.answer(
                        world.now,
                        session,
                        format!("PIN {label}").as_str().into(),
                    )
                });
            }
        }
    }

    /// Returns a handset's outgoing SIP message, which is sometimes corrupted. The handset may also vanish at
    /// this point.
    pub fn maybe_corrupt_sip(&mut self, data: Vec<u8>) -> Vec<u8> {
        let message = Message::parse(&data).unwrap();
        let text = String::from_utf8(data).unwrap();
        let own = DialogId {
            call_id: message.call_id().to_owned(),
            sender_tag: message.sender_tag().to_owned(),
            recipient_tag: message.recipient_tag().to_owned(),
        };
        let is_request = message.status().is_none();
        let method = message.method();
        // The handset of every tenth subscriber cannot take a push over IMS, and so registers without the feature tag.
        if method == "REGISTER" && message.header(Header::To).is_some_and(|to| to.contains("7@")) {
            return text.replace("nw-init-ussi", "another-feat").into();
        }
        if method != "REGISTER" && self.chance(0.2) && self.fault("handset vanished") {
            self.subscribers.vanished.insert(own.call_id.clone());
        }
        let other = self.subscribers.last_acknowledged.clone().filter(|other| other.call_id != own.call_id);
        if is_request && method == "ACK" {
            self.subscribers.last_acknowledged = Some(own.clone());
        }
        if !(self.chance(0.5) && self.fault("handset lied")) {
            return text.into();
        }
        let lie = match (is_request, method, other, self.one_of(&[0, 1, 2, 3])) {
            // Send malformed XML.
            (true, "INVITE", _, 0) => text.replace("</ussd-data>", "<!ussd-data>"),
            // Put a different number in From.
            (true, "INVITE", ..) => text.replace("From: <sip:+15550100", "From: <sip:+15550101"),
            // Use the server's tag from another dialog.
            (true, "INFO", Some(other), 0) => text.replace(&own.recipient_tag, &other.recipient_tag),
            // Use another dialog's Call-ID and tags, with a wrong guess at the secret in the server's tag.
            (true, "INFO", Some(other), 1) => {
                let guess = "0".repeat(16) + other.recipient_tag.get(16..).unwrap_or_default();
                text.replace(&own.call_id, &other.call_id)
                    .replace(&own.sender_tag, &other.sender_tag)
                    .replace(&own.recipient_tag, &guess)
            }
            // Send an error code in place of the answer.
            (true, "INFO", _, 2) => text
                .replace("<ussd-string>PIN", "<error-code>4</error-code><a>")
                .replace("</ussd-string>", "</a>")
                .replace("Content-Length", "X"),
            // Send another status code in place of 200.
            (false, "INFO" | "BYE", ..) => {
                text.replacen("200", self.one_of(&["100", "408", "481", "486", "500", "603"]), 1)
            }
            _ => text,
        };
        lie.into()
    }
}
