//! Who made a request, and which dialogues and records are theirs to see or to act on.
//!
//! | Token | Sees | Continues and releases |
//! |---|---|---|
//! | `admin`, or none configured | Everything | Everything |
//! | With a name | What that name began | What that name began |
//! | Without a name | Everything | What no name began |
//!
//! The scopes apply as well, and `auth` has checked them before a handler runs.

use std::net::SocketAddr;
use std::sync::Arc;

use axum::extract::Request;
use axum::http::Method;

use super::audit::{Audit, Topic};
use super::problem::Problem;
use super::token::{Scope, Token};
use crate::bridge::{Direction, Record};

/// The address of a connection's client, which the listener adds to each request.
#[derive(Clone, Copy)]
pub struct ClientAddress(pub SocketAddr);

/// The sender of one request. `auth` adds it to each request that it lets through.
#[derive(Clone)]
pub struct Caller {
    /// The token that was presented. In a handler it is `None` only if no tokens are configured.
    token: Option<Token>,
    /// The token's place in `http.tokens`, counted from 1. It identifies a token without a name in the log.
    token_number: Option<usize>,
    address: Option<SocketAddr>,
    /// The request's method and route, for the log.
    request: String,
    audit: Audit,
}

impl Caller {
    /// Describes the sender of a request whose token has not been checked yet.
    pub fn new(request: &Request, audit: Audit) -> Self {
        let usual = [Method::GET, Method::HEAD, Method::POST, Method::PUT, Method::DELETE];
        let method = if usual.contains(request.method()) { request.method().as_str() } else { "other" };
        // A route fixes the first two segments. The rest is the client's text, and may be a number or a token.
        let route = Vec::from_iter(request.uri().path().split('/').take(3)).join("/");
        Self {
            token: None,
            token_number: None,
            address: request.extensions().get().map(|ClientAddress(address)| *address),
            request: format!("{method} {route}"),
            audit,
        }
    }

    /// Records that the caller has presented the token at `index` in `http.tokens`.
    pub fn identify(&mut self, index: usize, token: &Token) {
        self.token = Some(token.clone());
        self.token_number = Some(index + 1);
    }

    /// The `client` of the dialogues that the caller begins.
    pub fn name(&self) -> Option<&Arc<str>> {
        self.token.as_ref()?.name.as_ref()
    }

    fn is_admin(&self) -> bool {
        self.token.as_ref().is_none_or(|token| token.allows(Scope::Admin))
    }

    /// The only `client` whose dialogues and records the caller sees, or `None` if it sees them all.
    pub fn confined_to(&self) -> Option<&Arc<str>> {
        self.name().filter(|_| !self.is_admin())
    }

    /// Whether the caller may see a dialogue or a record with this `client`.
    pub fn sees(&self, client: Option<&Arc<str>>) -> bool {
        self.confined_to().is_none_or(|name| client == Some(name))
    }

    /// Whether the caller may continue or release an open dialogue. It logs a refusal, and it logs an admin's
    /// request about a dialogue that is someone else's.
    pub fn authorise(&self, record: &Record, action: &'static str) -> bool {
        let has_same_name = record.client.as_ref() == self.name();
        if self.is_admin() {
            if !has_same_name || record.direction == Direction::User {
                self.log_action(Topic::AdminAction, format_args!("{action} dialogue {}", record.id));
            }
            return true;
        }
        if !has_same_name {
            self.log_refusal(
                Topic::Forbidden,
                format_args!("this token does not own dialogue {}", record.id),
            );
        }
        has_same_name
    }

    /// Counts a new dialogue against the token's rate. Fails with 429 if the rate is exceeded.
    pub fn admit_dialogue(&self) -> Result<(), Problem> {
        self.token.as_ref().map_or(Ok(()), Token::admit_dialogue)
    }

    /// Logs that the request was refused. A missing token is no warning, because the console and Java clients
    /// send their token only after a refusal.
    pub fn log_refusal(&self, topic: Topic, reason: impl std::fmt::Display) {
        macro_rules! log_at {
            ($level:ident) => {
                tracing::$level!(
                    from = self.address.map(tracing::field::display),
                    client = self.name().map(|name| &**name),
                    token_number = self.token_number,
                    request = self.request,
                    reason = reason.to_string(),
                    "an API request is refused"
                )
            };
        }
        if self.audit.admit(topic) {
            if matches!(topic, Topic::MissingToken) { log_at!(info) } else { log_at!(warn) }
        }
    }

    /// Logs something that the caller does as an admin. `action` must hold no number and no typed input.
    pub fn log_action(&self, topic: Topic, action: impl std::fmt::Display) {
        if self.audit.admit(topic) {
            tracing::info!(
                from = self.address.map(tracing::field::display),
                client = self.name().map(|name| &**name),
                token_number = self.token_number,
                request = self.request,
                action = action.to_string(),
                "admin action"
            );
        }
    }
}
