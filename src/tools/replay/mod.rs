//! Replays a trace: plays every other party's messages to a fresh server, and compares what that server sends
//! with what the original server sent.
//!
//! ```text
//!                              ┌─ sip_core ───┐
//! trace ─► script ─► player ◄──┼─ ss7_node ───┼──► fresh server
//!                       │      ├─ api_client ─┤
//!                       │      └ applications ┘
//!                       └► difference
//! ```
//!
//! The script selects the messages that the original server sent or received. The player steps through the
//! script over real sockets on loopback, and stops at the first difference.

mod api_client;
mod applications;
mod difference;
pub mod junit;
mod loopback;
mod player;
mod ports;
pub mod script;
mod sip_core;
mod ss7_node;
mod transactions;

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::sync::oneshot;

use self::api_client::ApiClient;
use self::applications::Applications;
pub use self::difference::Comparison;
use self::loopback::ANY_PORT;
use self::player::Player;
use self::ports::PortMap;
use self::script::Script;
use self::sip_core::SipCore;
use self::ss7_node::Ss7Node;
use crate::config::Config;
use crate::server::Server;
use crate::sip::{Endpoint, Transport};
use crate::store::Location;
use crate::trace::Step;
use crate::{api, sip};

/// The settings of a replay that come from the command line.
#[derive(Clone, Copy)]
pub struct Options {
    /// The server's SIP address in the trace. If it is `None`, the address is guessed from the messages.
    pub server: Option<SocketAddr>,
    /// How much longer the fresh server may take to send a message than the original server took.
    pub timeout: Duration,
    /// True if the fresh server uses the real applications, wherever they are and whatever the trace has. It may
    /// then also use SS7 links to other machines, if the trace has no SS7 leg.
    pub is_live: bool,
}

/// Starts a fresh server from `config`, plays the trace `steps` to it, and returns how the two servers
/// compare. An error means that the replay could not be carried out.
pub async fn replay(steps: &[Step], mut config: Config, options: Options) -> io::Result<Comparison> {
    let without_applications: Vec<Step>;
    let steps = if options.is_live {
        without_applications =
            steps.iter().filter(|step| step.content.application().is_none()).cloned().collect();
        &without_applications
    } else {
        steps
    };
    let script =
        Script::from_trace(steps, options.server, config.policy.reg_event).map_err(io::Error::other)?;
    let mut applications = Applications::take_over(&mut config, &script);
    if let Some(backend) = config.backends.all.iter().find(|backend| !options.is_live && backend.is_remote())
    {
        let remedy = format!(
            "[backend.{}] is not on loopback, and a replay could move money: pass --live to allow it",
            backend.name
        );
        return Err(io::Error::other(remedy));
    }
    let mut sip = SipCore::bind().await?;
    isolate(&mut config, sip.address, &script);
    let ss7 = Ss7Node::take_over_links(&mut config, &script, options.is_live)?;
    let awaits_link = !config.backends.links().is_empty() && !ss7.is_disconnected;
    let ports = PortMap::new(&config.backends.all);
    let mut server = Server::start(config, None).await?;
    sip.server = server.listeners()[0].address;
    applications.links = Some(server.task_links());
    let mut player =
        Player::new(sip, ss7, ApiClient::new(server.http_address())?, applications, ports, options.timeout);
    if awaits_link {
        // If the link does not come up, the replay goes ahead, and the missing node shows as a difference.
        tokio::select! {
            _ = tokio::time::timeout(options.timeout, server.await_link()) => {}
            _ = player.receive_forever() => {}
        }
    }
    server.warm_up().await;
    let (stop, stopped) = oneshot::channel::<()>();
    let play = async {
        let comparison = player.play(script).await;
        drop(stop);
        comparison
    };
    tokio::join!(play, server.run_briefly(async { drop(stopped.await) })).0
}

/// Changes `config` so that the fresh server is isolated from the real network. The server listens on
/// loopback, sends every SIP request to `player` whatever its URI says, uses a temporary store, and records
/// no trace. It does not connect to osmo-hlr as an external USSD entity.
fn isolate(config: &mut Config, player: SocketAddr, script: &Script) {
    config.sip = sip::Settings {
        listen: vec![Endpoint { transport: Transport::Udp, address: ANY_PORT }],
        trusted_peers: vec![player.ip().into()],
        outbound_proxy: Some(Endpoint { transport: Transport::Udp, address: player }),
        domain: config.sip.domain.clone(),
        ioi: config.sip.ioi.clone(),
        ..sip::Settings::default()
    };
    config.http = script.has_api_requests().then_some(api::Settings {
        listen: ANY_PORT,
        tokens: Vec::new(),
        advertise: None,
        test_numbers: Vec::new(),
        numbering: config.policy.numbering.clone(),
    });
    if let Some(listener) = &mut config.backends.smpp {
        listener.address = ANY_PORT;
    }
    // osmo-hlr would pass its subscribers' dialogues to the fresh server, in place of the live one.
    config.cs.euse = None;
    config.store.location = Location::Temporary;
    config.trace.switch_off();
    config.policy.reg_event &= script.server_subscribes;
    if script.pushes_unregistered {
        // The fresh server will see no REGISTER, so it must be able to push without a registration.
        config.policy.require_feature_tag = false;
        config.policy.scscf = Some(format!("sip:{player}"));
    }
}
