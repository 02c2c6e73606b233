//! Who may call.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderMap, header};
use axum::middleware::Next;
use axum::response::Response;
use ring::digest::{SHA256, digest};
use subtle::{Choice, ConstantTimeEq};

use super::{Api, Problem};
use crate::sip::syntax::{host_and_port, ip_of};

/// Only its digest is kept, so that comparing takes the same time whatever the lengths.
#[derive(Clone)]
pub struct Token(ring::digest::Digest);

impl Token {
    pub fn new(secret: &str) -> Self {
        Self(digest(&SHA256, secret.as_bytes()))
    }
}

impl std::fmt::Debug for Token {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Token(..)")
    }
}

fn text(headers: &HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

pub async fn require_token(
    State(api): State<Api>,
    request: Request,
    next: Next,
) -> Result<Response, Problem> {
    let credentials = text(request.headers(), header::AUTHORIZATION).and_then(|value| value.split_once(' '));
    let offered = credentials
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"))
        .map(|(_, token)| Token::new(token.trim()));
    let is_known = |offered: Token| {
        api.tokens
            .iter()
            .fold(Choice::from(0), |found, token| found | token.0.as_ref().ct_eq(offered.0.as_ref()))
            .into()
    };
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
