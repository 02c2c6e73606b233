//! `ussid dial`.

use std::time::Duration;

use clap::Args;

use super::Error;
use super::caller::Caller;
use super::line::Line;
use super::terminal::{self, Keyboard};
use crate::tools::registration::Registration;
use crate::ussd::{Imsi, Language};

#[derive(Args)]
pub struct Arguments {
    /// The code, such as '*135#'
    code: String,
    /// Answers to the prompts, in order. Further answers are read from standard input
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    line: Line,
    /// The language to send with the code and the answers
    #[arg(long)]
    language: Option<Language>,
    /// The subscriber's IMSI, to assert beside the number
    #[arg(long, value_parser = |digits: &str| Imsi::from_digits(digits).filter(|_| digits.len() >= 14).ok_or("write its 14 or 15 digits"))]
    imsi: Option<Imsi>,
    /// How long to wait for each screen
    #[arg(long, default_value = "40s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print one JSON object for each screen
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { code, input, line, language, imsi, timeout, json } = arguments;
    let stop = terminal::stop_signal()?;
    let mut phone = line.phone()?;
    let registration = Registration::new(line.from.clone());
    phone.handsets.imsi = imsi;
    tokio::pin!(stop);
    if line.scscf {
        tokio::select! {
            registered = phone.register(&registration) => registered?,
            () = &mut stop => return Ok(()),
        }
    }
    let mut caller =
        Caller { phone, keyboard: Keyboard::default(), from: line.from, language, timeout, json };
    let session = caller.dial(&code);
    let outcome = tokio::select! {
        outcome = caller.converse(session, None, input.into()) => outcome,
        () = stop => Ok(()),
    };
    caller.hang_up(session).await;
    if line.scscf {
        caller.phone.deregister(&registration).await;
    }
    outcome
}
