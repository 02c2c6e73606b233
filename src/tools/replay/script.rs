//! Turns a trace into a script: the list of messages to send to the fresh server and to expect from it.
//!
//! A capture may contain other hops, retransmissions, and dialogues whose start is missing. The script leaves
//! all of those out. A capture may also lack the API requests that caused a push, and the script then adds
//! them.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use serde_json::{Value, json};

use crate::backend::traced::{Protocol, Turn};
use crate::net::tap::PacketDirection;
use crate::sip::{Header, Message};
use crate::ss7::map::{self, Component, Operation};
use crate::ss7::tcap::TcapMessage;
use crate::trace::legs::Legs;
use crate::trace::opening::{Purpose, Side};
use crate::trace::roles::Roles;
use crate::trace::{Content, Step};
use crate::ussd::{Msisdn, ScreenKind};
use crate::ussi::xml::Document;

/// The longest time between a request for a push and the server's INVITE, for that request to count as the
/// cause of the INVITE.
const MAX_PUSH_DELAY: Duration = Duration::from_secs(1);

/// One message of a script.
pub struct Entry {
    pub step: Step,
    /// The direction as the server sees it. The player sends a `Received` message, and expects a `Sent`
    /// message.
    pub direction: PacketDirection,
    /// True for an API request that was inferred from the SIP leg. The trace has no response to such a
    /// request, so the response is not compared.
    pub is_implied: bool,
    /// The side of the server on which an SS7 message lies.
    pub side: Option<Side>,
    /// True for a TC-BEGIN that the server in the trace refused without giving a reason.
    pub is_refused: bool,
}

/// The messages of a replay in order, and the facts about them that affect how the fresh server is
/// configured.
#[derive(Default)]
pub struct Script {
    pub entries: Vec<Entry>,
    /// True if the server in the trace sent a SUBSCRIBE that is to be replayed.
    pub server_subscribes: bool,
    /// True if the trace has a push but no REGISTER, because the capture began after the subscriber had
    /// registered.
    pub pushes_unregistered: bool,
}

/// Returns a key that is equal for a SIP message and its retransmissions, and differs between other messages.
pub fn retransmission_key(message: &Message) -> impl std::hash::Hash + Eq + use<> {
    let text = [message.call_id(), message.method(), message.sender_tag(), message.recipient_tag()].join(" ");
    // An ACK's branch is left out of the key, because a repeated ACK for a 2xx may have a new branch.
    let branch = message.top_via().filter(|_| message.method() != "ACK").map(|via| via.branch().to_owned());
    (text, branch, message.cseq(), message.status(), message.header(Header::RSeq).map(str::to_owned))
}

impl Script {
    /// Builds the script for the trace `steps`. Returns an error if the server sends nothing in the trace.
    ///
    /// `server` is the server's SIP address in the trace, if the user gave it. `may_subscribe` is true if the
    /// fresh server is configured to subscribe to the reg event. If it is false, the recorded subscriptions
    /// are left out.
    pub fn from_trace(
        steps: &[Step],
        server: Option<SocketAddr>,
        may_subscribe: bool,
    ) -> Result<Self, &'static str> {
        let roles = Roles::find(steps, server);
        let mut script = Self::default();
        let mut call_ids = HashSet::new();
        let mut seen = HashSet::new();
        let mut transactions = HashSet::new();
        let mut first_hops = HashMap::new();
        let mut diallers = HashSet::<Option<Msisdn>>::new();
        // Each application's leg that is replayed, and whether an HTTP request on it awaits its reply.
        let mut application_legs = HashMap::new();
        for (step, leg) in steps.iter().zip(Legs::find(steps).of_each_step()) {
            let Some(direction) = roles.direction(step) else { continue };
            if let Some(leg) = leg.filter(|leg| matches!(leg.opening.purpose, Purpose::Dial(_)))
                && step.content.application().is_none()
            {
                diallers.insert(leg.opening.subscriber.msisdn);
            }
            let is_wanted = match (&step.content, step.content.sip()) {
                (Content::Application(message), _) => {
                    // The replay cannot cause a dialogue that came through `[cs.euse]`, whose subscriber's leg is
                    // not recorded.
                    let numbers = [message.label.to_subscriber().msisdn, None];
                    let has_cause = numbers.iter().any(|number| diallers.contains(number));
                    if message.is_push || (message.dial_string().is_some() && has_cause) {
                        application_legs.insert(message.label.key(), false);
                    }
                    // Only a server that is stopping sends an end event beside a request, and the fresh one is not.
                    let is_request =
                        message.label.protocol == Protocol::Http && direction == PacketDirection::Sent;
                    application_legs.get_mut(&message.label.key()).is_some_and(|awaits_reply| {
                        !(std::mem::replace(awaits_reply, is_request) && is_request)
                    })
                }
                (_, Some(message)) => {
                    // A Call-ID is replayed only if the trace has the request that opened it. This leaves out
                    // dialogs that began before the capture. The server's own keep-alives are left out too.
                    let is_replayable = matches!(
                        (direction, message.method()),
                        (PacketDirection::Received, _) | (_, "INVITE")
                    ) || (message.method() == "SUBSCRIBE" && may_subscribe);
                    if is_replayable && message.status().is_none() && message.recipient_tag().is_empty() {
                        call_ids.insert(message.call_id().to_owned());
                        script.server_subscribes |=
                            direction == PacketDirection::Sent && message.method() == "SUBSCRIBE";
                    }
                    let is_trying = direction == PacketDirection::Sent && message.status() == Some(100);
                    call_ids.contains(message.call_id())
                        && !is_trying
                        && seen.insert((direction == PacketDirection::Sent, retransmission_key(&message)))
                }
                (Content::Ss7(signal), _) => {
                    let (sender_id, recipient_id) = signal.ids();
                    let is_known = signal.is_begin()
                        || [sender_id, recipient_id].iter().flatten().any(|id| transactions.contains(*id));
                    if is_known && let Some(id) = sender_id {
                        transactions.insert(id.clone());
                    }
                    // A capture on both sides of a signalling transfer point has each message twice, so only
                    // the copy on the first hop is kept. A message that SCCP returned is not such a copy.
                    let first_hop = *first_hops.entry(signal.encode_tcap()).or_insert((step.from, step.to));
                    is_known && (first_hop == (step.from, step.to) || signal.return_cause.is_some())
                }
                _ => true,
            };
            if is_wanted {
                let side = leg.and_then(|leg| leg.side(&roles));
                script.entries.push(Entry {
                    step: step.clone(),
                    direction,
                    is_implied: false,
                    side,
                    is_refused: false,
                });
            }
        }
        if !script.entries.iter().any(|entry| entry.direction == PacketDirection::Sent) {
            return Err("it has no dialogue that a server takes part in: name the server with --server");
        }
        let has_initial_request = |direction, method| {
            let is_initial = |message: Message| {
                message.status().is_none() && message.method() == method && message.recipient_tag().is_empty()
            };
            script
                .entries
                .iter()
                .any(|entry| entry.direction == direction && entry.step.content.sip().is_some_and(is_initial))
        };
        script.pushes_unregistered = has_initial_request(PacketDirection::Sent, "INVITE")
            && !has_initial_request(PacketDirection::Received, "REGISTER");
        if script.pushes_unregistered {
            script.keep_pushes_on_map();
        }
        script.mark_refusals();
        script.add_implied_requests();
        Ok(script)
    }

    pub fn has_api_requests(&self) -> bool {
        self.entries.iter().any(|entry| matches!(entry.step.content, Content::ApiRequest { .. }))
    }

    pub fn has_ss7(&self) -> bool {
        self.entries.iter().any(|entry| entry.step.content.signal().is_some())
    }

    /// Marks each TC-BEGIN to which the server's first reply is the abort that a stranger gets.
    fn mark_refusals(&mut self) {
        let mut is_refused = HashMap::new();
        for entry in self.entries.iter_mut().rev() {
            let Some(signal) = entry.step.content.signal() else { continue };
            match (entry.direction, signal.ids()) {
                (PacketDirection::Sent, (_, Some(id))) => {
                    // Phase 1 has no MAP-REFUSE.
                    let is_refusal = matches!(&signal.tcap, TcapMessage::Abort(abort)
                        if abort.reason.is_none() || map::abort_reason(abort.reason.as_ref()).starts_with("MAP-REFUSE"));
                    is_refused.insert(id.clone(), is_refusal);
                }
                (PacketDirection::Received, (Some(id), None)) => {
                    entry.is_refused = is_refused.remove(id) == Some(true)
                }
                (PacketDirection::Sent | PacketDirection::Received, _) => {}
            }
        }
    }

    /// Makes each API request insist on MAP if the server in the trace sent no INVITE for it. The fresh server is
    /// about to take everyone for registered, and would send one.
    fn keep_pushes_on_map(&mut self) {
        let mut is_map_next = false;
        for entry in self.entries.iter_mut().rev() {
            let is_invite = entry.step.content.sip().is_some_and(|message| {
                message.status().is_none()
                    && message.method() == "INVITE"
                    && message.recipient_tag().is_empty()
            });
            match (&mut entry.step.content, entry.direction) {
                (Content::Ss7(signal), PacketDirection::Sent) if signal.is_begin() => {
                    is_map_next |= entry.side == Some(Side::Subscriber);
                }
                (Content::Sip(_), PacketDirection::Sent) if is_invite => is_map_next = false,
                (Content::ApiRequest { path, body: Value::Object(body), .. }, _)
                    if path == "/v1/dialogues" =>
                {
                    if is_map_next {
                        body.entry("access").or_insert("cs".into());
                    }
                    is_map_next = false;
                }
                _ => {}
            }
        }
    }

    /// Inserts the API requests that would have caused each push of which only the SIP leg was captured.
    fn add_implied_requests(&mut self) {
        let mut pushes = HashMap::new();
        // These are the times of the recent requests for a push that no INVITE has followed yet.
        let mut causes = Vec::<Duration>::new();
        for entry in std::mem::take(&mut self.entries) {
            causes.retain(|at| entry.step.at.saturating_sub(*at) < MAX_PUSH_DELAY);
            if entry.direction == PacketDirection::Received && asks_for_push(&entry.step.content) {
                causes.push(entry.step.at);
            }
            let request = entry
                .step
                .content
                .sip()
                .filter(|message| entry.direction == PacketDirection::Sent && message.status().is_none());
            // An initial INVITE whose cause is in the trace uses up that cause, and needs no implied request.
            let request = request.filter(|request| {
                request.method() != "INVITE" || !request.recipient_tag().is_empty() || causes.pop().is_none()
            });
            if let Some((number, content)) =
                request.and_then(|request| implied_request(&request, &mut pushes))
            {
                // Each implied push gets an imaginary client, whose port is the number of the push.
                let from = SocketAddr::new(std::net::Ipv4Addr::UNSPECIFIED.into(), number);
                self.entries.push(Entry {
                    step: Step { content, from, ..entry.step.clone() },
                    direction: PacketDirection::Received,
                    is_implied: true,
                    side: None,
                    is_refused: false,
                });
            }
            self.entries.push(entry);
        }
    }
}

/// Returns true if a message asks the server to push: a MAP request or notification, or an API request or
/// an application's message that opens a dialogue. A final text may come late, and is then pushed too.
fn asks_for_push(content: &Content) -> bool {
    let is_screen = |component| {
        matches!(component, Component::Invoke { operation: Operation::Request(_) | Operation::Notify(_), .. })
    };
    content.signal().is_some_and(|signal| signal.components().any(is_screen))
        || content
            .application()
            .is_some_and(|message| message.is_push || matches!(message.turns[..], [Turn::Final(_)]))
        || matches!(content, Content::ApiRequest { path, .. } if path == "/v1/dialogues")
}

/// Returns the placeholder for a dialogue's ID in the path of an implied request. `number` counts the implied
/// pushes from 0. The player replaces the placeholder once the fresh server has assigned the real ID.
pub fn implied_id(number: u16) -> String {
    format!("implied-{number}")
}

/// Returns the API request that would make the server send the SIP `request`, and the number of its push.
/// Returns `None` if no API request corresponds. `pushes` maps the Call-ID of each implied push to its
/// number.
fn implied_request(request: &Message, pushes: &mut HashMap<String, u16>) -> Option<(u16, Content)> {
    let document = Document::in_message(request).ok().flatten().unwrap_or_default();
    let mut body = json!({
        "kind": if document.marker == Some(ScreenKind::Notify) { "notify" } else { "request" },
        "text": document.string,
        "language": document.language.as_ref().map(|language| language.as_str()),
        "alerting_pattern": document.alerting_pattern.map(|pattern| pattern.value()),
        "keep_open": true,
    });
    let api_request =
        |method: &str, path, body| Content::ApiRequest { method: method.to_owned(), path, body };
    if request.method() == "INVITE" && request.recipient_tag().is_empty() {
        let number = pushes.len() as u16;
        pushes.insert(request.call_id().to_owned(), number);
        body["to"] = request.uri().into();
        return Some((number, api_request("POST", "/v1/dialogues".to_owned(), body)));
    }
    let number = *pushes.get(request.call_id())?;
    let path = format!("/v1/dialogues/{}", implied_id(number));
    match request.method() {
        "INFO" => Some((number, api_request("POST", path + "/messages", body))),
        "BYE" => Some((number, api_request("DELETE", path, Value::Null))),
        _ => None,
    }
}
