//! The handset behind the console's phone. The server is handed [`start`], so that it imports no tool.

use std::io;
use std::time::{Duration, Instant};

use super::handset::{News, Screen};
use super::phone::Phone;
use super::registration::Registration;
use crate::api::{Display, Presses};
use crate::sip::{Endpoint, SessionId};
use crate::ussd::{Msisdn, Text};

/// A phone that nobody looks at for this long deregisters.
const UNWATCHED: Duration = Duration::from_secs(30);
const REFRESH: Duration = Duration::from_secs(300);

/// Spawns a handset that registers `number` with `server`, and acts on `presses`.
pub fn start(server: Endpoint, domain: &str, number: Msisdn, presses: Presses) -> io::Result<()> {
    tokio::spawn(run(Phone::new(server, domain, None)?, number, presses));
    Ok(())
}

async fn run(mut phone: Phone, number: Msisdn, mut presses: Presses) {
    let registration = Registration::new(number.into());
    let mut refresh = tokio::time::interval(REFRESH);
    let (mut session, mut display) = (None::<SessionId>, Display { state: "idle", text: String::new() });
    let mut off_at = tokio::time::Instant::now() + UNWATCHED;
    loop {
        let shown = |state, text: &str| Display { state, text: text.to_owned() };
        tokio::select! {
            _ = refresh.tick() => phone.handsets.register(Instant::now(), &registration),
            () = tokio::time::sleep_until(off_at) => break,
            Some((press, reader)) = presses.recv() => {
                off_at = tokio::time::Instant::now() + UNWATCHED;
                match (press.send.map(|text| Text::new(text, None)), session) {
                    (_, Some(open)) if press.hang_up == Some(true) => {
                        phone.handsets.hang_up(Instant::now(), open);
                        (session, display) = (None, shown("idle", ""));
                    }
                    (Some(answer), Some(open)) if display.state == "prompt" => {
                        phone.handsets.answer(Instant::now(), open, answer);
                        display = shown("waiting", "");
                    }
                    (Some(code), None) => (session, display) = (Some(phone.handsets.dial(Instant::now(), &registration.identity, code)), shown("waiting", "")),
                    _ => {}
                }
                let _ = reader.send(display.clone());
            }
            news = phone.news() => (session, display) = match news {
                News::Registered(Some(200..300)) => continue,
                News::Registered(_) => (session, shown("error", "Not registered: is the server's own address in sip.trusted_peers?")),
                News::Screen(open, Screen::Prompt(text)) => (Some(open), shown("prompt", &text.string)),
                News::Screen(open, Screen::Notice(text)) => (Some(open), shown("waiting", &text.string)),
                // A pushed dialogue ends without a text, and its last notification stays.
                News::Screen(_, Screen::Final(text)) => (None, shown("idle", if text.string.is_empty() && display.state == "waiting" { &display.text } else { &text.string })),
                News::Screen(_, Screen::Error(failure)) => (None, shown("error", &format!("Error {}: {}", failure.error_code(), failure.meaning()))),
                News::Screen(_, Screen::Refused(status, why)) => (None, shown("error", &format!("SIP {status}: {}", why.unwrap_or_default()))),
                News::Screen(_, Screen::NoResponse) => (None, shown("error", "No response")),
            },
        }
    }
    session.into_iter().for_each(|open| phone.handsets.hang_up(Instant::now(), open));
    phone.deregister(&registration).await;
}
