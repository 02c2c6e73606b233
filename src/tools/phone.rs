//! Handsets on real sockets.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use super::handset::{Handsets, News, Screen};
use super::registration::Registration;
use crate::net::tap::Tap;
use crate::net::tls::Tls;
use crate::sip::net::{Helpers, Sockets};
use crate::sip::{self, Endpoint, SessionId};
use crate::util::alarm::Alarm;

/// How long to stay for the response to our BYE.
const FAREWELL: Duration = Duration::from_secs(2);

pub struct Phone {
    pub handsets: Handsets,
    sockets: Sockets,
    alarm: Alarm,
}

impl Phone {
    /// Talks to `server` and nobody else.
    pub fn new(server: Endpoint, domain: &str, tls: Option<Tls>) -> io::Result<Self> {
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
            tls,
            ..sip::Settings::default()
        };
        let sockets = Sockets::bind(&mut settings, Tap::default(), Helpers::None)?;
        Ok(Self { handsets: Handsets::new(settings, &mut rand::rng()), sockets, alarm: Alarm::default() })
    }

    /// Cancelling it loses nothing.
    pub async fn next_screen(&mut self) -> (SessionId, Screen) {
        loop {
            if let News::Screen(session, screen) = self.news().await {
                return (session, screen);
            }
        }
    }

    /// Cancelling it loses nothing.
    pub async fn news(&mut self) -> News {
        loop {
            if let Some(news) = self.settle() {
                return news;
            }
            self.wait().await;
        }
    }

    pub async fn register(&mut self, registration: &Registration) -> io::Result<()> {
        self.handsets.register(Instant::now(), registration);
        loop {
            match self.news().await {
                News::Registered(Some(200..300)) => return Ok(()),
                News::Registered(Some(status)) => {
                    return Err(io::Error::other(format!("REGISTER was refused with SIP status {status}")));
                }
                News::Registered(None) => {
                    return Err(io::Error::other(
                        "no response to REGISTER: is the server running at that address?",
                    ));
                }
                News::Screen(..) => {}
            }
        }
    }

    /// Does not wait long, as the registration will expire anyway.
    pub async fn deregister(&mut self, registration: &Registration) {
        let leaving = Registration { seconds: 0, ..registration.clone() };
        let _ = tokio::time::timeout(FAREWELL, self.register(&leaving)).await;
    }

    /// What is due to be sent waits only for input that has already been read.
    fn settle(&mut self) -> Option<News> {
        let now = Instant::now();
        let mut news = self.handsets.poll_news(now);
        while news.is_none() && self.sockets.deliver(now, &mut self.handsets.agent) {
            news = self.handsets.poll_news(now);
        }
        if !self.sockets.has_input() {
            self.sockets.flush(&mut self.handsets.agent);
        }
        news
    }

    async fn wait(&mut self) {
        let deadline = self.handsets.agent.next_deadline();
        tokio::select! {
            () = self.sockets.receive() => {}
            () = self.alarm.wait(deadline) => self.handsets.agent.handle_timeout(Instant::now()),
        }
    }

    /// Lets the last messages get through.
    pub async fn finish(&mut self) {
        let quiet = async {
            while self.settle().is_some() || self.handsets.agent.is_busy() {
                self.wait().await;
            }
            self.sockets.drain().await;
        };
        let _ = tokio::time::timeout(FAREWELL, quiet).await;
    }
}
