//! A dialogue on the terminal.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde_json::json;

use super::Error;
use super::terminal::{self, Keyboard};
use crate::sip::SessionId;
use crate::tools::handset::Screen;
use crate::tools::identity::PublicIdentity;
use crate::tools::phone::Phone;
use crate::ussd::{Language, Text};

/// Someone at a terminal with a handset.
pub struct Caller {
    pub phone: Phone,
    pub keyboard: Keyboard,
    pub from: PublicIdentity,
    pub language: Option<Language>,
    pub timeout: Duration,
    pub json: bool,
}

impl Caller {
    pub fn dial(&mut self, code: &str) -> SessionId {
        self.phone.handsets.dial(Instant::now(), &self.from, Text::new(code, self.language))
    }

    pub async fn hang_up(&mut self, session: SessionId) {
        self.phone.handsets.hang_up(Instant::now(), session);
        self.phone.finish().await;
    }

    /// Shows screens and answers them, until the last screen or the last input.
    pub async fn converse(
        &mut self,
        session: SessionId,
        mut next: Option<Screen>,
        mut inputs: VecDeque<String>,
    ) -> Result<(), Error> {
        loop {
            let screen = match next.take() {
                Some(screen) => screen,
                None => tokio::time::timeout(self.timeout, self.phone.next_screen())
                    .await
                    .map_or(Screen::NoResponse, |(_, screen)| screen),
            };
            show(&screen, self.json)?;
            match screen {
                Screen::Prompt(_) => {}
                Screen::Notice(_) => continue,
                _ => return Ok(()),
            }
            tokio::select! {
                (_, screen) = self.phone.next_screen() => next = Some(screen),
                input = self.keyboard.after(&mut inputs) => {
                    let Some(input) = input else {
                        eprintln!("ussid: no more input, so hanging up");
                        return Ok(());
                    };
                    self.phone.handsets.answer(Instant::now(), session, Text::new(input, self.language));
                }
            }
        }
    }
}

/// Prints a screen. One that reports a failure is returned as the error.
pub fn show(screen: &Screen, as_json: bool) -> Result<(), Error> {
    let of_text = |kind, text: &Text| json!({"kind": kind, "text": text.string, "language": text.language.as_ref().map(Language::as_str)});
    let (object, words) = match screen {
        Screen::Prompt(text) => (of_text("prompt", text), Ok(&text.string)),
        Screen::Notice(text) => (of_text("notify", text), Ok(&text.string)),
        Screen::Final(text) => (of_text("final", text), Ok(&text.string)),
        Screen::Error(failure) => (
            json!({"kind": "error", "error_code": failure.error_code()}),
            Err(format!(
                "the network ended the dialogue with error-code {}: {}",
                failure.error_code(),
                failure.meaning()
            )),
        ),
        Screen::Refused(status, warning) => (
            json!({"kind": "refused", "sip_status": status, "warning": warning}),
            Err(format!(
                "refused with SIP status {status}: {}",
                warning.as_deref().unwrap_or("no reason given")
            )),
        ),
        Screen::NoResponse => (
            json!({"kind": "no-response"}),
            Err("no response: is the server running at that address?".to_owned()),
        ),
    };
    match (as_json, &words) {
        (true, _) => terminal::print(&object.to_string())?,
        (false, Ok(text)) => terminal::print(text)?,
        (false, Err(_)) => {}
    }
    words.map(drop).map_err(Error::Failed)
}
