//! The simulated handset behind the console's phone.
//!
//! The code that starts the server passes it [`start`], so that the server itself imports no tool.

use std::io;
use std::time::{Duration, Instant};

use super::handset::{HandsetEvent, Screen};
use super::phone::Phone;
use super::registration::Registration;
use super::screen_size::warning_for;
use crate::api::{Display, DisplayState, Press, Presses};
use crate::sip::{Endpoint, SessionId};
use crate::ussd::{Msisdn, Text};

/// How long the handset stays registered without a press. An open console polls the display, and each poll
/// counts as a press.
const IDLE_TIMEOUT: Duration = Duration::from_secs(30);
/// How often the handset refreshes its registration.
const REREGISTER_INTERVAL: Duration = Duration::from_secs(300);

/// Spawns a handset that registers `number` with `server`, and acts on `presses`.
pub fn start(server: Endpoint, domain: &str, number: Msisdn, presses: Presses) -> io::Result<()> {
    tokio::spawn(run(Phone::new(server, domain, None)?, number, presses));
    Ok(())
}

/// Runs the handset until it has had no press for [`IDLE_TIMEOUT`], and then hangs up and deregisters.
async fn run(phone: Phone, number: Msisdn, mut presses: Presses) {
    let mut console = ConsolePhone {
        phone,
        registration: Registration::new(number.into()),
        session: None,
        display: Display::default(),
    };
    let mut reregister = tokio::time::interval(REREGISTER_INTERVAL);
    let mut idle_deadline = tokio::time::Instant::now() + IDLE_TIMEOUT;
    loop {
        tokio::select! {
            // The first tick is immediate, and makes the initial registration.
            _ = reregister.tick() => console.phone.handsets.register(Instant::now(), &console.registration),
            () = tokio::time::sleep_until(idle_deadline) => break,
            Some((press, display_sender)) = presses.recv() => {
                idle_deadline = tokio::time::Instant::now() + IDLE_TIMEOUT;
                console.handle_press(press);
                let _ = display_sender.send(console.display.clone());
            }
            event = console.phone.next_event() => console.handle_event(event),
        }
    }
    if let Some(session) = console.session {
        console.phone.handsets.hang_up(Instant::now(), session);
    }
    console.phone.deregister(&console.registration).await;
}

/// The handset of one test number, with what its display shows.
struct ConsolePhone {
    phone: Phone,
    registration: Registration,
    /// The SIP session of the open dialogue, if there is one.
    session: Option<SessionId>,
    display: Display,
}

impl ConsolePhone {
    /// Hangs up, answers the prompt or dials. Text that is sent while the phone is waiting is ignored.
    fn handle_press(&mut self, press: Press) {
        let handsets = &mut self.phone.handsets;
        match (press.send.map(|text| Text::new(text, None)), self.session) {
            (_, Some(session)) if press.hang_up == Some(true) => {
                handsets.hang_up(Instant::now(), session);
                self.session = None;
                self.show(DisplayState::Idle, "");
            }
            (Some(answer), Some(session)) if self.display.state == DisplayState::Prompt => {
                handsets.answer(Instant::now(), session, answer);
                self.show(DisplayState::Waiting, "");
            }
            (Some(code), None) => {
                self.session = Some(handsets.dial(Instant::now(), &self.registration.identity, code));
                self.show(DisplayState::Waiting, "");
            }
            (Some(_), Some(_)) | (None, _) => {}
        }
    }

    /// Updates the display with the result of a registration, or with a screen from the network.
    fn handle_event(&mut self, event: HandsetEvent) {
        match event {
            HandsetEvent::Registered(Some(200..300)) => {}
            HandsetEvent::Registered(_) => self.show(
                DisplayState::Error,
                "Not registered: is the server's own address in sip.trusted_peers?",
            ),
            HandsetEvent::Screen(session, screen) => self.handle_screen(session, screen),
        }
    }

    /// Shows a screen. Only a prompt or a notification leaves the dialogue open.
    fn handle_screen(&mut self, session: SessionId, screen: Screen) {
        self.session = matches!(screen, Screen::Prompt(_) | Screen::Notification(_)).then_some(session);
        match screen {
            Screen::Prompt(text) => self.show(DisplayState::Prompt, &text.string),
            Screen::Notification(text) => self.show(DisplayState::Waiting, &text.string),
            // A pushed dialogue ends without a text, so its last notification stays on the display.
            Screen::Final(text) if text.string.is_empty() && self.display.state == DisplayState::Waiting => {
                self.display.state = DisplayState::Idle;
            }
            Screen::Final(text) => self.show(DisplayState::Idle, &text.string),
            Screen::Error(failure) => {
                self.show(
                    DisplayState::Error,
                    &format!("Error {}: {}", failure.error_code(), failure.meaning()),
                );
            }
            Screen::Refused(status, reason) => {
                self.show(DisplayState::Error, &format!("SIP {status}: {}", reason.unwrap_or_default()));
            }
            Screen::NoResponse => self.show(DisplayState::Error, "No response"),
            Screen::MapError(_) | Screen::NotAccepted(_) | Screen::Aborted(_) => {
                self.show(DisplayState::Error, "The dialogue failed")
            }
        }
    }

    fn show(&mut self, state: DisplayState, text: &str) {
        self.display = Display {
            state,
            text: text.to_owned(),
            warning: warning_for(text).filter(|_| state != DisplayState::Error),
        };
    }
}
