//! Parses the `name-addr` and `addr-spec` forms of an address in a header field (RFC 3261 20.10).

use super::Uri;
use super::syntax::{Params, find_unquoted};

/// One value of an address header field such as From, To, Contact or Route.
///
/// The URI is parsed only when [`Self::uri`] is called, because handsets send malformed URIs in fields that
/// ussid only echoes.
#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    /// The URI as it was written, without the display name and the angle brackets.
    pub text: &'a str,
    /// The header field's parameters, such as `tag`. Parameters inside the angle brackets belong to the
    /// URI.
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    /// Splits a value into its URI and parameters. Returns `None` if a `<` has no closing `>` at the end of
    /// the address.
    pub fn parse(value: &'a str) -> Option<Self> {
        // Split off the parameters first. A `<` after the first `;` is part of a parameter, and does not
        // start a URI.
        let params_start = find_unquoted(value, b';').unwrap_or(value.len());
        let (address, params) = value.split_at(params_start);
        let text = match find_unquoted(address, b'<') {
            Some(open) => address[open + 1..].trim_ascii_end().strip_suffix('>')?,
            None => address,
        };
        Some(Self { text: text.trim_ascii(), params: Params(params) })
    }

    /// Parses the URI. Returns `None` if it is malformed or has an unknown scheme.
    pub fn uri(&self) -> Option<Uri<'a>> {
        Uri::parse(self.text)
    }
}
