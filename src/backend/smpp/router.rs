//! Decides what an application's message is: a turn in an open dialogue, a late reply to one that has
//! ended, or a push. It does no I/O and reads no clock.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use tokio::sync::mpsc;

use super::account::{Account, Key};
use super::message::{Envelope, Message, NOTIFY, Refusal};
use super::reassembly::{Expired, Reassembly};
use super::session::{Session, SessionTlvs};
use super::submit::{Destination, Part, Submission};
use crate::ussd::FromApplication;
use crate::util::cache::Cache;

/// How long an ended dialogue is remembered, so that a late reply to it can be refused.
const AFTERMATH: Duration = Duration::from_secs(60);
/// How long after our release a prompt is taken for an answer to it. This is short because most
/// applications send no such answer, and their next prompt is a real push.
const RELEASE_ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
const MAX_ENDED: usize = 8;
const EVENT_QUEUE: usize = 16;

/// What a dialogue is told of its application.
#[derive(Debug, PartialEq, Eq)]
pub enum Event {
    Turn(FromApplication),
    /// A text whose first part came at this time was never completed.
    PartsMissing(Instant),
}

pub enum Routed {
    /// It went to its dialogue, awaits further parts, or is a duplicate.
    Accepted,
    /// There is no dialogue, so it may begin one.
    Push(Message),
}

/// What the application may still send when a dialogue ends.
#[derive(Clone, Copy)]
pub enum Closing {
    /// Nothing, as it ended the dialogue itself or never heard of it.
    Settled,
    /// An answer to our release.
    Released,
    /// Its reply to the subscriber's last turn, and then an answer to our release.
    ReleasedOwingReply,
}

struct Open {
    session: Session,
    queue: mpsc::Sender<Event>,
    is_echoed: bool,
    /// The values in the application's last reply, which may be its own and not an echo.
    last_reply: Option<Session>,
}

/// A dialogue that we released, in which the application may still reply.
#[derive(Clone)]
struct Released {
    session: Session,
    last_reply: Option<Session>,
    owes_reply: bool,
    answer_until: Instant,
}

#[derive(Clone, Default)]
struct Ended {
    /// The latest sessions that we numbered. An application may use a number of its own again.
    ours: Vec<Session>,
    released: Option<Released>,
}

impl Released {
    /// Whether these values could be a reply's, in an application that does not echo ours.
    fn resembles(&self, tlvs: SessionTlvs) -> bool {
        tlvs.own_session().is_none() || self.last_reply.is_some_and(|last| tlvs.names(last))
    }

    /// Whether the message is one of the two that are still expected, which it then no longer is.
    fn take(&mut self, now: Instant, envelope: &Envelope, part: Option<Part>) -> bool {
        if self.owes_reply {
            self.owes_reply = part.is_some_and(|part| part.number < part.total);
            // A slow application reads our release only now.
            self.answer_until = now + RELEASE_ANSWER_TIMEOUT;
            return true;
        }
        // A notification is how an application reports a result that the subscriber did not wait for.
        let is_report = envelope.op == Some(NOTIFY) && !envelope.session.names(self.session);
        let is_answer = now < self.answer_until && !is_report;
        if is_answer && part.is_none() {
            self.answer_until = now;
        }
        is_answer
    }
}

pub struct Router {
    open: HashMap<Key, Open>,
    ended: Cache<Key, Ended>,
    reassembly: Reassembly,
    sessions: u16,
}

impl Router {
    pub fn new() -> Self {
        Self {
            open: HashMap::new(),
            ended: Cache::new(AFTERMATH),
            reassembly: Reassembly::new(),
            sessions: rand::random(),
        }
    }

    /// Opens a dialogue in place of any earlier one, whose task then sees its queue close.
    pub fn open(
        &mut self,
        now: Instant,
        key: &Key,
        own: Option<Session>,
    ) -> (Session, mpsc::Receiver<Event>) {
        let (queue, events) = mpsc::channel(EVENT_QUEUE);
        self.sessions = self.sessions.wrapping_add(1);
        let ended = self.ended.get(now, key.clone()).unwrap_or_default();
        let earlier = self.open.get(key).map(|open| open.session).or(ended.ours.last().copied());
        let session = own.unwrap_or_else(|| Session::after(earlier, self.sessions));
        self.open.insert(key.clone(), Open { session, queue, is_echoed: own.is_some(), last_reply: None });
        (session, events)
    }

    pub fn close(&mut self, now: Instant, key: &Key, session: Session, closing: Closing) {
        let mut last_reply = None;
        if self.open.get(key).is_some_and(|open| open.session == session) {
            last_reply = self.open.remove(key).and_then(|open| open.last_reply);
        }
        let mut ended = self.ended.get(now, key.clone()).unwrap_or_default();
        ended.ours.extend(session.is_ours.then_some(session));
        ended.ours.drain(..ended.ours.len().saturating_sub(MAX_ENDED));
        let answer_until = now + RELEASE_ANSWER_TIMEOUT;
        let released = |owes_reply| Released { session, last_reply, owes_reply, answer_until };
        ended.released = match closing {
            Closing::Settled => None,
            Closing::Released => Some(released(false)),
            Closing::ReleasedOwingReply => Some(released(true)),
        };
        self.ended.insert(now, key.clone(), ended);
    }

    /// From now on the parts of the subscriber's last text are no duplicates, because the application
    /// has been asked for another text or told that this one was refused.
    pub fn expect_new_text(&mut self, now: Instant, key: &Key) {
        self.reassembly.expect_new_text(now, key);
    }

    /// Whose message it is. Digits that repeat the number in a recent dialogue are that number,
    /// whatever their type says and however the numbering plan would read them.
    pub fn key(&self, now: Instant, application: &Arc<str>, destination: Destination) -> Key {
        let by_plan = (application.clone(), destination.msisdn);
        let is_recent = |key: &Key| self.open.contains_key(key) || self.ended.get(now, key.clone()).is_some();
        let echo = destination.as_echo.map(|msisdn| (application.clone(), msisdn));
        echo.filter(|echo| *echo != by_plan && is_recent(echo) && !self.open.contains_key(&by_plan))
            .unwrap_or(by_plan)
    }

    /// An error is the status for the response. A message that cannot be shown also ends its dialogue.
    pub fn handle_submission(
        &mut self,
        now: Instant,
        key: &Key,
        account: &Account,
        submission: Submission,
    ) -> Result<Routed, CommandStatus> {
        let Submission { envelope, data, .. } = submission;
        if data.as_ref().is_ok_and(|data| self.reassembly.is_duplicate(now, key, &envelope, data)) {
            return Ok(Routed::Accepted);
        }
        let part = data.as_ref().ok().and_then(|data| data.part);
        self.refuse_if_late(now, key, &envelope, part)?;
        let dialogue = self.open.get(key).map(|open| open.session);
        let data = data.map_err(|refusal| self.fail(key, refusal))?;
        if dialogue.is_none() && !account.may_push {
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        let whole = self.reassembly.handle(now, key, dialogue, envelope, data);
        let Some(message) = whole.map_err(|refusal| self.fail(key, refusal))? else {
            return Ok(Routed::Accepted);
        };
        let Some(open) = self.open.get_mut(key) else { return Ok(Routed::Push(message)) };
        open.is_echoed |= message.envelope.session.names(open.session);
        open.last_reply = message.envelope.session.own_session();
        match message.into_turn(account, open.session) {
            Ok(turn) => match open.queue.try_send(Event::Turn(turn)) {
                Ok(()) => Ok(Routed::Accepted),
                Err(_) => Err(CommandStatus::EsmeRthrottled),
            },
            Err(refusal) => Err(self.fail(key, refusal)),
        }
    }

    /// Gives up the texts whose parts are overdue, and tells their dialogues.
    pub fn handle_timeout(&mut self, now: Instant) {
        for Expired { id, began } in self.reassembly.poll_expired(now) {
            tracing::info!(
                backend = &*id.key.0,
                "an SMPP text was dropped, as some of its parts did not come"
            );
            if let Some(open) = self.open.get(&id.key).filter(|open| Some(open.session) == id.dialogue) {
                let _ = open.queue.try_send(Event::PartsMissing(began));
            }
        }
    }

    /// Ends the subscriber's dialogue if there is one, and returns the status for the response.
    fn fail(&self, key: &Key, refusal: Refusal) -> CommandStatus {
        match self.open.get(key) {
            Some(open) => drop(open.queue.try_send(Event::Turn(refusal.turn()))),
            None => tracing::info!(backend = &*key.0, %refusal, "an SMPP message was refused"),
        }
        refusal.status()
    }

    /// Refuses a message that belongs to an ended dialogue, or to another than the open one.
    fn refuse_if_late(
        &mut self,
        now: Instant,
        key: &Key,
        envelope: &Envelope,
        part: Option<Part>,
    ) -> Result<(), CommandStatus> {
        let tlvs = envelope.session;
        let open = self.open.get(key);
        if open.is_some_and(|open| tlvs.names(open.session)) {
            return Ok(());
        }
        let mut ended = self.ended.get(now, key.clone()).unwrap_or_default();
        if let Some(released) = &mut ended.released
            && (tlvs.names(released.session) || (open.is_none() && released.resembles(tlvs)))
            && released.take(now, envelope, part)
        {
            self.ended.insert(now, key.clone(), ended);
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        // An application that has shown that it echoes is held to it. Others may have numbers of their own.
        let is_for_another = tlvs.own_session().is_some() && open.is_some_and(|open| open.is_echoed);
        if is_for_another || ended.ours.iter().any(|session| tlvs.names(*session)) {
            return Err(CommandStatus::EsmeRsubmitfail);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::smpp::coding::Charset;
    use crate::backend::smpp::session::SessionInfo;
    use crate::backend::smpp::submit::UserData;

    #[derive(Debug, PartialEq)]
    enum Outcome {
        Accepted,
        Push,
        Refused(u32),
    }

    /// ESME_RSUBMITFAIL.
    const LATE: Outcome = Outcome::Refused(0x45);

    struct Application {
        router: Router,
        now: Instant,
        key: Key,
        its_session_info: u16,
    }

    impl Application {
        fn new() -> Self {
            let key = ("bank".into(), "+15550100001".parse().unwrap());
            Self { router: Router::new(), now: Instant::now(), key, its_session_info: 0 }
        }

        /// Has prompted once in a dialogue, which has then ended.
        fn after(closing: Closing, its_session_info: u16) -> Self {
            let mut app = Self { its_session_info, ..Self::new() };
            let (session, _events) = app.router.open(app.now, &app.key, None);
            assert_eq!(app.submit(2, None), Outcome::Accepted);
            app.router.close(app.now, &app.key, session, closing);
            app
        }

        /// Sends a whole text, or one of two parts.
        fn submit(&mut self, op: u8, number: Option<u8>) -> Outcome {
            let mut envelope = Envelope { op: Some(op), ..Envelope::default() };
            envelope.session.set_info(self.its_session_info, SessionInfo::Counting);
            let part = number.map(|number| Part { reference: 1, total: 2, number });
            let data = Ok(UserData { charset: Charset::Gsm, octets: b"Hi".to_vec(), part });
            let destination = Destination { msisdn: self.key.1, as_echo: None, is_inferred: false };
            let submission = Submission { destination, envelope, data };
            match self.router.handle_submission(self.now, &self.key, &Account::example(), submission) {
                Ok(Routed::Accepted) => Outcome::Accepted,
                Ok(Routed::Push(_)) => Outcome::Push,
                Err(status) => Outcome::Refused(status.into()),
            }
        }
    }

    #[test]
    fn sixteen_submit_sm_wait_in_a_dialogue() {
        let mut app = Application::new();
        let _unread = app.router.open(app.now, &app.key, None);
        for n in 0..100 {
            assert_eq!(app.submit(2, None), if n < 16 { Outcome::Accepted } else { Outcome::Refused(0x58) });
        }
    }

    #[test]
    fn the_first_prompt_after_our_release_is_no_push() {
        for its_session_info in [0, 0x0100] {
            let mut app = Application::after(Closing::Released, its_session_info);
            assert_eq!([app.submit(2, None), app.submit(2, None)], [LATE, Outcome::Push]);
        }
        let mut app = Application::after(Closing::Released, 0);
        assert_eq!([app.submit(2, Some(2)), app.submit(2, Some(1))], [LATE, LATE]);
    }

    #[test]
    fn a_slow_application_may_send_its_reply_and_then_answer_our_release() {
        let mut app = Application::after(Closing::ReleasedOwingReply, 0);
        app.now += Duration::from_secs(30);
        assert_eq!(
            [Some(1), Some(2), None, None].map(|part| app.submit(2, part)),
            [LATE, LATE, LATE, Outcome::Push]
        );
    }

    #[test]
    fn what_is_no_answer_to_our_release_is_a_push() {
        assert_eq!(Application::after(Closing::Settled, 0).submit(2, None), Outcome::Push);
        assert_eq!(Application::after(Closing::Released, 0).submit(3, None), Outcome::Push);

        let mut app = Application::after(Closing::Released, 0x0100);
        app.its_session_info = 0x0200;
        assert_eq!(app.submit(2, None), Outcome::Push);

        let mut app = Application::after(Closing::Released, 0);
        app.now += Duration::from_secs(5);
        assert_eq!(app.submit(2, None), Outcome::Push);
    }

    #[test]
    fn parts_that_come_again_are_shown_again_only_when_a_new_text_is_due() {
        let mut app = Application::new();
        let (_, events) = app.router.open(app.now, &app.key, None);
        for shown in 1..=2 {
            for number in [1, 2, 2, 1, 2] {
                assert_eq!(app.submit(2, Some(number)), Outcome::Accepted);
            }
            assert_eq!(events.len(), shown);
            app.router.expect_new_text(app.now, &app.key);
        }
        app.router.handle_timeout(app.now + Duration::from_secs(5));
        assert_eq!(events.len(), 2, "the duplicates began no text");
    }

    #[test]
    fn missing_parts_are_reported_to_their_own_dialogue_only() {
        let mut app = Application::new();
        let _superseded = app.router.open(app.now, &app.key, None);
        app.submit(2, Some(1));
        let (_, mut events) = app.router.open(app.now, &app.key, None);
        app.now += Duration::from_secs(1);
        app.submit(2, Some(2));
        app.router.handle_timeout(app.now + Duration::from_secs(5));
        assert_eq!(events.try_recv(), Ok(Event::PartsMissing(app.now)));
        assert!(events.is_empty());
    }
}
