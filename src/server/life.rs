//! From warming up to the last farewell.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::Server;
use crate::backend::{Condition, Connection};
use crate::config::Config;

/// How long a stopping server waits for its BYEs to be answered.
const FAREWELL: Duration = Duration::from_secs(2);
/// How long it then waits for its M3UA peers to acknowledge that it leaves.
const ASP_DOWN_TIMEOUT: Duration = Duration::from_secs(1);
const WARM_UP: Duration = Duration::from_secs(1);

pub enum Control {
    Reload(Box<Config>),
    /// Lets open dialogues finish first. Asked twice, it stops at once.
    Drain,
    Stop,
}

impl Server {
    /// Serves until an SS7 link is active.
    pub async fn await_link(&mut self) {
        while self
            .bridge
            .backends
            .provider()
            .is_some_and(|provider| !provider.network.links().any(|(_, is_active)| is_active))
        {
            self.step().await;
        }
    }

    /// Leaves SIP unread for a moment, so that the first dialogues do not fail for want of a
    /// connection that is about to come up.
    pub async fn warm_up(&mut self) {
        let is_connecting = |backend: &Condition| backend.connection == Connection::Connecting;
        let until = Instant::now() + WARM_UP;
        while Instant::now() < until
            && self.bridge.backends.conditions(Instant::now()).iter().any(is_connecting)
        {
            let _ = tokio::time::timeout(
                Duration::from_millis(5),
                self.ss7.feed(self.bridge.backends.provider()),
            )
            .await;
            self.flush();
        }
    }

    /// Serves until it is told to stop, or has drained.
    pub async fn serve(mut self, mut controls: mpsc::Receiver<Control>) {
        super::scheduling::wake_without_preempting();
        self.warm_up().await;
        let mut drained_by = None;
        while drained_by.is_none() || self.bridge.open_count() > 0 {
            let overdue = async move {
                tokio::time::sleep_until(drained_by?).await;
                Some(())
            };
            let until_drained = async {
                while drained_by.is_none() || self.bridge.open_count() > 0 {
                    self.step().await;
                }
            };
            let control = tokio::select! {
                control = controls.recv() => control,
                Some(()) = overdue => None,
                () = until_drained => None,
            };
            match control {
                Some(Control::Reload(config)) => self.reload(*config),
                Some(Control::Drain) if drained_by.is_none() => {
                    tracing::info!(open = self.bridge.open_count(), "draining");
                    (self.bridge.admission.is_stopping, self.bridge.access.agent.is_draining) = (true, true);
                    drained_by = Some(tokio::time::Instant::now() + self.bridge.timers().drain);
                }
                _ => break,
            }
        }
        self.run(async {}).await;
    }

    /// Serves until `stop`, and then releases every dialogue on both legs.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        self.run_with_farewell(stop, FAREWELL).await;
    }

    /// For when nobody is left to answer a BYE.
    pub async fn run_briefly(self, stop: impl Future<Output = ()>) {
        self.run_with_farewell(stop, Duration::ZERO).await;
    }

    async fn run_with_farewell(mut self, stop: impl Future<Output = ()>, patience: Duration) {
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
            while self.bridge.access.agent.is_busy() {
                self.step().await;
            }
            tokio::join!(self.sip.drain(), self.ss7.drain());
            while self.async_backends.is_busy() {
                let _ = tokio::time::timeout(Duration::from_millis(10), self.step()).await;
            }
        };
        let _ = tokio::time::timeout(patience, farewell).await;
        let _ = tokio::time::timeout(patience.min(ASP_DOWN_TIMEOUT), self.leave_ss7()).await;
        self.report_bad_input();
        self.recorder.close();
        self.store.close().await;
    }

    async fn leave_ss7(&mut self) {
        let Some(provider) = self.bridge.backends.provider() else { return };
        provider.network.leave();
        self.flush();
        while self.bridge.backends.provider().is_some_and(|provider| !provider.network.has_left()) {
            self.step().await;
        }
    }
}
