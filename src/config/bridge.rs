//! `[timers]`, `[limits]`, `[texts]` and `[[route]]`.

use std::sync::Arc;

use super::backend;
use super::reader::{Fault, Section, Value};
use crate::backend::Backend;
use crate::bridge::{Limits, Pattern, Route, Settings, Texts, Timers, WhenDown};

pub fn settings(root: &Section<'_>, backends: &[Arc<Backend>]) -> Result<Settings, Fault> {
    Ok(Settings {
        routes: routes(root, backends)?,
        timers: timers(root)?,
        limits: limits(root)?,
        texts: texts(root)?,
    })
}

fn timers(root: &Section<'_>) -> Result<Timers, Fault> {
    let (section, mut timers) =
        (root.section("timers", &["user", "backend", "dialogue"])?, Timers::default());
    section.set("user", &mut timers.user, Value::duration)?;
    section.set("backend", &mut timers.backend, Value::duration)?;
    section.set("dialogue", &mut timers.dialogue, Value::duration)?;
    Ok(timers)
}

fn limits(root: &Section<'_>) -> Result<Limits, Fault> {
    let (section, mut limits) =
        (root.section("limits", &["dialogues", "rate", "registrations"])?, Limits::default());
    section.set("dialogues", &mut limits.dialogues, |value| value.number(1..=100_000_000))?;
    section.set("rate", &mut limits.rate, |value| value.number(1..=100_000_000))?;
    Ok(limits)
}

fn texts(root: &Section<'_>) -> Result<Texts, Fault> {
    let section = root.section("texts", &["language", "backend_failed", "input_too_long", "timed_out"])?;
    let words = |name| Ok(section.optional(name, Value::string)?.map(str::to_owned));
    Ok(Texts {
        language: section.optional("language", Value::parse)?.unwrap_or(Texts::default().language),
        backend_failed: words("backend_failed")?,
        input_too_long: words("input_too_long")?,
        timed_out: words("timed_out")?,
    })
}

fn routes(root: &Section<'_>, backends: &[Arc<Backend>]) -> Result<Vec<Route>, Fault> {
    let mut routes: Vec<Route> = Vec::new();
    for section in root.sections("route", &["code", "backend", "when_down"])? {
        let code = section.required("code", "\"*135#\"")?;
        let pattern: Pattern = code.parse()?;
        if routes.iter().any(|earlier| earlier.pattern == pattern) {
            return Err(code.fault("an earlier route has the same code: keep one of them"));
        }
        let choices = [("error", WhenDown::Error), ("404", WhenDown::NotFound)];
        routes.push(Route {
            pattern,
            backend: backend::named(&section.required("backend", "\"selfcare\"")?, backends)?,
            when_down: section.optional("when_down", |value| value.choice(&choices))?.unwrap_or_default(),
        });
    }
    Ok(routes)
}
