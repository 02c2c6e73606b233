//! Our own dialect, which schema/http-json.schema.json defines.

use std::time::SystemTime;

use reqwest::Url;
use ring::hmac;
use serde::Deserialize;
use serde_json::{Value, json};

use super::client::{Post, Reply};
use super::conversation::{Conversation, Ending, Said, post};
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{DialString, Failure, FromApplication, FromSubscriber, Language, Screen, ScreenKind, Text};

const SIGNATURE: &str = "ussid-signature";

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Turn {
    Prompt(Words),
    Notify(Words),
    Final(Words),
    Error { error_code: Option<i64> },
}

#[derive(Deserialize)]
struct Words {
    text: String,
    language: Option<String>,
}

impl From<Words> for Text {
    fn from(words: Words) -> Self {
        Self::new(words.text, words.language.as_deref().and_then(Language::from_tag))
    }
}

pub struct Session {
    dial: Dial,
    url: Url,
    key: Option<hmac::Key>,
    steps: u32,
}

impl Session {
    pub fn new(dial: Dial, url: Url, key: Option<hmac::Key>) -> Self {
        Self { dial, url, key, steps: 0 }
    }

    fn request(&mut self, mut body: Value) -> Post {
        let Dial { id, subscriber, stem, whereabouts, .. } = &self.dial;
        let known = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
        self.steps += 1;
        let common = json!({
            "id": id,
            "step": self.steps,
            "subscriber": subscriber.name(),
            "imsi": subscriber.imsi.as_ref().map(|imsi| imsi.digits()),
            "code": DialString(stem).closed(),
            "roaming": whereabouts.is_roaming,
            "access": known(&whereabouts.access),
            "visited_network": known(&whereabouts.visited_network),
        });
        if let (Value::Object(body), Value::Object(common)) = (&mut body, common) {
            body.extend(common);
            body.retain(|_, value| !value.is_null());
        }
        let mut post = post(&self.url, "application/json", body.to_string());
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let tag = self.key.as_ref().map(|key| hmac::sign(key, format!("{seconds}.{}", post.body).as_bytes()));
        let value = tag.and_then(|tag| format!("t={seconds},v1={}", hex::encode(tag)).parse().ok());
        value.map(|value| post.headers.insert(SIGNATURE, value));
        post
    }
}

impl Conversation for Session {
    fn step(&mut self, turn: Option<&FromSubscriber>) -> Result<Post, FromApplication> {
        let typed = |kind, text: &Text| json!({"type": kind, "text": text.string, "language": text.language.as_ref().map(Language::as_str)});
        let body = match turn {
            None => typed("dial", &self.dial.text),
            Some(FromSubscriber::Answer(text)) => typed("answer", text),
            Some(_) => json!({"type": "acknowledged"}),
        };
        Ok(self.request(body))
    }

    fn read(&mut self, reply: &Reply) -> Result<Said, String> {
        let show = |kind, words: Words| {
            FromApplication::Show(Screen { kind, text: words.into(), alerting_pattern: None })
        };
        // serde's own message would quote the reply.
        let unusable = |error: serde_json::Error| {
            if error.is_data() {
                "the reply lacks a known `type`, or its `text`"
            } else {
                "the reply is not JSON"
            }
        };
        Ok(Said::from(match serde_json::from_str(&reply.text).map_err(unusable)? {
            Turn::Prompt(words) => show(ScreenKind::Request, words),
            Turn::Notify(words) => show(ScreenKind::Notify, words),
            Turn::Final(words) => FromApplication::Final(words.into()),
            Turn::Error { error_code } => {
                let reason = "the application replied with an error".to_owned();
                match Failure::from_error_code(error_code.unwrap_or(1)) {
                    Failure::Unspecified => FromApplication::failed(reason),
                    failure => FromApplication::Declined { failure, reason },
                }
            }
        }))
    }

    fn farewell(&mut self, ending: &Ending) -> Option<Post> {
        let DialogueEnd { turn, outcome } = ending.end.as_ref()?;
        let error_code =
            if let FromSubscriber::Failed(failure) = turn { Some(failure.error_code()) } else { None };
        Some(self.request(json!({"type": "end", "outcome": outcome.name(), "error_code": error_code})))
    }
}
