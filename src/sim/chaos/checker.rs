//! Checks that the server ended and recorded every dialogue correctly.
//!
//! The checker sees only the messages that the server sends and receives, the outcomes that applications are
//! told, and the records. It never reads the server's internal state.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::label::{self, Label};
use super::ss7::title_of;
use crate::bridge::{Direction, Record};
use crate::sip::{Header, Message};
use crate::ss7::tcap::{TcapMessage, TransactionId};
use crate::trace::Signal;
use crate::ussi::identity;

/// How long the network may still deliver copies of an INVITE. After 32 s, RFC 3261 treats a retransmitted
/// request as a new request, which would rightly start a second dialogue.
const INVITE_LIFETIME: Duration = Duration::from_secs(31);

/// What the checker has seen of one SIP call.
struct SipCall {
    label: Label,
    /// When the handset's INVITE first reached the server. `None` for a push.
    dialled_at: Option<Instant>,
    /// Whether the handset's 200 to the INVITE of a push has reached the server.
    is_answered: bool,
    /// Whether the server has sent a 200 to the handset's INVITE, or has acknowledged the handset's 200.
    is_established: bool,
    /// Whether the server has sent a BYE, or has received a BYE or a 481.
    is_released: bool,
    /// Whether a 180 to the INVITE of a push has reached the server.
    has_rung: bool,
    /// The first final response to the INVITE of a push that reached the server.
    final_status: Option<u16>,
}

/// The observations of one world, which `check` verifies at the end.
#[derive(Default)]
pub struct Checker {
    pub records: Vec<Record>,
    /// The number of pushes that each back end, or the API, has requested.
    pub pushes: BTreeMap<&'static str, usize>,
    /// The outcome that each application was told, with the ID of the record.
    pub reported_outcomes: Vec<(Uuid, &'static str)>,
    /// The subscribers who have registered with PS data off. The server may end a push to them without a BYE.
    pub data_off: BTreeSet<u32>,
    /// The server's transaction ID in the latest TC-CONTINUE that it sent. The server already knows the
    /// remote ID of that transaction, so it must refuse a message from any other.
    pub last_continued: Option<TransactionId>,
    /// The SIP calls, by Call-ID.
    calls: BTreeMap<String, SipCall>,
    /// The global titles of the nodes that are currently unreachable.
    unreachable_nodes: BTreeSet<String>,
    /// The nodes' transaction IDs that the server has received, each with its node's global title.
    tcap_opened: BTreeMap<Vec<u8>, String>,
    /// The IDs of the transactions that have been ended, aborted or returned as undeliverable.
    tcap_closed: BTreeSet<Vec<u8>>,
    /// The node's transaction ID for each of the server's transaction IDs.
    tcap_peers: HashMap<Vec<u8>, Vec<u8>>,
}

/// Returns the body from the start of its USSD string onwards, or an empty string if the body has no USSD
/// string.
fn ussd_string(message: &Message) -> &str {
    let body = str::from_utf8(message.body()).unwrap();
    body.split_once("<ussd-string>").map_or("", |(_, rest)| rest)
}

impl Checker {
    /// Starts tracking the call of an INVITE, unless the call is already known. `subscriber_header` is the
    /// header that holds the subscriber's identity.
    fn open_call(&mut self, invite: &Message, subscriber_header: Header, dialled_at: Option<Instant>) {
        let subscriber = identity::of_uri(
            &invite.addresses(subscriber_header).next().unwrap().uri().unwrap(),
            crate::ussd::Numbering::NONE,
        )
        .unwrap();
        let text = ussd_string(invite);
        // The UDCP application only ever replies, so none of its texts may open a dialogue.
        assert!(!text.starts_with("Wap"), "a late reply was pushed: {text:?}");
        self.calls.entry(invite.call_id().to_owned()).or_insert(SipCall {
            label: Label::of_first_text(text, label::index_of(&subscriber)),
            dialled_at,
            is_answered: false,
            is_established: false,
            is_released: false,
            has_rung: false,
            final_status: None,
        });
    }

    pub fn label_of(&self, call_id: &str) -> Label {
        self.calls[call_id].label
    }

    /// Returns the Call-IDs of all of a subscriber's calls so far.
    pub fn calls_of(&self, subscriber: u32) -> impl Iterator<Item = String> {
        self.calls
            .iter()
            .filter(move |(_, call)| call.label.subscriber == subscriber)
            .map(|(id, _)| id.clone())
    }

    /// Returns the Call-IDs of the pushes whose INVITE was refused in a way that shows that nothing was displayed.
    pub fn harmless_refusals(&self) -> BTreeSet<&str> {
        let is_harmless = |call: &SipCall| {
            !call.has_rung
                && matches!(
                    call.final_status,
                    Some(380 | 403 | 404 | 410 | 415 | 480 | 488 | 500 | 503 | 604 | 606)
                )
        };
        self.calls.iter().filter(|(_, call)| is_harmless(call)).map(|(id, _)| id.as_str()).collect()
    }

    /// Observes a SIP message that is about to reach the server. Returns false if the network must drop the
    /// message, because it is a copy of an INVITE older than `INVITE_LIFETIME`.
    pub fn server_receives_sip(&mut self, now: Instant, data: &[u8]) -> bool {
        let message = Message::parse(data).unwrap();
        if (message.method(), message.status()) == ("INVITE", None) {
            self.open_call(&message, Header::PAssertedIdentity, Some(now));
        }
        let Some(call) = self.calls.get_mut(message.call_id()) else { return true };
        match (message.method(), message.status()) {
            ("INVITE", None) => return now < call.dialled_at.unwrap() + INVITE_LIFETIME,
            ("INVITE", Some(180)) => call.has_rung |= call.final_status.is_none(),
            ("INVITE", Some(status @ 200..)) => {
                call.is_answered |= status == 200;
                call.final_status.get_or_insert(status);
            }
            ("BYE", None) | (_, Some(481)) => call.is_released = true,
            _ => {}
        }
        true
    }

    /// Observes a SIP message that the server has sent, and asserts that its text belongs to its call.
    pub fn server_sent_sip(&mut self, data: &[u8]) {
        let message = Message::parse(data).unwrap();
        if (message.method(), message.status()) == ("INVITE", None) {
            self.open_call(&message, Header::To, None);
        }
        let Some(call) = self.calls.get_mut(message.call_id()) else { return };
        call.label.assert_owns(ussd_string(&message));
        match (message.method(), message.status()) {
            ("INVITE", Some(200)) => call.is_established = true,
            ("ACK", None) => call.is_established |= call.is_answered,
            ("BYE", None) => call.is_released = true,
            _ => {}
        }
    }

    /// Observes a TCAP message that is about to reach the server.
    pub fn server_receives_ss7(&mut self, signal: &Signal) {
        let (theirs, ours) = signal.ids();
        let node = signal.from.address.global_title.digits().unwrap().to_owned();
        if signal.return_cause.is_some() {
            // The server's message came back undelivered, so the server cannot end the node's transaction.
            return self.tcap_closed.extend(theirs.map(|id| id.to_vec()));
        }
        if !self.unreachable_nodes.contains(&node) {
            self.tcap_opened.extend(theirs.map(|id| (id.to_vec(), node.clone())));
        }
        match (theirs, ours) {
            (Some(theirs), Some(ours)) => _ = self.tcap_peers.entry(ours.to_vec()).or_insert(theirs.to_vec()),
            (None, Some(ours)) => self.tcap_closed.extend(self.tcap_peers.get(&ours[..]).cloned()),
            _ => {}
        }
    }

    /// Notes whether the server can reach a node. The open transactions of an unreachable node are forgotten,
    /// because the server has no way to end them.
    pub fn set_reachable(&mut self, node: u32, is_reachable: bool) {
        let title = title_of(node);
        if is_reachable {
            self.unreachable_nodes.remove(&title);
        } else {
            self.tcap_opened.retain(|_, opener| *opener != title);
            self.unreachable_nodes.insert(title);
        }
    }

    /// Observes a TCAP message that the server has sent.
    pub fn server_sent_ss7(&mut self, signal: &Signal) {
        match &signal.tcap {
            TcapMessage::Continue(next) => {
                self.tcap_peers.insert(next.otid.to_vec(), next.dtid.to_vec());
                self.last_continued = Some(next.otid.clone());
            }
            other => self.tcap_closed.extend(other.dtid().map(|id| id.to_vec())),
        }
    }

    /// Asserts that every SIP dialog and TCAP dialogue was ended, that each dialogue has exactly one record,
    /// and that each application was told the outcome in its record.
    pub fn check(&self) {
        for (call_id, call) in &self.calls {
            let may_be_silent = call.dialled_at.is_none() && self.data_off.contains(&call.label.subscriber);
            assert!(
                call.is_released || !call.is_established || may_be_silent,
                "the SIP dialog {call_id} was never ended"
            );
        }
        let open: Vec<_> =
            self.tcap_opened.keys().filter(|id| !self.tcap_closed.contains(*id)).map(hex::encode).collect();
        assert!(open.is_empty(), "the TCAP dialogues {open:?} were never ended");

        let outcomes: HashMap<Uuid, &str> =
            self.records.iter().map(|record| (record.id, &*record.outcome)).collect();
        assert_eq!(outcomes.len(), self.records.len(), "not one record each: an identifier is repeated");
        let with_call = self.records.iter().filter(|record| !record.call_id.is_empty());
        let mut recorded: Vec<_> =
            with_call.map(|record| (&record.call_id, record.subscriber.to_string())).collect();
        recorded.sort();
        let called = self.calls.iter().map(|(call_id, call)| (call_id, call.label.number().to_string()));
        assert!(
            recorded.into_iter().eq(called),
            "not one record each: the Call-IDs or their subscribers differ"
        );
        for (origin, requested) in &self.pushes {
            let is_from_origin = |record: &&Record| {
                record.direction == Direction::Network && record.backend.as_deref() == Some(origin)
            };
            assert_eq!(
                self.records.iter().filter(is_from_origin).count(),
                *requested,
                "not one record each: pushes from {origin}"
            );
        }
        for (id, reported) in &self.reported_outcomes {
            assert_eq!(
                outcomes.get(id),
                Some(reported),
                "an application was told another outcome than the one in the record"
            );
        }
    }
}
