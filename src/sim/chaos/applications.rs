//! Applications where their legs join the bridge, and clients of the API.

use std::collections::BTreeMap;
use std::pin::Pin;

use futures_util::FutureExt;
use tokio::sync::mpsc;
use tokio::sync::oneshot::error::TryRecvError;
use uuid::Uuid;

use super::mark::Mark;
use super::world::World;
use crate::backend::{DialogueEnd, LegChannel, TaskEvent};
use crate::bridge::{Failed, Message, PendingReply, Reply};
use crate::ussd::{FromApplication, FromSubscriber, Screen, ScreenKind, Text};

const BACKEND_TIMER_MS: u64 = 15_000;

struct Leg {
    line: LegChannel,
    mark: Mark,
    /// The record's, which only a dialled leg is told.
    id: Option<Uuid>,
    /// It said that it cannot be reached, after which it is owed nothing.
    is_unavailable: bool,
}

type Adoption = Pin<Box<dyn Future<Output = Option<LegChannel>>>>;

pub struct Applications {
    to_bridge: mpsc::Sender<TaskEvent>,
    news: mpsc::Receiver<TaskEvent>,
    legs: BTreeMap<u32, Leg>,
    opened: u32,
    pushes: Vec<(Mark, Adoption)>,
    calls: Vec<(Mark, PendingReply)>,
}

impl Applications {
    pub fn new() -> Self {
        let (to_bridge, news) = mpsc::channel(64);
        Self { to_bridge, news, legs: BTreeMap::new(), opened: 0, pushes: Vec::new(), calls: Vec::new() }
    }

    fn add(&mut self, line: LegChannel, mark: Mark, id: Option<Uuid>) -> u32 {
        self.opened += 1;
        self.legs.insert(self.opened, Leg { line, mark, id, is_unavailable: false });
        self.opened
    }

    pub fn check_all_were_told(&self) {
        let waiting = (self.legs.len(), self.pushes.len(), self.calls.len());
        assert_eq!(waiting, (0, 0, 0), "an application's leg was never ended");
    }
}

impl World {
    fn any_screen(&mut self, mark: Mark) -> Screen {
        let kind = if self.chance(0.75) { ScreenKind::Request } else { ScreenKind::Notify };
        Screen { kind, text: Text::new(format!("Pay {mark}?"), None), alerting_pattern: None }
    }

    pub fn push_from_application(&mut self) {
        let mark = self.mark();
        let (news, screen) = (self.applications.to_bridge.clone(), self.any_screen(mark));
        self.applications
            .pushes
            .push((mark, Box::pin(LegChannel::push(news, "app".into(), mark.number().into(), screen))));
        *self.ledger.pushes.entry("app").or_default() += 1;
    }

    pub fn push_from_api(&mut self) {
        let mark = self.mark();
        let message = Message { screen: self.any_screen(mark), keep_open: self.chance(0.4) };
        let (_, outcome) = self.bridge.call(self.now, &mark.number().into(), message);
        *self.ledger.pushes.entry("api").or_default() += 1;
        if !self.fault("application vanished") {
            self.applications.calls.push((mark, outcome));
        }
    }

    /// Whether the bridge has been given something.
    pub fn serve_applications(&mut self) -> bool {
        while let Some(task) = self.bridge.backends.poll_task() {
            let visit = task.dial;
            let line = task.channel.connect(self.applications.to_bridge.clone());
            let mark = Mark::of_opening(&visit.text.string, visit.subscriber.msisdn);
            let key = self.applications.add(line, mark, Some(visit.id));
            self.think(key, true);
        }
        for (mark, mut adoption) in std::mem::take(&mut self.applications.pushes) {
            match adoption.as_mut().now_or_never() {
                None => self.applications.pushes.push((mark, adoption)),
                Some(line) => _ = line.map(|line| self.applications.add(line, mark, None)),
            }
        }
        let hear = |(key, leg): (&u32, &mut Leg)| Some((*key, leg.line.recv().now_or_never()?));
        let heard: Vec<_> = self.applications.legs.iter_mut().filter_map(hear).collect();
        let has_heard = !heard.is_empty();
        for (key, received) in heard {
            if let Ok(FromSubscriber::Answer(text)) = &received {
                self.applications.legs[&key].mark.owns(&text.string);
            }
            let Err(DialogueEnd { outcome, .. }) = received else {
                self.think(key, false);
                continue;
            };
            let leg = self.applications.legs.remove(&key).unwrap();
            // That is what a leg hears when it is dropped without a word.
            assert!(
                leg.is_unavailable || outcome != crate::ussd::Outcome::Shutdown,
                "an application's leg was never ended"
            );
            self.ledger.told.extend(leg.id.filter(|_| !leg.is_unavailable).map(|id| (id, outcome.name())));
        }
        self.serve_api_clients();
        self.applications.news.try_recv().map(|news| self.bridge.backends.handle_task_event(news)).is_ok()
            || has_heard
    }

    fn think(&mut self, key: u32, is_first: bool) {
        if !(self.chance(0.5) && self.fault("application vanished")) {
            let pause = self.pause("application", BACKEND_TIMER_MS);
            self.plan(pause, move |world| world.take_applications_turn(key, is_first));
        }
    }

    fn take_applications_turn(&mut self, key: u32, is_first: bool) {
        let Some(mark) = self.applications.legs.get(&key).map(|leg| leg.mark) else { return };
        let (show, last) = (
            FromApplication::Show(self.any_screen(mark)),
            FromApplication::Final(Text::new(format!("Paid {mark}"), None)),
        );
        let turns = match self.fault("application lied").then(|| self.one_of(&[0, 1, 2, 3, 4])) {
            None if is_first && self.chance(0.1) => vec![FromApplication::Unavailable("refused".to_owned())],
            None => vec![if self.chance(0.5) { show } else { last }],
            Some(0) => vec![show.clone(), show],
            Some(1) => vec![show, last],
            Some(2) => vec![last.clone(), last, show],
            Some(3) => vec![FromApplication::Released],
            Some(_) => vec![FromApplication::failed("nonsense")],
        };
        let leg = self.applications.legs.get_mut(&key).unwrap();
        leg.is_unavailable = matches!(turns[0], FromApplication::Unavailable(_));
        turns.into_iter().for_each(|turn| leg.line.send(turn).now_or_never().unwrap());
    }

    fn serve_api_clients(&mut self) {
        for (mark, mut outcome) in std::mem::take(&mut self.applications.calls) {
            match outcome.try_recv() {
                Err(TryRecvError::Empty) => self.applications.calls.push((mark, outcome)),
                Err(TryRecvError::Closed) => panic!("an application's leg was never ended"),
                Ok(Err(Failed::Ended(id, cause))) => self.ledger.told.push((id, cause.outcome().name())),
                Ok(Err(other)) => panic!("{other:?}"),
                Ok(Ok(Reply { id, answer, is_open })) => {
                    answer.inspect(|answer| mark.owns(&answer.string));
                    if is_open {
                        let pause = self.pause("application", BACKEND_TIMER_MS);
                        self.plan(pause, move |world| world.call_again(mark, id));
                    }
                }
            }
        }
    }

    fn call_again(&mut self, mark: Mark, id: Uuid) {
        if self.chance(0.3) {
            self.bridge.release(self.now, id);
            return;
        }
        let message = Message { screen: self.any_screen(mark), keep_open: self.chance(0.4) };
        self.applications
            .calls
            .extend(self.bridge.call_again(self.now, id, message).ok().map(|outcome| (mark, outcome)));
    }
}
