//! Runs the simulated [`Handsets`] on real sockets and the real clock.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};
use std::time::{Duration, Instant};

use super::dialler::Dialler;
use super::handset::{HandsetEvent, Handsets, Screen};
use super::identity::PublicIdentity;
use super::registration::Registration;
use crate::net::tap::Tap;
use crate::net::tls::Tls;
use crate::sip::net::{Sockets, Threading};
use crate::sip::{self, Endpoint, SessionId};
use crate::ussd::Text;
use crate::util::alarm::Alarm;

/// How long a phone that is stopping waits for the response to its BYE or to its deregistration.
const SHUTDOWN_TIMEOUT: Duration = Duration::from_secs(2);

/// Simulated handsets together with the sockets and the timer that drive them.
pub struct Phone {
    pub handsets: Handsets,
    sockets: Sockets,
    alarm: Alarm,
}

impl Phone {
    /// Opens a socket on a free local port. The phone sends every request to `server`, and trusts only the
    /// server's address and its own.
    pub fn new(server: Endpoint, domain: &str, tls: Option<Tls>) -> io::Result<Self> {
        let any: IpAddr = if server.address.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        // Connecting a UDP socket sends nothing, but shows which local address has a route to the server.
        let probe = UdpSocket::bind((any, 0))?;
        probe.connect(server.address)?;
        let local_ip = probe.local_addr()?.ip();
        let mut settings = sip::Settings {
            listen: vec![Endpoint { transport: server.transport, address: (local_ip, 0).into() }],
            domain: domain.to_owned(),
            trusted_peers: vec![server.address.ip().into(), local_ip.into()],
            outbound_proxy: Some(server),
            tls,
            ..sip::Settings::default()
        };
        let sockets = Sockets::bind(&mut settings, Tap::default(), Threading::Inline)?;
        Ok(Self { handsets: Handsets::new(settings, &mut rand::rng()), sockets, alarm: Alarm::default() })
    }

    /// Sends and receives messages until the handsets have an event, and returns the event. It is
    /// cancel-safe: dropping the future loses no event.
    pub async fn next_event(&mut self) -> HandsetEvent {
        loop {
            if let Some(event) = self.poll_event() {
                return event;
            }
            self.wait_for_input().await;
        }
    }

    /// Sends a REGISTER and waits for a successful response. Screens that arrive meanwhile are discarded.
    pub async fn register(&mut self, registration: &Registration) -> io::Result<()> {
        self.handsets.register(Instant::now(), registration);
        loop {
            match self.next_event().await {
                HandsetEvent::Registered(Some(200..300)) => return Ok(()),
                HandsetEvent::Registered(Some(status)) => {
                    return Err(io::Error::other(format!("REGISTER was refused with SIP status {status}")));
                }
                HandsetEvent::Registered(None) => {
                    return Err(io::Error::other(
                        "no response to REGISTER: is the server running at that address?",
                    ));
                }
                HandsetEvent::Screen(..) => {}
            }
        }
    }

    /// Ends a registration. It waits only briefly and ignores failure, because the registration will expire
    /// anyway.
    pub async fn deregister(&mut self, registration: &Registration) {
        let deregistration = Registration { expires: 0, ..registration.clone() };
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, self.register(&deregistration)).await;
    }

    /// Passes received messages to the handsets until they have an event, and returns the event, if any.
    /// Outgoing messages are sent as soon as all input that has already been read is handled.
    fn poll_event(&mut self) -> Option<HandsetEvent> {
        let now = Instant::now();
        let mut event = self.handsets.poll_event(now);
        while event.is_none() && self.sockets.deliver(now, &mut self.handsets.agent) {
            event = self.handsets.poll_event(now);
        }
        if !self.sockets.has_input() {
            self.sockets.flush(&mut self.handsets.agent);
        }
        event
    }

    /// Waits until a socket has input or a SIP timer is due. A timer that is due is handled here.
    async fn wait_for_input(&mut self) {
        let deadline = self.handsets.agent.next_deadline();
        tokio::select! {
            () = self.sockets.receive() => {}
            () = self.alarm.wait(deadline) => self.handsets.agent.handle_timeout(Instant::now()),
        }
    }
}

impl Dialler for Phone {
    type Identity = PublicIdentity;
    type Session = SessionId;

    fn reserve(&mut self, dialogues: usize) {
        self.handsets.agent.reserve(dialogues);
    }

    fn dial(&mut self, now: Instant, from: &PublicIdentity, code: Text) -> SessionId {
        self.handsets.dial(now, from, code)
    }

    fn answer(&mut self, now: Instant, session: SessionId, input: Text) {
        self.handsets.answer(now, session, input);
    }

    fn hang_up(&mut self, now: Instant, session: SessionId) {
        self.handsets.hang_up(now, session);
    }

    /// Waits for the next screen of any session, and discards the results of registrations.
    async fn next_screen(&mut self) -> (SessionId, Screen) {
        loop {
            if let HandsetEvent::Screen(session, screen) = self.next_event().await {
                return (session, screen);
            }
        }
    }

    /// Keeps the phone running until its sessions have ended and its last messages have been sent, but no
    /// longer than [`SHUTDOWN_TIMEOUT`]. Events are discarded.
    async fn finish(&mut self) {
        let until_idle = async {
            while self.poll_event().is_some() || self.handsets.agent.is_busy() {
                self.wait_for_input().await;
            }
            self.sockets.drain().await;
        };
        let _ = tokio::time::timeout(SHUTDOWN_TIMEOUT, until_idle).await;
    }
}
