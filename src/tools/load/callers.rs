//! One thread's subscribers: when each dials and answers, and how its dialogue went.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use slotmap::SecondaryMap;

use super::Run;
use super::tally::Ending;
use crate::sip::SessionId;
use crate::tools::handset::{Handsets, Screen};
use crate::ussd::{Msisdn, Text};
use crate::util::table::{Table, earliest};

/// Calls made before responses are read again.
const BURST: usize = 32;
/// A call that cannot be made within this of its time is left out, so that a run ends when it should.
const MAX_LATENESS: Duration = Duration::from_secs(1);
const HANG_UPS_AT_ONCE: usize = 1000;

slotmap::new_key_type! { struct CallKey; }

struct Call {
    session: SessionId,
    number: Msisdn,
    answers: usize,
    /// When it last took its turn. `None` while the subscriber thinks.
    waiting_since: Option<Instant>,
}

pub struct Callers<'a> {
    run: &'a Run,
    /// Of the run's dialogues and subscribers, this thread has every `run.threads`-th.
    next_dialogue: u64,
    next_subscriber: u32,
    /// A second dialogue of one subscriber would end the first, so a number waits here for its turn.
    idle: VecDeque<Msisdn>,
    calls: Table<CallKey, Call>,
    by_session: SecondaryMap<SessionId, CallKey>,
}

impl<'a> Callers<'a> {
    pub fn new(run: &'a Run, thread: u32, handsets: &mut Handsets) -> Self {
        // A pause to grow would show as the server's.
        let (most_open, mut calls) =
            (run.plan.dialogues().min(run.plan.subscribers.into()), Table::default());
        let most_open = most_open.div_ceil(run.threads.into()) as usize;
        calls.reserve(most_open);
        handsets.agent.reserve(most_open);
        Self {
            run,
            next_dialogue: thread.into(),
            next_subscriber: thread,
            idle: VecDeque::new(),
            calls,
            by_session: SecondaryMap::with_capacity(most_open),
        }
    }

    fn next_dial(&self) -> Option<Instant> {
        let plan = &self.run.plan;
        (self.next_dialogue < plan.dialogues())
            .then(|| self.run.start + Duration::from_secs(self.next_dialogue) / plan.rate)
    }

    /// `None` when all is done.
    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.next_dial(), self.calls.next_deadline()])
    }

    pub fn handle_timeout(&mut self, now: Instant, handsets: &mut Handsets) {
        while self.next_dial().is_some_and(|at| at + MAX_LATENESS < now) {
            self.next_dialogue += u64::from(self.run.threads);
            self.run.tally().leave_out("this machine cannot keep up");
        }
        for _ in 0..BURST {
            if self.next_dial().is_some_and(|at| at <= now) {
                self.dial(now, handsets);
            }
            if let Some(key) = self.calls.pop_due(now) {
                self.answer_or_give_up(now, handsets, key);
            }
        }
    }

    fn idle_number(&mut self) -> Option<Msisdn> {
        if self.next_subscriber >= self.run.plan.subscribers {
            return self.idle.pop_front();
        }
        self.next_subscriber += self.run.threads;
        self.run.plan.number(self.next_subscriber - self.run.threads)
    }

    fn dial(&mut self, now: Instant, handsets: &mut Handsets) {
        self.next_dialogue += u64::from(self.run.threads);
        let Some(number) = self.idle_number() else {
            return self.run.tally().leave_out("every subscriber is in a dialogue");
        };
        let session = handsets.dial(now, &number.into(), self.run.plan.code.clone());
        let key = self.calls.insert(Call { session, number, answers: 0, waiting_since: Some(now) });
        self.by_session.insert(session, key);
        self.calls.set_deadline(key, now + self.run.plan.timeout);
        self.run.tally().dial();
    }

    fn answer_or_give_up(&mut self, now: Instant, handsets: &mut Handsets, key: CallKey) {
        let Some(call) = self.calls.get_mut(key) else { return };
        let Some(input) = self.run.plan.inputs.get(call.answers).filter(|_| call.waiting_since.is_none())
        else {
            return self.end(now, handsets, key, Ending::failed("no screen in time"));
        };
        handsets.answer(now, call.session, input.clone());
        (call.answers, call.waiting_since) = (call.answers + 1, Some(now));
        self.calls.set_deadline(key, now + self.run.plan.timeout);
    }

    pub fn handle_screen(
        &mut self,
        now: Instant,
        handsets: &mut Handsets,
        session: SessionId,
        screen: Screen,
    ) {
        let Some((key, call)) =
            self.by_session.get(session).and_then(|key| Some((*key, self.calls.get_mut(*key)?)))
        else {
            // A push, which nobody here is waiting for.
            return handsets.hang_up(now, session);
        };
        if let Some(since) =
            call.waiting_since.take_if(|_| matches!(screen, Screen::Prompt(_) | Screen::Final(_)))
        {
            self.run.tally().time_screen(now - since);
        }
        let (plan, number) = (&self.run.plan, call.number);
        let has_inputs = call.answers < plan.inputs.len();
        let if_as_expected = |text: &Text, ending| match &plan.expected {
            Some(words) if !text.string.contains(&words.fill(&number.to_string(), "")) => {
                Ending::failed("the last screen is not as expected")
            }
            _ => ending,
        };
        let ending = match screen {
            Screen::Notice(_) => return,
            Screen::Prompt(_) if has_inputs && plan.think.is_zero() => {
                return self.answer_or_give_up(now, handsets, key);
            }
            Screen::Prompt(_) if has_inputs => return self.calls.set_deadline(key, now + plan.think),
            Screen::Prompt(text) => if_as_expected(&text, Ending::HungUp),
            Screen::Final(_) if has_inputs => Ending::failed("it ended before the last input"),
            Screen::Final(text) if text.string.is_empty() => Ending::failed("it ended without a screen"),
            Screen::Final(text) => if_as_expected(&text, Ending::Completed),
            Screen::Error(failure) => Ending::failed(format!("error-code {}", failure.error_code())),
            Screen::Refused(status, _) => Ending::failed(format!("SIP status {status}")),
            Screen::NoResponse => Ending::failed("no response"),
        };
        self.end(now, handsets, key, ending);
    }

    fn end(&mut self, now: Instant, handsets: &mut Handsets, key: CallKey, ending: Ending) {
        let Some(Call { session, number, .. }) = self.calls.remove(key) else { return };
        self.by_session.remove(session);
        self.idle.push_back(number);
        handsets.hang_up(now, session);
        self.run.tally().end(ending);
    }

    /// Hangs up as many calls as a server takes without loss. False if none was open.
    pub fn abandon_some(&mut self, now: Instant, handsets: &mut Handsets) -> bool {
        let some: Vec<CallKey> = self.calls.iter().map(|(key, _)| key).take(HANG_UPS_AT_ONCE).collect();
        some.iter().for_each(|key| self.end(now, handsets, *key, Ending::failed("interrupted")));
        !some.is_empty()
    }
}
