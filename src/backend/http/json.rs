//! The `json` dialect, which is ussid's own. schema/http-json.schema.json defines its requests and replies.

use std::time::SystemTime;

use reqwest::Url;
use ring::hmac;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::{Reply, Request};
use super::session::{ApplicationTurns, Detail, DialectSession, EndReport, EndRequest};
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{
    DialString, Failure, FromApplication, FromSubscriber, Language, Outcome, Screen, ScreenKind, Text,
};

pub const NAME: &str = "json";
/// How far the `step` of an interrupted dialogue's end jumps ahead. The server may have sent further steps
/// just before it died, and an application refuses a step that it has seen.
const STEP_MARGIN: u32 = 100;
/// The header that signs a request. Its value is `t=SECONDS,v1=HEX`, where `HEX` is the HMAC-SHA256 of
/// `SECONDS.BODY`.
const SIGNATURE_HEADER: &str = "ussid-signature";

/// The body of the application's reply.
#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum ReplyBody {
    Prompt(TextFields),
    Notify(TextFields),
    Final(TextFields),
    Error { error_code: Option<i64> },
}

/// The fields of a reply that has a text to show.
#[derive(Deserialize)]
struct TextFields {
    text: String,
    language: Option<String>,
}

impl From<TextFields> for Text {
    fn from(fields: TextFields) -> Self {
        Self::new(fields.text, fields.language.as_deref().and_then(Language::from_tag))
    }
}

/// One dialogue in this dialect.
pub struct Session {
    dial: Dial,
    url: Url,
    /// The key that signs each request, if the back end has a `secret`.
    key: Option<hmac::Key>,
    /// How many requests have been written. Each request carries its number as `step`.
    steps: u32,
}

impl Session {
    pub fn new(dial: Dial, url: Url, key: Option<hmac::Key>) -> Self {
        Self { dial, url, key, steps: 0 }
    }

    /// Completes a request's body: adds the fields that every request has, and removes null fields.
    fn body(&self, step: u32, detail: Detail, mut body: Value) -> String {
        let Dial { id, subscriber, stem, storable_code, whereabouts, .. } = &self.dial;
        let non_empty = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        let common = json!({
            "id": id,
            "step": step,
            "subscriber": subscriber.name(),
            "imsi": subscriber.imsi.as_ref().map(|imsi| imsi.digits()),
            "code": if detail == Detail::Full { DialString(stem).to_code() } else { storable_code.clone() },
            "roaming": whereabouts.is_roaming,
            "access": non_empty(&whereabouts.access),
            "visited_network": non_empty(&whereabouts.visited_network),
        });
        if let (Value::Object(body), Value::Object(common)) = (&mut body, common) {
            body.extend(common);
            body.retain(|_, value| !value.is_null());
        }
        body.to_string()
    }
}

/// Makes a request of `body`, and signs it with the present time if there is a `key`.
pub fn post(url: &Url, key: Option<&hmac::Key>, body: String) -> Request {
    let mut post = Request::post(url, "application/json", body);
    if let Some(key) = key {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let tag = hmac::sign(key, format!("{seconds}.{}", post.body).as_bytes());
        if let Ok(value) = format!("t={seconds},v1={}", hex::encode(tag)).parse() {
            post.headers.insert(SIGNATURE_HEADER, value);
        }
    }
    post
}

impl DialectSession for Session {
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Request, FromApplication> {
        let with_text = |kind, text: &Text| json!({"type": kind, "text": text.string, "language": text.language.as_ref().map(Language::as_str)});
        let body = match turn {
            None => with_text("dial", &self.dial.text),
            Some(FromSubscriber::Answer(text)) => with_text("answer", text),
            Some(
                FromSubscriber::Acknowledged
                | FromSubscriber::Failed(_)
                | FromSubscriber::Absent
                | FromSubscriber::Released,
            ) => json!({"type": "acknowledged"}),
        };
        self.steps += 1;
        Ok(post(&self.url, self.key.as_ref(), self.body(self.steps, Detail::Full, body)))
    }

    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String> {
        let show = |kind, fields: TextFields| {
            FromApplication::Show(Screen { kind, text: fields.into(), alerting_pattern: None })
        };
        // serde's error message is not used, because it could quote the reply.
        let describe = |error: serde_json::Error| {
            if error.is_data() {
                "the reply lacks a known `type`, or its `text`"
            } else {
                "the reply is not JSON"
            }
        };
        Ok(ApplicationTurns::from(match serde_json::from_str(&reply.text).map_err(describe)? {
            ReplyBody::Prompt(fields) => show(ScreenKind::Request, fields),
            ReplyBody::Notify(fields) => show(ScreenKind::Notify, fields),
            ReplyBody::Final(fields) => FromApplication::Final(fields.into()),
            ReplyBody::Error { error_code } => {
                let reason = "the application replied with an error".to_owned();
                match Failure::from_error_code(error_code.unwrap_or(1)) {
                    Failure::Unspecified => FromApplication::failed(reason),
                    failure => FromApplication::Declined { failure, reason },
                }
            }
        }))
    }

    fn write_end_request(&self, report: &EndReport, detail: Detail) -> Option<EndRequest> {
        let DialogueEnd { turn, outcome } = report.end.as_ref()?;
        let error_code =
            if let FromSubscriber::Failed(failure) = turn { Some(failure.error_code()) } else { None };
        let step = self.steps + if *outcome == Outcome::Interrupted { STEP_MARGIN } else { 1 };
        let body = self.body(
            step,
            detail,
            json!({"type": "end", "outcome": outcome.name(), "error_code": error_code}),
        );
        Some(EndRequest { dialect: NAME.into(), body, cookies: String::new() })
    }
}
