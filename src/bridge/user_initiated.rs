//! A dialogue that the subscriber starts.

use std::time::Instant;

use super::{Bridge, Cause, Dialogue, Party, Record, WhenDown, route};
use crate::backend::Dialled;
use crate::sip::{Header, Refusal, Request};
use crate::ussd::{DialString, DialogueId, Failure, FromSubscriber, Text};
use crate::ussi::{Dial, Farewell};

const MAX_NOTICES: usize = 16;

/// Notifications that wait for the next screen. Android takes every INFO in a user-initiated
/// dialogue for a prompt, so we acknowledge them ourselves (GSM 03.90 6.2.1).
#[derive(Default)]
pub struct Notices(Vec<Text>);

impl Notices {
    fn above(&mut self, screen: Text) -> Text {
        if self.0.is_empty() {
            return screen;
        }
        let notices = std::mem::take(&mut self.0);
        let texts = || notices.iter().chain([&screen]);
        let lines: Vec<&str> = texts().map(|text| &*text.string).filter(|line| !line.is_empty()).collect();
        Text::new(lines.join("\n"), texts().rev().find_map(|text| text.language))
    }

    /// An application that notifies and then releases has said its last word.
    pub fn conclude(&self, cause: Cause) -> Cause {
        match cause {
            Cause::BackendReleased if !self.0.is_empty() => Cause::Completed(Text::default()),
            cause => cause,
        }
    }

    /// A notice may confirm a payment, so it is shown even where that displaces an error code.
    pub fn above_farewell(&mut self, farewell: Farewell) -> Farewell {
        match farewell {
            Farewell::Text(text) => Farewell::Text(self.above(text)),
            Farewell::Error(_) if !self.0.is_empty() => Farewell::Text(self.above(Text::default())),
            error => error,
        }
    }
}

impl Bridge {
    pub(super) fn dialled(&mut self, now: Instant, invite: &Request, mut dial: Dial) {
        let settings = self.settings.clone();
        let text = std::mem::take(&mut dial.text);
        let dialled = DialString(text.string.trim());
        let route = route::best(&settings.routes, dialled);
        let mut record = Record {
            service_code: Some(
                route.map_or_else(|| dialled.service_code(), |route| route.service_code(dialled)),
            ),
            backend: route.map(|route| route.backend.name.clone()),
            call_id: invite.call_id().to_owned(),
            icid: invite.icid().unwrap_or_default().to_owned(),
            ..Record::open(self.clock.millis_at(now), dial.subscriber.name().into(), &mut self.rng)
        };
        // Whatever becomes of this one, the handset has given up the last.
        if let Some(stale) = self.by_subscriber.get(&record.subscriber) {
            self.finish(now, *stale, Cause::Superseded);
        }
        let admitted = match route {
            None => Err((Cause::NoRoute, Refusal::new(404, "no route for this code"))),
            Some(route) if route.when_down == WhenDown::NotFound && self.backends.is_down(&route.backend) => {
                Err((Cause::BackendDown, Refusal::new(404, "the back end for this code is down")))
            }
            Some(_) if !self.admit(now) => Err((
                Cause::Overloaded,
                Refusal::new(503, "no room for another dialogue").with(Header::RetryAfter, 1),
            )),
            Some(route) => Ok(route),
        };
        let route = match admitted {
            Ok(route) => route,
            Err((cause, refusal)) => {
                self.legs.refuse(now, invite, refusal);
                return self.write_record(record, &cause);
            }
        };
        let id = self.dialogues.insert_with_key(|id| {
            let session = self.legs.accept(now, invite, &mut dial, id);
            record.icid = self.legs.agent.icid(session).to_owned();
            self.by_subscriber.insert(record.subscriber.clone(), id);
            let dialled = Dialled {
                dialogue: id,
                subscriber: &dial.subscriber,
                text: &text,
                stem: route.stem(dialled),
            };
            let application = self.backends.dial(&route.backend, dialled);
            Dialogue {
                record,
                started: now,
                awaiting: Party::Application,
                session,
                application,
                notices: Notices::default(),
            }
        });
        self.await_turn(now, id, Party::Application);
    }

    pub(super) fn prompt(&mut self, now: Instant, id: DialogueId, text: Text) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        if dialogue.awaiting == Party::Subscriber {
            return self.finish(
                now,
                id,
                Cause::BackendFailed(Failure::Unspecified, "a prompt out of turn".to_owned()),
            );
        }
        dialogue.record.steps += 1;
        self.legs.prompt(now, dialogue.session, dialogue.notices.above(text));
        self.await_turn(now, id, Party::Subscriber);
    }

    pub(super) fn notify(&mut self, now: Instant, id: DialogueId, text: &Text) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        if dialogue.notices.0.len() == MAX_NOTICES {
            return self.finish(
                now,
                id,
                Cause::BackendFailed(Failure::Unspecified, "endless notifications".to_owned()),
            );
        }
        dialogue.notices.0.push(text.clone());
        self.backends.tell(id, &mut dialogue.application, FromSubscriber::Acknowledged);
        if dialogue.awaiting == Party::Application {
            self.await_turn(now, id, Party::Application);
        }
    }
}
