//! `/v1/phone`: the console's phone. It is a handset of ours on the real SIP port.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;

use super::{Api, Problem, input};
use crate::sip::{Endpoint, SessionId};
use crate::tools::handset::{News, Screen};
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::ussd::{Msisdn, Text};

/// A phone that nobody looks at for this long deregisters.
const UNWATCHED: Duration = Duration::from_secs(30);
const REFRESH: Duration = Duration::from_secs(300);

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Press {
    number: String,
    /// A code to dial, or the answer to the prompt. Without it, the display is only read.
    send: Option<String>,
    hang_up: Option<bool>,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Display {
    /// `idle`, `waiting`, `prompt` or `error`.
    state: &'static str,
    text: String,
}

type Keys = mpsc::Sender<(Press, oneshot::Sender<Display>)>;

#[derive(Clone)]
pub struct Phones {
    /// `None` where there is only a TLS listener.
    server: Option<Endpoint>,
    domain: String,
    on: Arc<Mutex<HashMap<Msisdn, Keys>>>,
}

impl Phones {
    pub fn new(settings: &crate::sip::Settings) -> Self {
        let mut server =
            settings.listen.iter().copied().find(|listener| listener.transport != crate::sip::Transport::Tls);
        if let Some(Endpoint { address, .. }) =
            server.as_mut().filter(|server| server.address.ip().is_unspecified())
        {
            address.set_ip(if address.is_ipv4() {
                std::net::Ipv4Addr::LOCALHOST.into()
            } else {
                std::net::Ipv6Addr::LOCALHOST.into()
            });
        }
        Self { server, domain: settings.domain.clone(), on: Arc::default() }
    }

    fn switch_on(&self, number: Msisdn) -> std::io::Result<Keys> {
        let mut on = self.on.lock().unwrap_or_else(PoisonError::into_inner);
        on.retain(|_, keys| !keys.is_closed());
        if let Some(keys) = on.get(&number) {
            return Ok(keys.clone());
        }
        let phone = Phone::new(
            self.server.ok_or(std::io::Error::other("it needs a UDP or TCP listener"))?,
            &self.domain,
            None,
        )?;
        let (keys, presses) = mpsc::channel(8);
        tokio::spawn(run(phone, number, presses));
        on.insert(number, keys.clone());
        Ok(keys)
    }
}

/// Uses the phone of a test number, which stays registered while it is in use.
#[utoipa::path(post, path = "/v1/phone", operation_id = "usePhone", request_body = Press, responses(
    (status = 200, description = "Its display", body = Display),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn press(State(api): State<Api>, body: Body) -> Result<Json<Display>, Problem> {
    let press: Press = input::json(body).await?;
    let settings = api.current();
    let number =
        settings.numbering.parse(&press.number).ok().filter(|number| settings.test_numbers.contains(number));
    let number =
        number.ok_or(Problem::new(403, "unauthorized", "this number is not in http.test_numbers"))?;
    let keys = api
        .phones
        .switch_on(number)
        .map_err(|error| Problem::new(503, "unavailable", format!("the phone cannot start: {error}")))?;
    let (reader, display) = oneshot::channel();
    let _ = keys.send((press, reader)).await;
    display.await.map(Json).map_err(|_| Problem::new(503, "unavailable", "the phone is switching off"))
}

async fn run(
    mut phone: Phone,
    number: Msisdn,
    mut presses: mpsc::Receiver<(Press, oneshot::Sender<Display>)>,
) {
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
