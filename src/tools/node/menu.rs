//! The node's plain USSD service: a menu.

use std::sync::Arc;

use crate::backend::menu::{Menu, Visit};
use crate::ss7::map::{Component, MAX_STRING, Operation, Reply, UssdArg, error};
use crate::ussd::{DialString, FromApplication, Screen, Subscriber, dcs};

pub struct Call {
    /// The invoke that the final text answers.
    dial: i8,
    visit: Visit,
    last_invoke: i8,
}

impl Call {
    /// The call if it goes on, and the component to send.
    pub fn start(
        menu: &Arc<Menu>,
        subscriber: &Subscriber,
        dial: i8,
        argument: &UssdArg,
    ) -> (Option<Self>, Component) {
        let Some(text) = dcs::decode(&argument.string) else {
            return (None, Component::Error { id: dial, code: error::UNKNOWN_ALPHABET });
        };
        let (visit, turn) =
            Visit::start(menu.clone(), subscriber, &text.string, DialString(&text.string).stem());
        let mut call = Self { dial, visit, last_invoke: dial };
        let component = call.show(&turn);
        (Some(call), component)
    }

    /// `None` where the peer makes no sense.
    pub fn serve(&mut self, component: &Component) -> Option<Component> {
        let input = match component {
            Component::Result { id, reply: Reply::Request(string) } if *id == self.last_invoke => {
                dcs::decode(string)?.string
            }
            Component::Result { id, reply: Reply::Empty } if *id == self.last_invoke => String::new(),
            _ => return None,
        };
        let turn = self.visit.answer(&input);
        Some(self.show(&turn))
    }

    /// Anything but an invoke ends the dialogue.
    fn show(&mut self, turn: &FromApplication) -> Component {
        let failure = Component::Error { id: self.dial, code: error::SYSTEM_FAILURE };
        let (FromApplication::Show(Screen { text, .. }) | FromApplication::Final(text)) = turn else {
            return failure;
        };
        let string = dcs::encode(&text.string, text.language);
        if string.octets.len() > MAX_STRING {
            tracing::warn!("a screen is longer than the 160 octets that MAP carries");
            return failure;
        }
        if matches!(turn, FromApplication::Final(_)) {
            return Component::Result { id: self.dial, reply: Reply::ProcessRequest(string) };
        }
        self.last_invoke = self.last_invoke.wrapping_add(1);
        Component::Invoke { id: self.last_invoke, operation: Operation::Request(UssdArg::new(string)) }
    }
}
