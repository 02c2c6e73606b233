//! `ussid push`.

use std::time::Duration;

use clap::Args;
use serde_json::{Value, json};

use super::{Error, terminal};
use crate::ussd::AlertingPattern;

#[derive(Args)]
pub struct Arguments {
    /// The subscriber: a number, or a sip: or tel: URI
    to: String,
    /// What the handset shows
    text: String,
    /// Send a notification, which wants no answer
    #[arg(long)]
    notify: bool,
    /// The language of the text
    #[arg(long)]
    language: Option<String>,
    /// 0, 1, 2 or 4 to 8
    #[arg(long, value_name = "N")]
    alerting_pattern: Option<AlertingPattern>,
    /// The server's HTTP API
    #[arg(long, visible_alias = "url", env = "USSID_URL", default_value = "http://127.0.0.1:8080")]
    server: reqwest::Url,
    /// A bearer token. The environment keeps it out of the process list
    #[arg(long, env = "USSID_TOKEN", hide_env_values = true)]
    token: Option<String>,
    /// Print the API's response
    #[arg(long)]
    json: bool,
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let Arguments { to, text, notify, language, alerting_pattern, server, token, json } = arguments;
    let (kind, pattern) =
        (if notify { "notify" } else { "request" }, alerting_pattern.map(AlertingPattern::value));
    let body =
        json!({"to": to, "kind": kind, "text": text, "language": language, "alerting_pattern": pattern});
    let reply = post(server.as_str(), token.as_deref(), &body).await?;
    match &reply["text"] {
        _ if json => terminal::print(&reply.to_string())?,
        Value::String(answer) => terminal::print(answer)?,
        _ => {}
    }
    failure_in(&reply)
}

pub fn failure_in(reply: &Value) -> Result<(), Error> {
    match (reply["outcome"].as_str(), reply["code"].as_str(), reply["detail"].as_str()) {
        (Some(_), ..) => Ok(()),
        (_, Some(code), Some(detail)) => Err(Error::Failed(format!("{code}: {detail}"))),
        _ => Err(Error::Failed("the response is not from ussid's API".to_owned())),
    }
}

pub async fn post(server: &str, token: Option<&str>, body: &Value) -> Result<Value, Error> {
    let exchange = async {
        let mut client = reqwest::Client::builder().no_proxy().redirect(reqwest::redirect::Policy::none());
        if !server.starts_with("https:") {
            // Loading the system's certificates fails on a machine that has none.
            client = client.tls_certs_only([]);
        }
        let request = client
            .connect_timeout(Duration::from_secs(5))
            .build()?
            .post(format!("{}/v1/dialogues", server.trim_end_matches('/')));
        token
            .into_iter()
            .fold(request, reqwest::RequestBuilder::bearer_auth)
            .json(body)
            .send()
            .await?
            .json()
            .await
    };
    exchange.await.map_err(|error: reqwest::Error| {
        let cause =
            std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source()).last();
        Error::Failed(format!("no reply from {server}: {}", cause.unwrap_or(&error)))
    })
}
