//! `ussid serve` and `ussid node`: run the application server or the legacy test node until a signal stops
//! it.

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::config_file::ConfigFile;
use super::error::Error;
use super::terminal::{self, stop_signal};
use crate::backend::Kinds;
use crate::config::Config;
use crate::server::{Control, Server};
use crate::tools::{console_phone, node};

/// How many of the node's lines may wait for standard output.
const TRANSCRIPT_QUEUE_LEN: usize = 1024;

/// Runs the application server until SIGTERM has drained it or SIGINT has stopped it. Either signal
/// ends a start that is still waiting for the store.
pub async fn run_server(file: ConfigFile, kinds: &Kinds) -> Result<(), Error> {
    let config = file.load(kinds)?;
    let stop = stop_signal()?;
    let controls = controls_from_signals(file.config, kinds.clone())?;
    if config.bridge.routes.is_empty() {
        tracing::warn!("there is no [[route]], so every code gets 404");
    }
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let server = tokio::select! {
        started = Server::start(config, Some(console_phone::start)) => started?,
        () = stop => {
            tracing::info!("stopped before it had started");
            return Ok(());
        }
    };
    for listener in server.listeners() {
        tracing::info!("listening for SIP on {listener}");
    }
    if let Some(address) = server.http_address() {
        tracing::info!("listening for HTTP on http://{address}");
    }
    if let Some(address) = server.smpp_address() {
        tracing::info!("listening for SMPP on {address}");
    }
    // The server runs as a spawned task, so that the links' tasks wake it directly. If it ran in `block_on`
    // itself, the runtime would poll the sockets before each wake-up.
    if let Err(error) = tokio::spawn(server.serve(controls)).await {
        std::panic::resume_unwind(error.into_panic());
    }
    tracing::info!("stopped");
    Ok(())
}

/// Starts a task that turns signals into commands for the server. SIGTERM drains the server, SIGINT stops it,
/// and SIGHUP reloads the configuration from `path`.
fn controls_from_signals(path: PathBuf, kinds: Kinds) -> std::io::Result<mpsc::Receiver<Control>> {
    let mut hang_up = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let (sender, controls) = mpsc::channel(4);
    tokio::spawn(async move {
        loop {
            let control = tokio::select! {
                _ = terminate.recv() => Some(Control::Drain),
                _ = interrupt.recv() => Some(Control::Stop),
                _ = hang_up.recv() => reload_config(path.clone(), kinds.clone()).await.map(Control::Reload),
            };
            if let Some(control) = control {
                let _ = sender.send(control).await;
            }
        }
    });
    Ok(controls)
}

/// Reads the configuration again. If it is invalid, this function logs the error and returns `None`. The
/// files and certificates are read on a blocking thread, so that signalling is not held up.
async fn reload_config(path: PathBuf, kinds: Kinds) -> Option<Box<Config>> {
    let read = tokio::task::spawn_blocking(move || Config::load(&path, &kinds)).await.ok()?;
    read.inspect_err(|error| tracing::error!(cause = error.to_string(), "not reloaded")).ok().map(Box::new)
}

/// Runs the legacy test node until SIGINT or SIGTERM arrives. It prints what its 2G handsets show and answer,
/// and drops a line rather than wait for whoever reads them.
pub async fn run_node(mut config: Config) -> Result<(), Error> {
    let stop = stop_signal()?;
    let (transcript, lines) = std::sync::mpsc::sync_channel::<String>(TRANSCRIPT_QUEUE_LEN);
    std::thread::spawn(move || lines.iter().try_for_each(|line| terminal::print(&line)));
    let running = node::start(&mut config.node, move |line| drop(transcript.try_send(line)))?;
    tracing::info!("listening for M3UA on {}", config.node.listen);
    tokio::select! {
        () = running => {}
        () = stop => {}
    }
    Ok(())
}
