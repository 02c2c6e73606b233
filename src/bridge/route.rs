//! Routes, which decide which back ends serve a dial string.

use std::borrow::Cow;
use std::str::FromStr;
use std::sync::Arc;

use crate::backend::ConfiguredBackend;
use crate::ussd::{Access, CodeClass, DialString, Subscriber};

/// The dial strings that a route's `code` matches.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Pattern {
    /// One code, with any input that is dialled after it. The stem is the code without its last `#`.
    Stem(String),
    /// Every code that belongs to the home network, or every code that belongs to the visited network.
    Class(CodeClass),
    /// Any dial string.
    Default,
}

impl Pattern {
    /// Reads a code and returns its stem. It refuses `default`, `hplmn` and `vplmn`.
    pub fn stem_of(code: &str) -> Result<String, &'static str> {
        if let Ok(Self::Stem(stem)) = code.trim().parse() {
            Ok(stem)
        } else {
            Err("is not a code such as \"*135#\"")
        }
    }
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(code: &str) -> Result<Self, Self::Err> {
        let is_code =
            code.bytes().any(|b| b.is_ascii_digit()) && code.bytes().all(|b| b"0123456789*#".contains(&b));
        match code {
            "default" => Ok(Self::Default),
            "hplmn" => Ok(Self::Class(CodeClass::Home)),
            "vplmn" => Ok(Self::Class(CodeClass::Visited)),
            _ if is_code => Ok(Self::Stem(code.trim_end_matches(['#', '*']).to_owned())),
            _ => Err("write a code such as \"*135#\", or \"hplmn\", \"vplmn\" or \"default\""),
        }
    }
}

/// What happens to a dial string while all of its route's back ends are known to be down.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum WhenDown {
    /// The dialogue is accepted and tried, and the subscriber sees an error if it fails.
    #[default]
    Error,
    /// The dial string is refused, so that the handset tries the circuit-switched network (TS 24.390
    /// 4.5.4.1).
    NotFound,
}

/// One `[[route]]` of the configuration.
#[derive(Clone, Debug)]
pub struct Route {
    /// The code as it is written in the configuration, which is the route's label in the metrics.
    pub label: Arc<str>,
    pub pattern: Pattern,
    /// The subscriber's number must start with one of these. An empty list matches every subscriber.
    pub prefixes: Vec<String>,
    /// If set, the route matches only subscribers who are roaming, or only those who are not.
    pub is_roaming: Option<bool>,
    /// If set, the route matches only dial strings from this network.
    pub access: Option<Access>,
    /// One or more back ends, in order of preference.
    pub backends: Vec<Arc<ConfiguredBackend>>,
    /// The stem that the application is given in place of the dialled stem.
    pub rewrite: Option<String>,
    pub when_down: WhenDown,
}

impl Route {
    /// How well the route matches a dial string, or `None` if it does not match. A longer code beats a
    /// shorter code, any code beats a class, and a class beats the default.
    fn code_rank(&self, dialled: DialString<'_>) -> Option<usize> {
        match &self.pattern {
            Pattern::Stem(stem) => dialled.has_stem(stem).then_some(2 + stem.len()),
            Pattern::Class(class) => (dialled.class() == *class).then_some(1),
            Pattern::Default => Some(0),
        }
    }

    /// How well the route matches a subscriber, or `None` if it does not match. A longer prefix ranks higher.
    /// Between equal prefixes, a route with a condition on roaming ranks higher, and then a route for one network.
    fn subscriber_rank(
        &self,
        subscriber: &Subscriber,
        is_roaming: bool,
        access: Access,
    ) -> Option<(usize, bool, bool)> {
        let matching = self
            .prefixes
            .iter()
            .filter(|prefix| subscriber.msisdn.is_some_and(|msisdn| msisdn.digits().starts_with(&**prefix)));
        let length = matching.map(String::len).max().or(self.prefixes.is_empty().then_some(0))?;
        let is_match = self.is_roaming.is_none_or(|wanted| wanted == is_roaming)
            && self.access.is_none_or(|wanted| wanted == access);
        is_match.then_some((length, self.is_roaming.is_some(), self.access.is_some()))
    }

    /// The dial string with its stem replaced, or `None` if the route has no `rewrite`.
    pub fn rewritten(&self, dialled: DialString<'_>) -> Option<String> {
        let stem = self.rewrite.as_deref()?;
        Some(match dialled.0.strip_prefix(self.stem(dialled)).filter(|rest| !rest.is_empty()) {
            Some(rest) => [stem, rest].concat(),
            None => DialString(stem).to_code(),
        })
    }

    /// The stems that the route names: that of its `code`, and that of its `rewrite`.
    pub fn stems(&self) -> impl Iterator<Item = &String> {
        let dialled = if let Pattern::Stem(stem) = &self.pattern { Some(stem) } else { None };
        dialled.into_iter().chain(&self.rewrite)
    }

    /// The start of `dialled` that selects this route. The rest is input that the subscriber dialled ahead.
    pub fn stem<'a>(&'a self, dialled: DialString<'a>) -> &'a str {
        if let Pattern::Stem(stem) = &self.pattern { stem } else { dialled.stem() }
    }

    /// The part of `dialled` that may be logged and recorded. A configured code cannot be a PIN, so it is
    /// kept whole however long it is.
    pub fn service_code(&self, dialled: DialString<'_>) -> String {
        match &self.pattern {
            Pattern::Stem(stem) => DialString(stem).to_code(),
            Pattern::Class(_) | Pattern::Default => dialled.service_code(),
        }
    }

    /// The code that the application is given, in a form that may be stored. `recorded` is the dial string's
    /// [`Self::service_code`].
    pub fn storable_code<'a>(&self, recorded: Option<&'a str>) -> Cow<'a, str> {
        match &self.rewrite {
            Some(stem) => DialString(stem).to_code().into(),
            None => recorded.unwrap_or_default().into(),
        }
    }
}

/// Finds the route that matches best. The code counts first, and the subscriber decides between equal codes.
pub fn best<'a>(
    routes: &'a [Route],
    dialled: DialString<'_>,
    subscriber: &Subscriber,
    is_roaming: bool,
    access: Access,
) -> Option<&'a Route> {
    let ranked = routes.iter().filter_map(|route| {
        Some(((route.code_rank(dialled)?, route.subscriber_rank(subscriber, is_roaming, access)?), route))
    });
    ranked.max_by_key(|(rank, _)| *rank).map(|(_, route)| route)
}
