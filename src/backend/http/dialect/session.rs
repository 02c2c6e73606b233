//! One dialogue in a dialect that a file defines.

use std::sync::Arc;

use minijinja::ErrorKind;
use reqwest::Url;

use super::definition::Definition;
use super::variables::{Event, Variables};
use crate::backend::Dial;
use crate::backend::http::client::{Reply, Request};
use crate::backend::http::cookies::Cookies;
use crate::backend::http::session::{
    ApplicationTurns, Detail, DialectSession, EndReport, EndRequest, MAX_INPUT_LEN,
};
use crate::ussd::{DialString, Failure, FromApplication, FromSubscriber, Outcome};

/// The name under which the end requests of all dialect files are stored.
pub const NAME: &str = "file";

pub struct Session {
    definition: Arc<Definition>,
    url: Url,
    variables: Variables,
    /// The `code` of an end event that is stored.
    storable_code: Arc<str>,
    cookies: Cookies,
}

impl Session {
    pub fn new(definition: Arc<Definition>, dial: Dial, url: Url) -> Self {
        let dial_string = dial.text.string.trim();
        let variables = Variables {
            id: dial.id,
            subscriber: dial.subscriber.name().into(),
            msisdn: dial.subscriber.msisdn,
            imsi: dial.subscriber.imsi,
            network_code: dial.whereabouts.home_network.map(Arc::from),
            is_roaming: dial.whereabouts.is_roaming,
            code: DialString(&dial.stem).to_code().into(),
            inputs: DialString(dial_string).inputs_after(&dial.stem).map(str::to_owned).collect(),
            dial_string: dial_string.to_owned(),
            ..Variables::default()
        };
        Self {
            definition,
            url,
            variables,
            storable_code: dial.storable_code.into(),
            cookies: Cookies::default(),
        }
    }
}

impl DialectSession for Session {
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Request, FromApplication> {
        let variables = &mut self.variables;
        if self.definition.needs_msisdn && variables.msisdn.is_none() {
            return Err(FromApplication::no_msisdn());
        }
        let mut input = String::new();
        variables.event = match turn {
            None => Event::Dial,
            Some(FromSubscriber::Answer(text)) => {
                input.clone_from(&text.string);
                variables.inputs.push(text.string.clone());
                Event::Answer
            }
            Some(
                FromSubscriber::Acknowledged
                | FromSubscriber::Failed(_)
                | FromSubscriber::Absent
                | FromSubscriber::Released,
            ) => Event::Acknowledged,
        };
        if variables.inputs.iter().map(|input| input.len() + 1).sum::<usize>() > MAX_INPUT_LEN + 1 {
            variables.inputs.pop();
            return Err(FromApplication::InputTooLong);
        }
        variables.step += 1;
        let event = variables.event.name();
        // The error's own message is not used, because it could quote a value.
        match self.definition.render(Variables { input, ..variables.clone() }, &self.url) {
            Some(Ok(request)) => Ok(request.with_cookies(&self.cookies.header(Detail::Full))),
            Some(Err(error)) if error.kind() == ErrorKind::BadEscape => Err(FromApplication::Declined {
                failure: Failure::UnexpectedData,
                reason: format!("the [{event}] request cannot carry the input as it was typed"),
            }),
            Some(Err(error)) => {
                Err(FromApplication::failed(format!("a template of [{event}] failed: {}", error.kind())))
            }
            None => Err(FromApplication::failed(format!("the dialect has no [{event}]"))),
        }
    }

    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String> {
        self.cookies.update(&reply.headers);
        self.definition.reply.interpret(reply, &mut self.variables.carried).map(ApplicationTurns::from)
    }

    fn become_twin(&mut self) {
        self.variables.is_twin = true;
    }

    fn write_end_request(&self, report: &EndReport, detail: Detail) -> Option<EndRequest> {
        let outcome = report.end.as_ref()?.outcome;
        let is_timeout =
            matches!(outcome, Outcome::UserTimeout | Outcome::BackendTimeout | Outcome::DialogueTimeout);
        let event = if is_timeout { Event::Timeout } else { Event::Release };
        self.definition.request_for(event)?;
        let variables = match detail {
            Detail::Full => self.variables.clone(),
            Detail::Storable => self.variables.storable(self.storable_code.clone()),
        };
        let variables =
            Variables { event, step: variables.step + 1, outcome: outcome.name().to_owned(), ..variables };
        Some(EndRequest {
            dialect: NAME.into(),
            body: serde_json::to_string(&variables).ok()?,
            cookies: self.cookies.header(detail),
        })
    }
}
