//! Who may call.

use std::net::IpAddr;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Api, Problem, dialogues, restcomm};
use crate::sip::syntax::{host_and_port, ip_of};
use crate::util::rate::RateLimit;
use crate::util::secret::Secret;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    Read,
    Push,
    /// Includes the other two.
    Admin,
}

#[derive(Clone, Debug)]
pub struct Token {
    pub secret: Secret,
    pub scopes: Vec<Scope>,
    /// New dialogues a second.
    pub rate: Option<u32>,
    pub used: Arc<Mutex<RateLimit>>,
}

impl Token {
    pub(super) fn count_dialogue(&self) -> Result<(), Problem> {
        let mut used = self.used.lock().unwrap_or_else(PoisonError::into_inner);
        match self.rate.is_none_or(|rate| used.admit(Instant::now(), rate, Duration::from_secs(1))) {
            true => Ok(()),
            false => Err(Problem::new(429, "overloaded", "this token is past its rate")),
        }
    }
}

fn text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// An application that cannot add a header may have the token as the password in its URL.
fn offered_token(authorization: &str) -> Option<String> {
    match authorization.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.trim().to_owned()),
        (scheme, pair) if scheme.eq_ignore_ascii_case("basic") => Some(
            String::from_utf8(BASE64_STANDARD.decode(pair.trim()).ok()?).ok()?.split_once(':')?.1.to_owned(),
        ),
        _ => None,
    }
}

/// What a call needs.
fn scope_of(request: &Request) -> Scope {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, _) => Scope::Read,
        (_, path) if path.starts_with("/v1/dialogues") || restcomm::is_route(path) => Scope::Push,
        _ => Scope::Admin,
    }
}

pub async fn require_token(
    State(api): State<Api>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let (settings, needed) = (api.current(), scope_of(&request));
    if settings.tokens.is_empty() {
        return Ok(next.run(request).await);
    }
    let offered = text(request.headers(), header::AUTHORIZATION)
        .and_then(offered_token)
        .map(|token| Secret::new(&token));
    // Each is compared, so that the time taken says nothing.
    let token = settings
        .tokens
        .iter()
        .fold(None, |found, token| found.or((Some(&token.secret) == offered.as_ref()).then_some(token)));
    let token = token.ok_or(Problem::new(
        401,
        "unauthorized",
        "send Authorization: Bearer with one of the configured tokens",
    ))?;
    if !token.scopes.iter().any(|scope| [needed, Scope::Admin].contains(scope)) {
        return Err(Problem::new(
            403,
            "unauthorized",
            format!("this token lacks the scope `{needed:?}`").to_lowercase(),
        ));
    }
    // A dialogue that has begun may always go on. Only the handler of RestComm's pushes can tell.
    if restcomm::is_route(request.uri().path()) {
        request.extensions_mut().insert(token.clone());
    } else if needed == Scope::Push && dialogues::id_in(request.uri()).is_err() {
        token.count_dialogue()?;
    }
    Ok(next.run(request).await)
}

/// Without tokens, a web page must not get at the API through the browser of someone on this
/// machine: neither from its own origin, nor by making its name resolve to loopback.
pub async fn keep_local(State(api): State<Api>, request: Request, next: Next) -> Result<Response, Problem> {
    let host = text(request.headers(), header::HOST).unwrap_or_default();
    let is_loopback = |name: &str| {
        name.eq_ignore_ascii_case("localhost") || ip_of(name).as_ref().is_some_and(IpAddr::is_loopback)
    };
    let is_own_host = host_and_port(host).is_some_and(|(name, _)| is_loopback(name));
    let is_own_origin = text(request.headers(), header::ORIGIN)
        .is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
    if !api.current().tokens.is_empty() || (is_own_host && is_own_origin) {
        return Ok(next.run(request).await);
    }
    Err(Problem::new(
        403,
        "unauthorized",
        "without http.tokens, Host must be a loopback address and Origin the same",
    ))
}
