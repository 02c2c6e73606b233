//! `/v1/phone`: the console's phone. It is a handset of ours on the real SIP port.

use std::collections::HashMap;
use std::sync::{Arc, Mutex, PoisonError};

use axum::Json;
use axum::body::Body;
use axum::extract::State;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};
use utoipa::ToSchema;

use super::{Api, Problem, input};
use crate::sip::Endpoint;
use crate::ussd::Msisdn;

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub struct Press {
    number: String,
    /// A code to dial, or the answer to the prompt. Without it, the display is only read.
    pub send: Option<String>,
    pub hang_up: Option<bool>,
}

#[derive(Clone, Default, Serialize, ToSchema)]
pub struct Display {
    /// `idle`, `waiting`, `prompt` or `error`.
    pub state: &'static str,
    pub text: String,
}

/// The keys that are pressed on one phone. Each press comes with a sender for the display that follows it.
pub type Presses = mpsc::Receiver<(Press, oneshot::Sender<Display>)>;

/// Spawns the handset for one test number. Its arguments are the server's SIP address, the home domain, the
/// number and the presses. Whoever starts the server supplies it.
pub type StartPhone = fn(Endpoint, &str, Msisdn, Presses) -> std::io::Result<()>;

type Keys = mpsc::Sender<(Press, oneshot::Sender<Display>)>;

#[derive(Clone)]
pub struct Phones {
    start: Option<StartPhone>,
    /// `None` where there is only a TLS listener.
    server: Option<Endpoint>,
    domain: String,
    on: Arc<Mutex<HashMap<Msisdn, Keys>>>,
}

impl Phones {
    pub fn new(settings: &crate::sip::Settings, start: Option<StartPhone>) -> Self {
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
        Self { start, server, domain: settings.domain.clone(), on: Arc::default() }
    }

    fn switch_on(&self, number: Msisdn) -> std::io::Result<Keys> {
        let mut on = self.on.lock().unwrap_or_else(PoisonError::into_inner);
        on.retain(|_, keys| !keys.is_closed());
        if let Some(keys) = on.get(&number) {
            return Ok(keys.clone());
        }
        let start = self.start.ok_or(std::io::Error::other("this server was given no phone"))?;
        let server = self.server.ok_or(std::io::Error::other("it needs a UDP or TCP listener"))?;
        let (keys, presses) = mpsc::channel(8);
        start(server, &self.domain, number, presses)?;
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
