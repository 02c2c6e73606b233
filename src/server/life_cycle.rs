//! The life cycle of a server that has started: warming up, serving, draining and stopping.

use std::time::{Duration, Instant};

use tokio::sync::mpsc;

use super::Server;
use crate::backend::{Condition, Connection};
use crate::config::Config;

/// How long a stopping server waits for its releases to arrive, and for its applications to be told.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a stopping server then waits for its M3UA peers to acknowledge ASP Down.
const ASP_DOWN_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a stopping server then waits for its records to be stored, so that it can remove their checkpoints.
const STORE_TIMEOUT: Duration = Duration::from_secs(1);
/// The longest that a starting server waits for its back ends to connect.
const WARM_UP: Duration = Duration::from_secs(1);

/// A command to a running server, which `ussid serve` makes from a signal.
pub enum Control {
    Reload(Box<Config>),
    /// Admits no new dialogue, and stops once the open dialogues have ended. A second `Drain` acts as `Stop`.
    Drain,
    /// Releases the open dialogues, and stops.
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

    /// Waits briefly for the back ends to connect, and reads no SIP meanwhile. Otherwise the first dialogues
    /// would fail on a connection that is about to come up.
    pub async fn warm_up(&mut self) {
        let is_connecting = |backend: &Condition| backend.connection == Connection::Connecting;
        let until = Instant::now() + WARM_UP;
        while Instant::now() < until
            && self.bridge.backends.conditions(Instant::now()).iter().any(is_connecting)
        {
            let _ = tokio::time::timeout(
                Duration::from_millis(5),
                self.ss7.receive(self.bridge.backends.provider()),
            )
            .await;
            self.flush();
        }
    }

    /// Serves until it is told to stop, or has drained.
    pub async fn serve(mut self, mut controls: mpsc::Receiver<Control>) {
        super::scheduling::wake_without_preempting();
        self.warm_up().await;
        let mut drain_deadline = None;
        while drain_deadline.is_none() || !self.is_drained() {
            let overdue = async move {
                tokio::time::sleep_until(drain_deadline?).await;
                Some(())
            };
            let until_drained = async {
                while drain_deadline.is_none() {
                    self.step().await;
                }
                // A task that finishes does not wake the signalling thread, so the wait is cut short.
                while !self.is_drained() {
                    let _ = tokio::time::timeout(Duration::from_millis(50), self.step()).await;
                }
            };
            let control = tokio::select! {
                control = controls.recv() => control,
                Some(()) = overdue => None,
                () = until_drained => None,
            };
            match control {
                Some(Control::Reload(config)) => self.reload(*config),
                Some(Control::Drain) if drain_deadline.is_none() => {
                    tracing::info!(open = self.bridge.open_count(), "draining");
                    self.bridge.admission.is_stopping = true;
                    self.bridge.networks.ims.agent.is_draining = true;
                    drain_deadline = Some(tokio::time::Instant::now() + self.bridge.timers().drain);
                }
                Some(Control::Drain | Control::Stop) | None => break,
            }
        }
        self.run(async {}).await;
    }

    fn is_drained(&self) -> bool {
        self.bridge.is_drained() && !self.async_backends.has_late_steps()
    }

    /// Serves until `stop`, and then releases every dialogue on both legs.
    pub async fn run(self, stop: impl Future<Output = ()>) {
        self.run_and_release(stop, RELEASE_TIMEOUT).await;
    }

    /// Serves until `stop` like [`Self::run`], but waits for no answer to the releases. A replay has nobody
    /// left to answer them.
    pub async fn run_briefly(self, stop: impl Future<Output = ()>) {
        self.run_and_release(stop, Duration::ZERO).await;
    }

    async fn run_and_release(mut self, stop: impl Future<Output = ()>, release_timeout: Duration) {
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
        self.async_backends.stop_waiting();
        self.bridge.stop(Instant::now());
        self.flush();
        let released = async {
            while self.bridge.networks.is_busy() {
                self.step().await;
            }
            tokio::join!(self.sip.drain(), self.ss7.drain());
            while self.async_backends.is_busy() {
                let _ = tokio::time::timeout(Duration::from_millis(10), self.step()).await;
            }
        };
        let _ = tokio::time::timeout(release_timeout, released).await;
        let _ = tokio::time::timeout(release_timeout.min(ASP_DOWN_TIMEOUT), self.leave_ss7()).await;
        self.settle_accounts().await;
        self.report_bad_input();
        self.recorder.close();
        if let Some(hep) = self.hep {
            hep.close();
        }
        self.store.close().await;
    }

    /// Stores the last records, and leaves in the checkpoints only what the next start has yet to do.
    async fn settle_accounts(&mut self) {
        self.bridge.give_up_releases(Instant::now());
        self.flush();
        let stored = async {
            while !self.checkpointer.is_idle() {
                self.step().await;
            }
        };
        let _ = tokio::time::timeout(STORE_TIMEOUT, stored).await;
        self.async_backends.outbox().close();
        self.checkpointer.checkpoints.close().await;
    }

    /// Sends ASP Down on every link, and serves until the links' peers have acknowledged it.
    async fn leave_ss7(&mut self) {
        let Some(provider) = self.bridge.backends.provider() else { return };
        provider.network.shut_down();
        self.flush();
        while self.bridge.backends.provider().is_some_and(|provider| !provider.network.is_shut_down()) {
            self.step().await;
        }
    }
}
