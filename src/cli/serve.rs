//! `ussid serve` and `ussid node`.

use std::path::PathBuf;

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::terminal::stop_signal;
use super::{ConfigFile, Error};
use crate::backend::Kinds;
use crate::config::Config;
use crate::server::{Control, Server};
use crate::tools::node;

pub async fn server(file: ConfigFile, kinds: &Kinds) -> Result<(), Error> {
    let (config, controls) = (file.load(kinds)?, controls(file.config, kinds.clone())?);
    if config.bridge.routes.is_empty() {
        tracing::warn!("there is no [[route]], so every code gets 404");
    }
    let _ = rlimit::increase_nofile_limit(u64::MAX);
    let server = Server::start(config, Some(crate::tools::console_phone::start)).await?;
    for listener in server.listeners() {
        tracing::info!("listening for SIP on {listener}");
    }
    if let Some(address) = server.http_address() {
        tracing::info!("listening for HTTP on http://{address}");
    }
    if let Some(address) = server.smpp_address() {
        tracing::info!("listening for SMPP on {address}");
    }
    // As a task it is woken by the links' tasks directly, where `block_on` would first poll the sockets.
    if let Err(ended) = tokio::spawn(server.serve(controls)).await {
        std::panic::resume_unwind(ended.into_panic());
    }
    tracing::info!("stopped");
    Ok(())
}

fn controls(path: PathBuf, kinds: Kinds) -> std::io::Result<mpsc::Receiver<Control>> {
    let (mut hang_up, mut terminate) = (signal(SignalKind::hangup())?, signal(SignalKind::terminate())?);
    let (mut interrupt, (sender, controls)) = (signal(SignalKind::interrupt())?, mpsc::channel(4));
    tokio::spawn(async move {
        loop {
            let control = tokio::select! {
                _ = terminate.recv() => Some(Control::Drain),
                _ = interrupt.recv() => Some(Control::Stop),
                _ = hang_up.recv() => read_again(path.clone(), kinds.clone()).await.map(Control::Reload),
            };
            if let Some(control) = control {
                let _ = sender.send(control).await;
            }
        }
    });
    Ok(controls)
}

/// Off the signalling thread, as it reads files and certificates.
async fn read_again(path: PathBuf, kinds: Kinds) -> Option<Box<Config>> {
    let read = tokio::task::spawn_blocking(move || Config::load(&path, &kinds)).await.ok()?;
    read.inspect_err(|error| tracing::error!(cause = error.to_string(), "not reloaded")).ok().map(Box::new)
}

pub async fn node(mut config: Config) -> Result<(), Error> {
    let stop = stop_signal()?;
    let running = node::start(&mut config.node)?;
    tracing::info!("listening for M3UA on {}", config.node.listen);
    tokio::select! {
        () = running => {}
        () = stop => {}
    }
    Ok(())
}
