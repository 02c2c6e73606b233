//! The state of one subscriber's leg, and the screens that it sends.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use super::output::Bearer;
use super::settings::PushSettings;
use crate::access::Capabilities;
use crate::gsup::wire::MAX_COMPONENT_LEN;
use crate::ss7::SavedAbort;
use crate::ss7::map::{Component, Context, MAX_STRING, Operation, UssdArg, phase1};
use crate::ussd::pages::{self, ScreenLimit};
use crate::ussd::{AlertingPattern, DialogueId, Msisdn, Screen, ScreenKind, Text, dcs};

/// How long after we send a screen the network's release is taken to have crossed that screen. MAP confirms
/// neither a prompt nor a final text, so a screen counts as delivered once this time has passed in silence.
pub const CROSSING_TIME: Duration = Duration::from_secs(1);

/// What a leg over MAP phase 2 can show.
pub const MAP_CAPABILITIES: Capabilities =
    Capabilities { limit: ScreenLimit::Octets(MAX_STRING), shows_prompts: true, shows_notifications: true };
/// Phase 1 has only a dial string and its result (GSM 03.90 6.6).
const PHASE_1_CAPABILITIES: Capabilities = Capabilities {
    limit: ScreenLimit::Characters(phase1::MAX_DATA),
    shows_prompts: false,
    shows_notifications: false,
};
/// A result has 17 octets before its string. osmo-hlr ends a session in which the handset acknowledges a
/// notification, so none is sent.
const GSUP_CAPABILITIES: Capabilities = Capabilities {
    limit: ScreenLimit::Octets(MAX_COMPONENT_LEN - 17),
    shows_prompts: true,
    shows_notifications: false,
};
/// A result in phase 1 has 12 octets before its string.
const GSUP_PHASE_1_CAPABILITIES: Capabilities =
    Capabilities { limit: ScreenLimit::Characters(MAX_COMPONENT_LEN - 12), ..PHASE_1_CAPABILITIES };

/// The invoke that carried a dial string. Its result is the final text.
#[derive(Clone, Copy)]
pub struct DialInvoke {
    pub id: i8,
    pub is_phase_1: bool,
    pub is_over_gsup: bool,
}

pub enum State {
    /// The HLR is being asked where a push must go.
    Routing(Box<RoutingRequest>),
    /// The empty TC-BEGIN of a push has not been answered yet.
    Opening,
    Open,
    /// The bridge has released the leg. This component will end it once the notifications have been shown.
    Releasing(Box<Component>),
    /// The last component has been sent, and [`CROSSING_TIME`] has not yet passed.
    Ended,
}

/// The sendRoutingInfoForSM of a push.
pub struct RoutingRequest {
    pub settings: Arc<PushSettings>,
    pub msisdn: Msisdn,
    /// The application context in use. Version 3 is tried first, and then version 2.
    pub context: Context,
}

pub struct Leg {
    /// The dialogue that the leg belongs to. It has the default value until the bridge accepts the dial string.
    pub dialogue: DialogueId,
    pub bearer: Bearer,
    pub state: State,
    /// The dial string's invoke, or `None` in a push.
    pub dial: Option<DialInvoke>,
    /// Our invoke that the handset has yet to reply to. A handset takes one at a time.
    pub pending: Option<(i8, ScreenKind)>,
    /// The screens that wait for the pending invoke. The bridge sends at most 16 notifications in a row.
    pub queue: VecDeque<Screen>,
    /// True once the handset has replied to any screen.
    pub has_replied: bool,
    /// The abort for the leg's checkpoint. It can be built once the remote transaction ID is known.
    pub abort: Option<SavedAbort>,
    last_invoke_id: i8,
}

impl Leg {
    pub fn new(bearer: Bearer, dial: Option<DialInvoke>) -> Self {
        Self {
            dialogue: DialogueId::default(),
            bearer,
            state: State::Open,
            dial,
            pending: None,
            queue: VecDeque::new(),
            has_replied: false,
            abort: None,
            last_invoke_id: dial.map_or(0, |dial| dial.id),
        }
    }

    pub fn capabilities(&self) -> Capabilities {
        match self.dial {
            Some(DialInvoke { is_phase_1: true, is_over_gsup: true, .. }) => GSUP_PHASE_1_CAPABILITIES,
            Some(DialInvoke { is_phase_1: true, .. }) => PHASE_1_CAPABILITIES,
            Some(DialInvoke { is_over_gsup: true, .. }) => GSUP_CAPABILITIES,
            Some(_) | None => MAP_CAPABILITIES,
        }
    }

    /// Whether this is a push to which the handset has not yet replied.
    pub fn is_unanswered_push(&self) -> bool {
        self.dial.is_none() && !self.has_replied
    }

    /// Splits a text into parts that each fit one operation.
    pub fn divide(&self, text: &Text) -> Vec<Text> {
        let limit = self.capabilities().limit;
        let parts = pages::split(&text.string, "", |part| limit.fits(part));
        parts.into_iter().map(|part| Text::new(part, text.language)).collect()
    }

    /// Queues a screen. A long notification becomes several, of which only the first alerts the subscriber.
    pub fn enqueue(&mut self, mut screen: Screen) {
        if self.dial.is_some() {
            screen.alerting_pattern = None;
        }
        match screen.kind {
            ScreenKind::Request => self.queue.push_back(screen),
            ScreenKind::Notify => {
                for text in self.divide(&screen.text) {
                    let alerting_pattern = screen.alerting_pattern.take();
                    self.queue.push_back(Screen { kind: ScreenKind::Notify, text, alerting_pattern });
                }
            }
        }
    }

    /// Takes the next screen as an invoke, unless the handset still owes a reply.
    ///
    /// The data coding scheme names no language, because many handsets accept only the scheme 0F for GSM 7-bit.
    pub fn next_invoke(&mut self) -> Option<Component> {
        let screen = self.queue.pop_front_if(|_| self.pending.is_none())?;
        // An ID that has just been used could match a late reply, and the dial string's ID is still in use.
        loop {
            self.last_invoke_id = self.last_invoke_id.rem_euclid(i8::MAX) + 1;
            if self.dial.is_none_or(|dial| dial.id != self.last_invoke_id) {
                break;
            }
        }
        self.pending = Some((self.last_invoke_id, screen.kind));
        let argument = UssdArg {
            alerting_pattern: screen.alerting_pattern.map(AlertingPattern::value),
            ..UssdArg::new(dcs::encode(&screen.text.string, None))
        };
        let operation = match screen.kind {
            ScreenKind::Request => Operation::Request(argument),
            ScreenKind::Notify => Operation::Notify(argument),
        };
        Some(Component::Invoke { id: self.last_invoke_id, operation })
    }
}
