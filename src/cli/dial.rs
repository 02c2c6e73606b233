//! `ussid dial`: dials a code from a test handset, and runs the dialogue in the terminal.

use std::time::Duration;

use clap::{ArgGroup, Args};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use super::app_arguments::AppArguments;
use super::cs_arguments::CsArguments;
use super::cs_network::CsNetwork;
use super::error::Error;
use super::phone_arguments::PhoneArguments;
use super::terminal::{self, Keyboard};
use super::terminal_handset::TerminalHandset;
use crate::backend::Kinds;
use crate::tools::dialler::Dialler;
use crate::tools::identity::PublicIdentity;
use crate::tools::node::Caller;
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::ussd::{Imsi, Language, Nature, Number};

#[derive(Args)]
#[command(group = ArgGroup::new("temporary").arg("app").conflicts_with_all(["cs", "server", "scscf", "ca", "domain"]))]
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
    /// The subscriber's IMSI, to be asserted together with the number. With --cs and no --from, it is sent alone
    #[arg(long, value_parser = |digits: &str| Imsi::from_digits(digits).filter(|_| digits.len() >= 14).ok_or("write its 14 or 15 digits"))]
    imsi: Option<Imsi>,
    /// How long to wait for each screen
    #[arg(long, default_value = "40s", value_parser = humantime::parse_duration)]
    timeout: Duration,
    /// Print one JSON object for each screen
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cs_arguments: CsArguments,
    #[command(flatten)]
    app_arguments: AppArguments,
}

impl Arguments {
    /// Returns what the HLR says about the subscriber.
    fn caller(&self) -> Result<Caller, Error> {
        if self.imsi.is_some() && self.phone_arguments.from.is_none() {
            return Ok(Caller { number: None, imsi: self.imsi });
        }
        let number = match self.phone_arguments.identity() {
            PublicIdentity::Number(number) => match number.strip_prefix('+') {
                Some(digits) => Number::new(digits, Nature::International),
                None => Number::new(&number, Nature::Unknown),
            },
            PublicIdentity::SipUri(_) => None,
        };
        let remedy = "with --cs, --from must be a telephone number, such as +15550100001";
        Ok(Caller { number: Some(number.ok_or(Error::InvalidInput(remedy.to_owned()))?), imsi: self.imsi })
    }

    /// Puts `phone` in the terminal.
    fn handset<P: Dialler>(&self, phone: P, from: P::Identity) -> TerminalHandset<P> {
        TerminalHandset {
            phone,
            keyboard: Keyboard::default(),
            from,
            language: self.language,
            timeout: self.timeout,
            as_json: self.json,
            remedy: None,
        }
    }

    /// Dials, runs the dialogue until it ends or `stop` completes, and hangs up.
    async fn converse(
        &self,
        handset: &mut TerminalHandset<impl Dialler>,
        stop: impl Future<Output = ()>,
    ) -> Result<(), Error> {
        let session = handset.dial(&self.code);
        let outcome = tokio::select! {
            outcome = handset.run_dialogue(session, None, self.input.clone().into()) => outcome,
            () = stop => Ok(()),
        };
        handset.hang_up(session).await;
        outcome
    }
}

/// Runs one dialogue: over IMS, with `--cs` over MAP, or with `--app` through a temporary server.
pub async fn run(arguments: Arguments, kinds: &Kinds) -> Result<(), Error> {
    if arguments.app_arguments.app.is_some() {
        with_app(&arguments).await
    } else if arguments.cs_arguments.cs {
        over_map(&arguments, kinds).await
    } else {
        over_ims(&arguments).await
    }
}

/// The server stops after the handset has hung up, and so still tells the application of that.
async fn with_app(arguments: &Arguments) -> Result<(), Error> {
    let stop = terminal::stop_or_hang_up_signal()?;
    let server = arguments.app_arguments.start_server(false).await?;
    let (finished, is_finished) = oneshot::channel::<()>();
    let listener = server.listeners()[0];
    let dial = async move {
        let _finished = finished;
        let mut phone = Phone::new(listener, "ims.example.org", None)?;
        phone.handsets.imsi = arguments.imsi;
        arguments.converse(&mut arguments.handset(phone, arguments.phone_arguments.identity()), stop).await
    };
    tokio::join!(dial, server.run(async { drop(is_finished.await) })).0
}

/// With `--scscf`, the handset registers before it dials and deregisters afterwards.
async fn over_ims(arguments: &Arguments) -> Result<(), Error> {
    let phone_arguments = &arguments.phone_arguments;
    let stop = terminal::stop_signal()?;
    let mut phone = phone_arguments.open_phone()?;
    let registration = Registration::new(phone_arguments.identity());
    phone.handsets.imsi = arguments.imsi;
    tokio::pin!(stop);
    if phone_arguments.scscf {
        tokio::select! {
            registered = phone.register(&registration) => registered?,
            () = &mut stop => return Ok(()),
        }
    }
    let mut handset = arguments.handset(phone, phone_arguments.identity());
    let outcome = arguments.converse(&mut handset, stop).await;
    if phone_arguments.scscf {
        handset.phone.deregister(&registration).await;
    }
    outcome
}

async fn over_map(arguments: &Arguments, kinds: &Kinds) -> Result<(), Error> {
    let caller = arguments.caller()?;
    let stop = terminal::stop_signal()?;
    tokio::pin!(stop);
    let target = arguments.cs_arguments.target(kinds)?;
    let (network, phone) = tokio::select! {
        joined = CsNetwork::join(target, Handle::current(), arguments.timeout) => joined?,
        () = &mut stop => return Ok(()),
    };
    let mut handset = TerminalHandset { remedy: Some(network.remedy()), ..arguments.handset(phone, caller) };
    let outcome = arguments.converse(&mut handset, stop).await;
    network.leave(handset.phone).await;
    outcome
}
