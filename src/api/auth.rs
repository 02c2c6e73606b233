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

use super::problem::Problem;
use super::state::Api;
use super::token::Scope;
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
        (&Method::GET | &Method::HEAD, _) => Scope::Read,
        (_, path) if path.starts_with("/v1/dialogues") || restcomm::is_route(path) => Scope::Push,
        _ => Scope::Admin,
    }
}

/// Refuses a request that has no valid token (401), whose token lacks the scope (403), or that would start a
/// dialogue beyond the token's rate (429). If no tokens are configured, every request passes.
pub async fn require_token(
    State(api): State<Api>,
    mut request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let settings = api.current_settings();
    let needed = required_scope(&request);
    if settings.tokens.is_empty() {
        return Ok(next.run(request).await);
    }
    let offered = header_text(request.headers(), header::AUTHORIZATION)
        .and_then(offered_token)
        .map(|token| Secret::new(&token));
    // The search does not stop at a match, so that its duration does not reveal which token matched.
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
    // The rate limits only new dialogues, so an open dialogue can always continue. On the RestComm route only
    // the handler knows whether a request starts a dialogue, so the token is passed on to the handler.
    if restcomm::is_route(request.uri().path()) {
        request.extensions_mut().insert(token.clone());
    } else if needed == Scope::Push && dialogues::id_in(request.uri()).is_err() {
        token.admit_dialogue()?;
    }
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
    if !api.current_settings().tokens.is_empty() || (is_own_host && is_own_origin) {
        return Ok(next.run(request).await);
    }
    Err(Problem::new(
        403,
        "unauthorized",
        "without http.tokens, Host must be a loopback address and Origin the same",
    ))
}
