//! `ussid dial`: dials a code from a test handset, and runs the dialogue in the terminal.

use std::time::Duration;

use clap::Args;

use super::error::Error;
use super::phone_arguments::PhoneArguments;
use super::terminal::{self, Keyboard};
use super::terminal_handset::TerminalHandset;
use crate::tools::registration::Registration;
use crate::ussd::{Imsi, Language};

#[derive(Args)]
pub struct Arguments {
    /// The code to dial, such as '*135#'
    code: String,
    /// Answers to the prompts, in order. Further answers are read from standard input
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    phone_arguments: PhoneArguments,
    /// The language to send with the code and the answers
    #[arg(long)]
    language: Option<Language>,
    /// The subscriber's IMSI, to be asserted together with the number
    #[arg(long, value_parser = |digits: &str| Imsi::from_digits(digits).filter(|_| digits.len() >= 14).ok_or("write its 14 or 15 digits"))]
    imsi: Option<Imsi>,
    /// How long to wait for each screen
    #[arg(long, default_value = "40s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print one JSON object for each screen
    #[arg(long)]
    json: bool,
}

/// Runs one dialogue. With `--scscf`, the handset registers before it dials and deregisters afterwards.
pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { code, input, phone_arguments, language, imsi, timeout, json } = arguments;
    let stop = terminal::stop_signal()?;
    let mut phone = phone_arguments.open_phone()?;
    let registration = Registration::new(phone_arguments.from.clone());
    phone.handsets.imsi = imsi;
    tokio::pin!(stop);
    if phone_arguments.scscf {
        tokio::select! {
            registered = phone.register(&registration) => registered?,
            () = &mut stop => return Ok(()),
        }
    }
    let mut handset = TerminalHandset {
        phone,
        keyboard: Keyboard::default(),
        from: phone_arguments.from,
        language,
        timeout,
        as_json: json,
    };
    let session = handset.dial(&code);
    let outcome = tokio::select! {
        outcome = handset.run_dialogue(session, None, input.into()) => outcome,
        () = stop => Ok(()),
    };
    handset.hang_up(session).await;
    if phone_arguments.scscf {
        handset.phone.deregister(&registration).await;
    }
    outcome
}
