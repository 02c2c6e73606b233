//! Translates the components of one MAP dialogue into the application's turns, and tracks the invokes that
//! still need a response.
//!
//! Nothing here depends on how the components are carried, so the `gsup` kind uses this module too.

use std::collections::VecDeque;

use crate::ss7::map::{Component, MAX_STRING, Operation, Reply, UssdArg, error};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::{AlertingPattern, DialogueId, Failure, FromApplication, Screen, ScreenKind, Text};

/// The invoke ID of our processUnstructuredSS-Request.
pub const DIAL_INVOKE_ID: i8 = 1;
/// How many of the node's invokes can wait for the subscriber. Further invokes get ussd-Busy.
const MAX_PENDING: usize = 8;

/// The MAP state of one application's leg.
#[derive(Default)]
pub struct Leg {
    /// The dialogue that the leg belongs to. For a push, it has the default value until the bridge accepts
    /// the push.
    pub dialogue: DialogueId,
    /// The ID of the invoke that carried the dial string, whose result is the final text. It is `None` in a
    /// push.
    pub dial_invoke_id: Option<i8>,
    /// Whether the data coding scheme names the language of the subscriber's text.
    pub send_language: bool,
    /// The ID and kind of each of the node's invokes that waits for the subscriber, oldest first.
    pub pending: VecDeque<(i8, ScreenKind)>,
}

/// The result of handling the components of one message.
#[derive(Default)]
pub struct Reaction {
    /// The turns to pass to the bridge.
    pub turns: Vec<FromApplication>,
    /// The errors and rejects to send back to the node.
    pub responses: Vec<Component>,
}

impl Reaction {
    /// Whether the last turn ends the dialogue.
    pub fn is_final(&self) -> bool {
        !matches!(self.turns.last(), None | Some(FromApplication::Show(_)))
    }
}

impl Leg {
    /// Encodes the subscriber's text as a USSD string. Returns `None` if it is too long for MAP. The text is
    /// never truncated, because that could change an amount or an account number.
    pub fn encode(&self, text: &Text) -> Option<Coded> {
        let coded = dcs::encode(&text.string, text.language.filter(|_| self.send_language));
        (coded.octets.len() <= MAX_STRING).then_some(coded)
    }

    /// Handles the components of one message. Components after a turn that ends the dialogue are ignored.
    pub fn handle_components(&mut self, components: Vec<Component>) -> Reaction {
        let mut reaction = Reaction::default();
        for component in components {
            self.handle_component(component, &mut reaction);
            if reaction.is_final() {
                return reaction;
            }
        }
        // The node sent only components that we reject, and no screen is pending. The dialogue fails now,
        // because the subscriber would otherwise wait for a screen that never comes.
        if !reaction.responses.is_empty() && self.pending.is_empty() {
            reaction
                .turns
                .push(FromApplication::failed("the node sent only components that have no place here"));
        }
        reaction
    }

    /// Handles the components of a TC-END, and returns turns of which the last ends the dialogue. A request
    /// can no longer be answered, so it is shown as a notification.
    pub fn handle_last_components(&mut self, components: Vec<Component>) -> Vec<FromApplication> {
        self.pending.clear();
        let mut reaction = self.handle_components(components);
        for turn in &mut reaction.turns {
            if let FromApplication::Show(screen) = turn {
                screen.kind = ScreenKind::Notify;
            }
        }
        if !reaction.is_final() {
            reaction.turns.push(FromApplication::Released);
        }
        reaction.turns
    }

    fn handle_component(&mut self, component: Component, reaction: &mut Reaction) {
        match component {
            Component::Invoke { id, operation: Operation::Request(argument) } => {
                self.handle_invoke(id, ScreenKind::Request, &argument, reaction)
            }
            Component::Invoke { id, operation: Operation::Notify(argument) } => {
                self.handle_invoke(id, ScreenKind::Notify, &argument, reaction)
            }
            Component::Result { id, reply } if Some(id) == self.dial_invoke_id => {
                reaction.turns.push(final_text(reply))
            }
            Component::Error { id, code } if Some(id) == self.dial_invoke_id => {
                reaction.turns.push(turn_for_error(code))
            }
            Component::Reject(reject) => {
                reaction.turns.push(FromApplication::failed(format!("TCAP reject: {}", reject.problem)))
            }
            other => reaction.responses.extend(other.reject_as_unexpected()),
        }
    }

    /// Turns the node's request or notification into a screen. The node gets ussd-Busy instead if an earlier
    /// request is unanswered, or if too many invokes are pending.
    fn handle_invoke(&mut self, id: i8, kind: ScreenKind, argument: &UssdArg, reaction: &mut Reaction) {
        if self.pending.len() == MAX_PENDING
            || self.pending.iter().any(|(_, kind)| *kind == ScreenKind::Request)
        {
            return reaction.responses.push(Component::Error { id, code: error::USSD_BUSY });
        }
        let Some(text) = dcs::decode(&argument.string) else {
            reaction.responses.push(Component::Error { id, code: error::UNKNOWN_ALPHABET });
            return reaction.turns.push(not_text(&argument.string));
        };
        self.pending.push_back((id, kind));
        // A reserved alerting pattern is ignored, so that the text is still shown.
        let alerting_pattern = argument.alerting_pattern.and_then(AlertingPattern::new);
        reaction.turns.push(FromApplication::Show(Screen { kind, text, alerting_pattern }));
    }
}

/// Returns the turn that ends a dialogue after the MAP error `code`. It is `Failed` if the error shows a
/// fault in the node, and otherwise `Declined`.
pub fn turn_for_error(code: i64) -> FromApplication {
    let failure = error::to_failure(code);
    let reason = format!("MAP error {} ({code})", error::name(code));
    if error::is_node_fault(code) {
        FromApplication::Failed { failure, reason }
    } else {
        FromApplication::Declined { failure, reason }
    }
}

/// Returns the turn for a node that is working, but does not serve this subscriber or input.
pub fn declined(reason: String) -> FromApplication {
    FromApplication::Declined { failure: Failure::Unspecified, reason }
}

/// Returns the turn for the result of the invoke that carried the dial string.
fn final_text(reply: Reply) -> FromApplication {
    match reply {
        Reply::ProcessRequest(string) | Reply::Request(string) => {
            dcs::decode(&string).map_or_else(|| not_text(&string), FromApplication::Final)
        }
        Reply::ProcessData(text) => FromApplication::Final(text),
        Reply::Empty => FromApplication::Final(Text::default()),
        Reply::RoutingInfo(_) => FromApplication::failed("the result is of another operation"),
    }
}

/// Returns the turn for a string that cannot be decoded as text.
fn not_text(string: &Coded) -> FromApplication {
    let reason = format!("the node's string is not text (DCS {:#04x})", string.dcs);
    FromApplication::Failed { failure: Failure::UnknownAlphabet, reason }
}
