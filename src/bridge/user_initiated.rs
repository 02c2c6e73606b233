//! A dialogue that the subscriber starts.

use std::time::Instant;

use super::{Application, Bridge, Cause, Dialogue, Direction, Initiative, Party, Record, WhenDown, route};
use crate::backend::Dialled;
use crate::sip::{Header, Refusal, Request};
use crate::ussd::{DialString, DialogueId, Failure, FromSubscriber, Screen, ScreenKind, Subscriber, Text};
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
    pub(super) fn dialled(
        &mut self,
        now: Instant,
        invite: &Request,
        subscriber: &Subscriber,
        dial: Result<Dial, Refusal>,
    ) {
        let mut record = Record {
            call_id: invite.call_id().to_owned(),
            icid: invite.icid().unwrap_or_default().to_owned(),
            ..self.open_record(now, Direction::User, subscriber)
        };
        let mut dial = match dial {
            Ok(dial) => dial,
            Err(refusal) => {
                return self.refuse(now, invite, record, &Cause::Invalid(refusal.cause.to_string()), refusal);
            }
        };
        let (settings, text) = (self.settings.clone(), std::mem::take(&mut dial.text));
        let dialled = DialString(text.string.trim());
        let route = route::best(&settings.routes, dialled);
        record.service_code =
            Some(route.map_or_else(|| dialled.service_code(), |route| route.service_code(dialled)));
        record.backend = route.map(|route| route.backend.name.clone());
        // Whatever becomes of this one, the handset has given up the last.
        let key = self.key(now, subscriber, &record);
        if let Some(stale) = self.by_subscriber.get(&key) {
            self.finish(now, *stale, Cause::Superseded);
        }
        let Some(route) = route else {
            return self.refuse(
                now,
                invite,
                record,
                &Cause::NoRoute,
                Refusal::new(404, "no route for this code"),
            );
        };
        if route.when_down == WhenDown::NotFound && self.backends.is_down(now, &route.backend) {
            let refusal = Refusal::new(404, "the back end for this code is down");
            return self.refuse(now, invite, record, &Cause::BackendDown, refusal);
        }
        if !self.admit(now) {
            let refusal = Refusal::new(503, "no room for another dialogue").with(Header::RetryAfter, 1);
            return self.refuse(now, invite, record, &self.why_not_admitted(), refusal);
        }
        let id = self.dialogues.insert_with_key(|id| {
            let session = self.legs.accept(now, invite, &mut dial, id);
            let dialled = Dialled { dialogue: id, subscriber, text: &text, stem: route.stem(dialled) };
            let application = Application::Backend(self.backends.dial(now, &route.backend, dialled));
            let initiative = Initiative::User(Notices::default());
            Dialogue {
                record,
                key,
                started: now,
                awaiting: Party::Application,
                session,
                application,
                initiative,
            }
        });
        self.enter(now, id);
    }

    fn refuse(&mut self, now: Instant, invite: &Request, record: Record, cause: &Cause, refusal: Refusal) {
        self.legs.refuse(now, invite, refusal);
        self.write_record(record, cause);
    }

    pub(super) fn show_to_dialler(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let Some(Dialogue {
            initiative: Initiative::User(notices),
            awaiting: Party::Application,
            record,
            session,
            ..
        }) = self.dialogues.get_mut(id)
        else {
            return self.finish(
                now,
                id,
                Cause::BackendFailed(Failure::Unspecified, "a screen out of turn".to_owned()),
            );
        };
        match screen.kind {
            ScreenKind::Request => {
                record.steps += 1;
                self.legs.show(now, *session, Screen::request(notices.above(screen.text)));
                self.await_turn(now, id, Party::Subscriber);
            }
            ScreenKind::Notify if notices.0.len() == MAX_NOTICES => {
                self.finish(
                    now,
                    id,
                    Cause::BackendFailed(Failure::Unspecified, "endless notifications".to_owned()),
                );
            }
            ScreenKind::Notify => {
                notices.0.push(screen.text);
                self.tell_application(now, id, FromSubscriber::Acknowledged);
            }
        }
    }
}
