//! Handsets on real sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use super::handset::{Handsets, Screen};
use crate::alarm::Alarm;
use crate::sip::net::Sockets;
use crate::sip::{self, Endpoint, SessionId};
use crate::tap::Tap;

/// How long to stay for the response to our BYE.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Phone {
    pub handsets: Handsets,
    sockets: Sockets,
    alarm: Alarm,
}

impl Phone {
    /// Talks to `server` and nobody else.
    pub fn new(server: Endpoint, domain: &str) -> io::Result<Self> {
        let any: IpAddr = if server.address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        // Connecting a datagram socket sends nothing, but shows which of our addresses leads there.
        let probe = UdpSocket::bind((any, 0))?;
        probe.connect(server.address)?;
        let own = probe.local_addr()?.ip();
        let mut settings = sip::Settings {
            listen: vec![Endpoint { transport: server.transport, address: (own, 0).into() }],
            domain: domain.to_owned(),
            trusted_peers: vec![server.address.ip().into(), own.into()],
            outbound_proxy: Some(server),
            ..sip::Settings::default()
        };
        let sockets = Sockets::bind(&mut settings, Tap::default())?;
        Ok(Self { handsets: Handsets::new(settings, &mut rand::rng()), sockets, alarm: Alarm::default() })
    }

    /// Cancelling it loses nothing.
    pub async fn next_screen(&mut self) -> (SessionId, Screen) {
        loop {
            if let Some(screen) = self.settle() {
                return screen;
            }
            self.wait().await;
        }
    }

    fn settle(&mut self) -> Option<(SessionId, Screen)> {
        let screen = self.handsets.poll_screen(Instant::now());
        self.sockets.flush(&mut self.handsets.agent);
        screen
    }

    async fn wait(&mut self) {
        let agent = &mut self.handsets.agent;
        let deadline = agent.next_deadline();
        tokio::select! {
            () = self.sockets.feed(agent) => {}
            () = self.alarm.wait(deadline) => agent.handle_timeout(Instant::now()),
        }
    }

    /// Lets the last messages get through.
    pub async fn finish(&mut self) {
        let quiet = async {
            while self.settle().is_some() || self.handsets.agent.has_sessions() {
                self.wait().await;
            }
            self.sockets.drain().await;
        };
        let _ = tokio::time::timeout(FAREWELL, quiet).await;
    }
}
