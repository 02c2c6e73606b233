//! The UDCP state machine (clause 8).
//!
//! The specification has four state tables, one for each side in a mobile-initiated and in a
//! network-initiated dialogue. They differ only in which side may end the USSD dialogue, so one machine
//! implements all four.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::action::Action;
use super::pdu::{ErrorCode, Pdu, ReleaseCode};
use super::settings::{Settings, Side};
use super::ussd_string::{UserData, WAP_DCS, pack_service_code};
use super::wdp::{self, Datagram, Reassembler};
use crate::ussd::dcs::{Coded, UNSPECIFIED_LANGUAGE};
use crate::util::table::earliest;

/// The capacity of the output buffer, in PDUs (8.2.4).
pub const MAX_BUF: usize = 64;
/// How long we wait for the peer's next string before aborting the dialogue. A working peer replies within
/// its idle timer, which is at most 10 s (7.8.1).
const PEER_TIMEOUT: Duration = Duration::from_secs(60);

/// Why [`Provider::send`] refused a datagram. This is the UDCP-Error.ind for a failed request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SendError {
    /// The datagram cannot be segmented to fit even an empty output buffer.
    TooLarge,
    /// The output buffer has too little space left for all of the datagram's segments.
    BufferOverflow,
}

/// The states of 8.2.6.
#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// IDLE or LISTEN: there is no USSD dialogue.
    Closed,
    /// WAIT NETWORK or WAIT MOBILE: it is the peer's turn, and we abort at `deadline`.
    AwaitingPeer { deadline: Instant },
    /// WAIT USER: it is our turn, and the idle timer expires at `deadline`.
    AwaitingUser { deadline: Instant },
}

/// One side's UDCP provider. It outlives a USSD dialogue, and begins a new dialogue when it has data to send.
/// After each input, call [`Self::poll_action`] until it returns `None`.
pub struct Provider {
    side: Side,
    settings: Settings,
    state: State,
    /// The side that began the current dialogue.
    initiator: Side,
    /// When the dialogue is due for release, to refresh the network's USSD timer.
    refresh_at: Option<Instant>,
    /// OutBuf: the segments that are waiting for our turn.
    buffer: VecDeque<UserData>,
    /// ReleaseDlg: the release that the user has requested, to be sent on our next turn.
    release_requested: Option<ReleaseCode>,
    /// True if the dialogue is to be released once the buffer is empty.
    is_finishing: bool,
    /// The code of the RD that we have sent and that the peer must answer.
    release_sent: Option<ReleaseCode>,
    /// NumOfRR: the number of RR PDUs and errors since data was last sent or received.
    num_of_rr: u8,
    /// True if the peer has sent a string in the current dialogue.
    has_received: bool,
    /// The segmentation reference number of the last datagram queued.
    reference: u8,
    reassembler: Reassembler,
    actions: VecDeque<Action>,
}

impl Provider {
    pub fn new(side: Side, settings: Settings) -> Self {
        Self {
            side,
            settings,
            state: State::Closed,
            initiator: side,
            refresh_at: None,
            buffer: VecDeque::new(),
            release_requested: None,
            is_finishing: false,
            release_sent: None,
            num_of_rr: 0,
            has_received: false,
            reference: 0,
            reassembler: Reassembler::default(),
            actions: VecDeque::new(),
        }
    }

    /// Returns the octets that precede UDL: the service code if the mobile is beginning a dialogue, or the
    /// NEI in any string from the network.
    fn prefix(&self, is_first: bool) -> Vec<u8> {
        match self.side {
            Side::Mobile if is_first => pack_service_code(&self.settings.service_code),
            Side::Mobile => Vec::new(),
            Side::Network => vec![self.settings.nei],
        }
    }

    /// Queues a datagram (UDCP-Data.req). Nothing is sent until the next [`Self::poll_action`] or received
    /// string, so that MTS is set when several datagrams are queued together.
    pub fn send(&mut self, datagram: Datagram) -> Result<(), SendError> {
        // Any segment may have to begin a new dialogue, so each must fit in a first operation (6.8).
        let max_len = if self.side == Side::Mobile { 133 } else { 144 } - self.prefix(true).len();
        self.num_of_rr = 0;
        self.reference = self.reference.wrapping_add(1);
        let segments = wdp::segment(datagram, max_len, self.reference)
            .filter(|segments| segments.len() <= MAX_BUF)
            .ok_or(SendError::TooLarge)?;
        if self.buffer.len() + segments.len() > MAX_BUF {
            return Err(SendError::BufferOverflow);
        }
        self.buffer.extend(segments);
        Ok(())
    }

    /// Releases the dialogue on our next turn (UDCP-Release.req), and discards any buffered data.
    pub fn release(&mut self) {
        self.discard();
        self.release_requested = Some(ReleaseCode::User).filter(|_| self.state != State::Closed);
    }

    /// Releases the dialogue once all buffered data has been sent. Even the last data PDU has MTS set, so
    /// that the peer returns the turn at once.
    pub fn finish(&mut self) {
        self.is_finishing = true;
    }

    /// Cancels [`Self::finish`], unless its RD has already been sent.
    pub fn keep_open(&mut self) {
        self.is_finishing = false;
    }

    /// Returns true if we have sent an RD and are waiting for the peer's RD.
    pub fn is_releasing(&self) -> bool {
        self.release_sent.is_some() && self.state != State::Closed
    }

    /// Empties the output buffer, and cancels [`Self::finish`].
    pub fn discard(&mut self) {
        self.buffer.clear();
        self.is_finishing = false;
    }

    /// Returns true if there is no USSD dialogue and nothing to send.
    pub fn is_idle(&self) -> bool {
        self.state == State::Closed && self.buffer.is_empty()
    }

    /// Returns true if some, but not all, of a datagram's segments have arrived.
    pub fn is_reassembling(&self) -> bool {
        self.reassembler.is_reassembling()
    }

    /// Resets the per-dialogue variables for a new dialogue that `initiator` begins.
    fn open(&mut self, now: Instant, initiator: Side) {
        self.initiator = initiator;
        self.refresh_at = Some(now + self.settings.refresh_after);
        self.release_requested = None;
        self.release_sent = None;
        self.num_of_rr = 0;
        self.has_received = false;
    }

    fn set_closed(&mut self) {
        self.state = State::Closed;
        self.refresh_at = None;
        self.release_requested = None;
    }

    /// Ends the dialogue with `last` as our final string, and reports the release with any `datagram` that
    /// accompanied it. Buffered data is kept only if the release is resumable.
    fn close(&mut self, code: ReleaseCode, last: Option<Coded>, datagram: Option<Datagram>) {
        self.set_closed();
        if !code.is_resumable() {
            self.discard();
        }
        self.actions.extend([Action::End(last), Action::Released(code, datagram)]);
    }

    /// Handles the loss of the USSD dialogue without an RD.
    ///
    /// Buffered data will begin a new dialogue (7.6.1), unless the peer never answered in the lost dialogue
    /// or the user was releasing it. Data that was already sent is not sent again.
    pub fn handle_dialogue_lost(&mut self) {
        if !self.has_received || self.release_requested.or(self.release_sent) == Some(ReleaseCode::User) {
            self.discard();
        }
        self.set_closed();
    }

    /// Handles the peer's orderly end of the USSD dialogue. If the peer sent no RD, the end is treated as an
    /// RD, and a datagram in the final string is reported with that release.
    pub fn handle_dialogue_ended(&mut self) {
        if self.state == State::Closed {
            return;
        }
        let data_index = self.actions.iter().position(|action| matches!(action, Action::Data { .. }));
        let datagram = match data_index.and_then(|index| self.actions.remove(index)) {
            Some(Action::Data { datagram, .. }) => Some(datagram),
            _ => None,
        };
        self.actions.retain(|action| !matches!(action, Action::Continue(_) | Action::ReceiveReady));
        self.close(self.release_sent.unwrap_or(ReleaseCode::Unknown), None, datagram);
    }

    /// Builds a USSD string with this side's prefix and data coding scheme.
    fn encode_string(&self, user_data: &UserData, is_first: bool) -> Coded {
        let dcs = if self.side == Side::Mobile { UNSPECIFIED_LANGUAGE } else { WAP_DCS };
        Coded { dcs, octets: [self.prefix(is_first), user_data.encode(self.settings.iei)].concat() }
    }

    /// Sends a string, which passes the turn to the peer. Begins a dialogue if there is none.
    fn send_string(&mut self, now: Instant, user_data: &UserData) {
        let is_first = self.state == State::Closed;
        let string = self.encode_string(user_data, is_first);
        self.actions.push_back(if is_first { Action::Begin(string) } else { Action::Continue(string) });
        self.state = State::AwaitingPeer { deadline: now + PEER_TIMEOUT };
    }

    /// Sends an RD (7.7.2). The side that began the dialogue then waits for the peer's RD. The other side
    /// owes the final result, so its RD ends the dialogue at once.
    fn send_release(&mut self, now: Instant, code: ReleaseCode) {
        let user_data = UserData::from_pdu(Pdu::Release(code));
        if self.initiator == self.side {
            self.release_sent = Some(code);
            self.send_string(now, &user_data);
        } else {
            self.close(code, Some(self.encode_string(&user_data, false)), None);
        }
    }

    /// Uses our turn to send an RD if a release is due, or else the next buffered segment. Returns false if
    /// there was nothing to send.
    fn send_pending(&mut self, now: Instant) -> bool {
        let is_refresh_due = self.refresh_at.is_some_and(|at| at <= now);
        let automatic_release = if !self.buffer.is_empty() {
            None
        } else if self.is_finishing {
            Some(ReleaseCode::User)
        } else {
            is_refresh_due.then_some(ReleaseCode::Timeout)
        };
        if let Some(code) = self.release_requested.or(self.release_sent).or(automatic_release) {
            self.send_release(now, code);
        } else if let Some(mut user_data) = self.buffer.pop_front() {
            if let Pdu::Data { more, .. } = &mut user_data.pdu {
                *more = !self.buffer.is_empty() || self.is_finishing;
            }
            self.num_of_rr = 0;
            self.send_string(now, &user_data);
        } else {
            return false;
        }
        true
    }

    /// Processes a USSD string from the peer, and ignores it if it is not the peer's turn. The caller must
    /// first remove the service code from a mobile's first string.
    pub fn handle_string(&mut self, now: Instant, string: &[u8]) {
        match self.state {
            State::Closed => {
                self.open(now, if self.side == Side::Mobile { Side::Network } else { Side::Mobile })
            }
            State::AwaitingPeer { .. } => {}
            State::AwaitingUser { .. } => return,
        }
        self.state = State::AwaitingUser { deadline: now + self.settings.idle_timer };
        self.has_received = true;
        let after_nei = if self.side == Side::Mobile { string.get(1..).unwrap_or_default() } else { string };
        if let Err(code) = UserData::decode(after_nei, self.settings.iei)
            .and_then(|user_data| self.handle_user_data(now, user_data))
        {
            // Errors count towards MaxNumOfRR, so that two sides that cannot understand each other eventually
            // release the dialogue.
            if self.count_rr() {
                self.send_string(now, &UserData::from_pdu(Pdu::Error(code)));
            } else {
                self.send_release(now, ReleaseCode::Unknown);
            }
        }
    }

    /// Increments NumOfRR, and returns false once MaxNumOfRR has been reached.
    ///
    /// The mobile compares before it increments, as its state table says. The network increments first,
    /// because the example in 8.5 could not otherwise end as it does.
    fn count_rr(&mut self) -> bool {
        self.num_of_rr = self.num_of_rr.saturating_add(1);
        if self.side == Side::Mobile {
            self.num_of_rr <= self.settings.max_rr
        } else {
            self.num_of_rr < self.settings.max_rr
        }
    }

    /// Acts on a received PDU as the state tables specify. On failure, returns the code for an Error PDU.
    fn handle_user_data(
        &mut self,
        now: Instant,
        UserData { pdu, elements, data }: UserData,
    ) -> Result<(), ErrorCode> {
        match pdu {
            Pdu::Data { address: Some(_), .. } if !self.settings.external_addressing => {
                return Err(ErrorCode::ExternalAddressingNotSupported);
            }
            Pdu::Data { more, address } => {
                let datagram = self.reassembler.handle_segment(now, address, &elements, data)?;
                self.actions.extend(datagram.map(|datagram| Action::Data { datagram, more }));
                self.num_of_rr = 0;
                if !self.send_pending(now) && more {
                    self.send_string(now, &UserData::from_pdu(Pdu::ReceiveReady));
                }
            }
            Pdu::ReceiveReady => {
                self.actions.push_back(Action::ReceiveReady);
                if !self.send_pending(now) && !self.count_rr() {
                    self.send_release(now, ReleaseCode::Idle);
                }
            }
            // The state tables have no row for a received Error PDU. We take the turn, and let the user
            // decide what to send next.
            Pdu::Error(code) => {
                self.actions.push_back(Action::Error(code));
                if !self.count_rr()
                    && self.buffer.is_empty()
                    && code != ErrorCode::ExternalAddressingNotSupported
                {
                    self.send_release(now, ReleaseCode::Unknown);
                }
            }
            Pdu::Release(code) => {
                let datagram = (!data.is_empty())
                    .then(|| self.reassembler.handle_segment(now, None, &elements, data).ok()?)
                    .flatten();
                let answer = (self.initiator != self.side)
                    .then(|| self.encode_string(&UserData::from_pdu(Pdu::Release(code)), false));
                // The peer's answer to our RD need not repeat the release code, so an unknown code is
                // replaced by the code that we sent.
                self.close(
                    self.release_sent.filter(|_| code == ReleaseCode::Unknown).unwrap_or(code),
                    answer,
                    datagram,
                );
            }
        }
        Ok(())
    }

    /// Returns the next action for the caller to carry out. If none is queued, this first sends any pending
    /// data or release and runs the timers, so it must also be called at [`Self::next_deadline`].
    pub fn poll_action(&mut self, now: Instant) -> Option<Action> {
        if self.actions.is_empty() {
            match self.state {
                State::Closed if self.buffer.is_empty() => self.is_finishing = false,
                State::Closed => {
                    self.open(now, self.side);
                    self.send_pending(now);
                }
                State::AwaitingUser { deadline } => {
                    if !self.send_pending(now) && deadline <= now {
                        self.send_string(now, &UserData::from_pdu(Pdu::ReceiveReady));
                    }
                }
                State::AwaitingPeer { deadline } if deadline <= now => {
                    self.discard();
                    self.handle_dialogue_lost();
                    self.actions.push_back(Action::Abort);
                }
                State::AwaitingPeer { .. } => {}
            }
        }
        self.actions.pop_front()
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        match self.state {
            State::Closed => None,
            State::AwaitingPeer { deadline } => Some(deadline),
            State::AwaitingUser { deadline } => earliest([Some(deadline), self.refresh_at]),
        }
    }
}
