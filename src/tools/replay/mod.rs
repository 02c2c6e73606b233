//! Plays the far side of a trace to a fresh server, and compares what that server does.

mod difference;
pub mod junit;
mod player;
mod ports;
pub mod script;
mod sides;

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use tokio::sync::oneshot;

pub use self::difference::Difference;
use self::player::Player;
use self::ports::PortMap;
use self::script::Script;
use self::sides::{ApiSide, SipSide, Ss7Side};
use crate::config::Config;
use crate::server::Server;
use crate::sip::{Endpoint, Transport};
use crate::store::Location;
use crate::trace::Step;
use crate::{api, sip};

const ANY_PORT: SocketAddr = SocketAddr::new(std::net::IpAddr::V4(Ipv4Addr::LOCALHOST), 0);

#[derive(Clone, Copy)]
pub struct Options {
    /// The server's SIP address in the trace.
    pub server: Option<SocketAddr>,
    /// How long a message may take beyond what it took in the trace.
    pub patience: Duration,
    /// Use applications, and SS7 links that the trace does not stand in for, wherever they are.
    pub is_live: bool,
}

pub enum Verdict {
    /// That many of the server's messages were as in the trace.
    Same(usize),
    Different(Box<Difference>),
}

pub async fn replay(steps: &[Step], mut config: Config, options: Options) -> io::Result<Verdict> {
    let script = Script::of(steps, options.server, config.policy.reg_event).map_err(io::Error::other)?;
    if let Some(backend) = config.backends.all.iter().find(|backend| !options.is_live && backend.is_remote())
    {
        let remedy = format!(
            "[backend.{}] is not on loopback, and a replay could move money: pass --live to allow it",
            backend.name
        );
        return Err(io::Error::other(remedy));
    }
    let mut sip = SipSide::bind().await?;
    isolate(&mut config, sip.address, &script);
    let ss7 = Ss7Side::take_over(&mut config, &script, options.is_live)?;
    let awaits_link = !config.backends.links().is_empty() && !ss7.is_cut_off;
    let ports = PortMap::new(&config.backends.all);
    let mut server = Server::start(config, None).await?;
    sip.server = server.listeners()[0].address;
    let mut player = Player::new(sip, ss7, ApiSide::new(server.http_address())?, ports, options.patience);
    if awaits_link {
        // A node that is not there shows as a difference.
        tokio::select! {
            _ = tokio::time::timeout(options.patience, server.await_link()) => {}
            _ = player.listen() => {}
        }
    }
    server.warm_up().await;
    let (stop, stopped) = oneshot::channel::<()>();
    let play = async {
        let verdict = player.play(script).await;
        drop(stop);
        verdict
    };
    tokio::join!(play, server.run_briefly(async { drop(stopped.await) })).0
}

/// Every request goes to the player whatever its URI says, and nothing is stored or recorded.
fn isolate(config: &mut Config, player: SocketAddr, script: &Script) {
    config.sip = sip::Settings {
        listen: vec![Endpoint { transport: Transport::Udp, address: ANY_PORT }],
        trusted_peers: vec![player.ip().into()],
        outbound_proxy: Some(Endpoint { transport: Transport::Udp, address: player }),
        domain: config.sip.domain.clone(),
        ioi: config.sip.ioi.clone(),
        ..sip::Settings::default()
    };
    config.http = script.has_calls().then_some(api::Settings {
        listen: ANY_PORT,
        tokens: Vec::new(),
        advertise: None,
        test_numbers: Vec::new(),
        numbering: config.policy.numbering.clone(),
    });
    config.backends.smpp.iter_mut().for_each(|listener| listener.address = ANY_PORT);
    config.store.location = Location::Temporary;
    config.trace.selection = Default::default();
    config.policy.reg_event &= script.subscribes;
    if script.pushes_unregistered {
        config.policy.require_feature_tag = false;
        config.policy.scscf = Some(format!("sip:{player}"));
    }
}
