//! `ussid handset`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use clap::Args;

use super::Error;
use super::caller::show;
use super::line::Line;
use super::terminal::{self, Keyboard};
use crate::tools::handset::{News, Screen};
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::ussd::Text;

#[derive(Args)]
pub struct Arguments {
    /// Answers to the requests, in order. Further answers are read from standard input
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    line: Line,
    /// Register with 3GPP PS data off active
    #[arg(long)]
    data_off: bool,
    /// The access network, such as IEEE-802.11
    #[arg(long, default_value = "3GPP-E-UTRAN-FDD")]
    access: String,
    /// The visited network, to be roaming
    #[arg(long, value_name = "NAME")]
    visited_network: Option<String>,
    /// Exit after this many dialogues
    #[arg(long, value_name = "N")]
    count: Option<u32>,
    /// Print one JSON object for each screen
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { input, line, data_off, access, visited_network, count, json } = arguments;
    let stop = terminal::stop_signal()?;
    let mut phone = line.phone()?;
    let registration = Registration {
        is_data_off: data_off,
        access,
        visited_network,
        ..Registration::new(line.from.clone())
    };
    tokio::pin!(stop);
    tokio::select! {
        registered = phone.register(&registration) => registered?,
        () = &mut stop => return Ok(()),
    }
    eprintln!("ussid: {} is registered, and waits", line.from);
    let outcome = tokio::select! {
        outcome = wait(&mut phone, &registration, input.into(), count, json) => outcome,
        () = stop => Ok(()),
    };
    phone.deregister(&registration).await;
    outcome
}

async fn wait(
    phone: &mut Phone,
    registration: &Registration,
    mut inputs: VecDeque<String>,
    mut count: Option<u32>,
    json: bool,
) -> Result<(), Error> {
    let (mut keyboard, mut asked) = (Keyboard::default(), None);
    let half_life = Duration::from_secs(u64::from(registration.seconds) / 2);
    let mut refresh = tokio::time::interval_at((Instant::now() + half_life).into(), half_life);
    while count != Some(0) {
        let (session, screen) = tokio::select! {
            news = phone.news() => match news {
                News::Screen(session, screen) => (session, screen),
                News::Registered(_) => continue,
            },
            _ = refresh.tick() => {
                phone.handsets.register(Instant::now(), registration);
                continue;
            }
            input = keyboard.after(&mut inputs), if asked.is_some() => match (asked.take(), input) {
                (Some(session), Some(input)) => {
                    phone.handsets.answer(Instant::now(), session, Text::new(input, None));
                    continue;
                }
                (session, _) => {
                    session.into_iter().for_each(|session| phone.handsets.hang_up(Instant::now(), session));
                    count = count.map(|left| left - 1);
                    continue;
                }
            },
        };
        asked = matches!(screen, Screen::Prompt(_)).then_some(session);
        match screen {
            Screen::Prompt(_) | Screen::Notice(_) => show(&screen, json)?,
            _ => count = count.map(|left| left - 1),
        }
    }
    Ok(())
}
