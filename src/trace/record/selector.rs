//! Decides which legs are recorded, and keeps the legs of one dialogue together.
//!
//! The legs of a dialogue share no identifier, so they are tied together by the subscriber:
//!
//! - A leg towards an application follows the code that the subscriber dialled last.
//! - A leg that has only an IMSI gets its number from a registration, or from an earlier leg that had both. The
//!   routing query before a push is such a leg.

use std::sync::Arc;
use std::time::{Duration, Instant};

use super::settings::Selection;
use crate::net::tap::PacketDirection;
use crate::trace::Step;
use crate::trace::mask::Identity;
use crate::trace::opening::{Opening, Purpose, Side};
use crate::trace::tracker::{LegTracker, identify};
use crate::ussd::{DialString, Imsi, Msisdn, Numbering, Subscriber};
use crate::util::cache::Cache;

/// How long a subscriber's latest code, and the number that belongs to an IMSI, are remembered.
const LINK_LIFETIME: Duration = Duration::from_secs(3600);

/// A leg that is recorded, or that may yet turn out to be selected.
#[derive(Clone)]
pub struct Leg {
    /// A number that no other leg has.
    pub serial: u64,
    pub identity: Identity,
    number: Option<Msisdn>,
    /// When the leg's first message was seen, measured from the Unix epoch.
    pub opened_at: Duration,
    /// The direction of the leg's first message.
    first_direction: PacketDirection,
    /// The side on which the leg lies, if it is a TCAP dialogue whose operation has come, or a dial string's
    /// way to an application.
    pub side: Option<Side>,
    /// What the leg has said about its subscriber, for as long as its operation has not come.
    pending: Option<Arc<Subscriber>>,
    pub is_selected: bool,
}

/// The leg of one message.
pub struct Found {
    pub leg: Leg,
    /// Whether the message opens the leg, or is needed to tell what the leg is for.
    pub is_opening: bool,
}

/// What the selector is told with each message.
pub struct Circumstances<'a> {
    pub now: Instant,
    pub selection: &'a Selection,
    pub numbering: &'a Numbering,
    /// Adds what the registrations know about a subscriber.
    pub complete_identity: &'a dyn Fn(&Subscriber) -> Subscriber,
}

/// Follows the selected legs.
pub struct Selector {
    legs: LegTracker<Leg>,
    next_serial: u64,
    /// Whether each subscriber's latest dialogue was dialled with a selected code. It is kept under the
    /// subscriber's name and under their IMSI.
    dialled_selected_code: Cache<Arc<str>, bool>,
    /// The numbers of the IMSIs that selected legs have shown.
    numbers: Cache<Imsi, Msisdn>,
}

impl Default for Selector {
    fn default() -> Self {
        Self {
            legs: LegTracker::default(),
            next_serial: 0,
            dialled_selected_code: Cache::new(LINK_LIFETIME),
            numbers: Cache::new(LINK_LIFETIME),
        }
    }
}

impl Selector {
    /// Returns the leg of a message, or `None` if that leg is not recorded and never will be.
    pub fn find(&mut self, at: &Circumstances<'_>, step: &Step, direction: PacketDirection) -> Option<Found> {
        let signal = step.content.signal();
        let (keys, mut opening) = identify(step, Some(direction), at.numbering);
        let mut leg = match opening {
            Some(_) => Some(self.new_leg(step, direction)),
            None => self.legs.get(at.now, &keys),
        };
        if let Some((earlier, signal)) = leg.as_ref().and_then(|leg| leg.pending.as_ref()).zip(signal) {
            opening = Some(Opening::resumed(earlier, signal, at.numbering));
        }
        let is_opening = opening.is_some();
        if let Some((leg, opening)) = leg.as_mut().zip(opening) {
            let is_dialled = step.content.application().is_some_and(|message| !message.is_push);
            leg.side = signal
                .and(opening.purpose.side(leg.first_direction))
                .or(is_dialled.then_some(Side::Application));
            self.decide(at, leg, opening);
        }
        let leg = leg.filter(|leg| leg.is_selected || leg.pending.is_some());
        self.legs.set(at.now, keys, leg.clone());
        let leg = leg?;
        let imsi =
            signal.and_then(|signal| signal.routed_imsi()).or(leg.identity.imsi.filter(|_| is_opening));
        if let Some((imsi, number)) = imsi.zip(leg.number).filter(|_| leg.is_selected) {
            self.numbers.insert(at.now, imsi, number);
        }
        Some(Found { leg, is_opening })
    }

    fn new_leg(&mut self, step: &Step, direction: PacketDirection) -> Leg {
        self.next_serial += 1;
        Leg {
            serial: self.next_serial,
            identity: Identity::default(),
            number: None,
            opened_at: step.at,
            first_direction: direction,
            side: None,
            pending: None,
            is_selected: false,
        }
    }

    /// Works out whose leg it is, and whether it is selected. A leg that was selected stays so.
    fn decide(&mut self, at: &Circumstances<'_>, leg: &mut Leg, opening: Opening) {
        let Opening { subscriber, purpose } = opening;
        let mut known = (at.complete_identity)(&subscriber);
        let imsi = subscriber.imsi.or(known.imsi);
        if known.msisdn.is_none()
            && let Some(number) = imsi.and_then(|imsi| self.numbers.get(at.now, imsi))
        {
            known = (at.complete_identity)(&Subscriber { msisdn: Some(number), ..known });
        }
        leg.identity = Identity { name: known.name().into(), imsi };
        leg.number = known.msisdn;
        let is_this_subscriber = |selected: &Subscriber| {
            (selected.msisdn.is_some() && selected.msisdn == known.msisdn)
                || [&subscriber.uri, &known.uri].contains(&&selected.uri)
        };
        let has_code = self.has_selected_code(at, leg, &purpose);
        leg.is_selected |=
            at.selection.everything || has_code || at.selection.subscribers.iter().any(is_this_subscriber);
        leg.pending = matches!(purpose, Purpose::Pending).then(|| Arc::new(subscriber));
    }

    /// Whether the leg belongs to a dialogue that was dialled with a selected code.
    fn has_selected_code(&mut self, at: &Circumstances<'_>, leg: &Leg, purpose: &Purpose) -> bool {
        let by_imsi = leg.identity.imsi.map(|imsi| ["imsi:", imsi.digits()].concat().into());
        let names: Vec<Arc<str>> =
            [leg.identity.name.clone()].into_iter().filter(|name| !name.is_empty()).chain(by_imsi).collect();
        let had_code =
            names.iter().any(|name| self.dialled_selected_code.get(at.now, name.clone()) == Some(true));
        let has_code = match purpose {
            // A back end may rewrite the dial string, and a UDCP node resumes a conversation as if it pushed.
            _ if leg.side == Some(Side::Application) => return had_code,
            Purpose::Dial(text) => {
                at.selection.stems.iter().any(|stem| DialString(text.trim()).has_stem(stem))
            }
            Purpose::Push => false,
            Purpose::RoutingQuery => return had_code,
            Purpose::Pending => return had_code && leg.first_direction == PacketDirection::Sent,
            Purpose::Other => return false,
        };
        // `false` is stored only to overwrite `true`, so other subscribers take no room in the cache.
        if has_code || had_code {
            for name in names {
                self.dialled_selected_code.insert(at.now, name, has_code);
            }
        }
        has_code
    }
}
