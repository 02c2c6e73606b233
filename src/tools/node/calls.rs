//! The dialogues that simulated 2G subscribers dial, which the HLR passes on to the server (GSM 03.90
//! clause 6).

use std::collections::VecDeque;
use std::time::Instant;

use slotmap::SlotMap;

use super::hlr::lab_imsi;
use super::owner::{CallKey, Owner};
use crate::ss7::map::{
    Component, Context, MAX_STRING, Open, Operation, Reference, Reply, SSN_HLR, UssdArg, error, phase1,
};
use crate::ss7::{Ending, Provider, RemoteAddress, TransactionId, Undelivered};
use crate::tools::handset::Screen;
use crate::ussd::dcs::{self, Coded};
use crate::ussd::{Imsi, Msisdn, Number, Text};

/// The invoke ID of the operation that carries the dial string.
const DIAL_INVOKE_ID: i8 = 1;
/// The invoke ID of beginSubscriberActivity, which precedes the dial string in phase 1.
const ACTIVITY_INVOKE_ID: i8 = 0;
const TOO_LONG: &str = "the text is too long: MAP carries 182 GSM characters, or 80 others";

/// What the HLR tells the server about the subscriber who dials. At least one of the two is set.
#[derive(Clone, Copy)]
pub struct Caller {
    pub number: Option<Number>,
    pub imsi: Option<Imsi>,
}

impl From<Msisdn> for Caller {
    fn from(msisdn: Msisdn) -> Self {
        Self { number: Some(msisdn.into()), imsi: None }
    }
}

/// How the HLR passes a dial string on.
#[derive(Clone)]
pub struct Relaying {
    /// The server's SS7 address.
    pub server: RemoteAddress,
    /// The HLR's own number.
    pub hlr_number: Msisdn,
    /// Whether the HLR uses the operations of MAP phase 1.
    pub is_phase_1: bool,
}

impl Relaying {
    /// Builds the MAP-OPEN and the components of a TC-BEGIN. The error says why `code` cannot be sent.
    fn begin(&self, caller: Caller, code: Text) -> Result<(Option<Open>, Vec<Component>), &'static str> {
        if self.is_phase_1 {
            if !phase1::fits_ia5(&code) {
                return Err("phase 1 carries only 1 to 200 ASCII characters");
            }
            let imsi = caller.imsi.or_else(|| lab_imsi(caller.number?.digits()));
            let activity = Operation::BeginActivity(imsi.ok_or("phase 1 needs an IMSI")?, self.hlr_number);
            let components = vec![
                Component::Invoke { id: ACTIVITY_INVOKE_ID, operation: activity },
                Component::Invoke { id: DIAL_INVOKE_ID, operation: Operation::ProcessData(code) },
            ];
            return Ok((None, components));
        }
        let open = Open {
            destination: caller.imsi.map(Reference::Imsi).or(caller.number.map(Reference::Number)),
            origin: Some(self.hlr_number.into()),
            ..Open::default()
        };
        let msisdn = caller.number.filter(|_| caller.imsi.is_some());
        let argument = UssdArg { msisdn, ..UssdArg::new(encode(&code).ok_or(TOO_LONG)?) };
        let dial = Component::Invoke { id: DIAL_INVOKE_ID, operation: Operation::ProcessRequest(argument) };
        Ok((Some(open), vec![dial]))
    }
}

/// Encodes typed text as a USSD string, or returns `None` if it is too long.
fn encode(text: &Text) -> Option<Coded> {
    Some(dcs::encode(&text.string, text.language)).filter(|coded| coded.octets.len() <= MAX_STRING)
}

/// One dialled dialogue.
#[derive(Default)]
struct Call {
    transaction: Option<TransactionId>,
    /// Whether the server has answered the TC-BEGIN.
    is_accepted: bool,
    /// The invoke ID of the prompt that waits for the subscriber's answer.
    prompt: Option<i8>,
}

/// The open calls. Their number needs no limit, because only the user of the handsets adds to them.
#[derive(Default)]
pub struct Calls {
    open: SlotMap<CallKey, Call>,
    screens: VecDeque<(CallKey, Screen)>,
}

impl Calls {
    /// Makes room for this many open calls.
    pub fn reserve(&mut self, calls: usize) {
        self.open.reserve(calls);
    }

    /// Begins a dialogue with the dial string `code`.
    pub fn dial(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        relaying: &Relaying,
        caller: Caller,
        code: Text,
    ) -> CallKey {
        let key = self.open.insert(Call::default());
        match relaying.begin(caller, code) {
            Ok((open, components)) => {
                let request = open.as_ref().map(|open| (Context::Ussd, open));
                let server = relaying.server.clone();
                let id = ss7.begin_from(now, SSN_HLR, server, request, &components, Owner::Call(key));
                self.open[key].transaction = Some(id);
            }
            Err(reason) => self.fail(now, ss7, key, reason),
        }
        key
    }

    /// Sends the subscriber's answer. Does nothing unless a prompt waits for it.
    pub fn answer(&mut self, now: Instant, ss7: &mut Provider<Owner>, key: CallKey, input: &Text) {
        let Some(id) = self.open.get_mut(key).and_then(|call| call.prompt.take()) else { return };
        match encode(input) {
            Some(string) => self.send(now, ss7, key, Component::Result { id, reply: Reply::Request(string) }),
            None => self.fail(now, ss7, key, TOO_LONG),
        }
    }

    /// Releases a call from the handset's side. Does nothing if the call has ended.
    pub fn hang_up(&mut self, now: Instant, ss7: &mut Provider<Owner>, key: CallKey) {
        if let Some(id) = self.open.remove(key).and_then(|call| call.transaction) {
            ss7.abort(now, id);
        }
    }

    /// Ends a call that the handset cannot go on with.
    fn fail(&mut self, now: Instant, ss7: &mut Provider<Owner>, key: CallKey, reason: &str) {
        self.hang_up(now, ss7, key);
        self.screens.push_back((key, Screen::Aborted(reason.to_owned())));
    }

    fn send(&self, now: Instant, ss7: &mut Provider<Owner>, key: CallKey, component: Component) {
        if let Some(id) = self.open.get(key).and_then(|call| call.transaction) {
            ss7.send_continue(now, id, &[component]);
        }
    }

    /// Shows the screens in a TC-CONTINUE, and acknowledges its notifications.
    pub fn handle_continue(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        key: CallKey,
        components: &[Component],
    ) {
        if let Some(call) = self.open.get_mut(key) {
            call.is_accepted = true;
        }
        for component in components {
            let Some(call) = self.open.get_mut(key) else { return };
            let screen = screen_for(component);
            match (component, &screen) {
                (Component::Invoke { id, .. }, Screen::Prompt(_)) => call.prompt = Some(*id),
                (Component::Invoke { id, .. }, Screen::Notification(_)) => {
                    self.send(now, ss7, key, Component::Result { id: *id, reply: Reply::Empty })
                }
                // Any other screen is the last, although the server has left the dialogue open.
                _ => self.hang_up(now, ss7, key),
            }
            self.screens.push_back((key, screen));
        }
    }

    /// Shows how the server or the network has ended a call.
    pub fn handle_closed(&mut self, key: CallKey, ending: Ending) {
        let Some(call) = self.open.remove(key) else { return };
        let reason = match ending {
            Ending::Ended(components) => return self.show_last(key, &components),
            // The link has gone down, which says nothing about whether the server would accept the call.
            Ending::Undelivered(why @ Undelivered::NoRoute) => {
                return self.screens.push_back((key, Screen::Aborted(why.to_string())));
            }
            Ending::Undelivered(why @ Undelivered::Returned(_)) => why.to_string(),
            Ending::VersionRefused(reason) | Ending::Aborted(_, reason) | Ending::Failed(reason) => reason,
        };
        let screen = if call.is_accepted { Screen::Aborted(reason) } else { Screen::NotAccepted(reason) };
        self.screens.push_back((key, screen));
    }

    /// Shows the components of a TC-END. A prompt can no longer be answered, so it is shown as a notification.
    fn show_last(&mut self, key: CallKey, components: &[Component]) {
        for screen in components.iter().map(screen_for) {
            let (Screen::Prompt(text) | Screen::Notification(text)) = screen else {
                return self.screens.push_back((key, screen));
            };
            self.screens.push_back((key, Screen::Notification(text)));
        }
        self.screens.push_back((key, Screen::Final(Text::default())));
    }

    /// Returns the next screen of any call.
    pub fn poll_screen(&mut self) -> Option<(CallKey, Screen)> {
        self.screens.pop_front()
    }
}

/// Returns what the handset shows for a component from the server.
fn screen_for(component: &Component) -> Screen {
    let decoded = |string, screen: fn(Text) -> Screen| {
        dcs::decode(string).map_or(Screen::MapError(error::UNKNOWN_ALPHABET), screen)
    };
    match component {
        Component::Invoke { operation: Operation::Request(argument), .. } => {
            decoded(&argument.string, Screen::Prompt)
        }
        Component::Invoke { operation: Operation::Notify(argument), .. } => {
            decoded(&argument.string, Screen::Notification)
        }
        Component::Result { id: DIAL_INVOKE_ID, reply: Reply::ProcessRequest(string) } => {
            decoded(string, Screen::Final)
        }
        Component::Result { id: DIAL_INVOKE_ID, reply: Reply::ProcessData(text) } => {
            Screen::Final(text.clone())
        }
        Component::Result { id: DIAL_INVOKE_ID, reply: Reply::Empty } => Screen::Final(Text::default()),
        Component::Error { code, .. } => Screen::MapError(*code),
        Component::Reject(reject) => Screen::Aborted(format!("TCAP reject: {}", reject.problem)),
        Component::Invoke { .. } | Component::Result { .. } => {
            Screen::Aborted("the server sent a component that has no place in the dialogue".to_owned())
        }
    }
}
