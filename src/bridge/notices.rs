use super::Cause;
use crate::ussd::Text;
use crate::ussi::Farewell;

const MAX_NOTICES: usize = 16;

/// Notifications that wait for the next screen. Android takes every INFO in a user-initiated
/// dialogue for a prompt, so we acknowledge them ourselves (GSM 03.90 6.2.1).
#[derive(Default)]
pub struct Notices(Vec<Text>);

impl Notices {
    /// False if there are too many.
    pub fn add(&mut self, notice: Text) -> bool {
        let has_room = self.0.len() < MAX_NOTICES;
        self.0.extend(has_room.then_some(notice));
        has_room
    }

    pub fn above(&mut self, screen: Text) -> Text {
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
