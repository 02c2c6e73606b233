//! Notifications that an application sends in a user-initiated dialogue.
//!
//! ussid acknowledges such a notification itself (GSM 03.90 6.2.1). If the subscriber's leg cannot show it, as
//! over IMS, its text is shown above the next screen.

use super::Cause;
use crate::access::Release;
use crate::ussd::Text;

const MAX_NOTICES: usize = 16;

/// The notifications since the last prompt.
#[derive(Default)]
pub struct Notices {
    /// Those that wait for the next screen, oldest first.
    waiting: Vec<Text>,
    /// How many have been sent as screens of their own.
    sent: usize,
}

impl Notices {
    /// Keeps a notification for the next screen. Returns false if too many are waiting already.
    pub fn add(&mut self, notice: Text) -> bool {
        let has_room = self.waiting.len() < MAX_NOTICES;
        if has_room {
            self.waiting.push(notice);
        }
        has_room
    }

    /// Counts a notification that is sent at once. Returns false if too many have been sent already.
    pub fn count_sent(&mut self) -> bool {
        self.sent += 1;
        self.sent <= MAX_NOTICES
    }

    pub fn has_waiting(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Takes the waiting notifications, and returns `screen` with them as its first lines.
    pub fn prepend_to(&mut self, screen: Text) -> Text {
        self.sent = 0;
        if self.waiting.is_empty() {
            return screen;
        }
        let notices = std::mem::take(&mut self.waiting);
        let texts = || notices.iter().chain([&screen]);
        let lines: Vec<&str> = texts().map(|text| &*text.string).filter(|line| !line.is_empty()).collect();
        Text::new(lines.join("\n"), texts().rev().find_map(|text| text.language))
    }

    /// Turns a release without a final text into a normal end if it follows notifications, because those
    /// notifications then serve as the final text.
    pub fn conclude(&self, cause: Cause) -> Cause {
        if cause == Cause::BackendReleased && (self.has_waiting() || self.sent > 0) {
            Cause::Completed(Text::default())
        } else {
            cause
        }
    }

    /// Adds the waiting notifications to the release. A notification may confirm a payment, so it is shown
    /// even in place of an error code.
    pub fn prepend_to_release(&mut self, release: Release) -> Release {
        match release {
            Release::WithText(text) => Release::WithText(self.prepend_to(text)),
            Release::WithError(_) if !self.waiting.is_empty() => {
                Release::WithText(self.prepend_to(Text::default()))
            }
            Release::WithError(_) | Release::Plain | Release::Silent => release,
        }
    }
}
