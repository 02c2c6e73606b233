//! Fits the application's screens in a dialled dialogue to what the subscriber's leg can show.

use std::time::Instant;

use super::dialogue::{Dialogue, Initiator, Party, UserInitiated};
use super::pages::Pages;
use super::{Bridge, Cause};
use crate::access::Capabilities;
use crate::backend::Observation;
use crate::ussd::{DialogueId, Failure, FromSubscriber, Screen, ScreenKind, Text};

impl Bridge {
    /// Notes that the back end has replied, which rules out failover and resets its circuit breaker.
    /// Returns `None` if it was not the application's turn.
    fn note_reply(&mut self, now: Instant, id: DialogueId) -> Option<(&mut UserInitiated, Capabilities)> {
        let Dialogue {
            initiator: Initiator::User(dialled),
            awaiting: Party::Application,
            subscriber_leg,
            ..
        } = self.dialogues.get_mut(id)?
        else {
            return None;
        };
        dialled.failover = None;
        self.backends.observe(now, &dialled.backend.name, Observation::Answered);
        Some((dialled, self.networks.capabilities(*subscriber_leg)))
    }

    /// Handles a prompt or a notification from the application.
    pub(super) fn show_dialled(&mut self, now: Instant, id: DialogueId, screen: Screen) {
        let failure = |reason: &str| Cause::BackendFailed(Failure::Unspecified, reason.to_owned());
        let Some((dialled, capabilities)) = self.note_reply(now, id) else {
            return self.finish(now, id, failure("a screen out of turn"));
        };
        match screen.kind {
            ScreenKind::Request => {
                let text = dialled.notices.prepend_to(screen.text);
                if !capabilities.shows_prompts {
                    let shown = Some(text).filter(|text| capabilities.limit.fits(&text.string));
                    return self.finish(now, id, Cause::Unshowable("MAP phase 1 has no prompts", shown));
                }
                match Pages::split(&text, &dialled.backend.paging, capabilities.limit, false) {
                    Some(pages) => self.show_pages(now, id, pages),
                    None => self.prompt(now, id, text),
                }
            }
            ScreenKind::Notify if capabilities.shows_notifications && dialled.notices.count_sent() => {
                self.show(now, id, screen);
                self.send_to_application(now, id, FromSubscriber::Acknowledged)
            }
            ScreenKind::Notify if !capabilities.shows_notifications && dialled.notices.add(screen.text) => {
                self.send_to_application(now, id, FromSubscriber::Acknowledged)
            }
            ScreenKind::Notify => self.finish(now, id, failure("endless notifications")),
        }
    }

    /// Handles the application's final text. The dialogue ends at once, unless the text needs several pages.
    pub(super) fn conclude_dialled(&mut self, now: Instant, id: DialogueId, mut text: Text) {
        if let Some((dialled, capabilities)) = self.note_reply(now, id) {
            text = dialled.notices.prepend_to(text);
            if !capabilities.shows_prompts {
                if !capabilities.limit.fits(&text.string) {
                    return self.finish(
                        now,
                        id,
                        Cause::Unshowable("the final text is too long for MAP phase 1", None),
                    );
                }
            } else if let Some(pages) = Pages::split(&text, &dialled.backend.paging, capabilities.limit, true)
            {
                return self.show_pages(now, id, pages);
            }
        }
        self.finish(now, id, Cause::Completed(text));
    }

    /// Handles an application that leaves without a final text. Any waiting notifications take its place.
    pub(super) fn release_dialled(&mut self, now: Instant, id: DialogueId) {
        match self.dialogues.get(id) {
            Some(Dialogue { initiator: Initiator::User(dialled), .. }) if dialled.notices.has_waiting() => {
                self.conclude_dialled(now, id, Text::default())
            }
            _ => self.finish(now, id, Cause::BackendReleased),
        }
    }

    fn show_pages(&mut self, now: Instant, id: DialogueId, pages: Box<Pages>) {
        let Some(dialogue) = self.dialogues.get_mut(id) else { return };
        dialogue.pages = Some(pages);
        self.show_next_page(now, id);
    }
}
