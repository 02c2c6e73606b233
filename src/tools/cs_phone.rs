//! Simulated 2G handsets behind an HLR, which passes their dial strings to the server over one M3UA link.
//!
//! The link may be the one on which the server expects its legacy node, so the whole simulated node runs
//! behind it. A code that is routed to a `map` back end then works too.

use std::io;
use std::time::{Duration, Instant};

use super::dialler::Dialler;
use super::handset::Screen;
use super::node::{CallKey, Caller, Driver, Node, Relaying};
use crate::config::node::{self, State};
use crate::net::tap::Tap;
use crate::ss7::m3ua::{Destination, Role};
use crate::ss7::map::SSN_GSM_SCF;
use crate::ss7::net::Links;
use crate::ss7::{
    self, GlobalTitle, GlobalTitleFormat, LinkSettings, PointCode, Provider, RemoteAddress, sccp,
};
use crate::ussd::{Msisdn, Text};

/// How long a phone that is stopping waits for the server to acknowledge that it leaves the link.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// The HLR's link, and the SS7 addresses of its two ends.
pub struct Settings {
    /// The link as the HLR sees it. Its `remote_point_code` is the server's.
    pub link: LinkSettings,
    /// Whether the HLR waits at the link's address for the server to connect.
    pub listens: bool,
    pub point_code: PointCode,
    pub network_indicator: u8,
    /// The HLR's number, which is also its global title.
    pub hlr_number: Msisdn,
    pub server_title: GlobalTitle,
    pub server_title_format: GlobalTitleFormat,
    /// Whether the HLR uses the operations of MAP phase 1.
    pub is_phase_1: bool,
    /// The settings of the legacy node behind the link.
    pub node: node::Settings,
}

/// The handsets and their HLR, together with the sockets that drive them.
pub struct CsPhone {
    driver: Driver,
    relaying: Relaying,
}

impl CsPhone {
    /// Starts to connect or to listen. If the HLR listens on port 0, the link's address is updated with the
    /// port that the system chose.
    pub fn open(settings: &mut Settings) -> io::Result<Self> {
        let (links, role) = if settings.listens {
            (Links::listen(&mut settings.link.address, 1)?, Role::Sgp)
        } else {
            (Links::connect(std::slice::from_ref(&settings.link), Tap::default())?, Role::Asp)
        };
        let stack = ss7::Settings {
            point_code: settings.point_code,
            global_title: settings.hlr_number.digits().parse().ok(),
            title_format: GlobalTitleFormat::default(),
            ssn: SSN_GSM_SCF,
            network_indicator: settings.network_indicator,
            traffic_mode: None,
            links: vec![settings.link.clone()],
        };
        // A push that comes this way is meant for somebody else, so no handset here may answer it.
        let mut node = settings.node.clone();
        node.subscribers.clear();
        node.default_handset.state = State::Absent;
        let node = Node::with_provider(&node, Provider::new(&stack, role, &mut rand::rng()));
        let title = settings.server_title.digits();
        let server = RemoteAddress {
            address: sccp::global_title_address(title, SSN_GSM_SCF, settings.server_title_format),
            destination: Destination::Exactly(settings.link.remote_point_code),
        };
        let relaying = Relaying { server, hlr_number: settings.hlr_number, is_phase_1: settings.is_phase_1 };
        Ok(Self { driver: Driver::new(node, links), relaying })
    }

    /// Runs the link until it is active.
    pub async fn await_link(&mut self) {
        while !self.driver.node.provider.network.links().any(|(_, is_active)| is_active) {
            self.driver.receive().await;
            self.driver.flush();
        }
    }

    /// Leaves the link with ASP Down. Its acknowledgement also shows that the server has read every release.
    pub async fn leave(mut self) {
        self.driver.flush();
        self.driver.node.provider.network.shut_down();
        let until_down = async {
            self.driver.flush();
            while !self.driver.node.provider.network.is_shut_down() {
                self.driver.receive().await;
                self.driver.flush();
            }
        };
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, until_down).await;
    }
}

impl Dialler for CsPhone {
    type Identity = Caller;
    type Session = CallKey;

    fn reserve(&mut self, dialogues: usize) {
        self.driver.node.calls.reserve(dialogues);
    }

    fn dial(&mut self, now: Instant, from: &Caller, code: Text) -> CallKey {
        let Node { calls, provider, .. } = &mut self.driver.node;
        calls.dial(now, provider, &self.relaying, *from, code)
    }

    fn answer(&mut self, now: Instant, call: CallKey, input: Text) {
        let Node { calls, provider, .. } = &mut self.driver.node;
        calls.answer(now, provider, call, &input);
    }

    fn hang_up(&mut self, now: Instant, call: CallKey) {
        let Node { calls, provider, .. } = &mut self.driver.node;
        calls.hang_up(now, provider, call);
    }

    async fn next_screen(&mut self) -> (CallKey, Screen) {
        loop {
            self.driver.flush();
            if let Some(screen) = self.driver.node.calls.poll_screen() {
                return screen;
            }
            self.driver.receive().await;
        }
    }

    /// Waits until the link has taken every message, since nothing answers the release of a MAP dialogue.
    async fn finish(&mut self) {
        self.driver.flush();
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, self.driver.drain()).await;
    }
}
