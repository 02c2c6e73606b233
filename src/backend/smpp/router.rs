//! Decides what a message from an ESME is: a turn in an open dialogue, a late reply to a dialogue that has
//! ended, or a push. The router does no I/O and reads no clock.
//!
//! A prompt has the same ussd_service_op in all three cases, and a late reply must reach neither the
//! subscriber's next dialogue nor the handset as a push. The router therefore remembers recently ended
//! dialogues. It recognises a late reply by its session TLVs if the ESME echoes them, and otherwise by which
//! messages the ESME was still expected to send.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use tokio::sync::mpsc;

use super::account::Account;
use super::message::{Envelope, EsmeMessage, Refusal, USSN_REQUEST};
use super::reassembly::{ExpiredText, Reassembly};
use super::session::{DialogueKey, SessionId, SessionTlvs};
use super::submit::{Destination, Part, Submission};
use crate::ussd::FromApplication;
use crate::util::cache::Cache;

/// How long an ended dialogue is remembered, so that a late reply to it can be refused.
const ENDED_RETENTION: Duration = Duration::from_secs(60);
/// How long after our release a prompt is taken as the ESME's answer to that release, and refused. The time
/// is short because most ESMEs do not answer a release, and their next prompt is a real push.
const RELEASE_ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// How many ended sessions are remembered for each [`DialogueKey`].
const MAX_ENDED_SESSIONS: usize = 8;
/// How many events can wait for one dialogue's task. A further turn is refused with ESME_RTHROTTLED.
const EVENT_QUEUE: usize = 16;

/// What the router reports to a dialogue's task.
#[derive(Debug, PartialEq, Eq)]
pub enum DialogueEvent {
    Turn(FromApplication),
    /// A concatenated text was dropped because some parts never arrived. The value is when its first part
    /// arrived.
    PartsMissing(Instant),
    /// A newer dialogue with the same key has been opened.
    Superseded,
    /// The next turn names no session, and the ESME still owes a reply in the subscriber's previous dialogue.
    Ambiguous,
}

/// What became of a PDU that the router did not refuse.
pub enum Routed {
    /// The PDU went to its dialogue, is stored until further parts arrive, or is a duplicate.
    Accepted,
    /// The subscriber has no open dialogue, so the caller may begin a push with this message.
    Push(EsmeMessage),
}

/// How a dialogue ended, which determines what its ESME may still send.
#[derive(Clone, Copy)]
pub enum Closing {
    /// The ESME will send nothing more, because it ended the dialogue itself or never learned of it.
    Settled,
    /// ussid released the dialogue, and the ESME may answer the release.
    Released,
    /// ussid released the dialogue during the ESME's turn. The ESME may still reply to the subscriber's last
    /// turn, and then answer the release.
    ReleasedOwingReply,
}

/// The router's entry for an open dialogue.
struct OpenDialogue {
    session: SessionId,
    /// The queue to the dialogue's task.
    queue: mpsc::Sender<DialogueEvent>,
    /// True once the ESME has sent this dialogue's session TLVs, by echoing them or by choosing them in a
    /// push.
    is_echoed: bool,
    /// The session TLVs in the ESME's last reply. They may be the ESME's own values rather than an echo.
    last_reply: Option<SessionId>,
}

/// A dialogue that ussid released, in which the ESME may still reply.
#[derive(Clone)]
struct ReleasedDialogue {
    session: SessionId,
    /// The session TLVs in the ESME's last reply before the release.
    last_reply: Option<SessionId>,
    /// True while the ESME's reply to the subscriber's last turn is outstanding.
    owes_reply: bool,
    /// The time until which a message is taken as the ESME's answer to the release.
    answer_until: Instant,
}

/// What is remembered of the ended dialogues between one ESME and one subscriber.
#[derive(Clone, Default)]
struct EndedDialogues {
    /// The latest sessions that ussid numbered, oldest first. Sessions that the ESME numbered are left out,
    /// because the ESME may use its numbers again.
    our_sessions: Vec<SessionId>,
    /// The dialogue that ended last, if ussid released it.
    released: Option<ReleasedDialogue>,
}

impl ReleasedDialogue {
    /// Whether `tlvs` could belong to this dialogue if the ESME does not echo our values. They could if they
    /// identify no session, or the same session as the ESME's last reply.
    fn could_match(&self, tlvs: SessionTlvs) -> bool {
        tlvs.to_esme_session().is_none() || self.last_reply.is_some_and(|last| tlvs.identifies(last))
    }

    /// Returns true if the message is the outstanding reply or the answer to the release. It then records
    /// that the message has arrived, so that the next message can be a push.
    fn consume_expected(&mut self, now: Instant, envelope: &Envelope, part: Option<Part>) -> bool {
        if self.owes_reply {
            self.owes_reply = part.is_some_and(|part| part.number < part.total);
            // A slow ESME reads the release only after sending this reply, so the time for its answer starts
            // again.
            self.answer_until = now + RELEASE_ANSWER_TIMEOUT;
            return true;
        }
        // An ESME uses a notification to report a result that the subscriber did not wait for. That is a real
        // push, unless it identifies the released session.
        let is_report = envelope.op == Some(USSN_REQUEST) && !envelope.session.identifies(self.session);
        let is_answer = now < self.answer_until && !is_report;
        if is_answer && part.is_none() {
            self.answer_until = now;
        }
        is_answer
    }
}

/// The open and recently ended dialogues of all ESMEs.
pub struct Router {
    open: HashMap<DialogueKey, OpenDialogue>,
    /// The dialogue that each open dialogue replaced, until its task closes it. That task may still be waiting
    /// for a late final text.
    superseded: HashMap<DialogueKey, OpenDialogue>,
    ended: Cache<DialogueKey, EndedDialogues>,
    reassembly: Reassembly,
    /// A wrapping count of the dialogues opened, from which session TLVs are derived. It starts at a random
    /// value.
    session_count: u16,
}

impl Router {
    pub fn new() -> Self {
        Self {
            open: HashMap::new(),
            superseded: HashMap::new(),
            ended: Cache::new(ENDED_RETENTION),
            reassembly: Reassembly::new(),
            session_count: rand::random(),
        }
    }

    /// Opens a dialogue, and returns its session and its queue of events. `esme_session` holds the values
    /// that the ESME chose in a push. Without them, the router chooses the values.
    ///
    /// The new dialogue replaces any open dialogue with the same key, which from then on gets only the
    /// messages that carry its own session TLVs.
    pub fn open(
        &mut self,
        now: Instant,
        key: &DialogueKey,
        esme_session: Option<SessionId>,
    ) -> (SessionId, mpsc::Receiver<DialogueEvent>) {
        let (queue, events) = mpsc::channel(EVENT_QUEUE);
        self.session_count = self.session_count.wrapping_add(1);
        let ended = self.ended.get(now, key.clone()).unwrap_or_default();
        let earlier = self.open.get(key).map(|open| open.session).or(ended.our_sessions.last().copied());
        let session = esme_session.unwrap_or_else(|| SessionId::next_after(earlier, self.session_count));
        let dialogue = OpenDialogue { session, queue, is_echoed: esme_session.is_some(), last_reply: None };
        if let Some(previous) = self.open.insert(key.clone(), dialogue) {
            let _ = previous.queue.try_send(DialogueEvent::Superseded);
            if let Some(oldest) = self.superseded.insert(key.clone(), previous) {
                self.close(now, key, oldest.session, Closing::ReleasedOwingReply);
            }
        }
        (session, events)
    }

    /// Closes the dialogue that has `session`, and remembers it so that late replies can be refused. A newer
    /// dialogue with the same key stays open.
    pub fn close(&mut self, now: Instant, key: &DialogueKey, session: SessionId, closing: Closing) {
        let mut last_reply = None;
        if self.open.get(key).is_some_and(|open| open.session == session) {
            last_reply = self.open.remove(key).and_then(|open| open.last_reply);
        }
        if self.superseded.get(key).is_some_and(|superseded| superseded.session == session) {
            self.superseded.remove(key);
        }
        let mut ended = self.ended.get(now, key.clone()).unwrap_or_default();
        ended.our_sessions.extend(session.is_ours.then_some(session));
        ended.our_sessions.drain(..ended.our_sessions.len().saturating_sub(MAX_ENDED_SESSIONS));
        let answer_until = now + RELEASE_ANSWER_TIMEOUT;
        let released = |owes_reply| ReleasedDialogue { session, last_reply, owes_reply, answer_until };
        ended.released = match closing {
            Closing::Settled => None,
            Closing::Released => Some(released(false)),
            Closing::ReleasedOwingReply => Some(released(true)),
        };
        self.ended.insert(now, key.clone(), ended);
    }

    /// Whether the subscriber has an open dialogue with this ESME.
    pub fn is_open(&self, key: &DialogueKey) -> bool {
        self.open.contains_key(key)
    }

    /// Stops treating the parts of the ESME's last text for this subscriber as duplicates. Call it when the
    /// ESME has been asked for another text, or told that its last text was refused.
    pub fn expect_new_text(&mut self, now: Instant, key: &DialogueKey) {
        self.reassembly.expect_new_text(now, key);
    }

    /// Decides which subscriber a message is for, and returns the key of that subscriber's dialogue.
    ///
    /// Digits that repeat the MSISDN of an open or recent dialogue are taken as that MSISDN, whatever their
    /// type of number. The numbering plan's interpretation is used otherwise, and also if that interpretation
    /// has an open dialogue.
    pub fn resolve_key(&self, now: Instant, backend: &Arc<str>, destination: Destination) -> DialogueKey {
        let by_plan = DialogueKey { backend: backend.clone(), msisdn: destination.msisdn };
        let is_recent =
            |key: &DialogueKey| self.open.contains_key(key) || self.ended.get(now, key.clone()).is_some();
        let echo = destination.as_echo.map(|msisdn| DialogueKey { backend: backend.clone(), msisdn });
        echo.filter(|echo| *echo != by_plan && is_recent(echo) && !self.open.contains_key(&by_plan))
            .unwrap_or(by_plan)
    }

    /// Routes one submit_sm or data_sm. An error is the command_status for the response. A message that
    /// cannot be shown also ends its dialogue.
    pub fn handle_submission(
        &mut self,
        now: Instant,
        key: &DialogueKey,
        account: &Account,
        submission: Submission,
    ) -> Result<Routed, CommandStatus> {
        let Submission { envelope, data, .. } = submission;
        if data.as_ref().is_ok_and(|data| self.reassembly.is_duplicate(now, key, &envelope, data)) {
            return Ok(Routed::Accepted);
        }
        let is_for = |dialogue: &OpenDialogue| envelope.session.identifies(dialogue.session);
        if let Some(superseded) = self.superseded.get(key).filter(|superseded| is_for(superseded))
            && !self.open.get(key).is_some_and(is_for)
        {
            let session = superseded.session;
            let whole = data
                .and_then(|data| self.reassembly.handle_user_data(now, key, Some(session), envelope, data));
            if let Some(message) = whole.map_err(|refusal| refusal.status())? {
                let turn = message.into_turn(account, session).map_err(|refusal| refusal.status())?;
                superseded
                    .queue
                    .try_send(DialogueEvent::Turn(turn))
                    .map_err(|_| CommandStatus::EsmeRsubmitfail)?;
            }
            return Ok(Routed::Accepted);
        }
        let part = data.as_ref().ok().and_then(|data| data.part);
        self.refuse_if_late(now, key, &envelope, part)?;
        let dialogue = self.open.get(key).map(|open| open.session);
        let data = data.map_err(|refusal| self.fail(key, refusal))?;
        if dialogue.is_none() && !account.may_push {
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        let whole = self.reassembly.handle_user_data(now, key, dialogue, envelope, data);
        let Some(message) = whole.map_err(|refusal| self.fail(key, refusal))? else {
            return Ok(Routed::Accepted);
        };
        let Some(open) = self.open.get_mut(key) else { return Ok(Routed::Push(message)) };
        let tlvs = message.envelope.session;
        if !tlvs.identifies(open.session) {
            let released = self.ended.get(now, key.clone()).and_then(|ended| ended.released);
            let is_owed = released.is_some_and(|released| released.owes_reply && released.could_match(tlvs));
            if is_owed || self.superseded.contains_key(key) {
                let _ = open.queue.try_send(DialogueEvent::Ambiguous);
            }
        }
        open.is_echoed |= message.envelope.session.identifies(open.session);
        open.last_reply = message.envelope.session.to_esme_session();
        match message.into_turn(account, open.session) {
            Ok(turn) => match open.queue.try_send(DialogueEvent::Turn(turn)) {
                Ok(()) => Ok(Routed::Accepted),
                Err(_) => Err(CommandStatus::EsmeRthrottled),
            },
            Err(refusal) => Err(self.fail(key, refusal)),
        }
    }

    /// Drops the concatenated texts whose parts are overdue, and tells their dialogues.
    pub fn handle_timeout(&mut self, now: Instant) {
        for ExpiredText { id, began } in self.reassembly.poll_expired(now) {
            tracing::info!(
                backend = &*id.key.backend,
                "an SMPP text was dropped, as some of its parts did not come"
            );
            if let Some(open) = self.open.get(&id.key).filter(|open| Some(open.session) == id.dialogue) {
                let _ = open.queue.try_send(DialogueEvent::PartsMissing(began));
            }
        }
    }

    /// Fails the subscriber's open dialogue, or logs the refusal if no dialogue is open. Returns the
    /// command_status for the response.
    fn fail(&self, key: &DialogueKey, refusal: Refusal) -> CommandStatus {
        match self.open.get(key) {
            Some(open) => drop(open.queue.try_send(DialogueEvent::Turn(refusal.into_turn()))),
            None => tracing::info!(backend = &*key.backend, %refusal, "an SMPP message was refused"),
        }
        refusal.status()
    }

    /// Refuses a message that belongs to an ended dialogue, or to any dialogue other than the subscriber's
    /// open dialogue.
    fn refuse_if_late(
        &mut self,
        now: Instant,
        key: &DialogueKey,
        envelope: &Envelope,
        part: Option<Part>,
    ) -> Result<(), CommandStatus> {
        let tlvs = envelope.session;
        let open = self.open.get(key);
        if open.is_some_and(|open| tlvs.identifies(open.session)) {
            return Ok(());
        }
        let mut ended = self.ended.get(now, key.clone()).unwrap_or_default();
        if let Some(released) = &mut ended.released
            && (tlvs.identifies(released.session) || (open.is_none() && released.could_match(tlvs)))
            && released.consume_expected(now, envelope, part)
        {
            self.ended.insert(now, key.clone(), ended);
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        // Once an ESME has echoed the open dialogue's values, different values mean a different dialogue. An
        // ESME that has not echoed them may be using numbers of its own.
        let is_for_another = tlvs.to_esme_session().is_some() && open.is_some_and(|open| open.is_echoed);
        if is_for_another || ended.our_sessions.iter().any(|session| tlvs.identifies(*session)) {
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests;
