//! A legacy USSD node, reached by MAP. We stand where the HLR would (GSM 03.90 clause 6).

use rand::Rng;
use tcap::{InvokeProblem, Reject, ReturnErrorProblem, ReturnResultProblem};

use super::{Dialled, Turns};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{
    Component, Context, MAX_STRING, Open, Operation, Reference, Refusal, Reply, UssdArg, error,
};
use crate::ss7::{self, Ending, Event, GlobalTitle, Provider, TransactionId, sccp};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::{DialogueId, Failure, FromApplication, FromSubscriber, Msisdn, Text};

/// The invoke ID of our processUnstructuredSS-Request.
const DIAL: i8 = 1;
const MAX_PENDING_NOTIFIES: usize = 8;

#[derive(Debug)]
pub struct Settings {
    pub global_title: GlobalTitle,
    pub ssn: u8,
    /// Name the handset's language in the DCS. GSM 02.90 4.1.1 has it unspecified, and some nodes
    /// serve nothing else.
    pub send_language: bool,
}

pub struct Leg {
    dialogue: DialogueId,
    send_language: bool,
    /// The node's invokes that wait for the subscriber.
    request: Option<i8>,
    notifies: Vec<i8>,
}

/// What a component leads to.
#[derive(Default)]
struct Reaction {
    turn: Option<FromApplication>,
    response: Option<Component>,
}

impl Leg {
    /// `None` if MAP cannot carry it. It is never cut short: the end of an amount or account matters.
    fn encode(&self, text: &Text) -> Option<Coded> {
        let coded = dcs::encode(&text.string, text.language.filter(|_| self.send_language));
        (coded.octets.len() <= MAX_STRING).then_some(coded)
    }

    fn react(&mut self, component: Component) -> Reaction {
        let turn = |turn| Reaction { turn: Some(turn), response: None };
        let respond = |response| Reaction { turn: None, response: Some(response) };
        match component {
            Component::Invoke { id, operation: Operation::ProcessRequest(_) } => {
                respond(Component::Reject(Reject::invoke(id, InvokeProblem::UNRECOGNIZED_OPERATION)))
            }
            Component::Invoke { id, .. }
                if self.request.is_some() || self.notifies.len() == MAX_PENDING_NOTIFIES =>
            {
                respond(Component::Error { id, code: error::USSD_BUSY })
            }
            Component::Invoke { id, ref operation } => {
                let (Operation::Request(argument)
                | Operation::Notify(argument)
                | Operation::ProcessRequest(argument)) = operation;
                match (dcs::decode(&argument.string), operation) {
                    (None, _) => {
                        let response = Some(Component::Error { id, code: error::UNKNOWN_ALPHABET });
                        Reaction { turn: Some(not_text(&argument.string)), response }
                    }
                    (Some(text), Operation::Notify(_)) => {
                        self.notifies.push(id);
                        turn(FromApplication::Notify(text))
                    }
                    (Some(text), _) => {
                        self.request = Some(id);
                        turn(FromApplication::Prompt(text))
                    }
                }
            }
            Component::Result { id: DIAL, reply: Reply::Empty } => {
                turn(FromApplication::Final(Text::default()))
            }
            Component::Result { id: DIAL, reply: Reply::ProcessRequest(string) | Reply::Request(string) } => {
                turn(dcs::decode(&string).map_or_else(|| not_text(&string), FromApplication::Final))
            }
            Component::Result { id, .. } => respond(Component::Reject(Reject::return_result(
                id,
                ReturnResultProblem::UNRECOGNIZED_INVOKE_ID,
            ))),
            Component::Error { id: DIAL, code } => {
                let reason = format!("MAP error {} ({code})", error::name(code));
                turn(FromApplication::Failed { failure: error::to_failure(code), reason })
            }
            Component::Error { id, .. } => respond(Component::Reject(Reject::return_error(
                id,
                ReturnErrorProblem::UNRECOGNIZED_INVOKE_ID,
            ))),
            Component::Reject(reject) => {
                turn(FromApplication::failed(format!("TCAP reject: {}", reject.problem)))
            }
        }
    }

    /// Returns our responses, and whether the dialogue is over.
    fn receive(&mut self, components: Vec<Component>, turns: &mut Turns) -> (Vec<Component>, bool) {
        let mut responses = Vec::new();
        for component in components {
            let Reaction { turn, response } = self.react(component);
            let is_over =
                !matches!(turn, None | Some(FromApplication::Prompt(_) | FromApplication::Notify(_)));
            responses.extend(response);
            turns.extend(turn.map(|turn| (self.dialogue, turn)));
            if is_over {
                return (responses, true);
            }
        }
        (responses, false)
    }
}

fn not_text(string: &Coded) -> FromApplication {
    let reason = format!("the node's string is not text (DCS {:#04x})", string.dcs);
    FromApplication::Failed { failure: Failure::UnknownAlphabet, reason }
}

pub struct Legs {
    pub provider: Provider<Leg>,
    origin: Option<Reference>,
}

impl Legs {
    pub fn new(settings: &ss7::Settings, seed: &mut impl Rng) -> Self {
        let origin = settings
            .global_title
            .as_ref()
            .and_then(|title| Msisdn::from_digits(title.digits()))
            .map(Reference::Number);
        Self { provider: Provider::new(settings, Role::Asp, seed), origin }
    }

    pub(super) fn dial(
        &mut self,
        settings: &Settings,
        dialled: Dialled<'_>,
    ) -> Result<TransactionId, FromApplication> {
        let Dialled { dialogue, subscriber, text, .. } = dialled;
        let leg =
            Leg { dialogue, send_language: settings.send_language, request: None, notifies: Vec::new() };
        let string = leg.encode(text).ok_or(FromApplication::InputTooLong)?;
        let destination = subscriber.imsi.map(Reference::Imsi).or(subscriber.msisdn.map(Reference::Number));
        if destination.is_none() {
            return Err(FromApplication::failed("neither the subscriber's MSISDN nor their IMSI is known"));
        }
        let open = Open { destination, origin: self.origin, msisdn: None };
        let operation =
            Operation::ProcessRequest(UssdArg { msisdn: subscriber.msisdn, ..UssdArg::new(string) });
        let called = sccp::address(settings.global_title.digits(), settings.ssn);
        Ok(self.provider.begin(
            called,
            Context::Ussd,
            &open,
            &[Component::Invoke { id: DIAL, operation }],
            leg,
        ))
    }

    pub(super) fn tell(
        &mut self,
        id: TransactionId,
        dialogue: DialogueId,
        turn: FromSubscriber,
        turns: &mut Turns,
    ) {
        let Some(leg) = self.provider.data(id).filter(|leg| leg.dialogue == dialogue) else { return };
        match (turn, leg.request) {
            (FromSubscriber::Acknowledged, _) if !leg.notifies.is_empty() => {
                let result = Component::Result { id: leg.notifies.remove(0), reply: Reply::Empty };
                self.provider.proceed(id, &[result]);
            }
            (FromSubscriber::Answer(text), Some(invoke)) => {
                leg.request = None;
                let Some(string) = leg.encode(&text) else {
                    self.provider
                        .end(id, &[Component::Error { id: invoke, code: error::UNEXPECTED_DATA_VALUE }]);
                    return turns.push_back((dialogue, FromApplication::InputTooLong));
                };
                // USSD-String cannot be empty, but the whole result may be left out.
                let reply = if string.octets.is_empty() { Reply::Empty } else { Reply::Request(string) };
                self.provider.proceed(id, &[Component::Result { id: invoke, reply }]);
            }
            (FromSubscriber::Failed(failure), Some(invoke)) => {
                self.provider.end(id, &[Component::Error { id: invoke, code: error::from_failure(failure) }]);
            }
            (FromSubscriber::Failed(_) | FromSubscriber::Released, _) => drop(self.provider.abort(id)),
            (FromSubscriber::Acknowledged | FromSubscriber::Answer(_), _) => {}
        }
    }

    /// Turns what the nodes have sent into the applications' turns.
    pub(super) fn collect(&mut self, turns: &mut Turns) {
        while let Some(event) = self.provider.poll_event() {
            match event {
                Event::Opened(id, _) => self.provider.refuse(id, Refusal::NoReasonGiven),
                Event::Continued(id, components) => {
                    match self.provider.data(id).map(|leg| leg.receive(components, turns)) {
                        Some((responses, true)) => drop(self.provider.end(id, &responses)),
                        Some((responses, false)) if !responses.is_empty() => {
                            self.provider.proceed(id, &responses)
                        }
                        _ => {}
                    }
                }
                Event::Closed(mut leg, Ending::Ended(components)) => {
                    // A request in a TC-END can get no answer, so it is shown like a notification.
                    let unanswerable = |component| match component {
                        Component::Invoke { id, operation: Operation::Request(argument) } => {
                            Component::Invoke { id, operation: Operation::Notify(argument) }
                        }
                        other => other,
                    };
                    leg.request = None;
                    if !leg.receive(components.into_iter().map(unanswerable).collect(), turns).1 {
                        turns.push_back((leg.dialogue, FromApplication::Released));
                    }
                }
                Event::Closed(leg, Ending::Failed(reason)) => {
                    turns.push_back((leg.dialogue, FromApplication::failed(reason)))
                }
            }
        }
    }
}
