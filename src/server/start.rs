//! The server's parts, and how they are started.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tokio::net::TcpListener;
use tokio::sync::mpsc;

use super::bridge::{assemble, restore, set_time};
use super::checkpointer::Checkpointer;
use super::fixed::FixedSettings;
use crate::api::{self, Api, BridgeHandle, Command};
use crate::backend::{AsyncBackends, TaskEvent};
use crate::bridge::Bridge;
use crate::checkpoint::{Checkpoints, Part};
use crate::config::Config;
use crate::cs::net::Euse;
use crate::net::tap::{PacketReceiver, Tap};
use crate::sip::Endpoint;
use crate::sip::net::{Sockets, Threading};
use crate::ss7::net::Links;
use crate::store::{Location, Peer, Store, announced};
use crate::trace::record::{Recorder, Selection};
use crate::util::alarm::Alarm;
use crate::util::clock::Clock;
use crate::util::worker::Worker;

/// The bridge with its sockets, its store and its API.
pub struct Server {
    pub(super) bridge: Bridge,
    pub(super) sip: Sockets,
    pub(super) ss7: Links,
    /// The connection to osmo-hlr, or `None` without `[cs.euse]`.
    pub(super) euse: Option<Euse>,
    pub(super) store: Store,
    pub(super) checkpointer: Checkpointer,
    pub(super) async_backends: AsyncBackends,
    /// What the back ends' tasks report.
    pub(super) task_events: mpsc::Receiver<TaskEvent>,
    /// The API's shared state, or `None` without `[http]`.
    pub(super) api: Option<Api>,
    /// What the API wants run on the bridge.
    pub(super) commands: mpsc::Receiver<Command>,
    http_address: Option<SocketAddr>,
    pub(super) recorder: Recorder,
    /// The recorder that exports SIP, or `None` without `trace.hep`.
    pub(super) hep: Option<Recorder>,
    /// The messages that the tap has seen, on their way to the recorder. It is `None` after [`Self::watch`].
    pub(super) tapped: Option<PacketReceiver>,
    /// Which dialogues the configuration file asks to have traced. The API may have changed the selection in
    /// use.
    pub(super) configured_selection: Selection,
    pub(super) fixed: FixedSettings,
    pub(super) alarm: Alarm,
    pub(super) housekeeping_at: Instant,
    /// The totals that [`Self::report_bad_input`] logged last.
    pub(super) reported: [u64; 5],
    /// The I/O runtime, which serves the API, the database and the back ends' tasks until it is dropped.
    _io: Worker,
}

impl Server {
    /// Opens the sockets and the store, and loads the registrations. No message is handled until the server
    /// is run.
    ///
    /// `start_phone` supplies the handset behind the console's phone. Without it, the phone is unavailable.
    pub async fn start(mut config: Config, start_phone: Option<api::StartPhone>) -> io::Result<Self> {
        let fixed = FixedSettings::of(&config);
        let (tap, tapped) = Tap::new();
        let recorder = Recorder::start(config.trace.clone(), tap.clone())?;
        let hep = Recorder::start_hep(config.trace.clone(), tap.clone())?;
        let has_cores = std::thread::available_parallelism().is_ok_and(|cores| cores.get() > 1);
        let threading = if has_cores { Threading::Dedicated } else { Threading::Inline };
        let sip = Sockets::bind(&mut config.sip, tap.clone(), threading)?;
        let ss7 = Links::connect(config.backends.links(), tap.clone())?;
        let io = Worker::start("io")?;
        let mut bridge = assemble(&config, Clock::now(), &mut rand::rng());
        bridge.reserve();

        let listener = config.http.as_ref().map(|settings| {
            let _in_runtime = io.runtime.enter();
            crate::net::listen::tcp(settings.listen)
        });
        let listener = listener.transpose()?;
        let http_address = listener.as_ref().map(TcpListener::local_addr).transpose()?;
        config.store.local_peer = url_for_peers(&config, http_address).map(Peer::new);
        bridge.server_tag = config.store.local_peer.as_ref().map(|peer| peer.tag);

        let restore = |bindings| restore(&mut bridge, Instant::now(), bindings);
        let store = Store::open(&config.store, &io.runtime, restore).await;
        let store = store
            .map_err(|error| io::Error::other(format!("cannot use {:?}: {error}", config.store.location)))?;
        set_time(&mut bridge, store.clock.time());
        tracing::info!(
            contacts = bridge.networks.ims.registrar.registry.len(),
            "the store is {:?}",
            config.store.location
        );

        let spool_folder = store.spool.folder().to_owned();
        let opening = io.runtime.spawn_blocking(move || Checkpoints::open(&spool_folder));
        let (checkpoints, mut recovered) = announced("the checkpoints to be read", opening).await??;
        let (async_backends, task_events) =
            AsyncBackends::start(&config.backends, io.runtime.clone(), checkpoints.clone(), tap)?;
        async_backends.redeliver(recovered.saved.split_off(Part::EndEvent));
        bridge.begin_recovery(Instant::now(), recovered);
        let (bridge_handle, commands) = BridgeHandle::new();
        let api = config.http.map(|settings| Api {
            bridge: bridge_handle,
            database: store.database.clone(),
            spool: store.spool.clone(),
            checkpoints: checkpoints.clone(),
            outbox: async_backends.outbox().clone(),
            settings: Arc::new(Arc::new(settings).into()),
            recording: recorder.control.clone(),
            peer_identity: config.store.local_peer,
            phones: api::Phones::new(&config.sip, start_phone),
            listings: Default::default(),
            audit: Default::default(),
            history: Default::default(),
        });
        if let Some((api, listener)) = api.clone().zip(listener) {
            bridge.keep_journal();
            io.runtime.spawn(api::serve(listener, api));
        }
        Ok(Self {
            bridge,
            sip,
            ss7,
            euse: config.cs.euse.as_ref().map(|settings| Euse::start(settings, &io.runtime)),
            store,
            checkpointer: Checkpointer::new(checkpoints),
            async_backends,
            task_events,
            api,
            commands,
            http_address,
            recorder,
            hep,
            tapped: Some(tapped),
            configured_selection: config.trace.selection,
            fixed,
            alarm: Alarm::default(),
            housekeeping_at: Instant::now(),
            reported: [0; 5],
            _io: io,
        })
    }

    /// Gives the caller a copy of every message that the server sends or receives. The recorder then gets
    /// none, and a second call returns `None`.
    pub fn watch(&mut self) -> Option<PacketReceiver> {
        self.recorder.control.tap.set_on(true);
        self.tapped.take()
    }

    pub fn http_address(&self) -> Option<SocketAddr> {
        self.http_address
    }

    /// What an application needs to begin a dialogue.
    pub fn task_links(&self) -> crate::backend::TaskLinks {
        self.async_backends.links().clone()
    }

    pub fn smpp_address(&self) -> Option<SocketAddr> {
        self.async_backends.smpp_address()
    }

    /// The SIP listeners, with the ports that they were really given.
    pub fn listeners(&self) -> &[Endpoint] {
        &self.bridge.networks.ims.agent.settings().listen
    }
}

/// The URL at which peers can reach this server's API. Only a server on PostgreSQL can have peers.
fn url_for_peers(config: &Config, http_address: Option<SocketAddr>) -> Option<String> {
    let advertised = config.http.as_ref().and_then(|settings| settings.advertise.clone());
    let listening = http_address
        .filter(|address| !address.ip().is_unspecified())
        .map(|address| format!("http://{address}"));
    advertised.or(listening).filter(|_| matches!(config.store.location, Location::Postgres(_)))
}
