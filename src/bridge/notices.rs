//! Notifications that an application sends in a user-initiated dialogue.
//!
//! Android takes every INFO in such a dialogue for a prompt. ussid therefore acknowledges a notification
//! itself (GSM 03.90 6.2.1), and shows its text above the next screen.

use super::Cause;
use crate::access::Release;
use crate::ussd::Text;

const MAX_NOTICES: usize = 16;

/// The notifications that wait for the next screen, oldest first.
#[derive(Default)]
pub struct Notices(Vec<Text>);

impl Notices {
    /// Keeps a notification for the next screen. Returns false if too many are waiting already.
    pub fn add(&mut self, notice: Text) -> bool {
        let has_room = self.0.len() < MAX_NOTICES;
        if has_room {
            self.0.push(notice);
        }
        has_room
    }

    /// Takes the waiting notifications, and returns `screen` with them as its first lines.
    pub fn prepend_to(&mut self, screen: Text) -> Text {
        if self.0.is_empty() {
            return screen;
        }
        let notices = std::mem::take(&mut self.0);
        let texts = || notices.iter().chain([&screen]);
        let lines: Vec<&str> = texts().map(|text| &*text.string).filter(|line| !line.is_empty()).collect();
        Text::new(lines.join("\n"), texts().rev().find_map(|text| text.language))
    }

    /// Turns a release without a final text into a normal end if notifications are waiting, because those
    /// notifications then serve as the final text.
    pub fn conclude(&self, cause: Cause) -> Cause {
        if cause == Cause::BackendReleased && !self.0.is_empty() {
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
            Release::WithError(_) if !self.0.is_empty() => {
                Release::WithText(self.prepend_to(Text::default()))
            }
            Release::WithError(_) | Release::Plain | Release::Silent => release,
        }
    }
}
