//! A dialect that has been read from its file, and given a back end's settings.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use minijinja::{Error, Value};
use reqwest::Url;
use reqwest::header::HeaderName;

use super::reply::ReplyFormat;
use super::request::RequestTemplate;
use super::template::Templates;
use super::variables::{Event, Variables};
use crate::backend::http::client::{Reply, Request};
use crate::ussd::FromApplication;
use crate::ussd::typed::MASK;
use crate::util::toml::{Section, SettingError};

pub struct Definition {
    pub(super) templates: Templates,
    /// The request for each event that the application is told of.
    pub(super) requests: Vec<(Event, RequestTemplate)>,
    pub(super) reply: ReplyFormat,
    /// Each setting with its default.
    pub(super) defaults: BTreeMap<String, String>,
    /// The settings in force, as the templates see them.
    pub(super) settings: Value,
    pub(super) carried_names: Arc<[String]>,
    /// Whether any template uses the subscriber's number.
    pub(super) needs_msisdn: bool,
}

impl Definition {
    /// Takes the key `settings` of a back end's section. Each value may be a secret.
    pub fn configure(&mut self, backend: &Section<'_>, folder: &Path) -> Result<(), SettingError> {
        let names: Vec<&str> = self.defaults.keys().map(String::as_str).collect();
        let mut settings = self.defaults.clone();
        for (name, value) in backend.section("settings", &names)?.entries() {
            let is_secret = value.string().is_ok_and(|text| !text.is_empty());
            settings.insert(name.to_owned(), if is_secret { value.secret(folder)? } else { value.parse()? });
        }
        self.settings = settings.into();
        Ok(())
    }

    /// Lists the settings in force.
    pub(in crate::backend::http) fn settings(&self) -> impl Iterator<Item = (&String, String)> {
        let value_of = |name| Some(self.settings.get_attr(name).ok()?.as_str()?.to_owned());
        self.defaults.keys().map(move |name| (name, value_of(name).unwrap_or_default()))
    }

    /// Lists the headers in which the dialect looks for something in a reply.
    pub(in crate::backend::http) fn reply_headers(&self) -> impl Iterator<Item = &HeaderName> {
        self.reply.headers()
    }

    /// Writes the least that an application could reply for this turn, for a masked trace.
    pub(in crate::backend::http) fn write_reply(&self, turn: &FromApplication) -> Option<Reply> {
        self.reply.write(turn)
    }

    pub(super) fn request_for(&self, event: Event) -> Option<&RequestTemplate> {
        self.requests.iter().find(|(known, _)| *known == event).map(|(_, request)| request)
    }

    /// Writes the request for the variables' event. Returns `None` if the dialect sends none for that event.
    pub(super) fn render(&self, variables: Variables, url: &Url) -> Option<Result<Request, Error>> {
        let request = self.request_for(variables.event)?;
        let mask = |(name, value): (&String, String)| {
            (name.clone(), if value.is_empty() { "" } else { MASK }.to_owned())
        };
        let masked =
            variables.is_twin.then(|| Value::from(self.settings().map(mask).collect::<BTreeMap<_, _>>()));
        Some(request.render(
            &self.templates,
            &variables.into_context(masked.as_ref().unwrap_or(&self.settings), &self.carried_names),
            url,
        ))
    }

    /// Writes an end request from the variables in `stored`, with the settings that are now in force. Returns `None`
    /// if the dialect no longer has such a request.
    pub(in crate::backend::http) fn end_request(&self, url: &Url, stored: &str) -> Option<Request> {
        let variables: Variables = serde_json::from_str(stored).ok()?;
        // The dialogue may have ended over an input that the request cannot carry. Its end must still be reported.
        let without_input =
            Variables { outcome: variables.outcome.clone(), ..variables.storable(variables.code.clone()) };
        self.render(variables, url)?.ok().or_else(|| self.render(without_input, url)?.ok())
    }
}
