//! Records the selected dialogues in pcapng files, or exports them by HEP. A server that does both has a recorder
//! for each, so that unmasking the files never unmasks the export.
//!
//! The signalling thread only decides whether a message belongs to a selected dialogue. A thread named
//! `trace` does the masking and the writing, so that a slow disk never delays signalling.
//!
//! ```text
//! Tap ─► Recorder ─► queue ─► Masker ─► PacketEncoder ─► RotatingFiles
//! └ signalling thread ┘       └──────────── trace thread ────────────┘
//! ```

mod control;
mod files;
mod hep;
mod selector;
mod settings;
mod wire;

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::Instant;

pub use self::control::RecordingControl;
use self::files::RotatingFiles;
use self::hep::HepSender;
use self::selector::{Circumstances, Found, Selector};
pub use self::settings::{HepSettings, MAX_SELECTED, Selection, Settings};
use super::mask::{Context, Masker};
use super::{Assembler, Content, Position, Step, application};
use crate::net::tap::{Packet, PacketDirection, Tap};
use crate::ussd::{Numbering, Subscriber};

/// The most steps that may wait for the writing thread. Further steps are dropped and counted.
const QUEUE_CAPACITY: usize = 4096;
/// The most steps that are held until the operation of their TCAP dialogue shows whether it is selected. The oldest
/// is dropped first.
const MAX_HELD: usize = 4096;

/// A step that waits to be written, with all that the writing thread needs to mask it.
struct QueuedStep {
    step: Step,
    context: Context,
    keeps_input: bool,
}

/// Where a recorder's steps go.
enum Destination {
    Files(Box<RotatingFiles>),
    Hep(HepSender),
}

/// Picks out the messages of the selected dialogues, and queues them for the writing thread.
pub struct Recorder {
    /// The handle that changes the selection.
    pub control: RecordingControl,
    /// The current value of [`Settings::route_stems`], which a reload replaces.
    pub route_stems: Arc<[String]>,
    /// The current value of [`Settings::page_footers`], which a reload replaces.
    pub page_footers: Arc<[String]>,
    assembler: Assembler,
    selector: Selector,
    /// The first steps of the TCAP dialogues that began without an operation, each with its leg's serial number.
    held: VecDeque<(u64, Step, Context)>,
    queue: SyncSender<QueuedStep>,
    writer: std::thread::JoinHandle<()>,
}

impl Recorder {
    /// Starts the writing thread. Fails if something is selected and the folder cannot be written to.
    pub fn start(settings: Settings, tap: Tap) -> io::Result<Self> {
        let control = RecordingControl::new(tap.clone());
        control.set(settings.selection.clone());
        let mut files = Box::new(RotatingFiles::new(settings.clone()));
        if control.get().is_on() {
            files.prepare_folder()?;
        }
        Self::start_with(settings, control, Destination::Files(files))
    }

    /// Starts a recorder that exports SIP. Returns `None` if no capture server is configured.
    pub fn start_hep(settings: Settings, tap: Tap) -> io::Result<Option<Self>> {
        let Some(hep) = settings.hep.clone() else { return Ok(None) };
        tap.keep_on();
        let control = RecordingControl::new(tap);
        control.set(settings.hep_selection());
        Self::start_with(settings, control, Destination::Hep(HepSender::open(hep)?)).map(Some)
    }

    fn start_with(
        settings: Settings,
        control: RecordingControl,
        destination: Destination,
    ) -> io::Result<Self> {
        let Settings { route_stems, page_footers, .. } = settings;
        let tap = control.tap.clone();
        let (queue, queued_steps) = sync_channel(QUEUE_CAPACITY);
        Ok(Self {
            control,
            route_stems,
            page_footers,
            assembler: Assembler::default(),
            selector: Selector::default(),
            held: VecDeque::new(),
            queue,
            writer: std::thread::Builder::new()
                .name("trace".to_owned())
                .spawn(move || run_writer(destination, &queued_steps, &tap))?,
        })
    }

    /// Handles a packet from the tap, and queues it for writing if it belongs to a selected dialogue.
    ///
    /// `complete_identity` adds what the registrations know about a subscriber. A subscriber who is
    /// selected by number is then also recognised in a message that has only their SIP URI or IMSI.
    pub fn handle_packet(
        &mut self,
        now: Instant,
        direction: PacketDirection,
        packet: Packet,
        numbering: &Numbering,
        complete_identity: impl Fn(&Subscriber) -> Subscriber,
    ) {
        let Some(step) = self.assembler.handle_packet(Position::Nowhere, packet) else { return };
        let selection = self.control.get();
        let at =
            Circumstances { now, selection: &selection, numbering, complete_identity: &complete_identity };
        let found = self.selector.find(&at, &step, direction);
        if found.is_none() && !selection.everything {
            return;
        }
        let leg = found.as_ref().map(|found| &found.leg);
        let context = Context {
            subscriber: leg.map(|leg| leg.identity.clone()).unwrap_or_default(),
            direction,
            side: leg.and_then(|leg| leg.side),
            follows_operation: found.as_ref().is_some_and(|found| !found.is_opening),
            stems: self.route_stems.clone(),
            footers: self.page_footers.clone(),
            is_complete: leg.is_some_and(|leg| leg.opened_at >= self.control.tap.complete_since()),
        };
        match found {
            Some(Found { leg, .. }) if !leg.is_selected => {
                self.held.drain(..self.held.len().saturating_sub(MAX_HELD - 1));
                self.held.push_back((leg.serial, step, context));
                return;
            }
            Some(Found { leg, is_opening: true })
                if step.content.signal().is_some_and(|signal| !signal.is_begin()) =>
            {
                while let Some(index) = self.held.iter().position(|(serial, ..)| *serial == leg.serial)
                    && let Some((_, step, context)) = self.held.remove(index)
                {
                    self.enqueue(QueuedStep { step, context, keeps_input: selection.keeps_input });
                }
            }
            Some(_) | None => {}
        }
        self.enqueue(QueuedStep { step, context, keeps_input: selection.keeps_input });
    }

    fn enqueue(&self, queued: QueuedStep) {
        if self.queue.try_send(queued).is_err() {
            self.control.tap.count_missed();
        }
    }

    /// Stops the writing thread, and waits until it has written every queued step.
    pub fn close(self) {
        drop(self.queue);
        let _ = self.writer.join();
    }
}

/// Masks and writes each queued step until the queue is closed. An error that repeats is logged only once.
fn run_writer(mut destination: Destination, queue: &Receiver<QueuedStep>, tap: &Tap) {
    let mut masker = Masker::default();
    let mut previous_failure = None;
    while let Ok(QueuedStep { mut step, context, keeps_input }) = queue.recv() {
        let omissions = (!keeps_input).then(|| masker.mask(Instant::now(), &context, &mut step.content));
        let comment =
            omissions.and_then(|omissions| Some(format!("Masking left out {}", omissions.summary()?)));
        let comment = if let Content::Application(message) = &mut step.content {
            message.finish();
            Some(application::write_comment(message))
        } else {
            comment
        };
        let written = match &mut destination {
            Destination::Files(files) => {
                files.write(&step, context.direction, comment.as_deref()).map_err(|error| error.to_string())
            }
            Destination::Hep(sender) => sender.send(&step).map_err(|error| format!("HEP: {error}")),
        };
        let failure = written.err();
        if let Some(error) = &failure {
            tap.count_missed();
            if failure != previous_failure {
                tracing::error!(error, "cannot write the trace");
            }
        }
        previous_failure = failure;
    }
}

#[cfg(test)]
mod tests;
