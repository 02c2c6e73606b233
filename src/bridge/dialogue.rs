//! The state of one open dialogue.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::api_leg::ApiLeg;
use super::checkpoint::Written;
use super::doubt::Doubt;
use super::notices::Notices;
use super::pages::Pages;
use super::receipt::Predecessor;
use super::settings::DialogueSettings;
use super::{Cause, Record};
use crate::backend::{self, ConfiguredBackend, LateFinal, Origin};
use crate::networks::Leg;
use crate::ussd::typed::Typed;
use crate::ussd::{Access, Screen, ScreenKind, Subscriber, Text, Whereabouts};

/// One of the two parties that take turns.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Party {
    Subscriber,
    Application,
}

/// An open dialogue.
pub struct Dialogue {
    /// The record so far. It is completed and written when the dialogue ends.
    pub record: Record,
    /// The key under which the bridge finds this dialogue by its subscriber.
    pub subscriber_key: Arc<str>,
    pub settings: Arc<DialogueSettings>,
    /// The route's label in the metrics.
    pub route: Arc<str>,
    /// Recognises what the subscriber has typed, so that the journal can mask it when a screen repeats it.
    pub typed: Typed,
    /// The party whose turn it is.
    pub awaiting: Party,
    pub times: Times,
    pub subscriber_leg: Leg,
    pub application: ApplicationLeg,
    pub initiator: Initiator,
    /// The pages of the present screen that the subscriber has not yet seen.
    pub pages: Option<Box<Pages>>,
    /// True if the journal's latest screen was a page that another page may follow.
    pub is_between_pages: bool,
    pub doubt: Doubt,
    /// True once a reply may have belonged to another dialogue. The record is then in doubt however it ends.
    pub has_ambiguous_reply: bool,
    /// What the dialogue's checkpoint says, or `None` while it has none.
    pub written: Option<Written>,
    /// How many of the subscriber's turns wait for the checkpoint to be written.
    pub held_turns: u32,
}

/// A dialogue that has ended, and whose record waits to learn whether the release reached the handset.
pub struct Closing {
    /// The record as it will be if the release is not delivered.
    pub record: Record,
    pub route: Arc<str>,
    pub cause: Cause,
    pub subscriber_leg: Leg,
    pub has_checkpoint: bool,
    /// The final text, if it is to be pushed should the release fail.
    pub receipt: Option<(Box<Predecessor>, Text)>,
}

/// The moments from which a dialogue's timers and latencies are measured.
pub struct Times {
    pub started: Instant,
    /// When the present turn began.
    pub turn_started: Instant,
    /// When the subscriber dialled, or last replied.
    pub last_input: Instant,
}

impl Times {
    pub fn starting(now: Instant) -> Self {
        Self { started: now, turn_started: now, last_input: now }
    }
}

pub enum ApplicationLeg {
    Backend(backend::Leg),
    Api(ApiLeg),
}

/// Who began the dialogue, with the state that only that kind of dialogue needs.
pub enum Initiator {
    User(UserInitiated),
    Network(Box<NetworkInitiated>),
}

/// The state of a dialogue that the subscriber dialled.
pub struct UserInitiated {
    pub backend: Arc<ConfiguredBackend>,
    pub notices: Notices,
    /// Kept until the application's first reply, if the route has other back ends to try.
    pub failover: Option<Box<Failover>>,
    /// Who dialled. It is kept only if one of the route's back ends has `late_final = "notify"`.
    pub subscriber: Option<Box<Subscriber>>,
}

/// What it takes to give the dial string to another of the route's back ends.
pub struct Failover {
    /// The back ends that have not been tried yet.
    pub backends: Vec<Arc<ConfiguredBackend>>,
    pub subscriber: Subscriber,
    pub text: Text,
    pub stem: String,
    pub storable_code: String,
    pub whereabouts: Whereabouts,
}

/// The state of a dialogue that an application pushed.
pub struct NetworkInitiated {
    pub origin: Origin,
    /// The kind of screen that the handset was sent last.
    pub showing: ScreenKind,
    /// Screens that wait until the handset has replied to the present screen (TS 24.390 5.1.2.1).
    pub queued: VecDeque<Screen>,
    /// True once the application has left. The dialogue then ends when its last notification is acknowledged.
    pub is_concluded: bool,
    /// Kept while a push over IMS may yet have to be sent over 2G or 3G.
    pub fallback: Option<Box<Fallback>>,
}

/// What it takes to send the first screen of a push again, over another network.
pub struct Fallback {
    pub subscriber: Subscriber,
    pub screen: Screen,
}

/// A push that an application asks for.
pub struct NewPush<'a> {
    pub origin: Origin,
    pub to: &'a Subscriber,
    /// The screens to show, in order.
    pub screens: Vec<Screen>,
    pub application: ApplicationLeg,
    /// The only network that may be used, if the application insists on one.
    pub required_access: Option<Access>,
    /// The dialogue whose late final text the push carries, if any.
    pub predecessor: Option<&'a Predecessor>,
}

impl<'a> NewPush<'a> {
    pub fn new(
        origin: Origin,
        to: &'a Subscriber,
        screens: Vec<Screen>,
        application: ApplicationLeg,
    ) -> Self {
        Self { origin, to, screens, application, required_access: None, predecessor: None }
    }
}

impl Dialogue {
    /// The name of the back end towards whose `max_dialogues` this dialogue counts, if there is one.
    pub fn backend_name(&self) -> Option<&str> {
        match &self.initiator {
            Initiator::User(dialled) => Some(&dialled.backend.name),
            Initiator::Network(pushed) => pushed.origin.backend(),
        }
    }

    /// Notes that the handset has the latest screen. That screen is not the result if others are queued behind it.
    pub fn note_delivery(&mut self) {
        if !matches!(&self.initiator, Initiator::Network(pushed) if !pushed.queued.is_empty()) {
            self.doubt.note_delivery();
        }
    }

    /// Whether the application has sent its final text, and some pages of it have not yet been shown.
    pub fn is_paging_final_text(&self) -> bool {
        self.pages.as_ref().is_some_and(|pages| pages.is_final)
    }

    /// What it takes to push this dialogue's final text later, if its back end has `late_final = "notify"`.
    pub fn predecessor(&self) -> Option<Box<Predecessor>> {
        let Initiator::User(dialled) = &self.initiator else { return None };
        let subscriber =
            dialled.subscriber.as_deref().filter(|_| dialled.backend.late_final == LateFinal::Notify)?;
        Some(Box::new(Predecessor {
            id: self.record.id,
            subscriber: subscriber.clone(),
            backend: dialled.backend.name.clone(),
            service_code: self.record.service_code.clone(),
            typed: self.typed.clone(),
        }))
    }

    /// When the dialogue timer runs out.
    pub fn expires_at(&self) -> Instant {
        self.times.started + self.settings.timers.dialogue
    }

    /// When a turn that starts now and may take `timeout` runs out. The dialogue timer can cut it short.
    pub fn turn_deadline(&self, now: Instant, timeout: Duration) -> Instant {
        (now + timeout).min(self.expires_at())
    }
}
