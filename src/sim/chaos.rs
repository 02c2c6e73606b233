//! Handsets, server and node over a network that loses, repeats and reorders, all from one seed.

use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::rig::{CONFIG, CORE, config};
use crate::bridge::{Bridge, Direction, Message, Outcome, Record};
use crate::clock::Clock;
use crate::lab::handset::{Handsets, News, Screen};
use crate::lab::node::Node;
use crate::lab::registration::Registration;
use crate::sip::{self, Agent, Endpoint, SessionId, Source, Ticket, Transport};
use crate::ss7::m3ua;
use crate::table::earliest;
use crate::ussd::{self, Msisdn, ScreenKind};
use crate::ussi::identity;

const DIALOGUES: usize = 200;

#[derive(Clone)]
enum Happening {
    Dial(Msisdn),
    Register(Msisdn),
    Push(Msisdn),
    Answer(SessionId),
    HangUp(SessionId),
    SipToServer(Vec<u8>),
    SipToHandsets(Vec<u8>),
    Ss7ToServer(Vec<u8>),
    Ss7ToNode(Vec<u8>),
}

struct World {
    rng: StdRng,
    /// The chance that a message is lost, and also that it is repeated.
    fault_rate: f64,
    now: Instant,
    agenda: BTreeMap<(Instant, u64), Happening>,
    bridge: Bridge,
    node: Node,
    handsets: Handsets,
    callers: HashMap<SessionId, Msisdn>,
    pushes: Vec<Outcome>,
    records: Vec<Record>,
    shown_their_own_number: usize,
}

impl World {
    fn new(seed: u64, fault_rate: f64) -> Self {
        let (mut rng, clock, mut config) = (StdRng::seed_from_u64(seed), Clock::now(), config(CONFIG));
        config.sip.listen.truncate(1);
        let own = Endpoint { transport: Transport::Udp, address: CORE.parse().unwrap() };
        let handsets = sip::Settings {
            listen: vec![own],
            outbound_proxy: Some(config.sip.listen[0]),
            ..config.sip.clone()
        };
        let mut world = Self {
            bridge: crate::server::assemble(&config, clock, &mut rng),
            node: Node::new(&config.node, &mut rng),
            handsets: Handsets::new(handsets, &mut rng),
            rng,
            fault_rate,
            now: clock.instant,
            agenda: BTreeMap::new(),
            callers: HashMap::new(),
            pushes: Vec::new(),
            records: Vec::new(),
            shown_their_own_number: 0,
        };
        world.node.provider.network.handle_connected(world.now, 0);
        world.bridge.backends.provider().unwrap().network.handle_connected(world.now, 0);
        for _ in 0..DIALOGUES {
            // Few subscribers, so that some dial again while in a dialogue.
            let subscriber = format!("+1555010{:04}", world.rng.random_range(0..DIALOGUES / 2));
            let subscriber = subscriber.parse().unwrap();
            world.plan(1_000..120_000, Happening::Dial(subscriber));
            world.plan(0..60_000, Happening::Register(subscriber));
            world.plan(1_000..120_000, Happening::Push(subscriber));
        }
        world
    }

    fn plan(&mut self, delay_ms: std::ops::Range<u64>, happening: Happening) {
        let at = self.now + Duration::from_millis(self.rng.random_range(delay_ms));
        self.agenda.insert((at, self.rng.random()), happening);
    }

    fn carry(&mut self, message: Happening) {
        let copies = usize::from(!self.rng.random_bool(self.fault_rate))
            + usize::from(self.rng.random_bool(self.fault_rate));
        for _ in 0..copies {
            let is_delayed = self.rng.random_bool(self.fault_rate);
            self.plan(if is_delayed { 100..3000 } else { 1..20 }, message.clone());
        }
    }

    fn happen(&mut self, happening: Happening) {
        let from =
            |peer: &str| Source { transport: Transport::Udp, listener: 0, peer: peer.parse().unwrap() };
        let now = self.now;
        match happening {
            Happening::Dial(subscriber) => {
                let code = ["*100#", "*100#", "*135#", "*136#", "*999#"][self.rng.random_range(0..5)];
                let session = self.handsets.dial(now, subscriber, code.into());
                self.callers.insert(session, subscriber);
                // Some give up early. All do in the end, in case every copy of the BYE was lost.
                let is_impatient = self.rng.random_bool(0.15);
                self.plan(if is_impatient { 0..3000 } else { 800_000..801_000 }, Happening::HangUp(session));
            }
            Happening::Register(number) => {
                let is_data_off = self.rng.random_bool(0.2);
                self.handsets.register(now, &Registration { is_data_off, ..Registration::new(number) });
            }
            Happening::Push(number) => {
                let kind = if self.rng.random() { ScreenKind::Request } else { ScreenKind::Notify };
                let screen = ussd::Screen { kind, text: "Pay?".into(), alerting_pattern: None };
                let message = Message { screen, keep_open: self.rng.random_bool(0.2) };
                let to = identity::parse(&number.to_string()).unwrap();
                self.pushes.push(self.bridge.call(now, &to, message).1);
            }
            Happening::Answer(session) if self.handsets.agent.data(session).is_some() => {
                let input = ["2", "2", "3", "0", "x"][self.rng.random_range(0..5)];
                self.handsets.answer(now, session, input.into());
            }
            Happening::Answer(_) => {}
            Happening::HangUp(session) => self.handsets.hang_up(now, session),
            Happening::SipToServer(data) => self.bridge.legs.agent.handle_message(now, from(CORE), &data),
            Happening::SipToHandsets(data) => {
                self.handsets.agent.handle_message(now, from("127.0.0.1:5060"), &data)
            }
            Happening::Ss7ToServer(data) => {
                self.bridge.backends.provider().unwrap().handle_message(now, 0, &data)
            }
            Happening::Ss7ToNode(data) => self.node.provider.handle_message(now, 0, &data),
        }
    }

    fn settle(&mut self) {
        self.bridge.settle(self.now);
        while self.bridge.legs.registrar.poll_change().is_some() {}
        self.bridge.legs.handle_stored(self.now, self.bridge.legs.registrar.revision());
        self.node.settle(self.now);
        self.records.extend(std::iter::from_fn(|| self.bridge.poll_record()));
        while let Some(news) = self.handsets.poll_news(self.now) {
            let News::Screen(session, screen) = news else { continue };
            match screen {
                Screen::Prompt(_) => {
                    self.plan(800_000..801_000, Happening::HangUp(session));
                    let dawdles = self.rng.random_bool(0.1);
                    self.plan(if dawdles { 55_000..65_000 } else { 0..5000 }, Happening::Answer(session));
                }
                Screen::Notice(_) => self.plan(800_000..801_000, Happening::HangUp(session)),
                Screen::Final(text) if text.string.contains('+') => {
                    assert!(
                        text.string.contains(&self.callers[&session].to_string()),
                        "someone else's screen"
                    );
                    self.shown_their_own_number += 1;
                }
                _ => {}
            }
        }
        let mut sent: Vec<Happening> =
            datagrams(&mut self.bridge.legs.agent, self.now).map(Happening::SipToHandsets).collect();
        sent.extend(datagrams(&mut self.handsets.agent, self.now).map(Happening::SipToServer));
        let ss7 =
            link_messages(&mut self.bridge.backends.provider().unwrap().network).map(Happening::Ss7ToNode);
        for message in ss7
            .chain(link_messages(&mut self.node.provider.network).map(Happening::Ss7ToServer))
            .collect::<Vec<_>>()
        {
            match &message {
                // Traffic can be lost further on in the network, but the link itself is reliable.
                Happening::Ss7ToNode(data) | Happening::Ss7ToServer(data) if data[2] != 1 => {
                    self.plan(1..2, message)
                }
                _ => sent.push(message),
            }
        }
        sent.into_iter().for_each(|message| self.carry(message));
    }

    fn run(&mut self) {
        let end = self.now + Duration::from_secs(1200);
        loop {
            self.settle();
            let planned = self.agenda.first_key_value().map(|((at, _), _)| *at);
            let timers =
                [self.bridge.next_deadline(), self.node.next_deadline(), self.handsets.agent.next_deadline()];
            let Some(next) = earliest([planned, earliest(timers)]).filter(|next| *next < end) else { return };
            self.now = next;
            if planned == Some(next) {
                let (_, happening) = self.agenda.pop_first().unwrap();
                self.happen(happening);
            } else {
                self.bridge.handle_timeout(next);
                self.node.handle_timeout(next);
                self.handsets.agent.handle_timeout(next);
            }
        }
    }
}

/// There is no TCP here, so a long request falls back to UDP.
fn datagrams<T>(agent: &mut Agent<T>, now: Instant) -> impl Iterator<Item = Vec<u8>> {
    std::iter::from_fn(move || {
        loop {
            let sip::Output::Send { hop, data, ticket } = agent.poll_output()? else {
                panic!("no name needs a lookup")
            };
            match ticket.filter(|_: &Ticket| hop.transport.is_reliable()) {
                Some(ticket) => agent.handle_send_failure(now, ticket),
                None => return Some(data.to_vec()),
            }
        }
    })
}

fn link_messages(network: &mut m3ua::Network) -> impl Iterator<Item = Vec<u8>> {
    std::iter::from_fn(|| match network.poll_output()? {
        m3ua::Output::Send { data, .. } => Some(data),
        m3ua::Output::Disconnect { .. } => panic!("the link was given up"),
    })
}

/// `SEEDS=1000 cargo test chaos` runs more. A failure names its seed.
#[test]
fn every_dialogue_ends_and_no_state_is_left() {
    let seeds = std::env::var("SEEDS").map_or(12, |seeds| seeds.parse().unwrap());
    let mut outcomes = BTreeMap::<String, usize>::new();
    for seed in 0..seeds {
        let mut world = World::new(seed, [0.0, 0.05, 0.2, 0.5][seed as usize % 4]);
        world.run();
        let left =
            (world.bridge.footprint(), world.node.provider.footprint(), world.handsets.agent.footprint());
        assert_eq!(left, (0, 0, 0), "seed {seed}");
        assert!(
            world.pushes.iter_mut().all(|push| push.try_recv().is_ok()),
            "seed {seed}: a caller heard nothing"
        );
        let (dialled, pushed): (Vec<_>, Vec<_>) =
            world.records.iter().partition(|record| record.direction == Direction::User);
        assert_eq!(pushed.len(), DIALOGUES, "seed {seed}");
        let mut calls: Vec<&str> = dialled.iter().map(|record| &*record.call_id).collect();
        calls.sort_unstable();
        assert!(calls.windows(2).all(|pair| pair[0] != pair[1]), "seed {seed}: an INVITE was served twice");
        assert!(
            calls.len() == DIALOGUES || (world.fault_rate > 0.0 && calls.len() > DIALOGUES * 9 / 10),
            "seed {seed}"
        );
        assert!(world.shown_their_own_number > 0, "seed {seed}");
        world.records.iter().for_each(|record| *outcomes.entry(record.outcome.to_string()).or_default() += 1);
    }
    println!("{outcomes:?}");
    for outcome in [
        "completed",
        "released",
        "superseded",
        "user-timeout",
        "backend-timeout",
        "no-route",
        "busy",
        "data-off",
    ] {
        assert!(outcomes.contains_key(outcome), "the faults never led to {outcome}");
    }
}
