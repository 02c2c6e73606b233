//! A dialect that has been read from its file, and given a back end's settings.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use minijinja::{Error, Value};
use reqwest::Url;

use super::reply::ReplyFormat;
use super::request::RequestTemplate;
use super::template::Templates;
use super::variables::{Event, Variables};
use crate::backend::http::client::Request;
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

    pub(super) fn request_for(&self, event: Event) -> Option<&RequestTemplate> {
        self.requests.iter().find(|(known, _)| *known == event).map(|(_, request)| request)
    }

    /// Writes the request for the variables' event. Returns `None` if the dialect sends none for that event.
    pub(super) fn render(&self, variables: Variables, url: &Url) -> Option<Result<Request, Error>> {
        let request = self.request_for(variables.event)?;
        Some(request.render(
            &self.templates,
            &variables.into_context(&self.settings, &self.carried_names),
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
