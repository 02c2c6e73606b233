//! The four state tables of clause 8. They differ only in who may end the USSD dialogue, so they
//! are one machine.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::string::{WAP_DCS, pack_service_code};
use super::wdp::{self, Reassembler};
use super::{Datagram, ErrorCode, Pdu, ReleaseCode, Unit};
use crate::ussd::dcs::{Coded, UNSPECIFIED_LANGUAGE};
use crate::util::table::earliest;

/// MAX_BUF, in PDUs.
pub const MAX_BUFFER: usize = 64;
/// A peer must take its turn within its idle timer, of 10 s at most (7.8.1).
const PEER_TIMER: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    Mobile,
    Network,
}

#[derive(Clone, Debug)]
pub struct Settings {
    pub service_code: String,
    /// Of the UDCP information element. No public assignment is known.
    pub iei: u8,
    /// The network element identifier, which only the network sends.
    pub nei: u8,
    pub idle_timer: Duration,
    pub max_rr: u8,
    /// The age at which a dialogue is released to refresh the network's timer (6.5).
    pub refresh_after: Duration,
    /// Without it Data_Long is refused, as the 1998 edition allows.
    pub external_addressing: bool,
}

impl Settings {
    pub const RESERVED_IEIS: [u8; 5] = wdp::ELEMENTS;

    pub fn new(service_code: String) -> Self {
        Self {
            service_code,
            iei: 0x80,
            nei: 0,
            idle_timer: Duration::from_secs(2),
            max_rr: 3,
            refresh_after: Duration::from_secs(540),
            external_addressing: true,
        }
    }
}

#[derive(PartialEq, Eq)]
#[cfg_attr(test, derive(Debug))]
pub enum Action {
    /// Begin a dialogue: with ProcessUSSDRequest from the mobile, or USSDRequest from the network.
    Begin(Coded),
    /// The mobile's result of USSDRequest, or the network's next USSDRequest.
    Continue(Coded),
    /// End the dialogue if it is still there, with the result that the peer is owed.
    End(Option<Coded>),
    /// The peer has not taken its turn.
    Abort,
    /// UDCP-Data.ind, once a datagram is whole. `more` is the MTS of its last PDU.
    Data { datagram: Datagram, more: bool },
    /// The peer had nothing to send.
    Polled,
    /// UDCP-Error.ind.
    Error(ErrorCode),
    /// UDCP-Release.ind, with any datagram that came along.
    Released(ReleaseCode, Option<Datagram>),
}

/// UDCP-Error.ind for a request that was not taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    TooLarge,
    BufferOverflow,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// IDLE and LISTEN.
    Closed,
    /// WAIT NETWORK and WAIT MOBILE.
    AwaitingPeer { until: Instant },
    /// WAIT USER: it is our turn, and the idle timer runs.
    AwaitingUser { until: Instant },
}

pub struct Provider {
    side: Side,
    settings: Settings,
    state: State,
    initiator: Side,
    refresh_at: Option<Instant>,
    buffer: VecDeque<Unit>,
    /// ReleaseDlg.
    release: Option<ReleaseCode>,
    /// Release once the buffer is empty.
    is_finishing: bool,
    /// The Release Dialogue that we have sent, and that the peer has yet to answer.
    released: Option<ReleaseCode>,
    /// NumOfRR.
    polls: u8,
    has_heard_peer: bool,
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
            release: None,
            is_finishing: false,
            released: None,
            polls: 0,
            has_heard_peer: false,
            reference: 0,
            reassembler: Reassembler::default(),
            actions: VecDeque::new(),
        }
    }

    /// What comes before UDL.
    fn prefix(&self, is_first: bool) -> Vec<u8> {
        match self.side {
            Side::Mobile if is_first => pack_service_code(&self.settings.service_code),
            Side::Mobile => Vec::new(),
            Side::Network => vec![self.settings.nei],
        }
    }

    /// UDCP-Data.req. It is sent from [`Self::poll`], so datagrams requested together set MTS.
    pub fn send(&mut self, datagram: Datagram) -> Result<(), Refused> {
        // Any segment may have to open a new dialogue, so each fits the first operation (6.8).
        let room = if self.side == Side::Mobile { 133 } else { 144 } - self.prefix(true).len();
        (self.polls, self.reference) = (0, self.reference.wrapping_add(1));
        let units = wdp::segment(datagram, room, self.reference)
            .filter(|units| units.len() <= MAX_BUFFER)
            .ok_or(Refused::TooLarge)?;
        if self.buffer.len() + units.len() > MAX_BUFFER {
            return Err(Refused::BufferOverflow);
        }
        self.buffer.extend(units);
        Ok(())
    }

    /// UDCP-Release.req. What is still in the buffer is not sent.
    pub fn release(&mut self) {
        self.discard();
        self.release = Some(ReleaseCode::User).filter(|_| self.state != State::Closed);
    }

    /// Sends what is in the buffer with MTS set, and then releases.
    pub fn finish(&mut self) {
        self.is_finishing = true;
    }

    /// Takes back [`Self::finish`], unless its release has been sent.
    pub fn keep_open(&mut self) {
        self.is_finishing = false;
    }

    /// Whether our Release Dialogue has been sent, and awaits the peer's.
    pub fn is_releasing(&self) -> bool {
        self.released.is_some() && self.state != State::Closed
    }

    pub fn discard(&mut self) {
        self.buffer.clear();
        self.is_finishing = false;
    }

    /// There is no USSD dialogue, and nothing to send.
    pub fn is_idle(&self) -> bool {
        self.state == State::Closed && self.buffer.is_empty()
    }

    pub fn is_in_mid_datagram(&self) -> bool {
        self.reassembler.is_waiting()
    }

    fn open(&mut self, now: Instant, initiator: Side) {
        (self.initiator, self.refresh_at) = (initiator, Some(now + self.settings.refresh_after));
        (self.release, self.released, self.polls, self.has_heard_peer) = (None, None, 0, false);
    }

    fn close(&mut self, code: ReleaseCode, last: Option<Coded>, datagram: Option<Datagram>) {
        (self.state, self.refresh_at, self.release) = (State::Closed, None, None);
        if !code.is_pause() {
            self.discard();
        }
        self.actions.extend([Action::End(last), Action::Released(code, datagram)]);
    }

    /// The USSD dialogue has gone without a Release Dialogue. What waits in the buffer opens a new
    /// one (7.6.1), unless the peer never answered in this one. Nothing is sent twice.
    pub fn handle_lost(&mut self) {
        if !self.has_heard_peer || self.release.or(self.released) == Some(ReleaseCode::User) {
            self.discard();
        }
        (self.state, self.refresh_at, self.release) = (State::Closed, None, None);
    }

    /// The peer has ended the USSD dialogue in good order, which stands for a Release Dialogue
    /// where it sent none. Data that came with the end counts as coming with that.
    pub fn handle_ended(&mut self) {
        if self.state == State::Closed {
            return;
        }
        let along = match self
            .actions
            .iter()
            .position(|action| matches!(action, Action::Data { .. }))
            .and_then(|place| self.actions.remove(place))
        {
            Some(Action::Data { datagram, .. }) => Some(datagram),
            _ => None,
        };
        self.actions.retain(|action| !matches!(action, Action::Continue(_) | Action::Polled));
        self.close(self.released.unwrap_or(ReleaseCode::Unknown), None, along);
    }

    fn code(&self, unit: &Unit, is_first: bool) -> Coded {
        let dcs = if self.side == Side::Mobile { UNSPECIFIED_LANGUAGE } else { WAP_DCS };
        Coded { dcs, octets: [self.prefix(is_first), unit.encode(self.settings.iei)].concat() }
    }

    fn take_turn(&mut self, now: Instant, unit: &Unit) {
        let is_first = self.state == State::Closed;
        let string = self.code(unit, is_first);
        self.actions.push_back(if is_first { Action::Begin(string) } else { Action::Continue(string) });
        self.state = State::AwaitingPeer { until: now + PEER_TIMER };
    }

    /// The side that did not begin the dialogue owes the last result, so its release ends it (7.7.2).
    fn send_release(&mut self, now: Instant, code: ReleaseCode) {
        let unit = Unit::bare(Pdu::Release(code));
        if self.initiator == self.side {
            self.released = Some(code);
            self.take_turn(now, &unit);
        } else {
            self.close(code, Some(self.code(&unit, false)), None);
        }
    }

    /// Uses our turn for a release, else for queued data. False if there is neither.
    fn send_pending(&mut self, now: Instant) -> bool {
        let is_stale = self.refresh_at.is_some_and(|at| at <= now);
        let drained = [(self.is_finishing, ReleaseCode::User), (is_stale, ReleaseCode::Timeout)];
        let drained =
            drained.into_iter().find(|(applies, _)| *applies && self.buffer.is_empty()).map(|(_, code)| code);
        if let Some(code) = self.release.or(self.released).or(drained) {
            self.send_release(now, code);
        } else if let Some(mut unit) = self.buffer.pop_front() {
            if let Pdu::Data { more, .. } = &mut unit.pdu {
                *more = !self.buffer.is_empty() || self.is_finishing;
            }
            self.polls = 0;
            self.take_turn(now, &unit);
        } else {
            return false;
        }
        true
    }

    /// `string` is without the service code of a mobile's first operation.
    pub fn receive(&mut self, now: Instant, string: &[u8]) {
        match self.state {
            State::Closed => {
                self.open(now, if self.side == Side::Mobile { Side::Network } else { Side::Mobile })
            }
            State::AwaitingPeer { .. } => {}
            State::AwaitingUser { .. } => return,
        }
        (self.state, self.has_heard_peer) =
            (State::AwaitingUser { until: now + self.settings.idle_timer }, true);
        let after_nei = if self.side == Side::Mobile { string.get(1..).unwrap_or_default() } else { string };
        if let Err(code) = Unit::decode(after_nei, self.settings.iei).and_then(|unit| self.serve(now, unit)) {
            // Errors count like polls, so two sides that do not understand each other still part.
            if self.count_poll() {
                self.take_turn(now, &Unit::bare(Pdu::Error(code)));
            } else {
                self.send_release(now, ReleaseCode::Unknown);
            }
        }
    }

    /// False once MaxNumOfRR is reached. The mobile's table tests before it counts. The network
    /// counts first, or the example in 8.5 could not end as it does.
    fn count_poll(&mut self) -> bool {
        self.polls = self.polls.saturating_add(1);
        if self.side == Side::Mobile {
            self.polls <= self.settings.max_rr
        } else {
            self.polls < self.settings.max_rr
        }
    }

    fn serve(&mut self, now: Instant, Unit { pdu, elements, data }: Unit) -> Result<(), ErrorCode> {
        match pdu {
            Pdu::Data { address: Some(_), .. } if !self.settings.external_addressing => {
                return Err(ErrorCode::ExternalAddressingNotSupported);
            }
            Pdu::Data { more, address } => {
                let whole = self.reassembler.receive(now, address, &elements, data)?;
                self.actions.extend(whole.map(|datagram| Action::Data { datagram, more }));
                self.polls = 0;
                if !self.send_pending(now) && more {
                    self.take_turn(now, &Unit::bare(Pdu::ReceiveReady));
                }
            }
            Pdu::ReceiveReady => {
                self.actions.push_back(Action::Polled);
                if !self.send_pending(now) && !self.count_poll() {
                    self.send_release(now, ReleaseCode::Idle);
                }
            }
            // The tables have no row for it. The turn is ours, and the user says what goes on.
            Pdu::Error(code) => {
                self.actions.push_back(Action::Error(code));
                if !self.count_poll()
                    && self.buffer.is_empty()
                    && code != ErrorCode::ExternalAddressingNotSupported
                {
                    self.send_release(now, ReleaseCode::Unknown);
                }
            }
            Pdu::Release(code) => {
                let along = (!data.is_empty())
                    .then(|| self.reassembler.receive(now, None, &elements, data).ok()?)
                    .flatten();
                let answer =
                    (self.initiator != self.side).then(|| self.code(&Unit::bare(Pdu::Release(code)), false));
                // An answer to our own release need not repeat its reason.
                self.close(
                    self.released.filter(|_| code == ReleaseCode::Unknown).unwrap_or(code),
                    answer,
                    along,
                );
            }
        }
        Ok(())
    }

    /// Also runs the timers.
    pub fn poll(&mut self, now: Instant) -> Option<Action> {
        if self.actions.is_empty() {
            match self.state {
                State::Closed if self.buffer.is_empty() => self.is_finishing = false,
                State::Closed => {
                    self.open(now, self.side);
                    self.send_pending(now);
                }
                State::AwaitingUser { until } => {
                    if !self.send_pending(now) && until <= now {
                        self.take_turn(now, &Unit::bare(Pdu::ReceiveReady));
                    }
                }
                State::AwaitingPeer { until } if until <= now => {
                    self.discard();
                    self.handle_lost();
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
            State::AwaitingPeer { until } => Some(until),
            State::AwaitingUser { until } => earliest([Some(until), self.refresh_at]),
        }
    }
}
