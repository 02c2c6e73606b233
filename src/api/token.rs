//! The tokens that authorise API clients, each with its name, its scopes and its rate limit.

use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use super::problem::Problem;
use crate::util::rate::RateLimit;
use crate::util::secret::Secret;

/// A class of calls that a token may make.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// Allows only `/metrics`.
    Metrics,
    /// Allows every GET and HEAD request.
    Read,
    /// Allows starting, continuing and releasing dialogues.
    Push,
    /// Allows every call, on the dialogues and records of every token.
    Admin,
}

/// One entry of `http.tokens`.
#[derive(Clone, Debug)]
pub struct Token {
    /// The owner of the dialogues that the token begins. Several tokens may have the same name.
    pub name: Option<Arc<str>>,
    pub secret: Secret,
    pub scopes: Vec<Scope>,
    /// How many new dialogues the token may start each second. `None` means no limit.
    pub rate: Option<u32>,
    /// The token bucket that enforces `rate`. All clones of the token share it.
    pub limiter: Arc<Mutex<RateLimit>>,
}

impl Token {
    /// Whether one of the token's scopes is `needed` or includes it.
    pub(super) fn allows(&self, needed: Scope) -> bool {
        self.scopes.iter().any(|scope| match scope {
            Scope::Admin => true,
            Scope::Read => matches!(needed, Scope::Read | Scope::Metrics),
            Scope::Metrics | Scope::Push => *scope == needed,
        })
    }

    /// Counts a new dialogue against the token's rate. Fails with 429 if the rate is exceeded.
    pub(super) fn admit_dialogue(&self) -> Result<(), Problem> {
        let mut limiter = self.limiter.lock().unwrap_or_else(PoisonError::into_inner);
        if self.rate.is_none_or(|rate| limiter.admit(Instant::now(), rate, Duration::from_secs(1))) {
            Ok(())
        } else {
            Err(Problem::new(429, "overloaded", "this token is past its rate"))
        }
    }
}
