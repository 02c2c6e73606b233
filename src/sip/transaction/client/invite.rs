//! The state that only an INVITE client transaction needs: cancellation, forks and PRACKs.

use crate::sip::compose::UnsentRequest;
use crate::sip::dialog::Dialog;
use crate::sip::keys::ClientKey;
use crate::sip::outgoing::Outgoing;
use crate::sip::syntax::number;
use crate::sip::{Header, Hop, Message, Query};

/// The most forks that are tracked for one INVITE.
const MAX_FORKS: usize = 16;
/// The most PRACKs that are sent for one INVITE, over all its forks.
const MAX_PRACKS: u32 = 64;

/// The part of a client transaction's state that is specific to INVITE.
#[derive(Default)]
pub struct InviteState {
    /// True for an INVITE that creates a dialog, and false for a re-INVITE.
    pub is_initial: bool,
    /// The INVITE's next hop. The ACK for a 2xx to a re-INVITE is sent there too.
    pub next_hop: Option<Query>,
    /// Whether the owner has cancelled the INVITE. The CANCEL may still be waiting to be sent.
    pub is_cancelled: bool,
    /// The CANCEL's own transaction, once the CANCEL has been sent.
    pub cancel: Option<ClientKey>,
    /// Whether the owner has been told that the INVITE may have arrived.
    pub may_have_arrived: bool,
    forks: Vec<Fork>,
    /// The number of PRACKs sent. Each PRACK has used one CSeq number.
    pub pracks_sent: u32,
}

/// One UAS that has responded to the INVITE. There can be several, because a proxy may fork the INVITE.
struct Fork {
    to_tag: Box<str>,
    /// The RSeq of the last reliable provisional response that we acknowledged.
    rseq: Option<u32>,
    /// Whether this UAS has sent a 2xx.
    has_accepted: bool,
}

impl InviteState {
    pub fn new(is_initial: bool, next_hop: Option<Query>) -> Self {
        Self { is_initial, next_hop, ..Self::default() }
    }

    /// Finds or adds the fork with this To tag. Returns `None` for a new fork beyond [`MAX_FORKS`].
    fn fork(&mut self, to_tag: &str) -> Option<&mut Fork> {
        if self.forks.len() < MAX_FORKS && !self.forks.iter().any(|fork| *fork.to_tag == *to_tag) {
            self.forks.push(Fork { to_tag: to_tag.into(), rseq: None, has_accepted: false });
        }
        self.forks.iter_mut().find(|fork| *fork.to_tag == *to_tag)
    }

    /// Records a 2xx from the fork with this To tag. Returns true for the first 2xx of a tracked fork.
    pub fn record_2xx(&mut self, to_tag: &str) -> bool {
        self.fork(to_tag).is_some_and(|fork| !std::mem::replace(&mut fork.has_accepted, true))
    }

    /// Builds the PRACK for a provisional response, or returns `None` if no PRACK is to be sent. Each
    /// reliable provisional response is acknowledged once, and only in RSeq order (RFC 3262 clause 4).
    pub fn prack_for(&mut self, invite: &UnsentRequest, response: &Message, hop: Hop) -> Option<Outgoing> {
        let needs_prack =
            self.is_initial && self.pracks_sent < MAX_PRACKS && response.has_token(Header::Require, "100rel");
        let rseq: u32 = number(response.header(Header::RSeq).filter(|_| needs_prack)?)?;
        let fork = self.fork(response.recipient_tag())?;
        if fork.rseq.is_some_and(|last| last.checked_add(1) != Some(rseq)) {
            return None;
        }
        fork.rseq = Some(rseq);
        self.pracks_sent = self.pracks_sent.saturating_add(1);
        let draft =
            invite.charging_vector().with(Header::RAck, format_args!("{rseq} {} INVITE", response.cseq()));
        let cseq = response.cseq().saturating_add(self.pracks_sent);
        Some(Dialog::from_response(response, hop).request("PRACK", cseq, &draft))
    }
}
