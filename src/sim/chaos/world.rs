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
use super::coverage::{CS_MODES, Coverage, CsMode};
use super::handsets::Subscribers;
use super::label::Label;
use super::ledger::Ledger;
use super::network::Network;
use super::nodes::Nodes;
use super::ss7::{LAYOUTS, Ss7};
use crate::bridge::{Bridge, Direction, Record};
use crate::sim::rig::config;
use crate::ussd::Access;
use crate::util::clock::Clock;
use crate::util::table::earliest;

/// The server's configuration, apart from the SS7 links and node addresses that a `Layout` adds, and
/// from what a `CsMode` adds.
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
    /// How the server serves 2G, or `None` if it has no `[cs]`.
    pub cs_mode: Option<CsMode>,
    /// Where each subscriber is, by their index.
    pub coverage: Vec<Coverage>,
    pub network: Network,
    pub ss7: Ss7,
    pub subscribers: Subscribers,
    pub nodes: Nodes,
    pub applications: Applications,
    pub checker: Checker,
    pub ledger: Ledger,
    pub counts: Counts,
}

impl World {
    /// Builds a world and schedules its traffic. The seed also selects the SS7 layout, the fault rate and the
    /// `[cs]` section.
    pub fn new(seed: u64) -> Self {
        let mut rng = StdRng::seed_from_u64(seed);
        let layout = &LAYOUTS[seed as usize % LAYOUTS.len()];
        let cs_mode = CS_MODES[seed as usize % CS_MODES.len()];
        let cs = cs_mode.map(CsMode::config).unwrap_or_default();
        let config = config(&format!("{CONFIG}{}{cs}", layout.config(cs_mode)));
        let wall = SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000);
        let clock = Clock { instant: Instant::now(), wall };
        let bridge = crate::server::assemble(&config, clock, &mut rng);
        let mut world = Self {
            applications: Applications::new(),
            bridge,
            cs_mode,
            coverage: (0..SUBSCRIBERS)
                .map(|_| if rng.random_bool(0.85) { Coverage::Ims } else { Coverage::Cs })
                .collect(),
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
            ledger: Ledger::default(),
            counts: Counts::new(),
        };
        world.start_network();
        for subscriber in 0..SUBSCRIBERS {
            world.schedule(0..5000, move |world| world.register(subscriber));
            world.schedule(BUSY_PERIOD_MS, move |world| world.register(subscriber));
            for begin in [Self::dial, Self::dial, Self::push_from_any_origin, Self::dial] {
                world.schedule(BUSY_PERIOD_MS, begin);
            }
            if subscriber % 2 == 0 {
                world.schedule(BUSY_PERIOD_MS, Self::push_from_any_origin);
                world.schedule(BUSY_PERIOD_MS, move |world| {
                    world.move_subscriber(subscriber);
                    world.schedule(1000..90_000, move |world| world.move_subscriber(subscriber));
                });
            }
        }
        world
    }

    /// Starts a push from a MAP node, an application or the API, chosen at random.
    fn push_from_any_origin(&mut self) {
        self.one_of(&[Self::push_from_node, Self::push_from_application, Self::push_from_api])(self);
    }

    /// Notes that the server is being asked for a push by the back end `origin`, or by the API.
    pub fn note_push(&mut self, origin: &'static str, label: Label, required: Option<Access>) {
        *self.checker.pushes.entry(origin).or_default() += 1;
        self.ledger.note_request(label, self.bridge.clock.micros_at(self.now), required);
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
            self.count_record(&record);
            self.checker.records.push(record);
        }
        self.serve_nodes();
        self.serve_handsets();
        self.transmit_all();
    }

    /// Counts a record's outcome, and what kind of dialogue it was if it completed.
    fn count_record(&mut self, record: &Record) {
        self.count(format!("outcome {}", record.outcome));
        self.count(format!("{} over {}", record.direction.name(), record.access.name()));
        if record.steps > 0 && record.backend.as_deref().is_some_and(|origin| origin.starts_with("1555")) {
            self.count("returned push taken for a new one".to_owned());
        }
        if record.outcome != "completed" {
            return;
        }
        let direction = if record.direction == Direction::User { "user" } else { "network" };
        let backend = record.backend.as_deref().unwrap();
        self.count(format!("completed {direction} {backend} over {}", record.access.name()));
        if let (Direction::Network, Access::Cs, Some(mode)) = (record.direction, record.access, self.cs_mode)
        {
            self.count(format!("pushed by {}", mode.name()));
        }
    }

    /// Counts the fallbacks by the reasons in the server's metric, and asserts that the records have as many.
    fn count_fallbacks(&mut self) {
        let fallbacks = &self.bridge.statistics.fallbacks;
        let details = self.checker.records.iter().filter_map(|record| record.detail.as_deref());
        let recorded = details.filter(|detail| detail.starts_with("fell back from IMS")).count();
        assert_eq!(fallbacks.values().sum::<u64>(), recorded as u64, "the metric of fallbacks is wrong");
        self.counts.extend(fallbacks.iter().map(|(reason, count)| (format!("fallback {reason}"), *count)));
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
        self.ledger.check(&self.checker.records, self.cs_mode.is_some(), &self.checker.harmless_refusals());
        self.checker.check();
        self.count_fallbacks();
        assert_eq!(
            self.bridge.footprint() + self.bridge.networks.ims.agent.footprint(),
            0,
            "state is left in the server after every dialogue has ended"
        );
        self
    }
}
