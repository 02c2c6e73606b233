//! Reads the bridge's settings: `[timers]`, `[limits]`, `[texts]` and `[[route]]`.

use std::sync::Arc;

use super::backend;
use crate::backend::{ConfiguredBackend, Paging};
use crate::bridge::{Limits, Pattern, Route, Settings, Texts, Timers, WhenDown};
use crate::ussd::Access;
use crate::util::toml::{Section, SettingError, Value};

pub fn settings(root: &Section<'_>, backends: &[Arc<ConfiguredBackend>]) -> Result<Settings, SettingError> {
    let routes = routes(root, backends)?;
    Ok(Settings {
        needs_whereabouts: routes.iter().any(|route| route.is_roaming.is_some())
            || backends.iter().any(|backend| backend.needs_whereabouts()),
        routes,
        timers: timers(root)?,
        limits: limits(root)?,
        texts: texts(root)?,
        push_paging: Paging::read(&root.unchecked_section("cs")?, true)?,
    })
}

fn timers(root: &Section<'_>) -> Result<Timers, SettingError> {
    let section = root.section("timers", &["user", "backend", "dialogue", "drain"])?;
    let mut timers = Timers::default();
    section.set("user", &mut timers.user, Value::duration)?;
    section.set("backend", &mut timers.backend, Value::duration)?;
    section.set("dialogue", &mut timers.dialogue, Value::duration)?;
    section.set("drain", &mut timers.drain, Value::duration)?;
    Ok(timers)
}

/// Reads `[limits]`. Its `registrations` key is accepted here, but is read with the registration policy.
fn limits(root: &Section<'_>) -> Result<Limits, SettingError> {
    let section = root.section("limits", &["dialogues", "rate", "per_subscriber", "registrations"])?;
    let mut limits = Limits::default();
    section.set("dialogues", &mut limits.dialogues, |value| value.number(1..=100_000_000))?;
    section.set("rate", &mut limits.rate, |value| value.number(1..=100_000_000))?;
    limits.per_subscriber = section.optional("per_subscriber", |value| value.number(1..=100_000))?;
    Ok(limits)
}

/// Reads `[texts]`, which has the default language and the texts to show in place of an error code.
fn texts(root: &Section<'_>) -> Result<Texts, SettingError> {
    let section = root.section("texts", &["language", "backend_failed", "input_too_long", "timed_out"])?;
    let text = |name| Ok(section.optional(name, Value::string)?.map(str::to_owned));
    Ok(Texts {
        language: section.optional("language", Value::parse)?.unwrap_or(Texts::default().language),
        backend_failed: text("backend_failed")?,
        input_too_long: text("input_too_long")?,
        timed_out: text("timed_out")?,
    })
}

/// Reads every `[[route]]`. Refuses a route that has the same code and conditions as an earlier route.
fn routes(root: &Section<'_>, backends: &[Arc<ConfiguredBackend>]) -> Result<Vec<Route>, SettingError> {
    let mut routes: Vec<Route> = Vec::new();
    for section in
        root.sections("route", &["code", "prefix", "roaming", "access", "backend", "rewrite", "when_down"])?
    {
        let code = section.required("code", "\"*135#\"")?;
        let backend_names = section.required("backend", "\"selfcare\"")?;
        let choices = [("error", WhenDown::Error), ("404", WhenDown::NotFound)];
        let stem = |value: &Value<'_>| {
            Pattern::stem_of(value.string()?).map_err(|remedy| value.error(format_args!("this {remedy}")))
        };
        let route = Route {
            label: code.parse::<String>()?.into(),
            pattern: code.parse()?,
            prefixes: section.optional("prefix", |value| value.each(prefix))?.unwrap_or_default(),
            is_roaming: section.optional("roaming", Value::boolean)?,
            access: section
                .optional("access", |value| value.choice(&[("ims", Access::Ims), ("cs", Access::Cs)]))?,
            backends: backend_names.each(|name| backend::named(name, backends))?,
            rewrite: section.optional("rewrite", stem)?,
            when_down: section.optional("when_down", |value| value.choice(&choices))?.unwrap_or_default(),
        };
        if route.backends.is_empty() {
            return Err(backend_names.error("name at least one back end"));
        }
        let is_duplicate = |earlier: &Route| {
            let shares_prefix = earlier.prefixes == route.prefixes
                || earlier.prefixes.iter().any(|prefix| route.prefixes.contains(prefix));
            earlier.pattern == route.pattern
                && earlier.is_roaming == route.is_roaming
                && earlier.access == route.access
                && shares_prefix
        };
        if routes.iter().any(is_duplicate) {
            return Err(code.error("an earlier route has the same code and conditions: keep one of them"));
        }
        routes.push(route);
    }
    Ok(routes)
}

/// Reads the start of an international number, and returns its digits without the `+`, spaces and hyphens.
fn prefix(value: &Value<'_>) -> Result<String, SettingError> {
    let digits = value.parse::<String>()?.trim_start_matches('+').replace([' ', '-'], "");
    if digits.bytes().all(|byte| byte.is_ascii_digit()) && matches!(digits.as_bytes(), [b'1'..=b'9', ..]) {
        Ok(digits)
    } else {
        Err(value.error("write the start of an international number, such as \"+25471\""))
    }
}
