//! Africa's Talking's callback: a form with all input so far, answered with CON or END.

use std::time::Instant;

use reqwest::Url;

use super::client::{Post, Reply};
use super::conversation::{Conversation, Ending, Said, post};
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{DialString, FromApplication, FromSubscriber, Outcome, Screen, Text};

const MAX_INPUT: usize = 8 * 1024;
/// What their sandbox sends.
const UNKNOWN_NETWORK: &str = "99999";

pub struct Session {
    url: Url,
    events_url: Option<Url>,
    /// The fields that every request has.
    identifiers: [(&'static str, String); 4],
    inputs: Vec<String>,
    started: (Instant, jiff::Timestamp),
    hops: u32,
    last_reply: String,
}

impl Session {
    pub fn new(dial: Dial, url: Url, events_url: Option<Url>, network_code: Option<&str>) -> Self {
        let Dial { id, subscriber, text, stem, whereabouts, .. } = dial;
        let in_imsi = whereabouts.home_network.as_deref();
        Self {
            url,
            events_url,
            identifiers: [
                ("sessionId", id.to_string()),
                ("serviceCode", DialString(&stem).closed()),
                ("phoneNumber", subscriber.msisdn.map(|msisdn| msisdn.to_string()).unwrap_or_default()),
                ("networkCode", network_code.or(in_imsi).unwrap_or(UNKNOWN_NETWORK).to_owned()),
            ],
            inputs: DialString(text.string.trim()).inputs_after(&stem).map(str::to_owned).collect(),
            started: (Instant::now(), jiff::Timestamp::now()),
            hops: 0,
            last_reply: String::new(),
        }
    }

    fn form(&self, url: &Url, more: &[(&str, &str)]) -> Post {
        let mut form = form_urlencoded::Serializer::new(String::new());
        post(
            url,
            "application/x-www-form-urlencoded",
            form.extend_pairs(&self.identifiers).extend_pairs(more).finish(),
        )
    }
}

impl Conversation for Session {
    fn step(&mut self, turn: Option<&FromSubscriber>) -> Result<Post, FromApplication> {
        if self.identifiers.iter().any(|(name, value)| *name == "phoneNumber" && value.is_empty()) {
            return Err(FromApplication::no_msisdn());
        }
        if let Some(FromSubscriber::Answer(text)) = turn {
            self.inputs.push(text.string.clone());
        }
        let text = Some(self.inputs.join("*")).filter(|text| text.len() <= MAX_INPUT);
        self.hops += 1;
        Ok(self.form(&self.url, &[("text", &text.ok_or(FromApplication::InputTooLong)?)]))
    }

    fn read(&mut self, reply: &Reply) -> Result<Said, String> {
        let whole = reply.text.trim_start().trim_end_matches(['\r', '\n']);
        whole.clone_into(&mut self.last_reply);
        match whole.split_once([' ', '\n', '\r']).unwrap_or((whole, "")) {
            ("CON", text) => Ok(FromApplication::Show(Screen::request(Text::new(text, None))).into()),
            ("END", text) => Ok(FromApplication::Final(Text::new(text, None)).into()),
            _ => Err("the reply starts with neither CON nor END".to_owned()),
        }
    }

    fn farewell(&mut self, ending: &Ending) -> Option<Post> {
        let (status, error) = match (&ending.end, &ending.fault) {
            (None, _) => ("Success", ""),
            (Some(DialogueEnd { outcome: Outcome::BackendTimeout, .. }), _) => {
                ("Failed", "the application did not reply in time")
            }
            (_, Some(fault)) => ("Failed", &**fault),
            _ => ("Incomplete", ""),
        };
        let fields = [
            ("date", &*self.started.1.strftime("%Y-%m-%d %H:%M:%S").to_string()),
            ("status", status),
            ("durationInMillis", &self.started.0.elapsed().as_millis().to_string()),
            ("hopsCount", &self.hops.to_string()),
            ("input", &self.inputs.join("*")),
            ("lastAppResponse", &self.last_reply),
            ("errorMessage", error),
        ];
        Some(Post { may_repeat: true, ..self.form(self.events_url.as_ref()?, &fields) })
    }
}
