//! The subscribers.

use std::collections::{BTreeSet, HashMap};

use rand::Rng;

use super::mark::{self, Mark};
use super::world::World;
use crate::config::Config;
use crate::sim::rig::CORE;
use crate::sip::{self, Endpoint, Message, SessionId, Transport};
use crate::tools::handset::{Handsets, News, Screen};
use crate::tools::registration::Registration;

const USER_TIMER_MS: u64 = 60_000;

pub struct Crowd {
    pub handsets: Handsets,
    marks: HashMap<SessionId, Mark>,
    /// The Call-IDs of those who have driven into a tunnel.
    vanished: BTreeSet<String>,
    /// Call-ID, the handset's tag and ours, of some other dialog.
    overheard: Option<[String; 3]>,
}

impl Crowd {
    pub fn new(config: &Config, seed: &mut impl Rng) -> Self {
        let settings = sip::Settings {
            listen: vec![Endpoint { transport: Transport::Udp, address: CORE.parse().unwrap() }],
            outbound_proxy: Some(config.sip.listen[0]),
            ..config.sip.clone()
        };
        Self {
            handsets: Handsets::new(settings, seed),
            marks: HashMap::new(),
            vanished: BTreeSet::new(),
            overheard: None,
        }
    }

    pub fn is_cut_off(&self, data: &[u8]) -> bool {
        self.vanished.contains(Message::parse(data).unwrap().call_id())
    }
}

impl World {
    pub fn register(&mut self, subscriber: u32) {
        let registration = Registration {
            is_data_off: self.chance(0.1),
            ..Registration::new(mark::number(subscriber).into())
        };
        self.ledger.data_off.extend(registration.is_data_off.then_some(subscriber));
        self.crowd.handsets.register(self.now, &registration);
    }

    pub fn dial(&mut self) {
        let (mark, code) =
            (self.mark(), self.one_of(&[100, 100, 100, 135, 135, 138, 138, 140, 140, 140, 999]));
        let session = self.crowd.handsets.dial(
            self.now,
            &mark.number().into(),
            format!("*{code}*{mark}#").as_str().into(),
        );
        self.crowd.marks.insert(session, mark);
        if self.chance(0.1) {
            self.plan(0..6000, move |world| world.crowd.handsets.hang_up(world.now, session));
        }
    }

    pub fn serve_handsets(&mut self) {
        while let Some(news) = self.crowd.handsets.poll_news(self.now) {
            let News::Screen(session, Screen::Prompt(text)) = news else { continue };
            let known = self.crowd.marks.get(&session).copied();
            let mark = known.or(Mark::all_in(&text.string).next()).expect("a push has a mark");
            self.crowd.marks.insert(session, mark);
            // An answer that comes twice is out of turn, or else is taken for the next one.
            for _ in 0..1 + usize::from(self.fault("handset lied")) {
                let pause = self.pause("handset", USER_TIMER_MS);
                self.plan(pause, move |world| {
                    world.crowd.handsets.answer(world.now, session, format!("PIN {mark}").as_str().into())
                });
            }
        }
    }

    pub fn as_the_handset_sends(&mut self, data: Vec<u8>) -> Vec<u8> {
        let (message, text) = (Message::parse(&data).unwrap(), String::from_utf8(data).unwrap());
        let own = [message.call_id(), message.sender_tag(), message.recipient_tag()].map(str::to_owned);
        let (is_request, method) = (message.status().is_none(), message.method());
        if method != "REGISTER" && self.chance(0.2) && self.fault("handset vanished") {
            self.crowd.vanished.insert(own[0].clone());
        }
        let other = self.crowd.overheard.clone().filter(|other| other[0] != own[0]);
        if is_request && method == "ACK" {
            self.crowd.overheard = Some(own.clone());
        }
        if !(self.chance(0.5) && self.fault("handset lied")) {
            return text.into();
        }
        let lie = match (is_request, method, other, self.one_of(&[0, 1, 2, 3])) {
            (true, "INVITE", _, 0) => text.replace("</ussd-data>", "<!ussd-data>"),
            (true, "INVITE", ..) => text.replace("From: <sip:+15550100", "From: <sip:+15550101"),
            (true, "INFO", Some(other), 0) => text.replace(&own[2], &other[2]),
            // All of another dialog but the secret in our tag.
            (true, "INFO", Some(other), 1) => {
                let guess = "0".repeat(16) + other[2].get(16..).unwrap_or_default();
                text.replace(&own[0], &other[0]).replace(&own[1], &other[1]).replace(&own[2], &guess)
            }
            (true, "INFO", _, 2) => text
                .replace("<ussd-string>PIN", "<error-code>4</error-code><a>")
                .replace("</ussd-string>", "</a>")
                .replace("Content-Length", "X"),
            (false, "INFO" | "BYE", ..) => {
                text.replacen("200", self.one_of(&["100", "408", "481", "486", "500", "603"]), 1)
            }
            _ => text,
        };
        lie.into()
    }
}
