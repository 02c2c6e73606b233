//! Passwords and tokens that are compared in constant time and never printed.

use ring::digest::{Digest, SHA256, digest};
use subtle::ConstantTimeEq;

/// A password or a token. Only its SHA-256 digest is kept, so that the time of a comparison does not depend
/// on the secret's length.
#[derive(Clone)]
pub struct Secret(Digest);

impl Secret {
    pub fn new(text: &str) -> Self {
        Self(digest(&SHA256, text.as_bytes()))
    }

    /// Returns true if `offered` equals this secret.
    pub fn matches(&self, offered: &str) -> bool {
        *self == Self::new(offered)
    }
}

impl PartialEq for Secret {
    fn eq(&self, other: &Self) -> bool {
        self.0.as_ref().ct_eq(other.0.as_ref()).into()
    }
}

impl std::fmt::Debug for Secret {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Secret(..)")
    }
}
