//! `ussid serve` and `ussid node`.

use super::Error;
use super::terminal::stop_signal;
use crate::config::Config;
use crate::lab::node;
use crate::server::Server;

pub async fn server(config: Config) -> Result<(), Error> {
    let stop = stop_signal()?;
    if config.bridge.routes.is_empty() {
        tracing::warn!("there is no [[route]], so every code gets 404");
    }
    let server = Server::start(config).await?;
    for listener in server.listeners() {
        tracing::info!("listening for SIP on {listener}");
    }
    if let Some(address) = server.http_address() {
        tracing::info!("listening for HTTP on http://{address}");
    }
    if let Some(address) = server.smpp_address() {
        tracing::info!("listening for SMPP on {address}");
    }
    server.run(stop).await;
    tracing::info!("stopped");
    Ok(())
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
