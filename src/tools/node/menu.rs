//! The node's plain USSD service, which serves a menu over MAP.

use std::sync::Arc;

use crate::backend::menu::{Menu, MenuSession};
use crate::ss7::map::{Component, MAX_STRING, Operation, Reply, UssdArg, error};
use crate::ussd::{DialString, FromApplication, Screen, Subscriber, dcs};

/// One subscriber's MAP dialogue with the menu.
pub struct MenuDialogue {
    /// The invoke ID of the subscriber's ProcessUnstructuredSS-Request. The final text is sent as its result.
    dial_invoke_id: i8,
    /// The subscriber's position in the menu.
    session: MenuSession,
    /// The invoke ID of the latest prompt, which the subscriber's answer must carry.
    last_invoke_id: i8,
}

impl MenuDialogue {
    /// Starts a dialogue from the argument of ProcessUnstructuredSS-Request. Returns the dialogue and the
    /// first component to send. If the dial string cannot be decoded, there is no dialogue and the component
    /// is an error.
    pub fn start(
        menu: &Arc<Menu>,
        subscriber: &Subscriber,
        dial_invoke_id: i8,
        argument: &UssdArg,
    ) -> (Option<Self>, Component) {
        let Some(text) = dcs::decode(&argument.string) else {
            return (None, Component::Error { id: dial_invoke_id, code: error::UNKNOWN_ALPHABET });
        };
        let (session, turn) =
            MenuSession::start(menu.clone(), subscriber, &text.string, DialString(&text.string).stem());
        let mut dialogue = Self { dial_invoke_id, session, last_invoke_id: dial_invoke_id };
        let component = dialogue.component_for(&turn);
        (Some(dialogue), component)
    }

    /// Passes the subscriber's answer to the menu, and returns the next component to send. Returns `None` if
    /// `component` is not a result for the latest prompt, or if its text cannot be decoded.
    pub fn handle_answer(&mut self, component: &Component) -> Option<Component> {
        let input = match component {
            Component::Result { id, reply: Reply::Request(string) } if *id == self.last_invoke_id => {
                dcs::decode(string)?.string
            }
            Component::Result { id, reply: Reply::Empty } if *id == self.last_invoke_id => String::new(),
            _ => return None,
        };
        let turn = self.session.answer(&input);
        Some(self.component_for(&turn))
    }

    /// Converts the menu's turn to a MAP component. A screen becomes an invoke of UnstructuredSS-Request. The
    /// final text becomes a result and a failure becomes an error, and either of those ends the dialogue.
    fn component_for(&mut self, turn: &FromApplication) -> Component {
        let failure = Component::Error { id: self.dial_invoke_id, code: error::SYSTEM_FAILURE };
        let (FromApplication::Show(Screen { text, .. }) | FromApplication::Final(text)) = turn else {
            return failure;
        };
        let string = dcs::encode(&text.string, text.language);
        if string.octets.len() > MAX_STRING {
            tracing::warn!("a screen is longer than the 160 octets that MAP carries");
            return failure;
        }
        if matches!(turn, FromApplication::Final(_)) {
            return Component::Result { id: self.dial_invoke_id, reply: Reply::ProcessRequest(string) };
        }
        self.last_invoke_id = self.last_invoke_id.wrapping_add(1);
        Component::Invoke { id: self.last_invoke_id, operation: Operation::Request(UssdArg::new(string)) }
    }
}
