//! The `[reply]` section of a dialect, which says where a reply has its text and its state.

use std::collections::BTreeMap;

use reqwest::header::HeaderName;

use super::extractor::{Extractor, ParsedReply, Source};
use super::rebuild::rebuild;
use crate::backend::http::client::Reply;
use crate::ussd::typed::MASK;
use crate::ussd::{FromApplication, Screen, ScreenKind, Text};
use crate::util::toml::{Section, SettingError, Value};

pub const KEYS: &[&str] = &[
    "text",
    "state",
    "prompt",
    "notify",
    "final",
    "error",
    "if_missing",
    "otherwise",
    "status",
    "success",
    "carry",
];
/// The most bytes in a value that is carried from a reply to the next request.
const MAX_CARRIED_LEN: usize = 4096;

/// What a reply asks for.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Prompt,
    Notify,
    Final,
    Error,
}

const ACTIONS: [(&str, Action); 4] = [
    ("prompt", Action::Prompt),
    ("notify", Action::Notify),
    ("final", Action::Final),
    ("error", Action::Error),
];

pub struct ReplyFormat {
    text: Extractor,
    state: Option<Extractor>,
    /// Each value of the state, with what it asks for.
    actions: Vec<(String, Action)>,
    /// What a reply without a state asks for.
    if_missing: Option<Action>,
    /// What a state that is not listed asks for.
    otherwise: Option<Action>,
    /// Where a reply may report a failure, and the values there that do not.
    status: Option<(Extractor, Vec<String>)>,
    pub carry: Vec<(String, Extractor)>,
}

/// Reads a value that a reply may have, which may be written as a string, a number or a boolean.
fn read_state(value: &Value<'_>) -> Result<String, SettingError> {
    value.boolean().map(|flag| flag.to_string()).or_else(|_| value.parse())
}

impl ReplyFormat {
    pub fn read(section: &Section<'_>) -> Result<Self, SettingError> {
        let mut actions: Vec<(String, Action)> = Vec::new();
        for (key, action) in ACTIONS {
            for value in section.get(key).iter().flat_map(Value::members) {
                let state = read_state(&value)?;
                if actions.iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(&state)) {
                    return Err(value.error("this value is listed twice: keep it under one key"));
                }
                actions.push((state, action));
            }
        }
        let success = section.optional("success", |value| value.each(read_state))?;
        let status = section.optional("status", Extractor::read)?;
        if status.is_none() && success.is_some() {
            section.required("status", "{ json = \"/code\" }")?;
        }
        let carry = section.unchecked_section("carry")?;
        let format = Self {
            text: Extractor::read(&section.required("text", "{ json = \"/message\" }")?)?,
            state: section.optional("state", Extractor::read)?,
            if_missing: section.optional("if_missing", |value| value.choice(&ACTIONS))?,
            otherwise: section.optional("otherwise", |value| value.choice(&ACTIONS))?,
            status: status.map(|status| (status, success.unwrap_or_default())),
            carry: carry
                .entries()
                .map(|(name, value)| Ok((name.to_owned(), Extractor::read(&value)?)))
                .collect::<Result<_, SettingError>>()?,
            actions,
        };
        let has_states = !format.actions.is_empty() || format.otherwise.is_some();
        if has_states || format.if_missing.is_none() {
            section.required("state", "{ json = \"/type\" }")?;
        }
        if format.state.is_some() && !has_states {
            section.required("prompt", "[\"continue\"]")?;
        }
        Ok(format)
    }

    /// Whether any reply can be a notification.
    pub fn can_notify(&self) -> bool {
        let listed = self.actions.iter().map(|(_, action)| *action);
        listed.chain(self.if_missing).chain(self.otherwise).any(|action| action == Action::Notify)
    }

    /// Lists the headers that are looked at.
    pub fn headers(&self) -> impl Iterator<Item = &HeaderName> {
        let listed = self.status.iter().map(|(status, _)| status).chain(self.carry.iter().map(|(_, it)| it));
        listed.chain(&self.state).chain([&self.text]).filter_map(|extractor| {
            if let Source::Header(name) = &extractor.source { Some(name) } else { None }
        })
    }

    /// Writes a reply that has only this turn's text and state, and a mask for each carried value.
    pub fn write(&self, turn: &FromApplication) -> Option<Reply> {
        let (action, text) = if let FromApplication::Show(screen) = turn {
            (if screen.kind == ScreenKind::Request { Action::Prompt } else { Action::Notify }, &screen.text)
        } else if let FromApplication::Final(text) = turn {
            (Action::Final, text)
        } else {
            return None;
        };
        let listed = self.actions.iter().find(|(_, listed)| *listed == action).map(|(state, _)| &**state);
        let state = self.state.as_ref().zip(listed.or((self.otherwise == Some(action)).then_some(MASK)));
        let carried = self.carry.iter().map(|(_, extractor)| (extractor, MASK));
        rebuild(state.into_iter().chain([(&self.text, &*text.string)]).chain(carried))
    }

    /// Reads a reply, and updates the values that are carried to the next request.
    ///
    /// The error names what was looked for. It never quotes the reply, because any part of that may repeat a PIN.
    pub fn interpret(
        &self,
        reply: &Reply,
        carried: &mut BTreeMap<String, String>,
    ) -> Result<FromApplication, String> {
        let parsed = ParsedReply::new(reply);
        let missing = |what: &str, extractor: &Extractor| {
            let cause = if parsed.lacks_json() { "is not JSON, and so has" } else { "has" };
            format!("the reply {cause} no {what} ({})", extractor.description)
        };
        if let Some((status, success)) = &self.status
            && let Some(found) = status.find(&parsed)
            && !success.iter().any(|known| known.eq_ignore_ascii_case(found.trim()))
        {
            return Ok(FromApplication::failed(format!(
                "the application reported a failure ({})",
                status.description
            )));
        }
        let state = self.state.as_ref().and_then(|state| state.find(&parsed));
        let action = match &state {
            Some(state) => {
                let listed = self.actions.iter().find(|(known, _)| known.eq_ignore_ascii_case(state.trim()));
                listed.map(|(_, action)| *action).or(self.otherwise)
            }
            None => self.if_missing,
        };
        let extractor = self.state.as_ref().unwrap_or(&self.text);
        let Some(action) = action else {
            let known: Vec<&str> = self.actions.iter().map(|(known, _)| known.as_str()).collect();
            return Err(match state {
                Some(_) => {
                    format!("the reply's state ({}) is none of: {}", extractor.description, known.join(", "))
                }
                None => missing("state", extractor),
            });
        };
        for (name, extractor) in &self.carry {
            match extractor.find(&parsed) {
                Some(value) if value.len() > MAX_CARRIED_LEN => {
                    return Err(format!(
                        "the reply's {name} ({}) is larger than 4 KiB",
                        extractor.description
                    ));
                }
                Some(value) => drop(carried.insert(name.clone(), value)),
                None => {}
            }
        }
        let text = self.text.find(&parsed).map(|text| Text::new(text, None));
        match (action, text) {
            (Action::Prompt, Some(text)) => Ok(FromApplication::Show(Screen::request(text))),
            (Action::Notify, Some(text)) => Ok(FromApplication::Show(Screen::notification(text))),
            (Action::Final, Some(text)) => Ok(FromApplication::Final(text)),
            // An application that says that it has finished need not say more.
            (Action::Final, None) if state.is_some() => Ok(FromApplication::Final(Text::default())),
            (Action::Prompt | Action::Notify | Action::Final, None) => Err(missing("text", &self.text)),
            (Action::Error, _) => Ok(FromApplication::failed(format!(
                "the application replied with an error ({})",
                extractor.description
            ))),
        }
    }
}
