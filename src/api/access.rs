//! Who may call.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use base64::prelude::{BASE64_STANDARD, Engine};

use super::{Api, Problem};
use crate::secret::Secret;
use crate::sip::syntax::{host_and_port, ip_of};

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

pub async fn require_token(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let offered = text(request.headers(), header::AUTHORIZATION)
        .and_then(offered_token)
        .map(|token| Secret::new(&token));
    let is_known =
        |offered: Secret| api.tokens.iter().fold(false, |found, token| found | (*token == offered));
    if api.tokens.is_empty() || offered.is_some_and(is_known) {
        return Ok(next.run(request).await);
    }
    Err(Problem::new(401, "unauthorized", "send Authorization: Bearer with one of the configured tokens"))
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
    if !api.tokens.is_empty() || (is_own_host && is_own_origin) {
        return Ok(next.run(request).await);
    }
    Err(Problem::new(
        403,
        "unauthorized",
        "without http.tokens, Host must be a loopback address and Origin the same",
    ))
}
