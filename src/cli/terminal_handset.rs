//! A test handset that is operated from the terminal. It prints each screen on standard output, and takes the
//! subscriber's answers from the command line or from standard input.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use serde_json::json;

use super::error::Error;
use super::terminal::{self, Keyboard};
use crate::ss7::map::error;
use crate::tools::dialler::Dialler;
use crate::tools::handset::Screen;
use crate::ussd::{Language, Text};

/// One subscriber's handset, with the terminal as its display and keypad.
pub struct TerminalHandset<P: Dialler> {
    pub phone: P,
    pub keyboard: Keyboard,
    /// The identity that the subscriber dials from.
    pub from: P::Identity,
    /// The language that is sent with the code and with each answer.
    pub language: Option<Language>,
    /// How long the handset waits for each screen.
    pub timeout: Duration,
    /// True if each screen is printed as a JSON object instead of as plain text.
    pub as_json: bool,
    /// What the user can do if the server does not accept a 2G dialogue.
    pub remedy: Option<String>,
}

impl<P: Dialler> TerminalHandset<P> {
    /// Starts a dialogue by dialling `code`, and returns its session.
    pub fn dial(&mut self, code: &str) -> P::Session {
        self.phone.dial(Instant::now(), &self.from, Text::new(code, self.language))
    }

    /// Releases the session if it is still open, and waits briefly for the last messages to be exchanged.
    pub async fn hang_up(&mut self, session: P::Session) {
        self.phone.hang_up(Instant::now(), session);
        self.phone.finish().await;
    }

    /// Prints each screen and answers each prompt, until the dialogue ends or the input runs out.
    ///
    /// `next` is a screen that has already arrived, such as the first screen of a push. The answers come from
    /// `inputs` first, and then from standard input.
    pub async fn run_dialogue(
        &mut self,
        session: P::Session,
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
            print_screen(&screen, self.as_json).map_err(|error| match (&screen, &self.remedy) {
                (Screen::NotAccepted(_), Some(remedy)) => Error::Failed(format!("{error}. {remedy}")),
                _ => error,
            })?;
            if screen.ends_dialogue() {
                return Ok(());
            }
            if let Screen::Notification(_) = screen {
                continue;
            }
            tokio::select! {
                (_, screen) = self.phone.next_screen() => next = Some(screen),
                input = self.keyboard.next_answer(&mut inputs) => {
                    let Some(input) = input else {
                        eprintln!("ussid: no more input, so hanging up");
                        return Ok(());
                    };
                    self.phone.answer(Instant::now(), session, Text::new(input, self.language));
                }
            }
        }
    }
}

/// Prints a screen, as plain text or as a JSON object. If the screen reports a failure, this function returns
/// the failure as an error, and prints the screen only in JSON mode.
pub fn print_screen(screen: &Screen, as_json: bool) -> Result<(), Error> {
    let text_object = |kind, text: &Text| json!({"kind": kind, "text": text.string, "language": text.language.as_ref().map(Language::as_str)});
    let (object, text_or_failure) = match screen {
        Screen::Prompt(text) => (text_object("prompt", text), Ok(&text.string)),
        Screen::Notification(text) => (text_object("notify", text), Ok(&text.string)),
        Screen::Final(text) => (text_object("final", text), Ok(&text.string)),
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
            Err("no response: is the server running at that address, and does its application answer in time?".to_owned()),
        ),
        Screen::MapError(code) => (
            json!({"kind": "error", "error_code": error::to_failure(*code).error_code(), "map_error": code}),
            Err(format!(
                "the network ended the dialogue with MAP error {} ({code}){}",
                error::name(*code),
                if *code == error::UNEXPECTED_DATA_VALUE { ": is there a route for this code, and can it carry this input?" } else { "" }
            )),
        ),
        Screen::NotAccepted(reason) => {
            (json!({"kind": "refused", "reason": reason}), Err(format!("refused with {reason}")))
        }
        Screen::Aborted(reason) => {
            (json!({"kind": "aborted", "reason": reason}), Err(format!("the dialogue was aborted: {reason}")))
        }
    };
    if as_json {
        terminal::print(&object.to_string())?;
    } else if let Ok(text) = &text_or_failure {
        terminal::print(text)?;
    }
    text_or_failure.map(drop).map_err(Error::Failed)
}
