//! `ussid push`: sends a request or a notification to a subscriber through a running server's HTTP API.

use std::time::Duration;

use clap::Args;
use serde_json::{Value, json};

use super::error::Error;
use super::terminal;
use crate::ussd::{Access, AlertingPattern};

#[derive(Args)]
pub struct Arguments {
    /// The subscriber to send to: a number, or a sip: or tel: URI
    to: String,
    /// The text to show on the handset
    text: String,
    /// Send a notification, which the subscriber does not answer, instead of a request
    #[arg(long)]
    notify: bool,
    /// The language of the text
    #[arg(long)]
    language: Option<String>,
    /// The alerting pattern for the handset: 0, 1, 2 or 4 to 8
    #[arg(long, value_name = "N")]
    alerting_pattern: Option<AlertingPattern>,
    /// Use only this network: ims, or cs for 2G and 3G
    #[arg(long, value_name = "NETWORK")]
    access: Option<Access>,
    /// The URL of the server's HTTP API
    #[arg(long, visible_alias = "url", env = "USSID_URL", default_value = "http://127.0.0.1:8080")]
    server: reqwest::Url,
    /// The bearer token for the API. Set it in the environment to keep it out of the process list
    #[arg(long, env = "USSID_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the API's whole response, as JSON
    #[arg(long)]
    json: bool,
}

/// Sends the push, waits for its outcome, and prints the subscriber's answer if there is any.
pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { to, text, notify, language, alerting_pattern, access, server, token, json } = arguments;
    let kind = if notify { "notify" } else { "request" };
    let pattern = alerting_pattern.map(AlertingPattern::value);
    let mut body =
        json!({"to": to, "kind": kind, "text": text, "language": language, "alerting_pattern": pattern});
    // An older server would refuse the field even if it were null.
    if let Some(access) = access {
        body["access"] = access.name().into();
    }
    let response = post(server.as_str(), token.as_deref(), &body).await?;
    if json {
        terminal::print(&response.to_string())?;
    } else if let Some(answer) = response["text"].as_str() {
        terminal::print(answer)?;
    }
    check_response(&response)
}

/// Returns an error if the API's response reports a failed push, or if it is not a response from ussid at
/// all.
pub fn check_response(response: &Value) -> Result<(), Error> {
    match (response["outcome"].as_str(), response["code"].as_str(), response["detail"].as_str()) {
        (Some(_), ..) => Ok(()),
        (_, Some(code), Some(detail)) => Err(Error::Failed(format!("{code}: {detail}"))),
        _ => Err(Error::Failed("the response is not from ussid's API".to_owned())),
    }
}

/// Posts `body` to `/v1/dialogues` on `server`, and returns the JSON body of the response whatever its
/// status.
pub async fn post(server: &str, token: Option<&str>, body: &Value) -> Result<Value, Error> {
    let exchange = async {
        let mut client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        if !server.starts_with("https:") {
            // Plain HTTP needs no CA certificates, and loading them would fail on a machine that has none.
            client = client.tls_certs_only([]);
        }
        let mut request = client
            .connect_timeout(Duration::from_secs(5))
            .build()?
            .post(format!("{}/v1/dialogues", server.trim_end_matches('/')));
        if let Some(token) = token {
            request = request.bearer_auth(token);
        }
        request.json(body).send().await?.json().await
    };
    exchange.await.map_err(|error: reqwest::Error| {
        let root_cause =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
        Error::Failed(format!("no reply from {server}: {}", root_cause.unwrap_or(&error)))
    })
}
