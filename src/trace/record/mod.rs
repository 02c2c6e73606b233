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
pub mod mask;
mod settings;
mod wire;

use std::io;
use std::sync::Arc;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::time::{Duration, Instant};

pub use self::control::RecordingControl;
use self::files::RotatingFiles;
use self::mask::Masker;
pub use self::settings::{MAX_SELECTED, Selection, Settings};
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
    direction: PacketDirection,
    /// The subscriber's name. It is empty if the step belongs to no known leg.
    subscriber: Arc<str>,
    route_stems: Arc<[String]>,
    keeps_input: bool,
}

/// Picks out the messages of the selected dialogues, and queues them for the writing thread.
pub struct Recorder {
    /// The handle that changes the selection.
    pub control: RecordingControl,
    /// The current value of [`Settings::route_stems`], which a reload replaces.
    pub route_stems: Arc<[String]>,
    assembler: Assembler,
    /// The legs that are being recorded, each with its subscriber's name.
    legs: LegTracker<Arc<str>>,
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
        // Decides whether a new leg is recorded, and returns the subscriber's name if it is.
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
            .then_some(name)
        };
        let tracked = self.legs.track(now, &step, numbering, select_leg);
        let Some(subscriber) = tracked.or_else(|| selection.everything.then(Arc::default)) else { return };
        let route_stems = self.route_stems.clone();
        let queued =
            QueuedStep { step, direction, subscriber, route_stems, keeps_input: selection.keeps_input };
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
    while let Ok(QueuedStep { mut step, direction, subscriber, route_stems, keeps_input }) = queue.recv() {
        if !keeps_input {
            masker.mask(Instant::now(), &subscriber, direction, &route_stems, &mut step.content);
        }
        let failure = files.write(&step).err().map(|error| error.to_string());
        if let Some(error) = &failure {
            tap.count_missed();
            if failure != previous_failure {
                tracing::error!(error, "cannot write the trace");
            }
        }
        previous_failure = failure;
    }
}
