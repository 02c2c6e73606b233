//! The dialogues that a server begins with the simulated HLR or MSC (GSM 03.90 clause 5).
//!
//! The HLR answers sendRoutingInfoForSM. Either node passes a request or a notification to the subscriber's
//! handset, which shows the text and gives the next of its configured answers.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::hlr::Hlr;
use super::owner::{Owner, PushKey};
use crate::config::node::{Settings, State};
use crate::ss7::map::{Component, Context, Open, Operation, Reply, UssdArg, error};
use crate::ss7::{Opening, Provider, TransactionId};
use crate::ussd::{Number, Numbering, ScreenKind, dcs};
use crate::util::table::Table;

/// The most of these dialogues that may be open at once.
const MAX_PUSHES: usize = crate::util::bound::scaled(65_536, 100);
/// How long the server may be silent before the dialogue is aborted. This is MAP's longest USSD timer.
const IDLE_TIMEOUT: Duration = Duration::from_secs(600);

/// One dialogue that the server has begun. Its deadline in the table is the end of [`IDLE_TIMEOUT`].
struct Push {
    transaction: TransactionId,
    context: Context,
    open: Open,
    /// The number in the first operation that had one. Later operations need not repeat it.
    number: Option<Number>,
    answers_given: usize,
}

/// What the node does about one component.
enum Response {
    Continue(Component),
    End(Component),
    Abort,
}

/// The open pushes, and the subscribers whom they reach.
pub struct Pushes {
    hlr: Hlr,
    open: Table<PushKey, Push>,
    /// What the handsets have shown and answered, as text for the terminal. The queue needs no limit, because
    /// the driver empties it after each input.
    pub transcript: VecDeque<String>,
}

impl Pushes {
    pub fn new(settings: &Settings) -> Self {
        Self { hlr: Hlr::new(settings), open: Table::default(), transcript: VecDeque::new() }
    }

    /// Takes a TC-BEGIN. An empty one is accepted, and its operation is then expected in a TC-CONTINUE.
    pub fn handle_begin(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        id: TransactionId,
        opening: Opening,
    ) {
        if self.open.len() >= MAX_PUSHES {
            return ss7.refuse(now, id);
        }
        let Opening { context, open, components, .. } = opening;
        let key = self.open.insert(Push { transaction: id, context, open, number: None, answers_given: 0 });
        ss7.adopt(id, Owner::Push(key));
        if components.is_empty() {
            ss7.send_continue(now, id, &[]);
        }
        self.handle_continue(now, ss7, key, &components);
    }

    /// Answers each component in a message of its own, until one of them ends the dialogue.
    pub fn handle_continue(
        &mut self,
        now: Instant,
        ss7: &mut Provider<Owner>,
        key: PushKey,
        components: &[Component],
    ) {
        let Some(id) = self.open.get(key).map(|push| push.transaction) else { return };
        self.open.set_deadline(key, now + IDLE_TIMEOUT);
        for component in components {
            match self.respond(now, key, component) {
                Response::Continue(reply) => {
                    ss7.send_continue(now, id, &[reply]);
                    continue;
                }
                Response::End(last) => ss7.end(now, id, &[last]),
                Response::Abort => ss7.abort(now, id),
            };
            self.open.remove(key);
            return;
        }
    }

    /// Forgets a dialogue that the server has ended. A notification among its `last` components is shown.
    pub fn handle_closed(&mut self, now: Instant, key: PushKey, last: &[Component]) {
        for component in last {
            if let Component::Invoke { id, operation: Operation::Notify(argument) } = component {
                self.show(now, key, *id, ScreenKind::Notify, argument);
            }
        }
        self.open.remove(key);
    }

    fn respond(&mut self, now: Instant, key: PushKey, component: &Component) -> Response {
        let Some(context) = self.open.get(key).map(|push| push.context) else { return Response::Abort };
        let is_ussd = context == Context::Ussd;
        let is_gateway = matches!(context, Context::GatewayV2 | Context::GatewayV3);
        match component {
            Component::Invoke { id, operation: Operation::SendRoutingInfo(query) } if is_gateway => {
                Response::End(self.hlr.routing_info(now, context, *id, query))
            }
            Component::Invoke { id, operation: Operation::Request(argument) } if is_ussd => {
                self.show(now, key, *id, ScreenKind::Request, argument)
            }
            Component::Invoke { id, operation: Operation::Notify(argument) } if is_ussd => {
                self.show(now, key, *id, ScreenKind::Notify, argument)
            }
            other => other.reject_as_unexpected().map_or(Response::Abort, Response::End),
        }
    }

    /// Passes the screen whose invoke ID is `id` to the subscriber's handset.
    fn show(&mut self, now: Instant, key: PushKey, id: i8, kind: ScreenKind, argument: &UssdArg) -> Response {
        let Some(push) = self.open.get_mut(key) else { return Response::Abort };
        let failure = |code| Response::End(Component::Error { id, code });
        push.number = push.number.or(argument.msisdn);
        let named = push.open.subscriber(push.number, Numbering::NONE);
        if named.msisdn.is_none() && named.imsi.is_none() {
            return failure(error::DATA_MISSING);
        }
        let (name, handset) = self.hlr.find(now, &named);
        match handset.state {
            State::Idle => {}
            State::Busy => return failure(error::USSD_BUSY),
            State::Absent => return failure(error::ABSENT_SUBSCRIBER),
            // These operations do not have the error unknownSubscriber.
            State::Unknown => return failure(error::UNEXPECTED_DATA_VALUE),
        }
        let Some(text) = dcs::decode(&argument.string) else { return failure(error::UNKNOWN_ALPHABET) };
        self.transcript.push_back(format!("{name} sees: {}", text.string));
        match kind {
            ScreenKind::Notify => Response::Continue(Component::Result { id, reply: Reply::Empty }),
            ScreenKind::Request => {
                let Some(answer) = handset.answers.get(push.answers_given) else {
                    self.transcript.push_back(format!("{name} has no answer left, and hangs up"));
                    return Response::Abort;
                };
                push.answers_given += 1;
                self.transcript.push_back(format!("{name} answers: {}", answer.string));
                let reply = Reply::Request(dcs::encode(&answer.string, None));
                Response::Continue(Component::Result { id, reply })
            }
        }
    }

    /// Aborts the dialogues in which the server has been silent for too long.
    pub fn handle_timeout(&mut self, now: Instant, ss7: &mut Provider<Owner>) {
        while let Some(key) = self.open.pop_due(now) {
            if let Some(push) = self.open.remove(key) {
                ss7.abort(now, push.transaction);
            }
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        self.open.next_deadline()
    }
}
