//! One step of the signalling thread: wait for input, pass it to the bridge, and send the bridge's output.

use std::time::{Duration, Instant};

use super::Server;
use super::bridge::{restore, set_time};
use super::checkpointer::StoreCounts;
use crate::net::tap::{Packet, PacketDirection};
use crate::store::{Entry, StoreEvent};
use crate::util::table::earliest;

/// How many inputs one step takes from each source other than SIP. SIP can bring as many messages in a step.
const BATCH: usize = 128;
/// How often dropped messages are reported.
const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(10);

impl Server {
    /// Waits for input or a deadline, and handles one batch of input. Cancelling the wait loses nothing.
    pub(super) async fn step(&mut self) {
        let deadline = earliest([
            self.bridge.next_deadline(),
            self.store.writer.next_deadline(),
            self.checkpointer.removal_at,
            Some(self.housekeeping_at),
        ]);
        tokio::select! {
            () = self.sip.receive() => {}
            () = self.ss7.receive(self.bridge.backends.provider()) => {}
            Some(()) = async {
                self.euse.as_mut()?.receive(&mut self.bridge.networks.cs).await;
                Some(())
            } => {}
            Some(command) = self.commands.recv() => command(&mut self.bridge, Instant::now()),
            Some(event) = self.task_events.recv() => self.bridge.backends.handle_task_event(event),
            Some(event) = self.store.writer.next_event() => self.handle_store_event(Instant::now(), event),
            // The flush below passes the revision on.
            Ok(()) = self.checkpointer.written.changed(), if self.bridge.awaits_checkpoints() => {}
            // The API's messages are tapped on another thread, so they can arrive when there is no other
            // input.
            Some((direction, packet)) = async { self.tapped.as_mut()?.recv().await } => self.record(direction, packet),
            () = self.alarm.wait(deadline) => self.handle_timeout(Instant::now()),
        }
        self.flush();
    }

    fn handle_store_event(&mut self, now: Instant, event: StoreEvent) {
        match event {
            StoreEvent::Stored(revision) => self.bridge.networks.ims.handle_stored(now, revision),
            StoreEvent::Restored(bindings) => restore(&mut self.bridge, now, bindings),
        }
    }

    /// Handles one input from each source other than SIP. Returns false if no source had any.
    ///
    /// These sources must keep pace with SIP. Otherwise a flood of new dialogues would hold up the replies in
    /// the dialogues that are already open.
    fn take_one_of_each(&mut self, now: Instant) -> bool {
        let sources: [fn(&mut Self, Instant) -> bool; 5] = [
            |server, now| server.ss7.try_receive(now, server.bridge.backends.provider()),
            |server, now| {
                server.euse.as_mut().is_some_and(|euse| euse.try_receive(now, &mut server.bridge.networks.cs))
            },
            |server, _| {
                let Ok(event) = server.task_events.try_recv() else { return false };
                server.bridge.backends.handle_task_event(event);
                true
            },
            |server, now| {
                let Ok(command) = server.commands.try_recv() else { return false };
                command(&mut server.bridge, now);
                true
            },
            |server, now| {
                let Some(event) = server.store.writer.poll_event() else { return false };
                server.handle_store_event(now, event);
                true
            },
        ];
        let mut has_taken = false;
        for take in sources {
            if take(self, now) {
                self.bridge.settle(now);
                has_taken = true;
            }
        }
        has_taken
    }

    fn handle_timeout(&mut self, now: Instant) {
        set_time(&mut self.bridge, self.store.clock.time());
        self.bridge.handle_timeout(now);
        if now >= self.housekeeping_at {
            self.housekeeping_at = now + HOUSEKEEPING_INTERVAL;
            self.report_bad_input();
        }
    }

    /// Handles the input that is ready, without waiting, and then sends, spawns and stores all that results.
    pub(super) fn flush(&mut self) {
        let now = Instant::now();
        self.bridge.admission.is_behind = self.sip.is_behind(now);
        if self.bridge.awaits_checkpoints() {
            let written = *self.checkpointer.written.borrow_and_update();
            self.bridge.handle_checkpoints_written(now, written);
        }
        self.bridge.settle(now);
        while self.sip.deliver(now, &mut self.bridge.networks.ims.agent) {
            self.bridge.settle(now);
        }
        for _ in 0..BATCH {
            if !self.take_one_of_each(now) {
                break;
            }
        }
        while let Some(task) = self.bridge.backends.poll_task() {
            if let Some(failure) = self.async_backends.spawn(task) {
                self.bridge.backends.handle_task_event(failure);
                self.bridge.settle(now);
            }
        }
        while self.euse.as_mut().is_some_and(|euse| !euse.flush(&mut self.bridge.networks.cs)) {
            self.bridge.settle(now);
        }
        self.sip.flush(&mut self.bridge.networks.ims.agent);
        self.ss7.flush(self.bridge.backends.provider());
        while let Some(record) = self.bridge.poll_record() {
            self.store.writer.add(now, Entry::Record(record));
        }
        let writer = &self.store.writer;
        let counts =
            StoreCounts { added: writer.added(), written: writer.written(), lost: self.store.spool.lost() };
        self.checkpointer.flush(now, &mut self.bridge.checkpointing, counts);
        let registrar = &mut self.bridge.networks.ims.registrar;
        while let Some(binding) = registrar.poll_change() {
            self.store.writer.add(now, Entry::Binding(binding));
            self.store.writer.request_confirmation(now, registrar.revision());
        }
        self.store.writer.flush(now);
        while let Some((direction, packet)) = self.tapped.as_mut().and_then(|tapped| tapped.try_recv().ok()) {
            self.record(direction, packet);
        }
    }

    /// Offers a tapped message to the recorder, which keeps it if its dialogue is being traced.
    fn record(&mut self, direction: PacketDirection, packet: Packet) {
        let now = Instant::now();
        let registrar = &self.bridge.networks.ims.registrar;
        let numbering = &registrar.policy.numbering;
        let complete = |subscriber: &_| registrar.complete(now, subscriber);
        // HEP carries only SIP, so it has no use for the work of writing an application's message.
        if let Some(hep) = self.hep.as_mut().filter(|_| packet.draft.is_none()) {
            hep.handle_packet(now, direction, packet.clone(), numbering, complete);
        }
        if self.hep.is_none() || self.recorder.control.get().is_on() {
            self.recorder.handle_packet(now, direction, packet, numbering, complete);
        }
    }

    /// Logs how many messages have been dropped or refused, if that has changed. It logs totals, because a
    /// line for each message would let a stranger fill the disk.
    pub(super) fn report_bad_input(&mut self) {
        let sip = self.bridge.networks.ims.agent.counters();
        let ss7_dropped = self.bridge.backends.provider().map_or(0, |provider| provider.network.dropped);
        let contacts_without_room = self.bridge.networks.ims.registrar.registry.overflow;
        let untraced = self.recorder.control.tap.missed();
        let totals = [sip.dropped, sip.refused, ss7_dropped, contacts_without_room, untraced];
        if std::mem::replace(&mut self.reported, totals) != totals {
            tracing::info!(
                sip_dropped = sip.dropped,
                sip_refused = sip.refused,
                ss7_dropped,
                contacts_without_room,
                untraced,
                "messages not served so far"
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;
    use tokio::sync::mpsc;

    use super::*;
    use crate::api::BridgeHandle;
    use crate::backend::TaskEvent;

    #[tokio::test]
    async fn one_step_takes_as_many_replies_and_commands_as_it_would_sip_messages() {
        let text = "sip.listen = 'udp://127.0.0.1:0'\nstore.url = 'sqlite::memory:'";
        let mut server = Server::start(crate::sim::rig::config(text), None).await.unwrap();
        let (replies, task_events) = mpsc::channel(100);
        let (bridge_handle, commands) = BridgeHandle::new();
        server.task_events = task_events;
        server.commands = commands;
        for _ in 0..100 {
            replies.try_send(TaskEvent::UserTimeout(Default::default(), Duration::ZERO)).ok().unwrap();
            tokio::task::unconstrained(bridge_handle.ask(|_, _| ())).now_or_never();
        }
        assert_eq!((server.task_events.len(), server.commands.len()), (100, 100));
        server.step().await;
        assert_eq!((server.task_events.len(), server.commands.len()), (0, 0));
    }
}
