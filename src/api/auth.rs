//! Middleware that decides which clients may call the API.
//!
//! If `http.tokens` is set, a call must present a token that has the right scope. Otherwise the API listens
//! only on loopback, and refuses requests that a foreign web page could have caused.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::audit::Topic;
use super::caller::Caller;
use super::problem::Problem;
use super::state::Api;
use super::token::{Scope, Token};
use super::{dialogues, restcomm};
use crate::sip::syntax::{host_and_port, parse_ip};
use crate::util::secret::Secret;

/// Returns a header's value, or `None` if the header is absent. A value that is not visible ASCII is returned
/// as an empty string.
fn header_text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// Extracts the token from an Authorization header: either a Bearer token, or the password of Basic
/// authentication. Basic lets an application that cannot add a header put the token in its URL.
fn offered_token(authorization: &str) -> Option<String> {
    match authorization.split_once(' ')? {
        (scheme, token) if scheme.eq_ignore_ascii_case("bearer") => Some(token.trim().to_owned()),
        (scheme, pair) if scheme.eq_ignore_ascii_case("basic") => Some(
            String::from_utf8(BASE64_STANDARD.decode(pair.trim()).ok()?).ok()?.split_once(':')?.1.to_owned(),
        ),
        _ => None,
    }
}

/// Returns the scope that a token must have to make this request.
fn required_scope(request: &Request) -> Scope {
    match (request.method(), request.uri().path()) {
        (&Method::GET | &Method::HEAD, "/metrics") => Scope::Metrics,
        (&Method::GET | &Method::HEAD, _) => Scope::Read,
        (_, path) if path.starts_with("/v1/dialogues") || restcomm::is_route(path) => Scope::Push,
        _ => Scope::Admin,
    }
}

/// Finds the token that the request presents, with its index in `tokens`. Logs a refusal if there is none.
fn find_token<'a>(request: &Request, tokens: &'a [Token], caller: &Caller) -> Option<(usize, &'a Token)> {
    let Some(authorization) = header_text(request.headers(), header::AUTHORIZATION) else {
        caller.log_refusal(Topic::MissingToken, "it has no token");
        return None;
    };
    let offered = offered_token(authorization).map(|token| Secret::new(&token));
    // The search does not stop at a match, so that its duration does not reveal which token matched.
    let found = tokens.iter().enumerate().fold(None, |found, (index, token)| {
        found.or((Some(&token.secret) == offered.as_ref()).then_some((index, token)))
    });
    if found.is_none() {
        caller.log_refusal(Topic::UnknownToken, "its token is not in http.tokens");
    }
    found
}

/// Refuses a request that has no valid token (401), whose token lacks the scope (403), or that would start a
/// dialogue beyond the token's rate (429). If no tokens are configured, every request passes. A request that
/// passes carries its [`Caller`] to the handler.
pub async fn require_token(
    State(api): State<Api>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let settings = api.current_settings();
    let needed = required_scope(&request);
    let mut caller = Caller::new(&request, api.audit.clone());
    if !settings.tokens.is_empty() {
        let (index, token) = find_token(&request, &settings.tokens, &caller).ok_or(Problem::new(
            401,
            "unauthorized",
            "send Authorization: Bearer with one of the configured tokens",
        ))?;
        caller.identify(index, token);
        if !token.allows(needed) {
            let reason = format!("this token lacks the scope `{needed:?}`").to_lowercase();
            caller.log_refusal(Topic::Forbidden, &reason);
            return Err(Problem::new(403, "unauthorized", reason));
        }
    }
    // The rate limits only new dialogues, so an open dialogue can always continue. On the RestComm route only
    // the handler knows whether a request starts a dialogue.
    let is_restcomm = restcomm::is_route(request.uri().path());
    if needed == Scope::Push && !is_restcomm && dialogues::id_in(request.uri()).is_err() {
        caller.admit_dialogue()?;
    }
    request.extensions_mut().insert(caller);
    Ok(next.run(request).await)
}

/// If no tokens are configured, refuses a request whose Host is not loopback, or whose Origin differs from
/// its Host.
///
/// This stops a web page from reaching the API through a browser on this machine. The check of Origin stops
/// cross-origin requests, and the check of Host stops DNS rebinding.
pub async fn require_loopback(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let host = header_text(request.headers(), header::HOST).unwrap_or_default();
    let is_loopback = |name: &str| {
        name.eq_ignore_ascii_case("localhost") || parse_ip(name).as_ref().is_some_and(IpAddr::is_loopback)
    };
    let is_own_host = host_and_port(host).is_some_and(|(name, _)| is_loopback(name));
    let is_own_origin = header_text(request.headers(), header::ORIGIN)
        .is_none_or(|origin| origin.strip_prefix("http://") == Some(host));
    if api.has_tokens() || (is_own_host && is_own_origin) {
        return Ok(next.run(request).await);
    }
    Err(Problem::new(
        403,
        "unauthorized",
        "without http.tokens, Host must be a loopback address and Origin the same",
    ))
}
