//! One server, its peers, and what is going to happen to them.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::Counts;
use super::applications::Applications;
use super::handsets::Crowd;
use super::ledger::Ledger;
use super::mark::Mark;
use super::network::Network;
use super::nodes::Nodes;
use super::ss7::{LAYOUTS, Ss7};
use crate::bridge::{Bridge, Direction};
use crate::sim::rig::config;
use crate::ussi::Ims;
use crate::util::clock::Clock;
use crate::util::table::earliest;

const CONFIG: &str = r#"
route = [
    { code = "*135#", backend = "menu" },
    { code = "*100#", backend = ["core", "reserve"] },
    { code = "*138#", backend = "wap" },
    { code = "*140#", backend = ["app", "spare"] },
]
sip = { domain = "home1.net", listen = ["udp://127.0.0.1:5060"] }
backend.menu.kind = "menu"
backend.menu.start = "code"
backend.menu.screen.code = { text = "Code?", otherwise = "ask" }
backend.menu.screen.ask = { text = "{input}, and now?", otherwise = "done" }
backend.menu.screen.done = { text = "Got {input}" }
backend.core.kind = "map"
backend.reserve.kind = "map"
backend.wap.kind = "udcp"
backend.wap.service_code = "*138#"
backend.app = { kind = "http", dialect = "json", url = "http://127.0.0.1:9/" }
backend.spare = { kind = "http", dialect = "json", url = "http://127.0.0.1:9/" }
ss7.point_code = 101
ss7.global_title = "15550109001"
node.udcp = [{ service_code = "*138#", external_node = "127.0.0.9:9200", final_mark = true }]
"#;

/// Few enough that some are dialling or being called while already in a dialogue.
const SUBSCRIBERS: u32 = 120;
/// In milliseconds: when dialogues begin.
pub const BUSY_TIME: Range<u64> = 2000..150_000;
/// Past every timer of the server, and every peer's patience.
const LIFETIME: Duration = Duration::from_secs(2400);

type Happening = Box<dyn FnOnce(&mut World)>;

pub struct World {
    pub rng: StdRng,
    /// The chance of each kind of fault, at each opportunity.
    pub fault_rate: f64,
    pub now: Instant,
    agenda: BTreeMap<(Instant, u64), Happening>,
    marks: u32,
    pub bridge: Bridge<Ims>,
    pub network: Network,
    pub ss7: Ss7,
    pub crowd: Crowd,
    pub nodes: Nodes,
    pub applications: Applications,
    pub ledger: Ledger,
    pub counts: Counts,
}

impl World {
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let layout = &LAYOUTS[seed as usize % LAYOUTS.len()];
        let config = config(&format!("{CONFIG}{}", layout.config()));
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let clock = Clock { instant: Instant::now(), wall };
        let bridge = crate::server::assemble(&config, clock, &mut rng);
        let mut world = Self {
            applications: Applications::new(),
            bridge,
            crowd: Crowd::new(&config, &mut rng),
            nodes: Nodes::new(&config, &mut rng),
            network: Network::new(clock.instant),
            ss7: Ss7::new(layout),
            rng,
            fault_rate: [0.0, 0.02, 0.08, 0.25][seed as usize % 4],
            now: clock.instant,
            agenda: BTreeMap::new(),
            marks: 0,
            ledger: Ledger::default(),
            counts: Counts::new(),
        };
        world.start_network();
        for subscriber in 0..SUBSCRIBERS {
            world.plan(0..5000, move |world| world.register(subscriber));
            world.plan(BUSY_TIME, move |world| world.register(subscriber));
            for begin in [Self::dial, Self::dial, Self::push_somehow, Self::dial] {
                world.plan(BUSY_TIME, begin);
            }
        }
        world
    }

    fn push_somehow(&mut self) {
        self.one_of(&[Self::push_from_node, Self::push_from_application, Self::push_from_api])(self);
    }

    pub fn plan(&mut self, delay_ms: Range<u64>, happening: impl FnOnce(&mut Self) + 'static) {
        let at = self.now + Duration::from_millis(self.rng.random_range(delay_ms));
        self.agenda.insert((at, self.rng.random()), Box::new(happening));
    }

    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())]
    }

    pub fn chance(&mut self, chance: f64) -> bool {
        self.rng.random_bool(chance)
    }

    /// Whether that fault happens now.
    pub fn fault(&mut self, name: &str) -> bool {
        let happens = self.chance(self.fault_rate);
        if happens {
            self.count(name.to_owned());
        }
        happens
    }

    /// How long a party takes over its turn, in milliseconds. A stall ends about when our timer does.
    pub fn pause(&mut self, party: &str, timer_ms: u64) -> Range<u64> {
        if self.fault(&format!("{party} stalled")) {
            timer_ms - 2000..timer_ms + 2000
        } else {
            0..timer_ms / 20
        }
    }

    pub fn count(&mut self, what: String) {
        *self.counts.entry(what).or_default() += 1;
    }

    /// For a new dialogue, of anyone.
    pub fn mark(&mut self) -> Mark {
        self.marks += 1;
        Mark { subscriber: self.rng.random_range(0..SUBSCRIBERS), serial: self.marks }
    }

    fn settle(&mut self) {
        let now = self.now;
        while {
            self.bridge.settle(now);
            self.serve_applications()
        } {}
        while self.bridge.access.registrar.poll_change().is_some() {}
        self.bridge.access.handle_stored(now, self.bridge.access.registrar.revision());
        while let Some(record) = self.bridge.poll_record() {
            self.count(format!("outcome {}", record.outcome));
            if record.outcome == "completed" {
                let direction = if record.direction == Direction::User { "user" } else { "network" };
                self.count(format!("completed {direction} {}", record.backend.as_deref().unwrap()));
            }
            self.ledger.records.push(record);
        }
        self.serve_nodes();
        self.serve_handsets();
        self.carry_all();
    }

    pub fn run(mut self) -> Self {
        let end = self.now + LIFETIME;
        loop {
            self.settle();
            let planned = self.agenda.first_key_value().map(|((at, _), _)| *at);
            let timers = [
                self.bridge.next_deadline(),
                self.nodes.next_deadline(),
                self.crowd.handsets.agent.next_deadline(),
            ];
            let Some(next) = earliest([planned, earliest(timers)]).filter(|next| *next < end) else { break };
            self.now = self.now.max(next);
            if planned == Some(next) {
                self.agenda.pop_first().unwrap().1(&mut self);
            } else {
                self.bridge.handle_timeout(self.now);
                self.nodes.handle_timeout(self.now);
                self.crowd.handsets.agent.handle_timeout(self.now);
            }
        }
        self.applications.check_all_were_told();
        self.ledger.check();
        assert_eq!(self.bridge.footprint() + self.bridge.access.agent.footprint(), 0, "state is left");
        self
    }
}
