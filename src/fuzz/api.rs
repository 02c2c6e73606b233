//! Bytes from an HTTP client, through the real routes.

use std::sync::{Arc, LazyLock, Mutex};

use axum::Router;
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use hyper_util::service::TowerToHyperService;
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::sync::mpsc;

use super::server::{SETTINGS, Server};
use crate::api::{self, Api, Command, Phones, Remote, Scope, Token};
use crate::net::tap::Tap;
use crate::store::{self, Store};
use crate::trace::record::Recorder;
use crate::util::secret::Secret;

struct Site {
    runtime: Runtime,
    router: Router,
    commands: mpsc::Receiver<Command>,
    _kept: (Store, Recorder, TempDir),
}

static SITE: LazyLock<Mutex<Site>> = LazyLock::new(|| {
    let (runtime, folder) =
        (Builder::new_current_thread().enable_all().build().unwrap(), TempDir::new().unwrap());
    let store = store::Settings::new(folder.path());
    let store = runtime.block_on(Store::open(&store, runtime.handle(), drop)).unwrap();
    let traces = crate::trace::record::Settings { folder: folder.path().into(), ..SETTINGS.trace.clone() };
    let (recorder, (bridge, commands)) = (Recorder::start(traces, Tap::default()).unwrap(), Remote::new());
    let token =
        Token { secret: Secret::new("k"), scopes: vec![Scope::Admin], rate: None, used: Arc::default() };
    let settings = api::Settings {
        listen: ([127, 0, 0, 1], 0).into(),
        tokens: vec![token],
        advertise: None,
        test_numbers: Vec::new(),
        numbering: Default::default(),
    };
    let router = api::router(Api {
        bridge,
        database: store.database.clone(),
        spool: store.spool.clone(),
        settings: Arc::new(Arc::new(settings).into()),
        recording: recorder.switch.clone(),
        node: None,
        phones: Phones::new(&SETTINGS.sip, None),
    });
    Mutex::new(Site { runtime, router, commands, _kept: (store, recorder, folder) })
});

pub fn api(data: &[u8]) {
    let (Site { runtime, router, commands, .. }, mut server) = (&mut *SITE.lock().unwrap(), Server::new());
    let (stream, service) =
        (tokio::io::join(data, tokio::io::sink()), TowerToHyperService::new(router.clone()));
    let serving = http1::Builder::new().half_close(true).serve_connection(TokioIo::new(stream), service);
    let obeying = async {
        while let Some(command) = commands.recv().await {
            command(&mut server.bridge, server.now);
        }
    };
    runtime.block_on(async {
        tokio::select! {
            _ = serving => {}
            () = obeying => {}
        }
    });
}
