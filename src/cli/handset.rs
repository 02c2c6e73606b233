//! `ussid handset`: registers a test handset, and runs in the terminal each dialogue that the network pushes
//! to it.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use clap::Args;

use super::error::Error;
use super::phone_arguments::PhoneArguments;
use super::terminal::{self, Keyboard};
use super::terminal_handset::print_screen;
use crate::tools::handset::{HandsetEvent, Screen};
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::ussd::Text;

#[derive(Args)]
pub struct Arguments {
    /// Answers to the requests, in order. Further answers are read from standard input
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    phone_arguments: PhoneArguments,
    /// Register with 3GPP PS data off active
    #[arg(long)]
    data_off: bool,
    /// The type of access network to register from, such as IEEE-802.11
    #[arg(long, default_value = "3GPP-E-UTRAN-FDD")]
    access: String,
    /// Register as a subscriber who is roaming in this visited network
    #[arg(long, value_name = "NAME")]
    visited_network: Option<String>,
    /// Exit after this many dialogues
    #[arg(long, value_name = "N")]
    count: Option<u32>,
    /// Print one JSON object for each screen
    #[arg(long)]
    json: bool,
}

/// Registers, answers pushes until `--count` is reached or a stop signal arrives, and then deregisters.
pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { input, phone_arguments, data_off, access, visited_network, count, json } = arguments;
    let stop = terminal::stop_signal()?;
    let mut phone = phone_arguments.open_phone()?;
    let registration = Registration {
        is_data_off: data_off,
        access,
        visited_network,
        ..Registration::new(phone_arguments.identity())
    };
    tokio::pin!(stop);
    tokio::select! {
        registered = phone.register(&registration) => registered?,
        () = &mut stop => return Ok(()),
    }
    eprintln!("ussid: {} is registered, and waits", phone_arguments.identity());
    let outcome = tokio::select! {
        outcome = answer_pushes(&mut phone, &registration, input.into(), count, json) => outcome,
        () = stop => Ok(()),
    };
    phone.deregister(&registration).await;
    outcome
}

/// Prints pushed screens and answers the prompts, and refreshes the registration at half of its lifetime.
/// Returns when `remaining` dialogues have ended. If `remaining` is `None`, the number of dialogues has no
/// limit.
async fn answer_pushes(
    phone: &mut Phone,
    registration: &Registration,
    mut inputs: VecDeque<String>,
    mut remaining: Option<u32>,
    as_json: bool,
) -> Result<(), Error> {
    let mut keyboard = Keyboard::default();
    // This holds the session whose prompt is waiting for an answer.
    let mut prompted = None;
    let refresh_period = Duration::from_secs(u64::from(registration.expires) / 2);
    let mut refresh = tokio::time::interval_at((Instant::now() + refresh_period).into(), refresh_period);
    while remaining != Some(0) {
        let (session, screen) = tokio::select! {
            event = phone.next_event() => match event {
                HandsetEvent::Screen(session, screen) => (session, screen),
                HandsetEvent::Registered(_) => continue,
            },
            _ = refresh.tick() => {
                phone.handsets.register(Instant::now(), registration);
                continue;
            }
            input = keyboard.next_answer(&mut inputs), if prompted.is_some() => {
                let Some(session) = prompted.take() else { continue };
                if let Some(input) = input {
                    phone.handsets.answer(Instant::now(), session, Text::new(input, None));
                } else {
                    // Standard input has ended, so the prompt cannot be answered.
                    phone.handsets.hang_up(Instant::now(), session);
                    remaining = remaining.map(|left| left - 1);
                }
                continue;
            }
        };
        prompted = matches!(screen, Screen::Prompt(_)).then_some(session);
        if screen.ends_dialogue() {
            remaining = remaining.map(|left| left - 1);
        } else {
            print_screen(&screen, as_json)?;
        }
    }
    Ok(())
}
