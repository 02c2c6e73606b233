//! One run of the simulation: the server, the simulated parties, a virtual clock and a queue of scheduled
//! actions.
//!
//! The other modules each add the methods for their own party to `World`. Every random choice comes from one
//! generator, so changing the order of the draws changes the world that a seed gives.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant, SystemTime};

use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::applications::Applications;
use super::checker::Checker;
use super::handsets::Subscribers;
use super::label::Label;
use super::network::Network;
use super::nodes::Nodes;
use super::ss7::{LAYOUTS, Ss7};
use crate::bridge::{Bridge, Direction};
use crate::sim::rig::config;
use crate::util::clock::Clock;
use crate::util::table::earliest;

/// The server's configuration, apart from the SS7 links and node addresses that a `Layout` adds.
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

/// The number of subscribers. It is small enough that some of them dial, or receive a push, while already in
/// a dialogue.
const SUBSCRIBERS: u32 = 120;
/// The period in which dialogues and outages begin, in milliseconds from the start of the world.
pub const BUSY_PERIOD_MS: Range<u64> = 2000..150_000;
/// The virtual time after which a world stops. It is long enough for every timer of the server and of the
/// other parties to expire.
const MAX_RUN_TIME: Duration = Duration::from_secs(2400);

/// How often each outcome and fault has occurred, by name.
pub type Counts = BTreeMap<String, u64>;

/// Something that is scheduled to happen, such as a dial, a delivery or an outage.
type Action = Box<dyn FnOnce(&mut World)>;

/// The whole state of one run.
pub struct World {
    pub rng: StdRng,
    /// The probability of each kind of fault, at each opportunity for it.
    pub fault_rate: f64,
    pub now: Instant,
    /// The pending actions, in order of time. A random number orders the actions that are due at the same
    /// instant.
    scheduled: BTreeMap<(Instant, u64), Action>,
    /// The serial number of the latest label.
    last_serial: u32,
    /// The server under test.
    pub bridge: Bridge,
    pub network: Network,
    pub ss7: Ss7,
    pub subscribers: Subscribers,
    pub nodes: Nodes,
    pub applications: Applications,
    pub checker: Checker,
    pub counts: Counts,
}

impl World {
    /// Builds a world and schedules its traffic. The seed also selects the SS7 layout and the fault rate.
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
            subscribers: Subscribers::new(&config, &mut rng),
            nodes: Nodes::new(&config, &mut rng),
            network: Network::new(clock.instant),
            ss7: Ss7::new(layout),
            rng,
            fault_rate: [0.0, 0.02, 0.08, 0.25][seed as usize % 4],
            now: clock.instant,
            scheduled: BTreeMap::new(),
            last_serial: 0,
            checker: Checker::default(),
            counts: Counts::new(),
        };
        world.start_network();
        for subscriber in 0..SUBSCRIBERS {
            world.schedule(0..5000, move |world| world.register(subscriber));
            world.schedule(BUSY_PERIOD_MS, move |world| world.register(subscriber));
            for begin in [Self::dial, Self::dial, Self::push_from_any_origin, Self::dial] {
                world.schedule(BUSY_PERIOD_MS, begin);
            }
        }
        world
    }

    /// Starts a push from a MAP node, an application or the API, chosen at random.
    fn push_from_any_origin(&mut self) {
        self.one_of(&[Self::push_from_node, Self::push_from_application, Self::push_from_api])(self);
    }

    /// Schedules an action after a random delay within `delay_ms`.
    pub fn schedule(&mut self, delay_ms: Range<u64>, action: impl FnOnce(&mut Self) + 'static) {
        let at = self.now + Duration::from_millis(self.rng.random_range(delay_ms));
        self.scheduled.insert((at, self.rng.random()), Box::new(action));
    }

    /// Picks one of the choices at random.
    pub fn one_of<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.rng.random_range(0..choices.len())]
    }

    /// Returns true with the given probability.
    pub fn chance(&mut self, probability: f64) -> bool {
        self.rng.random_bool(probability)
    }

    /// Decides at random whether the named fault occurs now, and counts the fault if it does.
    pub fn fault(&mut self, name: &str) -> bool {
        let happens = self.chance(self.fault_rate);
        if happens {
            self.count(name.to_owned());
        }
        happens
    }

    /// Returns the range of milliseconds that a party takes to reply. `timer_ms` is the server's timeout for
    /// that reply. A party that stalls replies within 2 s of the timeout, on either side, so that the reply
    /// races the timer.
    pub fn reply_delay(&mut self, party: &str, timer_ms: u64) -> Range<u64> {
        if self.fault(&format!("{party} stalled")) {
            timer_ms - 2000..timer_ms + 2000
        } else {
            0..timer_ms / 20
        }
    }

    /// Counts one occurrence of the named event.
    pub fn count(&mut self, name: String) {
        *self.counts.entry(name).or_default() += 1;
    }

    /// Returns the label for a new dialogue with a random subscriber.
    pub fn new_label(&mut self) -> Label {
        self.last_serial += 1;
        Label { subscriber: self.rng.random_range(0..SUBSCRIBERS), serial: self.last_serial }
    }

    /// Lets the server and each party handle their pending input, collects the records, and transmits the
    /// resulting messages. The clock does not advance.
    fn settle(&mut self) {
        let now = self.now;
        loop {
            self.bridge.settle(now);
            // There is no disk, so discard the checkpoints and report them as written.
            self.bridge.checkpointing.changes = Default::default();
            self.bridge.checkpointing.recorded.clear();
            self.bridge.handle_checkpoints_written(now, self.bridge.checkpointing.revision);
            self.bridge.settle(now);
            if !self.serve_applications() {
                break;
            }
        }
        // There is no store, so discard the changes to registrations and report them as stored.
        while self.bridge.networks.ims.registrar.poll_change().is_some() {}
        self.bridge.networks.ims.handle_stored(now, self.bridge.networks.ims.registrar.revision());
        while let Some(record) = self.bridge.poll_record() {
            self.count(format!("outcome {}", record.outcome));
            if record.outcome == "completed" {
                let direction = if record.direction == Direction::User { "user" } else { "network" };
                self.count(format!("completed {direction} {}", record.backend.as_deref().unwrap()));
            }
            self.checker.records.push(record);
        }
        self.serve_nodes();
        self.serve_handsets();
        self.transmit_all();
    }

    /// Advances the clock from one action or timer to the next until none is left or `MAX_RUN_TIME` is
    /// reached, and then makes the final checks.
    pub fn run(mut self) -> Self {
        let end = self.now + MAX_RUN_TIME;
        loop {
            self.settle();
            let next_action = self.scheduled.first_key_value().map(|((at, _), _)| *at);
            let timers = [
                self.bridge.next_deadline(),
                self.nodes.next_deadline(),
                self.subscribers.handsets.agent.next_deadline(),
            ];
            let Some(next) = earliest([next_action, earliest(timers)]).filter(|next| *next < end) else {
                break;
            };
            self.now = self.now.max(next);
            if next_action == Some(next) {
                self.scheduled.pop_first().unwrap().1(&mut self);
            } else {
                self.bridge.handle_timeout(self.now);
                self.nodes.handle_timeout(self.now);
                self.subscribers.handsets.agent.handle_timeout(self.now);
            }
        }
        self.applications.assert_none_waiting();
        self.checker.check();
        assert_eq!(
            self.bridge.footprint() + self.bridge.networks.ims.agent.footprint(),
            0,
            "state is left in the server after every dialogue has ended"
        );
        self
    }
}
