//! Records chosen dialogues. The signalling thread chooses, and another masks and writes.

mod files;
pub mod mask;
mod wire;

use std::io;
use std::path::PathBuf;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use self::files::Files;
use self::mask::Masker;
use super::follow::{Opening, Purpose};
use super::{Assembler, Follower, Place, Step};
use crate::net::tap::{Packet, Tap, Way};
use crate::ussd::{DialString, Numbering, Subscriber};
use crate::util::cache::Cache;

const QUEUE: usize = 4096;
pub const MAX_CHOICES: usize = 256;

#[derive(Clone, Debug)]
pub struct Settings {
    pub selection: Selection,
    pub folder: PathBuf,
    /// In bytes.
    pub file_size: u64,
    pub files: usize,
    /// The codes that routes name, without their last `#`. Masking leaves them whole.
    pub route_stems: Arc<[String]>,
}

/// What is recorded. The default is nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Selection {
    pub everything: bool,
    pub subscribers: Vec<Subscriber>,
    /// Codes without their last `#`.
    pub stems: Vec<String>,
    pub keeps_input: bool,
}

impl Selection {
    pub fn is_on(&self) -> bool {
        self.everything || !self.subscribers.is_empty() || !self.stems.is_empty()
    }
}

/// Changes the selection from any thread.
#[derive(Clone)]
pub struct Switch {
    pub tap: Tap,
    selection: Arc<Mutex<Arc<Selection>>>,
}

impl Switch {
    pub fn get(&self) -> Arc<Selection> {
        self.selection.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub fn set(&self, selection: Selection) {
        let mut current = self.selection.lock().unwrap_or_else(PoisonError::into_inner);
        if selection.is_on() || current.is_on() {
            tracing::info!(on = selection.is_on(), masked = !selection.keeps_input, "trace recording");
        }
        self.tap.switch(selection.is_on());
        *current = Arc::new(selection);
    }
}

struct Chosen {
    step: Step,
    way: Way,
    subscriber: Arc<str>,
    route_stems: Arc<[String]>,
    keeps_input: bool,
}

pub struct Recorder {
    pub switch: Switch,
    pub route_stems: Arc<[String]>,
    assembler: Assembler,
    /// The subscriber's name, on each leg that is being recorded.
    follower: Follower<Arc<str>>,
    /// Whether a subscriber's latest dialogue has a chosen code, for its SS7 leg to follow.
    dialled: Cache<Arc<str>, bool>,
    chosen: SyncSender<Chosen>,
    writer: std::thread::JoinHandle<()>,
}

impl Recorder {
    pub fn start(settings: Settings, tap: Tap) -> io::Result<Self> {
        let (switch, (chosen, to_write)) =
            (Switch { tap: tap.clone(), selection: Arc::default() }, sync_channel(QUEUE));
        switch.set(settings.selection.clone());
        let route_stems = settings.route_stems.clone();
        let mut files = Files::new(settings);
        if switch.get().is_on() {
            files.prepare()?;
        }
        Ok(Self {
            switch,
            route_stems,
            assembler: Assembler::default(),
            follower: Follower::default(),
            dialled: Cache::new(Duration::from_secs(3600)),
            chosen,
            writer: std::thread::Builder::new()
                .name("trace".to_owned())
                .spawn(move || write(files, &to_write, &tap))?,
        })
    }

    /// `complete` adds what the registrations say of a subscriber.
    pub fn observe(
        &mut self,
        now: Instant,
        (way, packet): (Way, Packet),
        numbering: &Numbering,
        complete: impl Fn(&Subscriber) -> Subscriber,
    ) {
        let (Some(step), selection) = (self.assembler.step(Place::Nowhere, packet), self.switch.get()) else {
            return;
        };
        let choose = |Opening { subscriber, purpose }| {
            let known = complete(&subscriber);
            let name: Arc<str> = known.name().into();
            let has_code = match purpose {
                Purpose::Dial(text) => {
                    Some(selection.stems.iter().any(|stem| DialString(text.trim()).is_under(stem)))
                }
                Purpose::Push => Some(false),
                Purpose::Other => None,
            };
            let had_code = self.dialled.get(now, name.clone()) == Some(true);
            if let Some(has_code) = has_code.filter(|has_code| *has_code || had_code) {
                self.dialled.insert(now, name.clone(), has_code);
            }
            let is_wanted = |wanted: &Subscriber| {
                (wanted.msisdn.is_some() && wanted.msisdn == known.msisdn)
                    || [&subscriber.uri, &known.uri].contains(&&wanted.uri)
            };
            let follows_code = has_code.unwrap_or(had_code && step.content.signal().is_some());
            (selection.everything || follows_code || selection.subscribers.iter().any(is_wanted))
                .then_some(name)
        };
        let followed = self.follower.follow(now, &step, numbering, choose);
        let Some(subscriber) = followed.or_else(|| selection.everything.then(Arc::default)) else { return };
        let route_stems = self.route_stems.clone();
        if self
            .chosen
            .try_send(Chosen { step, way, subscriber, route_stems, keeps_input: selection.keeps_input })
            .is_err()
        {
            self.switch.tap.miss();
        }
    }

    /// Returns once all is written.
    pub fn close(self) {
        drop(self.chosen);
        let _ = self.writer.join();
    }
}

fn write(mut files: Files, to_write: &Receiver<Chosen>, tap: &Tap) {
    let (mut masker, mut complaint) = (Masker::default(), None);
    while let Ok(Chosen { mut step, way, subscriber, route_stems, keeps_input }) = to_write.recv() {
        if !keeps_input {
            masker.mask(Instant::now(), &subscriber, way, &route_stems, &mut step.content);
        }
        let failure = files.write(&step).err().map(|error| error.to_string());
        if let Some(error) = &failure {
            tap.miss();
            if failure != complaint {
                tracing::error!(error, "cannot write the trace");
            }
        }
        complaint = failure;
    }
}
