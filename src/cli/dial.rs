//! `ussid dial`.

use std::collections::VecDeque;
use std::net::ToSocketAddrs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::Error;
use super::terminal::{self, Keyboard};
use crate::lab::handset::Screen;
use crate::lab::phone::Phone;
use crate::lab::registration::Registration;
use crate::sip::{Endpoint, SessionId, Transport, syntax};
use crate::tls::{self, Tls};
use crate::ussd::{Imsi, Language, Msisdn, Text};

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

/// Whose handset it is, and where it is connected.
#[derive(Args)]
pub struct Line {
    /// Where to send: udp://, tcp:// or tls://, a host and a port
    #[arg(long, default_value = "udp://127.0.0.1:5060", value_parser = server)]
    server: (Endpoint, String),
    /// The server is an S-CSCF: register with it, and route as its P-CSCF would
    #[arg(long)]
    scscf: bool,
    /// For tls://, the authorities to trust in place of the system's
    #[arg(long, value_name = "PEM")]
    ca: Option<PathBuf>,
    /// The subscriber's number
    #[arg(long, default_value = "+15550100001", value_name = "NUMBER")]
    pub from: Msisdn,
    /// The home network's domain
    #[arg(long, default_value = "ims.example.org", value_parser = domain)]
    domain: String,
}

impl Line {
    pub fn phone(&self) -> Result<Phone, Error> {
        let (server, host) = self.server.clone();
        let authorities =
            self.ca.as_deref().map(tls::read_certificates).transpose().map_err(Error::Unusable)?;
        let tls = (server.transport == Transport::Tls).then(|| Tls::for_handset(authorities, host));
        let mut phone = Phone::new(server, &self.domain, tls.transpose().map_err(Error::Failed)?)?;
        phone.handsets.scscf = self.scscf.then(|| format!("sip:orig@{}", server.address));
        Ok(phone)
    }
}

fn server(text: &str) -> Result<(Endpoint, String), String> {
    let (scheme, authority) = text.split_once("://").unwrap_or(("udp", text));
    let (Some(transport), Some((host, port))) =
        (Transport::from_name(scheme), syntax::host_and_port(authority))
    else {
        return Err("write it like udp://127.0.0.1:5060".to_owned());
    };
    let host = host.trim_matches(['[', ']']);
    let addresses = (host, port.unwrap_or(transport.default_port()))
        .to_socket_addrs()
        .map_err(|error| error.to_string())?;
    let address = addresses.min_by_key(std::net::SocketAddr::is_ipv6).ok_or("the host has no address")?;
    Ok((Endpoint { transport, address }, host.to_owned()))
}

fn domain(text: &str) -> Result<String, &'static str> {
    syntax::host_and_port(text).map(|(host, _)| host.to_owned()).ok_or("write a domain name")
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { code, input, line, language, imsi, timeout, json } = arguments;
    let stop = terminal::stop_signal()?;
    let (mut phone, registration) = (line.phone()?, Registration::new(line.from));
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

/// Someone at a terminal with a handset.
pub struct Caller {
    pub phone: Phone,
    pub keyboard: Keyboard,
    pub from: Msisdn,
    pub language: Option<Language>,
    pub timeout: Duration,
    pub json: bool,
}

impl Caller {
    pub fn dial(&mut self, code: &str) -> SessionId {
        self.phone.handsets.dial(Instant::now(), self.from, Text::new(code, self.language))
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
