//! Fuzzes the HTTP API. The input is the byte stream of one client connection, which the real router serves.

use std::sync::{Arc, LazyLock, Mutex};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use super::server::{SETTINGS, Server};
use crate::api::{self, Api, BridgeHandle, Command, Phones, Scope, Token};
use crate::net::tap::Tap;
use crate::store::{self, Store};
use crate::trace::record::Recorder;
use crate::util::secret::Secret;

/// The router and what it depends on. It is built once and shared by all inputs.
struct Fixture {
    runtime: Runtime,
    router: Router,
    /// The commands that the routes send to the bridge.
    commands: mpsc::Receiver<Command>,
    /// Resources that must live as long as the router.
    _resources: (Store, Recorder, TempDir),
}

static FIXTURE: LazyLock<Mutex<Fixture>> = LazyLock::new(|| {
    let runtime = Builder::new_current_thread().enable_all().build().unwrap();
    let folder = TempDir::new().unwrap();
    let store = store::Settings::new(folder.path());
    let store = runtime.block_on(Store::open(&store, runtime.handle(), drop)).unwrap();
    let traces = crate::trace::record::Settings { folder: folder.path().into(), ..SETTINGS.trace.clone() };
    let recorder = Recorder::start(traces, Tap::default()).unwrap();
    let (bridge, commands) = BridgeHandle::new();
    let token = Token {
        name: None,
        secret: Secret::new("k"),
        scopes: vec![Scope::Admin],
        rate: None,
        limiter: Arc::default(),
    };
    let settings = api::Settings {
        listen: ([127, 0, 0, 1], 0).into(),
        tokens: vec![token],
        advertise: None,
        test_numbers: Vec::new(),
        numbering: Default::default(),
    };
    let router = api::router(Api {
        checkpoints: Default::default(),
        outbox: Default::default(),
        bridge,
        database: store.database.clone(),
        spool: store.spool.clone(),
        settings: Arc::new(Arc::new(settings).into()),
        recording: recorder.control.clone(),
        peer_identity: None,
        phones: Phones::new(&SETTINGS.sip, None),
        listings: Default::default(),
        audit: Default::default(),
        history: Default::default(),
    });
    Mutex::new(Fixture { runtime, router, commands, _resources: (store, recorder, folder) })
});

/// Serves `data` as one HTTP/1.1 connection, and runs the routes' commands on a new bridge.
pub fn api(data: &[u8]) {
    let mut fixture = FIXTURE.lock().unwrap();
    let Fixture { runtime, router, commands, .. } = &mut *fixture;
    let mut server = Server::new();
    let stream = tokio::io::join(data, tokio::io::sink());
    let service = TowerToHyperService::new(router.clone());
    let connection = http1::Builder::new().half_close(true).serve_connection(TokioIo::new(stream), service);
    let run_commands = async {
        while let Some(command) = commands.recv().await {
            command(&mut server.bridge, server.now);
        }
    };
    runtime.block_on(async {
        tokio::select! {
            _ = connection => {}
            () = run_commands => {}
        }
    });
}
