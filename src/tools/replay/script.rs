//! What to play and what to expect, drawn from a trace.

use std::collections::{HashMap, HashSet};
use std::net::SocketAddr;
use std::time::Duration;

use serde_json::{Value, json};

use crate::net::tap::Way;
use crate::sip::{Header, Message};
use crate::ss7::map::{Component, Operation};
use crate::ss7::tcap;
use crate::trace::roles::Roles;
use crate::trace::{Content, Step};
use crate::ussd::ScreenKind;
use crate::ussi::xml::Document;

const CAUSE_TO_INVITE: Duration = Duration::from_secs(1);

pub struct Line {
    pub step: Step,
    pub way: Way,
    /// An API call that the trace only implies, so that its reply is not compared.
    pub is_implied: bool,
}

#[derive(Default)]
pub struct Script {
    pub lines: Vec<Line>,
    pub subscribes: bool,
    /// The trace has a push, and began after its subscriber had registered.
    pub pushes_unregistered: bool,
}

/// The same for a message and its retransmissions.
pub fn identity(message: &Message) -> impl std::hash::Hash + Eq + use<> {
    let text = [message.call_id(), message.method(), message.sender_tag(), message.recipient_tag()].join(" ");
    // A repeated ACK for a 2xx may have a new branch.
    let branch = message.top_via().filter(|_| message.method() != "ACK").map(|via| via.branch().to_owned());
    (text, branch, message.cseq(), message.status(), message.header(Header::RSeq).map(str::to_owned))
}

impl Script {
    pub fn of(steps: &[Step], server: Option<SocketAddr>, may_subscribe: bool) -> Result<Self, &'static str> {
        let (roles, mut script) = (Roles::find(steps, server), Self::default());
        let (mut calls, mut seen, mut transactions, mut hops) =
            (HashSet::new(), HashSet::new(), HashSet::new(), HashMap::new());
        for (step, way) in steps.iter().filter_map(|step| Some((step, roles.way(step)?))) {
            let is_wanted = match (&step.content, step.content.sip()) {
                (_, Some(message)) => {
                    // Left out: dialogs that began before the capture, and the server's own keep-alives.
                    let is_ours = matches!((way, message.method()), (Way::Received, _) | (_, "INVITE"))
                        || (message.method() == "SUBSCRIBE" && may_subscribe);
                    if is_ours && message.status().is_none() && message.recipient_tag().is_empty() {
                        calls.insert(message.call_id().to_owned());
                        script.subscribes |= way == Way::Sent && message.method() == "SUBSCRIBE";
                    }
                    let is_trying = way == Way::Sent && message.status() == Some(100);
                    calls.contains(message.call_id())
                        && !is_trying
                        && seen.insert((way == Way::Sent, identity(&message)))
                }
                (Content::Ss7(signal), _) => {
                    let (own, other) = signal.ids();
                    let is_known = signal.is_begin()
                        || [own, other].iter().flatten().any(|id| transactions.contains(*id));
                    transactions.extend(own.filter(|_| is_known).cloned());
                    // A capture on both sides of a transfer point has each message twice.
                    let first_hop = *hops
                        .entry(tcap::encode(&signal.tcap).unwrap_or_default())
                        .or_insert((step.from, step.to));
                    is_known && (first_hop == (step.from, step.to) || signal.return_cause.is_some())
                }
                _ => true,
            };
            if is_wanted {
                script.lines.push(Line { step: step.clone(), way, is_implied: false });
            }
        }
        if !script.lines.iter().any(|line| line.way == Way::Sent) {
            return Err("it has no dialogue that a server takes part in: name the server with --server");
        }
        let opens = |way, method| {
            let is_it = |message: Message| {
                message.status().is_none() && message.method() == method && message.recipient_tag().is_empty()
            };
            script.lines.iter().any(|line| line.way == way && line.step.content.sip().is_some_and(is_it))
        };
        script.pushes_unregistered = opens(Way::Sent, "INVITE") && !opens(Way::Received, "REGISTER");
        script.imply_calls();
        Ok(script)
    }

    pub fn has_calls(&self) -> bool {
        self.lines.iter().any(|line| matches!(line.step.content, Content::Call { .. }))
    }

    pub fn has_ss7(&self) -> bool {
        self.lines.iter().any(|line| line.step.content.signal().is_some())
    }

    /// Where only the SIP leg of a push was captured, makes the API calls that would have caused it.
    fn imply_calls(&mut self) {
        let (mut pushes, mut causes) = (HashMap::new(), Vec::<Duration>::new());
        for line in std::mem::take(&mut self.lines) {
            causes.retain(|at| line.step.at.saturating_sub(*at) < CAUSE_TO_INVITE);
            causes.extend(
                (line.way == Way::Received && asks_for_push(&line.step.content)).then_some(line.step.at),
            );
            let request =
                line.step.content.sip().filter(|message| line.way == Way::Sent && message.status().is_none());
            let request = request.filter(|request| {
                request.method() != "INVITE" || !request.recipient_tag().is_empty() || causes.pop().is_none()
            });
            if let Some((number, content)) = request.and_then(|request| implied_call(&request, &mut pushes)) {
                let from = SocketAddr::new(std::net::Ipv4Addr::UNSPECIFIED.into(), number);
                self.lines.push(Line {
                    step: Step { content, from, ..line.step.clone() },
                    way: Way::Received,
                    is_implied: true,
                });
            }
            self.lines.push(line);
        }
    }
}

fn asks_for_push(content: &Content) -> bool {
    let is_screen = |component| {
        matches!(component, Component::Invoke { operation: Operation::Request(_) | Operation::Notify(_), .. })
    };
    content.signal().is_some_and(|signal| signal.components().any(is_screen))
        || matches!(content, Content::Call { path, .. } if path == "/v1/dialogues")
}

/// What an implied call's path has in place of a dialogue's identifier.
pub fn implied_id(number: u16) -> String {
    format!("implied-{number}")
}

fn implied_call(request: &Message, pushes: &mut HashMap<String, u16>) -> Option<(u16, Content)> {
    let document = Document::in_message(request).ok().flatten().unwrap_or_default();
    let mut body = json!({
        "kind": if document.marker == Some(ScreenKind::Notify) { "notify" } else { "request" },
        "text": document.string,
        "language": document.language.as_ref().map(|language| language.as_str()),
        "alerting_pattern": document.alerting_pattern.map(|pattern| pattern.value()),
        "keep_open": true,
    });
    let call = |method: &str, path, body| Content::Call { method: method.to_owned(), path, body };
    if request.method() == "INVITE" && request.recipient_tag().is_empty() {
        let number = pushes.len() as u16;
        pushes.insert(request.call_id().to_owned(), number);
        body["to"] = request.uri().into();
        return Some((number, call("POST", "/v1/dialogues".to_owned(), body)));
    }
    let number = *pushes.get(request.call_id())?;
    let path = format!("/v1/dialogues/{}", implied_id(number));
    match request.method() {
        "INFO" => Some((number, call("POST", path + "/messages", body))),
        "BYE" => Some((number, call("DELETE", path, Value::Null))),
        _ => None,
    }
}
