//! Records the selected dialogues in pcapng files.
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
mod settings;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

pub use self::control::RecordingControl;
use self::files::RotatingFiles;
pub use self::settings::{MAX_SELECTED, Selection, Settings};
use super::mask::{Context, Masker};
use super::tracker::{LegTracker, Opening, Purpose};
use super::{Assembler, Position, Step};
use crate::net::tap::{Packet, PacketDirection, Tap};
use crate::ussd::{DialString, Numbering, Subscriber};
use crate::util::cache::Cache;

/// The most steps that may wait for the writing thread. Further steps are dropped and counted.
const QUEUE_CAPACITY: usize = 4096;

/// A step that waits to be written, with all that the writing thread needs to mask it.
struct QueuedStep {
    step: Step,
    context: Context,
    keeps_input: bool,
}

/// A leg that is being recorded.
#[derive(Clone)]
struct Leg {
    /// The subscriber's name.
    subscriber: Arc<str>,
    /// When the leg's first message was seen, measured from the Unix epoch.
    opened_at: Duration,
}

/// Picks out the messages of the selected dialogues, and queues them for the writing thread.
pub struct Recorder {
    /// The handle that changes the selection.
    pub control: RecordingControl,
    /// The current value of [`Settings::route_stems`], which a reload replaces.
    pub route_stems: Arc<[String]>,
    assembler: Assembler,
    legs: LegTracker<Leg>,
    /// Whether each subscriber's latest dialogue was dialled with a selected code. If it was, the SS7 legs
    /// that open for this subscriber are recorded too.
    dialled_selected_code: Cache<Arc<str>, bool>,
    queue: SyncSender<QueuedStep>,
    writer: std::thread::JoinHandle<()>,
}

impl Recorder {
    /// Starts the writing thread. Fails if something is selected and the folder cannot be written to.
    pub fn start(settings: Settings, tap: Tap) -> io::Result<Self> {
        let control = RecordingControl::new(tap.clone());
        control.set(settings.selection.clone());
        let route_stems = settings.route_stems.clone();
        let mut files = RotatingFiles::new(settings);
        if control.get().is_on() {
            files.prepare_folder()?;
        }
        let (queue, queued_steps) = sync_channel(QUEUE_CAPACITY);
        Ok(Self {
            control,
            route_stems,
            assembler: Assembler::default(),
            legs: LegTracker::default(),
            dialled_selected_code: Cache::new(Duration::from_secs(3600)),
            queue,
            writer: std::thread::Builder::new()
                .name("trace".to_owned())
                .spawn(move || run_writer(files, &queued_steps, &tap))?,
        })
    }

    /// Handles a packet from the tap, and queues it for writing if it belongs to a selected dialogue.
    ///
    /// `complete_identity` adds what the registrations know about a subscriber. A subscriber who is
    /// selected by number is then also recognised in a message that has only their SIP URI.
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
        // Decides whether a new leg is recorded.
        let select_leg = |Opening { subscriber, purpose }| {
            let known = complete_identity(&subscriber);
            let name: Arc<str> = known.name().into();
            // This is `None` if the leg's first message does not show which code was dialled.
            let has_code = match purpose {
                Purpose::Dial(text) => {
                    Some(selection.stems.iter().any(|stem| DialString(text.trim()).has_stem(stem)))
                }
                Purpose::Push => Some(false),
                Purpose::Other => None,
            };
            let had_code = self.dialled_selected_code.get(now, name.clone()) == Some(true);
            // `false` is stored only to overwrite `true`, so other subscribers take no room in the cache.
            if let Some(has_code) = has_code.filter(|has_code| *has_code || had_code) {
                self.dialled_selected_code.insert(now, name.clone(), has_code);
            }
            let is_this_subscriber = |selected: &Subscriber| {
                (selected.msisdn.is_some() && selected.msisdn == known.msisdn)
                    || [&subscriber.uri, &known.uri].contains(&&selected.uri)
            };
            let is_selected_by_code = has_code.unwrap_or(had_code && step.content.signal().is_some());
            (selection.everything
                || is_selected_by_code
                || selection.subscribers.iter().any(is_this_subscriber))
            .then_some(Leg { subscriber: name, opened_at: step.at })
        };
        let leg = self.legs.track(now, &step, numbering, select_leg);
        if leg.is_none() && !selection.everything {
            return;
        }
        let context = Context {
            is_complete: leg.as_ref().is_some_and(|leg| leg.opened_at >= self.control.tap.complete_since()),
            subscriber: leg.map(|leg| leg.subscriber).unwrap_or_default(),
            direction,
            stems: self.route_stems.clone(),
        };
        let queued = QueuedStep { step, context, keeps_input: selection.keeps_input };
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
fn run_writer(mut files: RotatingFiles, queue: &Receiver<QueuedStep>, tap: &Tap) {
    let mut masker = Masker::default();
    let mut previous_failure = None;
    while let Ok(QueuedStep { mut step, context, keeps_input }) = queue.recv() {
        let omissions = (!keeps_input).then(|| masker.mask(Instant::now(), &context, &mut step.content));
        let comment =
            omissions.and_then(|omissions| Some(format!("Masking left out {}", omissions.summary()?)));
        let failure = files.write(&step, comment.as_deref()).err().map(|error| error.to_string());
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
