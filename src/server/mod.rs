//! Puts the bridge on its sockets, and runs it.

mod life;
mod reload;
mod scheduling;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::Rng;
use tokio::sync::mpsc;

pub use self::life::Control;
use crate::api::{self, Api, Command, Remote};
use crate::backend::{AsyncBackends, Backends, TaskEvent};
use crate::bridge::Bridge;
use crate::config::Config;
use crate::net::tap::{Packet, Tap, Watched, Way};
use crate::sip::Endpoint;
use crate::sip::net::{Helpers, Sockets};
use crate::ss7::net::Links;
use crate::store::{Entry, Location, News, Node, Store};
use crate::trace::record::{Recorder, Selection};
use crate::ussi::Ims;
use crate::ussi::registration::{Binding, Registrar};
use crate::util::alarm::Alarm;
use crate::util::clock::Clock;
use crate::util::table::earliest;
use crate::util::worker::Worker;

/// As many as SIP may bring in one step.
const BATCH: usize = 128;
const HOUSEKEEPING: Duration = Duration::from_secs(10);

/// The server's protocol machines, without a socket.
pub fn assemble(config: &Config, clock: Clock, seed: &mut impl Rng) -> Bridge<Ims> {
    let registrar = Registrar::new(config.policy.clone(), clock);
    let ims = Ims::new(config.sip.clone(), registrar, config.bridge.texts.language, seed);
    Bridge::new(config.bridge.clone(), ims, Backends::new(&config.backends, seed), clock, seed)
}

/// Takes in bindings from the store, which a peer may have written, and ends the pushes that they block.
pub fn restore(bridge: &mut Bridge<Ims>, now: Instant, bindings: Vec<Binding>) {
    for subscriber in bridge.access.registrar.restore(now, bindings) {
        bridge.handle_data_off(now, &subscriber);
    }
}

pub struct Server {
    api: Option<Api>,
    /// As the configuration last had them.
    fixed: Vec<(&'static str, String)>,
    selection: Selection,
    bridge: Bridge<Ims>,
    sip: Sockets,
    ss7: Links,
    store: Store,
    recorder: Recorder,
    /// `None` while someone else is watching.
    watched: Option<Watched>,
    commands: mpsc::Receiver<Command>,
    async_backends: AsyncBackends,
    applications: mpsc::Receiver<TaskEvent>,
    http: Option<SocketAddr>,
    alarm: Alarm,
    housekeeping_at: Instant,
    /// What [`Self::report_bad_input`] last logged.
    reported: [u64; 5],
    /// For HTTP, the database and applications.
    _io: Worker,
}

impl Server {
    pub async fn start(mut config: Config, start_phone: Option<api::StartPhone>) -> io::Result<Self> {
        let (fixed, (tap, watched)) = (reload::fixed(&config), Tap::new());
        let recorder = Recorder::start(config.trace.clone(), tap.clone())?;
        let has_cores = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let helpers = if has_cores { Helpers::Threads } else { Helpers::None };
        let sip = Sockets::bind(&mut config.sip, tap.clone(), helpers)?;
        let ss7 = Links::connect(config.backends.links(), tap)?;
        let (io, mut bridge) = (Worker::start("io")?, assemble(&config, Clock::now(), &mut rand::rng()));
        bridge.reserve();
        let listener = config.http.as_ref().map(|settings| {
            let _in_io = io.runtime.enter();
            crate::net::listen::tcp(settings.listen)
        });
        let listener = listener.transpose()?;
        let http = listener.as_ref().map(tokio::net::TcpListener::local_addr).transpose()?;
        let own_url =
            http.filter(|address| !address.ip().is_unspecified()).map(|address| format!("http://{address}"));
        let url = config.http.as_ref().and_then(|settings| settings.advertise.clone()).or(own_url);
        config.store.node =
            url.filter(|_| matches!(config.store.location, Location::Postgres(_))).map(Node::new);
        bridge.server_tag = config.store.node.as_ref().map(|node| node.tag);
        let restore = |bindings| restore(&mut bridge, Instant::now(), bindings);
        let store = Store::open(&config.store, &io.runtime, restore).await;
        let store = store
            .map_err(|error| io::Error::other(format!("cannot use {:?}: {error}", config.store.location)))?;
        tracing::info!(
            contacts = bridge.access.registrar.registry.len(),
            "the store is {:?}",
            config.store.location
        );
        let (async_backends, applications) = AsyncBackends::start(&config.backends, io.runtime.clone())?;
        let (remote, commands) = Remote::new();
        let api = config.http.map(|settings| Api {
            bridge: remote,
            database: store.database.clone(),
            spool: store.spool.clone(),
            settings: Arc::new(Arc::new(settings).into()),
            recording: recorder.switch.clone(),
            node: config.store.node,
            phones: api::Phones::new(&config.sip, start_phone),
        });
        if let Some((api, listener)) = api.clone().zip(listener) {
            bridge.keep_journal();
            io.runtime.spawn(api::serve(listener, api::router(api)));
        }
        Ok(Self {
            http,
            api,
            fixed,
            selection: config.trace.selection,
            ss7,
            bridge,
            sip,
            store,
            recorder,
            watched: Some(watched),
            commands,
            async_backends,
            applications,
            alarm: Alarm::default(),
            housekeeping_at: Instant::now(),
            reported: [0; 5],
            _io: io,
        })
    }

    /// Gives the caller every message, in place of the recorder.
    pub fn watch(&mut self) -> Option<Watched> {
        self.recorder.switch.tap.switch(true);
        self.watched.take()
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http
    }

    pub fn smpp_address(&self) -> Option<SocketAddr> {
        self.async_backends.smpp_address()
    }

    pub fn listeners(&self) -> &[Endpoint] {
        &self.bridge.access.agent.settings().listen
    }

    /// Handles one batch of input. Cancelling it loses nothing.
    async fn step(&mut self) {
        let deadline = earliest([
            self.bridge.next_deadline(),
            self.store.writer.next_deadline(),
            Some(self.housekeeping_at),
        ]);
        tokio::select! {
            () = self.sip.receive() => {}
            () = self.ss7.feed(self.bridge.backends.provider()) => {}
            Some(command) = self.commands.recv() => command(&mut self.bridge, Instant::now()),
            Some(news) = self.applications.recv() => self.bridge.backends.handle_task_event(news),
            Some(news) = self.store.writer.news() => self.handle_store_news(Instant::now(), news),
            // Only the API's messages arrive between inputs.
            Some(packet) = async { self.watched.as_mut()?.recv().await } => self.record(packet),
            () = self.alarm.wait(deadline) => self.handle_timeout(Instant::now()),
        }
        self.flush();
    }

    fn handle_store_news(&mut self, now: Instant, news: News) {
        match news {
            News::Stored(revision) => self.bridge.access.handle_stored(now, revision),
            News::Restored(bindings) => restore(&mut self.bridge, now, bindings),
        }
    }

    /// From the sources other than SIP, which must keep pace with it or a flood of new dialogues
    /// would hold up the replies in open ones. False if none had anything.
    fn take_one_of_each(&mut self, now: Instant) -> bool {
        let sources: [fn(&mut Self, Instant) -> bool; 4] = [
            |server, now| server.ss7.deliver(now, server.bridge.backends.provider()),
            |server, _| {
                server
                    .applications
                    .try_recv()
                    .map(|news| server.bridge.backends.handle_task_event(news))
                    .is_ok()
            },
            |server, now| server.commands.try_recv().map(|command| command(&mut server.bridge, now)).is_ok(),
            |server, now| {
                server.store.writer.ready_news().map(|news| server.handle_store_news(now, news)).is_some()
            },
        ];
        let mut has_taken = false;
        for take in sources {
            if take(self, now) {
                self.bridge.settle(now);
                has_taken = true;
            }
        }
        has_taken
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.bridge.handle_timeout(now);
        if now >= self.housekeeping_at {
            self.housekeeping_at = now + HOUSEKEEPING;
            self.bridge.clock = Clock::now();
            self.bridge.access.registrar.clock = self.bridge.clock;
            self.report_bad_input();
        }
    }

    fn flush(&mut self) {
        let now = Instant::now();
        self.bridge.admission.is_behind = self.sip.is_behind(now);
        self.bridge.settle(now);
        while self.sip.deliver(now, &mut self.bridge.access.agent) {
            self.bridge.settle(now);
        }
        for _ in 0..BATCH {
            if !self.take_one_of_each(now) {
                break;
            }
        }
        while let Some(task) = self.bridge.backends.poll_task() {
            if let Err(failure) = self.async_backends.spawn(task) {
                self.bridge.backends.handle_task_event(failure);
                self.bridge.settle(now);
            }
        }
        self.sip.flush(&mut self.bridge.access.agent);
        self.ss7.flush(self.bridge.backends.provider());
        while let Some(record) = self.bridge.poll_record() {
            self.store.writer.add(now, Entry::Record(record));
        }
        let registrar = &mut self.bridge.access.registrar;
        while let Some(binding) = registrar.poll_change() {
            self.store.writer.add(now, Entry::Binding(binding));
            self.store.writer.confirm(now, registrar.revision());
        }
        self.store.writer.flush(now);
        while let Some(packet) = self.watched.as_mut().and_then(|watched| watched.try_recv().ok()) {
            self.record(packet);
        }
    }

    fn record(&mut self, packet: (Way, Packet)) {
        let (now, registrar) = (Instant::now(), &self.bridge.access.registrar);
        self.recorder.observe(now, packet, &registrar.policy.numbering, |subscriber| {
            registrar.complete(now, subscriber)
        });
    }

    /// Totals at intervals: a line for each message would let a stranger fill the disk.
    fn report_bad_input(&mut self) {
        let sip = self.bridge.access.agent.counters();
        let ss7_dropped = self.bridge.backends.provider().map_or(0, |provider| provider.network.dropped);
        let contacts_without_room = self.bridge.access.registrar.registry.overflow;
        let untraced = self.recorder.switch.tap.missed();
        let totals = [sip.dropped, sip.refused, ss7_dropped, contacts_without_room, untraced];
        if std::mem::replace(&mut self.reported, totals) != totals {
            tracing::info!(
                sip_dropped = sip.dropped,
                sip_refused = sip.refused,
                ss7_dropped,
                contacts_without_room,
                untraced,
                "messages not served so far"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn one_step_takes_as_many_replies_and_commands_as_it_would_sip_messages() {
        let text = "sip.listen = 'udp://127.0.0.1:0'\nstore.url = 'sqlite::memory:'";
        let mut server = Server::start(crate::sim::rig::config(text), None).await.unwrap();
        let ((replies, applications), (remote, commands)) = (mpsc::channel(100), Remote::new());
        (server.applications, server.commands) = (applications, commands);
        for _ in 0..100 {
            replies.try_send(TaskEvent::UserTimeout(Default::default(), Duration::ZERO)).ok().unwrap();
            tokio::task::unconstrained(remote.ask(|_, _| ())).now_or_never();
        }
        assert_eq!((server.applications.len(), server.commands.len()), (100, 100));
        server.step().await;
        assert_eq!((server.applications.len(), server.commands.len()), (0, 0));
    }
}
