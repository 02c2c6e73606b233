//! The `africastalking` dialect, which imitates the USSD callback of Africa's Talking.
//!
//! Each request is a form that holds all of the subscriber's input so far, joined with `*`. The reply is
//! plain text that starts with `CON` for a prompt, or with `END` for the final text.

use std::time::Instant;

use reqwest::Url;

use super::client::{Reply, Request};
use super::session::{ApplicationTurns, Detail, DialectSession, EndReport, EndRequest, MAX_INPUT_LEN};
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{DialString, FromApplication, FromSubscriber, Outcome, Screen, Text};

pub const NAME: &str = "africastalking";
pub const CONTENT_TYPE: &str = "application/x-www-form-urlencoded";
/// The `networkCode` for a subscriber whose network is not known. The sandbox of Africa's Talking sends the
/// same code.
const UNKNOWN_NETWORK: &str = "99999";

/// One dialogue in this dialect.
pub struct Session {
    url: Url,
    /// Whether the end of the dialogue is reported.
    has_events: bool,
    /// The form fields that every request has.
    identifiers: [(&'static str, String); 4],
    /// The `serviceCode` of an end event that is stored.
    storable_code: String,
    /// The subscriber's inputs so far, starting with any that were part of the dial string.
    inputs: Vec<String>,
    /// When the dialogue began, for measuring its duration. A twin has no clock.
    started_at: Option<Instant>,
    /// When the dialogue began, for the `date` field.
    start_time: jiff::Timestamp,
    /// How many of the subscriber's turns there have been, for the `hopsCount` field.
    hops: u32,
    /// The application's latest reply, for the `lastAppResponse` field.
    last_reply: String,
}

impl Session {
    pub fn new(dial: Dial, url: Url, has_events: bool, network_code: Option<&str>) -> Self {
        let Dial { id, subscriber, text, stem, storable_code, whereabouts, .. } = dial;
        let home_network = whereabouts.home_network.as_deref();
        Self {
            url,
            has_events,
            identifiers: [
                ("sessionId", id.to_string()),
                ("serviceCode", DialString(&stem).to_code()),
                ("phoneNumber", subscriber.msisdn.map(|msisdn| msisdn.to_string()).unwrap_or_default()),
                ("networkCode", network_code.or(home_network).unwrap_or(UNKNOWN_NETWORK).to_owned()),
            ],
            storable_code,
            inputs: DialString(text.string.trim()).inputs_after(&stem).map(str::to_owned).collect(),
            started_at: Some(Instant::now()),
            start_time: jiff::Timestamp::now(),
            hops: 0,
            last_reply: String::new(),
        }
    }

    /// Writes a form with the identifiers, followed by `fields`.
    fn form(&self, detail: Detail, fields: &[(&str, &str)]) -> String {
        let mut form = form_urlencoded::Serializer::new(String::new());
        for (name, value) in &self.identifiers {
            let is_cut = *name == "serviceCode" && detail == Detail::Storable;
            form.append_pair(name, if is_cut { &self.storable_code } else { value });
        }
        form.extend_pairs(fields).finish()
    }
}

impl DialectSession for Session {
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Request, FromApplication> {
        if self.identifiers.iter().any(|(name, value)| *name == "phoneNumber" && value.is_empty()) {
            return Err(FromApplication::no_msisdn());
        }
        if let Some(FromSubscriber::Answer(text)) = turn {
            self.inputs.push(text.string.clone());
        }
        let text = Some(self.inputs.join("*")).filter(|text| text.len() <= MAX_INPUT_LEN);
        self.hops += 1;
        Ok(Request::post(
            &self.url,
            CONTENT_TYPE,
            self.form(Detail::Full, &[("text", &text.ok_or(FromApplication::InputTooLong)?)]),
        ))
    }

    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String> {
        let body = reply.text.trim_start().trim_end_matches(['\r', '\n']);
        body.clone_into(&mut self.last_reply);
        match body.split_once([' ', '\n', '\r']).unwrap_or((body, "")) {
            ("CON", text) => Ok(FromApplication::Show(Screen::request(Text::new(text, None))).into()),
            ("END", text) => Ok(FromApplication::Final(Text::new(text, None)).into()),
            _ => Err("the reply starts with neither CON nor END".to_owned()),
        }
    }

    fn become_twin(&mut self) {
        self.started_at = None;
        self.start_time = jiff::Timestamp::UNIX_EPOCH;
    }

    fn write_end_request(&self, report: &EndReport, detail: Detail) -> Option<EndRequest> {
        if !self.has_events {
            return None;
        }
        let (input, last_reply) = match detail {
            Detail::Full => (self.inputs.join("*"), &*self.last_reply),
            Detail::Storable => (String::new(), ""),
        };
        let (status, error) = match (&report.end, &report.error) {
            (None, _) => ("Success", ""),
            (Some(DialogueEnd { outcome: Outcome::BackendTimeout, .. }), _) => {
                ("Failed", "the application did not reply in time")
            }
            (_, Some(error)) => ("Failed", &**error),
            _ => ("Incomplete", ""),
        };
        let fields = [
            ("date", &*self.start_time.strftime("%Y-%m-%d %H:%M:%S").to_string()),
            ("status", status),
            ("durationInMillis", &self.started_at.map_or(0, |start| start.elapsed().as_millis()).to_string()),
            ("hopsCount", &self.hops.to_string()),
            ("input", &input),
            ("lastAppResponse", last_reply),
            ("errorMessage", error),
        ];
        Some(EndRequest { dialect: NAME.into(), body: self.form(detail, &fields), cookies: String::new() })
    }
}
