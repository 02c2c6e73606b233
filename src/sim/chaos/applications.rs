//! Simulated applications and API clients. They attach directly to the bridge, through a `LegChannel` or
//! `Bridge::call_as`, so no HTTP is involved.

use std::collections::BTreeMap;
use std::pin::Pin;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::sync::oneshot::error::TryRecvError;
use uuid::Uuid;

use super::label::{self, Label};
use super::world::World;
use crate::backend::{DialogueEnd, LegChannel, TaskEvent, TaskLinks};
use crate::bridge::{Failed, Message, PendingReply, Reply};
use crate::ussd::{Access, FromApplication, FromSubscriber, Screen, ScreenKind, Text};

/// How long the server waits for a back end's turn.
const BACKEND_TIMEOUT_MS: u64 = 15_000;

/// An application's end of one dialogue.
struct Leg {
    channel: LegChannel,
    label: Label,
    /// The ID of the dialogue's record. `None` for a push, whose application is not told the ID.
    id: Option<Uuid>,
    /// Whether the application has reported that it is unavailable. The bridge then need not tell it how the
    /// dialogue ends.
    is_unavailable: bool,
}

/// What an application may send in place of a proper turn.
#[derive(Clone, Copy)]
enum Lie {
    TwoScreens,
    ScreenThenFinal,
    TurnsAfterFinal,
    Release,
    Failure,
}

impl Lie {
    const ALL: [Self; 5] =
        [Self::TwoScreens, Self::ScreenThenFinal, Self::TurnsAfterFinal, Self::Release, Self::Failure];
}

/// A push that the bridge has yet to accept. It resolves to the channel of the new leg, or to `None` if the
/// bridge refuses.
type PendingPush = Pin<Box<dyn Future<Output = Option<LegChannel>>>>;

/// The state of all applications and API clients.
pub struct Applications {
    to_bridge: mpsc::Sender<TaskEvent>,
    /// The receiving end of `to_bridge`. The simulation passes these events to the bridge, as the event loop
    /// of a real server does.
    events: mpsc::Receiver<TaskEvent>,
    /// The open legs, by the key that `add` gave them.
    legs: BTreeMap<u32, Leg>,
    /// The key of the latest leg.
    last_key: u32,
    pushes: Vec<(Label, PendingPush)>,
    /// The API requests that are waiting for a reply.
    api_requests: Vec<(Label, PendingReply)>,
}

impl Applications {
    fn links(&self) -> TaskLinks {
        TaskLinks { events: self.to_bridge.clone(), ..TaskLinks::dangling() }
    }

    pub fn new() -> Self {
        let (to_bridge, events) = mpsc::channel(64);
        Self {
            to_bridge,
            events,
            legs: BTreeMap::new(),
            last_key: 0,
            pushes: Vec::new(),
            api_requests: Vec::new(),
        }
    }

    /// Stores a new leg and returns its key.
    fn add(&mut self, channel: LegChannel, label: Label, id: Option<Uuid>) -> u32 {
        self.last_key += 1;
        self.legs.insert(self.last_key, Leg { channel, label, id, is_unavailable: false });
        self.last_key
    }

    /// Asserts that no application or API client is still waiting for the bridge.
    pub fn assert_none_waiting(&self) {
        let waiting = (self.legs.len(), self.pushes.len(), self.api_requests.len());
        assert_eq!(waiting, (0, 0, 0), "an application's leg was never ended");
    }
}

impl World {
    /// Builds a labelled text. One in ten is too long for one MAP operation.
    fn random_text(&mut self, word: &str, label: Label) -> Text {
        let repeats = if self.chance(0.1) { 20 } else { 1 };
        Text::new(vec![format!("{word} {label}"); repeats].join(" "), None)
    }

    /// Builds a labelled screen, which is a request or a notification at random.
    fn random_screen(&mut self, label: Label) -> Screen {
        let kind = if self.chance(0.75) { ScreenKind::Request } else { ScreenKind::Notify };
        Screen { kind, text: self.random_text("Pay", label), alerting_pattern: None }
    }

    /// Starts a push from the back end `app` to a random subscriber.
    pub fn push_from_application(&mut self) {
        let label = self.new_label();
        let links = self.applications.links();
        let screen = self.random_screen(label);
        let push = LegChannel::push(links, "app".into(), label.number().into(), screen);
        self.applications.pushes.push((label, Box::pin(push)));
        self.note_push("app", label, None);
        self.maybe_move_during_push(label.subscriber);
    }

    /// Starts a push through the API, which sometimes insists on one network. A client that vanishes drops its
    /// pending reply, as if it had disconnected.
    pub fn push_from_api(&mut self) {
        let label = self.new_label();
        let message = Message { screen: self.random_screen(label), keep_open: self.chance(0.4) };
        let required = self.chance(0.2).then(|| self.one_of(&[Access::Ims, Access::Cs]));
        let (_, outcome) = self.bridge.call_as(self.now, None, &label.number().into(), required, message);
        self.note_push("api", label, required);
        self.maybe_move_during_push(label.subscriber);
        if !self.fault("application vanished") {
            self.applications.api_requests.push((label, outcome));
        }
    }

    /// Connects new legs, handles what the bridge has sent to each leg, and passes at most one event to the
    /// bridge. Returns true if a leg or the bridge received anything, in which case the caller must settle
    /// the bridge and call this again.
    pub fn serve_applications(&mut self) -> bool {
        while let Some(task) = self.bridge.backends.poll_task() {
            let dial = task.dial;
            let channel = task.channel.connect(dial.id, self.applications.links());
            let label = Label::of_first_text(&dial.text.string, label::index_of(&dial.subscriber));
            let key = self.applications.add(channel, label, Some(dial.id));
            self.schedule_application_turn(key, true);
        }
        for (label, mut push) in std::mem::take(&mut self.applications.pushes) {
            match push.as_mut().now_or_never() {
                None => self.applications.pushes.push((label, push)),
                Some(Some(channel)) => _ = self.applications.add(channel, label, None),
                // The bridge refused the push.
                Some(None) => {}
            }
        }
        let try_receive = |(key, leg): (&u32, &mut Leg)| Some((*key, leg.channel.recv().now_or_never()?));
        let inputs: Vec<_> = self.applications.legs.iter_mut().filter_map(try_receive).collect();
        let has_received = !inputs.is_empty();
        for (key, received) in inputs {
            if let Ok(FromSubscriber::Answer(text)) = &received {
                self.applications.legs[&key].label.assert_owns(&text.string);
            }
            let Err(DialogueEnd { outcome, .. }) = received else {
                self.schedule_application_turn(key, false);
                continue;
            };
            let leg = self.applications.legs.remove(&key).unwrap();
            // A channel reports `Shutdown` when the bridge drops the leg without releasing it.
            assert!(
                leg.is_unavailable || outcome != crate::ussd::Outcome::Shutdown,
                "an application's leg was never ended"
            );
            match leg.id {
                _ if leg.is_unavailable => {}
                Some(id) => self.checker.reported_outcomes.push((id, outcome.name())),
                None => self.ledger.note_told_outcome(leg.label, outcome.name()),
            }
        }
        self.serve_api_clients();
        let Ok(event) = self.applications.events.try_recv() else { return has_received };
        self.bridge.backends.handle_task_event(event);
        true
    }

    /// Schedules an application's next turn, unless the application vanishes from the dialogue.
    fn schedule_application_turn(&mut self, key: u32, is_first: bool) {
        if !(self.chance(0.5) && self.fault("application vanished")) {
            let delay = self.reply_delay("application", BACKEND_TIMEOUT_MS);
            self.schedule(delay, move |world| world.take_application_turn(key, is_first));
        }
    }

    /// Sends an application's turn: a screen, a final text or a `Lie`. On its first turn the application may
    /// instead report that it is unavailable, which forces a failover.
    fn take_application_turn(&mut self, key: u32, is_first: bool) {
        let Some(label) = self.applications.legs.get(&key).map(|leg| leg.label) else { return };
        let show = FromApplication::Show(self.random_screen(label));
        let final_text = FromApplication::Final(self.random_text("Paid", label));
        let turns = match self.fault("application lied").then(|| self.one_of(&Lie::ALL)) {
            None if is_first && self.chance(0.1) => vec![FromApplication::Unavailable("refused".to_owned())],
            None => vec![if self.chance(0.5) { show } else { final_text }],
            Some(Lie::TwoScreens) => vec![show.clone(), show],
            Some(Lie::ScreenThenFinal) => vec![show, final_text],
            Some(Lie::TurnsAfterFinal) => vec![final_text.clone(), final_text, show],
            Some(Lie::Release) => vec![FromApplication::Released],
            Some(Lie::Failure) => vec![FromApplication::failed("nonsense")],
        };
        let leg = self.applications.legs.get_mut(&key).unwrap();
        leg.is_unavailable = matches!(turns[0], FromApplication::Unavailable(_));
        for turn in turns {
            leg.channel.send(turn).now_or_never().unwrap();
        }
    }

    /// Checks the replies to API requests, and schedules the next request of each dialogue that is still
    /// open.
    fn serve_api_clients(&mut self) {
        for (label, mut outcome) in std::mem::take(&mut self.applications.api_requests) {
            match outcome.try_recv() {
                Err(TryRecvError::Empty) => self.applications.api_requests.push((label, outcome)),
                Err(TryRecvError::Closed) => panic!("an application's leg was never ended"),
                Ok(Err(Failed::Ended(id, access, cause))) => {
                    self.ledger.note_told_access(label, access);
                    self.checker.reported_outcomes.push((id, cause.outcome().name()))
                }
                Ok(Err(other)) => panic!("{other:?}"),
                Ok(Ok(Reply { id, answer, is_open, access })) => {
                    self.ledger.note_told_access(label, access);
                    if let Some(answer) = answer {
                        label.assert_owns(&answer.string);
                    }
                    if is_open {
                        let delay = self.reply_delay("application", BACKEND_TIMEOUT_MS);
                        self.schedule(delay, move |world| world.continue_api_dialogue(label, id));
                    }
                }
            }
        }
    }

    /// Releases a dialogue that an API client kept open, or sends its next message.
    fn continue_api_dialogue(&mut self, label: Label, id: Uuid) {
        if self.chance(0.3) {
            self.bridge.release(self.now, id);
            return;
        }
        let message = Message { screen: self.random_screen(label), keep_open: self.chance(0.4) };
        if let Ok(outcome) = self.bridge.call_again(self.now, id, message) {
            self.applications.api_requests.push((label, outcome));
        }
    }
}
