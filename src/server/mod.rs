//! Puts the bridge on its sockets, and runs it.

use std::io;
use std::time::{Duration, Instant};

use crate::alarm::Alarm;
use crate::bridge::{Bridge, Clock};
use crate::config::Config;
use crate::sip::Endpoint;
use crate::sip::net::Sockets;
use crate::ss7::net::Links;
use crate::tap::Tap;

/// How long a stopping server waits for its BYEs to be answered.
const FAREWELL: Duration = Duration::from_secs(2);
const HOUSEKEEPING: Duration = Duration::from_secs(10);

pub struct Server {
    bridge: Bridge,
    sip: Sockets,
    ss7: Links,
    alarm: Alarm,
    housekeeping_at: Instant,
    /// SIP messages dropped and refused, and SS7 messages dropped, when they were last logged.
    reported: [u64; 3],
}

impl Server {
    pub fn bind(mut config: Config, tap: Tap) -> io::Result<Self> {
        let sip = Sockets::bind(&mut config.sip, tap.clone())?;
        let ss7 = Links::connect(config.ss7.as_ref().map_or(&[], |ss7| &ss7.links), tap);
        let bridge =
            Bridge::new(config.bridge, config.sip, config.ss7.as_ref(), Clock::now(), &mut rand::rng());
        Ok(Self {
            bridge,
            sip,
            ss7,
            alarm: Alarm::default(),
            housekeeping_at: Instant::now(),
            reported: [0; 3],
        })
    }

    pub fn listeners(&self) -> &[Endpoint] {
        &self.bridge.legs.agent.settings().listen
    }

    /// Serves until an SS7 link is active.
    pub async fn await_link(&mut self) {
        while self.bridge.backends.provider().is_some_and(|provider| !provider.network.reaches(None)) {
            self.step().await;
        }
    }

    /// Serves until `stop`, and then releases every dialogue on both legs.
    pub async fn run(mut self, stop: impl Future<Output = ()>) {
        let serve = async {
            loop {
                self.step().await;
            }
        };
        tokio::select! {
            biased;
            () = stop => {}
            () = serve => {}
        }
        self.bridge.stop(Instant::now());
        self.flush();
        let farewell = async {
            while self.bridge.legs.agent.has_sessions() {
                self.step().await;
            }
            tokio::join!(self.sip.drain(), self.ss7.drain());
        };
        let _ = tokio::time::timeout(FAREWELL, farewell).await;
        self.report_bad_input();
    }

    /// Handles one input. Cancelling it loses nothing.
    async fn step(&mut self) {
        let deadline =
            self.bridge.next_deadline().map_or(self.housekeeping_at, |next| next.min(self.housekeeping_at));
        tokio::select! {
            () = self.sip.feed(&mut self.bridge.legs.agent) => {}
            () = self.ss7.feed(self.bridge.backends.provider()) => {}
            () = self.alarm.wait(Some(deadline)) => self.handle_timeout(Instant::now()),
        }
        self.flush();
    }

    fn handle_timeout(&mut self, now: Instant) {
        self.bridge.handle_timeout(now);
        if now >= self.housekeeping_at {
            self.housekeeping_at = now + HOUSEKEEPING;
            self.bridge.clock = Clock::now();
            self.report_bad_input();
        }
    }

    fn flush(&mut self) {
        self.bridge.settle(Instant::now());
        self.sip.flush(&mut self.bridge.legs.agent);
        self.ss7.flush(self.bridge.backends.provider());
        while self.bridge.poll_record().is_some() {}
    }

    /// Totals at intervals: a line for each message would let a stranger fill the disk.
    fn report_bad_input(&mut self) {
        let sip = self.bridge.legs.agent.counters();
        let ss7_dropped = self.bridge.backends.provider().map_or(0, |provider| provider.network.dropped);
        let totals = [sip.dropped, sip.refused, ss7_dropped];
        if std::mem::replace(&mut self.reported, totals) != totals {
            tracing::info!(
                sip_dropped = sip.dropped,
                sip_refused = sip.refused,
                ss7_dropped,
                "messages not served so far"
            );
        }
    }
}
