//! Judges the server by what crosses its sockets and by its records, and by nothing inside it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::{Duration, Instant};

use uuid::Uuid;

use super::mark::Mark;
use super::ss7::{CORE, title_of};
use crate::bridge::{Direction, Record};
use crate::sip::{Header, Message};
use crate::ss7::sccp::Reassembler;
use crate::ss7::tcap::{TcapMessage, TransactionId};
use crate::trace::Signal;
use crate::ussi::identity;

/// RFC 3261 takes a request that comes again after 32 s for a new one.
const INVITE_LIFETIME: Duration = Duration::from_secs(31);

struct SipCall {
    mark: Mark,
    /// When its INVITE first reached the server. A push has none.
    dialled_at: Option<Instant>,
    /// The handset's 200 has reached the server.
    is_picked_up: bool,
    is_established: bool,
    is_released: bool,
}

#[derive(Default)]
pub struct Ledger {
    pub records: Vec<Record>,
    /// How many each origin has asked for.
    pub pushes: BTreeMap<&'static str, usize>,
    /// The outcomes that applications heard.
    pub told: Vec<(Uuid, &'static str)>,
    /// Subscribers who may be sent no BYE.
    pub data_off: BTreeSet<u32>,
    /// A transaction of the server's whose other end it knows.
    pub last_continued: Option<TransactionId>,
    calls: BTreeMap<String, SipCall>,
    /// The global titles of the nodes that no message can reach now.
    cut_off: BTreeSet<String>,
    /// The nodes' transaction IDs, each with its node's title.
    tcap_opened: BTreeMap<Vec<u8>, String>,
    tcap_closed: BTreeSet<Vec<u8>>,
    /// The other end of each of the server's transactions.
    tcap_peers: HashMap<Vec<u8>, Vec<u8>>,
}

fn ussd_string(message: &Message) -> &str {
    let body = str::from_utf8(message.body()).unwrap();
    body.split_once("<ussd-string>").map_or("", |(_, rest)| rest)
}

impl Ledger {
    fn open_call(&mut self, invite: &Message, subscriber: Header, dialled_at: Option<Instant>) {
        let subscriber = identity::of_uri(
            &invite.addresses(subscriber).next().unwrap().uri().unwrap(),
            crate::ussd::Numbering::NONE,
        )
        .unwrap();
        let text = ussd_string(invite);
        // The UDCP application only ever replies, so none of its texts may open a dialogue.
        assert!(!text.starts_with("Wap"), "a late reply was pushed: {text:?}");
        self.calls.entry(invite.call_id().to_owned()).or_insert(SipCall {
            mark: Mark::of_opening(text, subscriber.msisdn),
            dialled_at,
            is_picked_up: false,
            is_established: false,
            is_released: false,
        });
    }

    /// False if the network would not hold a message for so long.
    pub fn server_gets_sip(&mut self, now: Instant, data: &[u8]) -> bool {
        let message = Message::parse(data).unwrap();
        if (message.method(), message.status()) == ("INVITE", None) {
            self.open_call(&message, Header::PAssertedIdentity, Some(now));
        }
        let Some(call) = self.calls.get_mut(message.call_id()) else { return true };
        match (message.method(), message.status()) {
            ("INVITE", None) => return now < call.dialled_at.unwrap() + INVITE_LIFETIME,
            ("INVITE", Some(200)) => call.is_picked_up = true,
            ("BYE", None) | (_, Some(481)) => call.is_released = true,
            _ => {}
        }
        true
    }

    pub fn server_sent_sip(&mut self, data: &[u8]) {
        let message = Message::parse(data).unwrap();
        if (message.method(), message.status()) == ("INVITE", None) {
            self.open_call(&message, Header::To, None);
        }
        let Some(call) = self.calls.get_mut(message.call_id()) else { return };
        call.mark.owns(ussd_string(&message));
        match (message.method(), message.status()) {
            ("INVITE", Some(200)) => call.is_established = true,
            ("ACK", None) => call.is_established |= call.is_picked_up,
            ("BYE", None) => call.is_released = true,
            _ => {}
        }
    }

    pub fn server_gets_ss7(&mut self, data: &[u8]) {
        let Some(signal) = Signal::from_m3ua(&mut Reassembler::default(), data) else { return };
        let (theirs, ours) = signal.ids();
        let node = signal.from.address.global_title.digits().unwrap().to_owned();
        if signal.return_cause.is_some() {
            return self.tcap_closed.extend(theirs.map(|id| id.to_vec()));
        }
        if !self.cut_off.contains(&node) {
            self.tcap_opened.extend(theirs.map(|id| (id.to_vec(), node.clone())));
        }
        match (theirs, ours) {
            (Some(_), None) if node == title_of(CORE) => *self.pushes.entry("core").or_default() += 1,
            (Some(theirs), Some(ours)) => _ = self.tcap_peers.entry(ours.to_vec()).or_insert(theirs.to_vec()),
            (None, Some(ours)) => self.tcap_closed.extend(self.tcap_peers.get(&ours[..]).cloned()),
            _ => {}
        }
    }

    /// The server cannot be asked to end a dialogue with a node that it cannot reach.
    pub fn set_reachable(&mut self, node: u32, is_reachable: bool) {
        let title = title_of(node);
        if is_reachable {
            self.cut_off.remove(&title);
        } else {
            self.tcap_opened.retain(|_, opener| *opener != title);
            self.cut_off.insert(title);
        }
    }

    pub fn server_sent_ss7(&mut self, signal: &Signal) {
        match &signal.tcap {
            TcapMessage::Continue(next) => {
                self.tcap_peers.insert(next.otid.to_vec(), next.dtid.to_vec());
                self.last_continued = Some(next.otid.clone());
            }
            other => self.tcap_closed.extend(other.dtid().map(|id| id.to_vec())),
        }
    }

    pub fn check(&self) {
        for (call_id, call) in &self.calls {
            let may_be_silent = call.dialled_at.is_none() && self.data_off.contains(&call.mark.subscriber);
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
        let called = self.calls.iter().map(|(call_id, call)| (call_id, call.mark.number().to_string()));
        assert!(
            recorded.into_iter().eq(called),
            "not one record each: the Call-IDs or their subscribers differ"
        );
        for (origin, asked) in &self.pushes {
            let is_its = |record: &&Record| {
                record.direction == Direction::Network && record.backend.as_deref() == Some(origin)
            };
            assert_eq!(
                self.records.iter().filter(is_its).count(),
                *asked,
                "not one record each: pushes from {origin}"
            );
        }
        for (id, told) in &self.told {
            assert_eq!(
                outcomes.get(id),
                Some(told),
                "an application heard another outcome than the record has"
            );
        }
    }
}
