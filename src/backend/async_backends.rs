//! The driver of the back ends that run on the I/O runtime. It starts their connections, and spawns a task
//! for each of their legs.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::{Semaphore, mpsc, watch};

use super::backends::PendingTask;
use super::channel::{TaskEvent, TaskLinks};
use super::configured::ConfiguredBackend;
use super::outbox::{Outbox, SavedEvent};
use super::settings::Settings;
use super::smpp;
use crate::checkpoint::{Checkpoints, Saved};
use crate::net::tap::Tap;
use crate::ussd::FromApplication;

/// How many events can wait for the signalling thread. A task that finds the queue full waits for room.
const EVENT_QUEUE: usize = 4096;
/// How many tasks may run at once, counting those whose dialogues have ended.
const MAX_TASKS: u32 = 2_000_000;

pub struct AsyncBackends {
    runtime: Handle,
    links: TaskLinks,
    /// Each running task holds one permit.
    permits: Arc<Semaphore>,
    /// The back ends that were started last, which a reload hands to their successors.
    started: Vec<Arc<ConfiguredBackend>>,
    smpp: Option<Arc<smpp::Smsc>>,
}

impl AsyncBackends {
    /// Starts the back ends on `runtime`. Also returns the queue of events that their tasks report.
    pub fn start(
        settings: &Settings,
        runtime: Handle,
        checkpoints: Checkpoints,
        tap: Tap,
    ) -> io::Result<(Self, mpsc::Receiver<TaskEvent>)> {
        let _in_runtime = runtime.enter();
        let (events, receiver) = mpsc::channel(EVENT_QUEUE);
        let links =
            TaskLinks { events, outbox: Outbox::new(checkpoints), stopping: watch::Sender::new(false), tap };
        runtime.spawn(links.outbox.clone().write_old_events());
        let smpp = settings.smpp.clone().map(|listener| smpp::listen(listener, links.clone())).transpose()?;
        let permits = Arc::new(Semaphore::new(MAX_TASKS as usize));
        let mut backends = Self { runtime: runtime.clone(), links, permits, started: Vec::new(), smpp };
        backends.configure(settings);
        Ok((backends, receiver))
    }

    /// Starts the back ends of a new configuration. Open dialogues keep the connections that they began on.
    pub fn configure(&mut self, settings: &Settings) {
        let _in_runtime = self.runtime.enter();
        if let (Some(smsc), Some(listener)) = (&self.smpp, &settings.smpp) {
            smpp::attach(smsc, listener.clone(), &settings.all);
        }
        for backend in &settings.all {
            backend.backend.start(&self.started);
        }
        self.started.clone_from(&settings.all);
        let senders = settings
            .all
            .iter()
            .filter_map(|backend| Some((backend.name.clone(), backend.redeliver.clone()?)));
        self.outbox().configure(senders.collect());
    }

    /// Spawns a leg's task. If too many tasks are running, it returns the event that fails the leg instead.
    #[must_use]
    pub fn spawn(&self, task: PendingTask) -> Option<TaskEvent> {
        let PendingTask { dialogue, dial, channel, serve } = task;
        let Ok(permit) = self.permits.clone().try_acquire_owned() else {
            let turn = FromApplication::Unavailable("there is no room for its leg".to_owned());
            return Some(TaskEvent::Turn(dialogue, turn));
        };
        let channel = channel.connect(dial.id, self.links.clone());
        // `serve` is called inside the task, so that none of a back end's code runs on the signalling thread.
        self.runtime.spawn(async move {
            serve(dial, channel).await;
            drop(permit);
        });
        None
    }

    /// Starts to deliver the end events that earlier servers left in the checkpoints.
    pub fn redeliver(&self, mut events: Saved) {
        while let Some(key) = events.first_key() {
            let Some(saved) = events.take::<SavedEvent>(key) else {
                let damaged = SavedEvent { backend: Arc::default(), event: serde_json::Value::Null };
                self.outbox().adopt(key.id, damaged).give_up("its checkpoint is damaged");
                continue;
            };
            let event = saved.event.clone();
            let handle = self.outbox().adopt(key.id, saved);
            self.runtime.spawn(async move { handle.retry(Duration::ZERO, event).await });
        }
    }

    /// Whether an application is still working on a step of a dialogue that has ended.
    pub fn has_late_steps(&self) -> bool {
        self.links.stopping.receiver_count() > 0
    }

    /// Tells the tasks that wait for such steps that the server is about to exit.
    pub fn stop_waiting(&self) {
        self.links.stopping.send_replace(true);
    }

    pub fn links(&self) -> &TaskLinks {
        &self.links
    }

    pub fn outbox(&self) -> &Outbox {
        &self.links.outbox
    }

    pub fn smpp_address(&self) -> Option<SocketAddr> {
        self.smpp.as_ref().map(|smsc| smsc.address)
    }

    /// Whether any task is still running, perhaps to tell its application that a dialogue has ended.
    pub fn is_busy(&self) -> bool {
        self.permits.available_permits() < MAX_TASKS as usize
    }
}

impl Drop for AsyncBackends {
    fn drop(&mut self) {
        self.outbox().close();
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sim::rig::Rig;
    use crate::sim::script::Call;

    #[tokio::test]
    async fn past_the_legs_that_may_run_there_is_no_room() {
        let mut rig = Rig::from_config(
            "route = [{ code = '*1#', backend = 'a' }]\n\
             backend.a = { kind = 'http', dialect = 'json', url = 'http://127.0.0.1:9' }",
        );
        Call::new("*1#").place(&mut rig);
        let (backends, _) = AsyncBackends::start(
            &Settings::default(),
            Handle::current(),
            Checkpoints::default(),
            Tap::default(),
        )
        .unwrap();
        let _running = backends.permits.try_acquire_many(2_000_000).unwrap();
        let spawned = backends.spawn(rig.bridge.backends.poll_task().unwrap());
        assert!(matches!(spawned, Some(TaskEvent::Turn(_, FromApplication::Unavailable(_)))));
    }
}
