//! The subscribers that one thread of the load generator simulates. This state machine decides when
//! each subscriber dials and answers, and counts how each dialogue ends. It does no I/O.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;

use super::run::Run;
use super::tally::Outcome;
use crate::ss7::map::error;
use crate::tools::dialler::Dialler;
use crate::tools::handset::Screen;
use crate::ussd::{Msisdn, Text};
use crate::util::table::{Table, earliest};

/// The most calls that are dialled, and the most call timers that are handled, before responses are read
/// again.
const BURST: usize = 32;
/// A call that is later than this is skipped and counted as not dialled, so that an overloaded generator
/// still ends its run on time.
const MAX_LATENESS: Duration = Duration::from_secs(1);
/// The most calls that are hung up at once. A server can take this many BYEs in a burst without losing any.
const HANG_UP_BATCH: usize = 1000;

slotmap::new_key_type! { struct CallKey; }

/// One open dialogue. Its deadline in the table is the end of either the think time or the wait for a
/// screen.
struct Call<S> {
    session: S,
    number: Msisdn,
    /// How many of the plan's inputs have been sent, which is also the index of the next input.
    answers_sent: usize,
    /// When the subscriber dialled or last answered. It is `None` during the think time, when no screen is
    /// awaited.
    waiting_since: Option<Instant>,
}

/// The subscribers and the open calls of one thread.
pub struct Callers<'a, P: Dialler> {
    run: &'a Run,
    /// The index in the whole run of this thread's next dialogue. The threads take the dialogues in turn,
    /// so it advances by `run.threads`.
    next_dialogue: u64,
    /// The index of this thread's next unused subscriber. It also advances by `run.threads`.
    next_subscriber: u32,
    /// The numbers whose dialogues have ended, oldest first. Only these numbers are used again, because a
    /// subscriber's second dialogue would end the first.
    idle: VecDeque<Msisdn>,
    calls: Table<CallKey, Call<P::Session>>,
    by_session: SecondaryMap<P::Session, CallKey>,
}

impl<'a, P: Dialler> Callers<'a, P> {
    /// Makes the callers for thread number `thread`, counted from 0.
    pub fn new(run: &'a Run, thread: u32, handsets: &mut P) -> Self {
        // The tables get their full size now. A pause to grow them during the run would be measured as the
        // server's latency.
        let most_open = run.plan.dialogues().min(run.plan.subscribers.into());
        let most_open = most_open.div_ceil(run.threads.into()) as usize;
        let mut calls = Table::default();
        calls.reserve(most_open);
        handsets.reserve(most_open);
        Self {
            run,
            next_dialogue: thread.into(),
            next_subscriber: thread,
            idle: VecDeque::new(),
            calls,
            by_session: SecondaryMap::with_capacity(most_open),
        }
    }

    /// Returns the time at which this thread's next dialogue is due, or `None` if it has no more to start.
    fn next_dial_time(&self) -> Option<Instant> {
        let plan = &self.run.plan;
        (self.next_dialogue < plan.dialogues())
            .then(|| self.run.start + Duration::from_secs(self.next_dialogue) / plan.rate)
    }

    /// Returns the time at which [`Self::handle_timeout`] must next be called, or `None` when all of this
    /// thread's dialogues are over.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.next_dial_time(), self.calls.next_deadline()])
    }

    /// Dials the calls that are due, sends the answers that are due, and fails the calls whose screen is
    /// overdue.
    pub fn handle_timeout(&mut self, now: Instant, handsets: &mut P) {
        while self.next_dial_time().is_some_and(|at| at + MAX_LATENESS < now) {
            self.next_dialogue += u64::from(self.run.threads);
            self.run.tally().record_not_dialled("this machine cannot keep up");
        }
        for _ in 0..BURST {
            if self.next_dial_time().is_some_and(|at| at <= now) {
                self.dial(now, handsets);
            }
            if let Some(key) = self.calls.pop_due(now) {
                self.answer_or_give_up(now, handsets, key);
            }
        }
    }

    /// Takes a number that has no open dialogue, and prefers a number that has not been used yet. Returns
    /// `None` if all of this thread's numbers are busy.
    fn take_idle_number(&mut self) -> Option<Msisdn> {
        if self.next_subscriber >= self.run.plan.subscribers {
            return self.idle.pop_front();
        }
        self.next_subscriber += self.run.threads;
        self.run.plan.number(self.next_subscriber - self.run.threads)
    }

    /// Starts the next dialogue, or counts it as not dialled if no subscriber is idle.
    fn dial(&mut self, now: Instant, handsets: &mut P) {
        self.next_dialogue += u64::from(self.run.threads);
        let Some(number) = self.take_idle_number() else {
            return self.run.tally().record_not_dialled("every subscriber is in a dialogue");
        };
        let session = handsets.dial(now, &number.into(), self.run.plan.code.clone());
        let key = self.calls.insert(Call { session, number, answers_sent: 0, waiting_since: Some(now) });
        self.by_session.insert(session, key);
        self.calls.set_deadline(key, now + self.run.plan.timeout);
        self.run.tally().record_dial();
    }

    /// Sends the call's next input if a prompt is waiting for it. Otherwise the screen is overdue, and the
    /// call ends as failed.
    fn answer_or_give_up(&mut self, now: Instant, handsets: &mut P, key: CallKey) {
        let Some(call) = self.calls.get_mut(key) else { return };
        let Some(input) =
            self.run.plan.inputs.get(call.answers_sent).filter(|_| call.waiting_since.is_none())
        else {
            return self.end(now, handsets, key, Outcome::failed("no screen in time"));
        };
        handsets.answer(now, call.session, input.clone());
        call.answers_sent += 1;
        call.waiting_since = Some(now);
        self.calls.set_deadline(key, now + self.run.plan.timeout);
    }

    /// Handles a screen from the server: records its latency, and then answers it, starts the think time or
    /// ends the call. A notification is ignored.
    pub fn handle_screen(&mut self, now: Instant, handsets: &mut P, session: P::Session, screen: Screen) {
        let Some((key, call)) =
            self.by_session.get(session).and_then(|key| Some((*key, self.calls.get_mut(*key)?)))
        else {
            // The session is not a call of this run. It is a network-initiated dialogue, which is not wanted.
            return handsets.hang_up(now, session);
        };
        if let Some(since) =
            call.waiting_since.take_if(|_| matches!(screen, Screen::Prompt(_) | Screen::Final(_)))
        {
            self.run.tally().record_latency(now - since);
        }
        let plan = &self.run.plan;
        let number = call.number;
        let has_inputs = call.answers_sent < plan.inputs.len();
        // Returns `outcome` if the last screen has the expected text, and a failure if it does not.
        let check_last_screen = |text: &Text, outcome| match &plan.expected {
            Some(words) if !text.string.contains(&words.fill(&number.to_string(), "")) => {
                Outcome::failed("the last screen is not as expected")
            }
            _ => outcome,
        };
        let outcome = match screen {
            Screen::Notification(_) => return,
            Screen::Prompt(_) if has_inputs && plan.think_time.is_zero() => {
                return self.answer_or_give_up(now, handsets, key);
            }
            Screen::Prompt(_) if has_inputs => return self.calls.set_deadline(key, now + plan.think_time),
            Screen::Prompt(text) => check_last_screen(&text, Outcome::HungUp),
            Screen::Final(_) if has_inputs => Outcome::failed("it ended before the last input"),
            Screen::Final(text) if text.string.is_empty() => Outcome::failed("it ended without a screen"),
            Screen::Final(text) => check_last_screen(&text, Outcome::Completed),
            Screen::Error(failure) => Outcome::failed(format!("error-code {}", failure.error_code())),
            Screen::Refused(status, _) => Outcome::failed(format!("SIP status {status}")),
            Screen::NoResponse => Outcome::failed("no response"),
            Screen::MapError(code) => Outcome::failed(format!("MAP error {}", error::name(code))),
            Screen::NotAccepted(reason) => Outcome::failed(format!("refused: {reason}")),
            Screen::Aborted(reason) => Outcome::failed(format!("aborted: {reason}")),
        };
        self.end(now, handsets, key, outcome);
    }

    /// Hangs up a call if it is still open, frees its number and counts its outcome.
    fn end(&mut self, now: Instant, handsets: &mut P, key: CallKey, outcome: Outcome) {
        let Some(Call { session, number, .. }) = self.calls.remove(key) else { return };
        self.by_session.remove(session);
        self.idle.push_back(number);
        handsets.hang_up(now, session);
        self.run.tally().record_outcome(outcome);
    }

    /// Hangs up at most [`HANG_UP_BATCH`] calls, and counts them as interrupted. Returns false if no call
    /// was open.
    pub fn hang_up_batch(&mut self, now: Instant, handsets: &mut P) -> bool {
        let batch: Vec<CallKey> = self.calls.iter().map(|(key, _)| key).take(HANG_UP_BATCH).collect();
        for key in &batch {
            self.end(now, handsets, *key, Outcome::failed("interrupted"));
        }
        !batch.is_empty()
    }
}
