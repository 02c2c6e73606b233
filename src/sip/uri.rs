//! Parses SIP URIs (RFC 3261 19.1) and tel URIs (RFC 3966).

use std::borrow::Cow;

use super::syntax::{Params, host_and_port, split_once};

/// A `sip:`, `sips:` or `tel:` URI. The fields borrow the original text and keep its percent-encoding.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    /// The scheme in lower case, without the colon.
    pub scheme: &'static str,
    /// The user part or telephone number, with its own parameters, as in `*135%23;phone-context=home1.net`.
    pub user: &'a str,
    /// The host, which is empty in a `tel:` URI.
    pub host: &'a str,
    pub port: Option<u16>,
    /// The URI parameters after the host. The parameters of a `tel:` URI are in [`Self::user_params`]
    /// instead.
    pub params: Params<'a>,
}

impl<'a> Uri<'a> {
    /// Parses a URI, and ignores any headers after `?`. Returns `None` if the URI is malformed or has
    /// another scheme.
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = split_once(text, b':')?;
        let scheme = ["sip", "sips", "tel"].into_iter().find(|known| known.eq_ignore_ascii_case(scheme))?;
        if rest.is_empty() || rest.bytes().fold(false, |found, byte| found | is_forbidden(byte)) {
            return None;
        }
        if scheme == "tel" {
            return Some(Self { scheme, user: rest, host: "", port: None, params: Params::default() });
        }
        let (user, rest) = memchr::memchr(b'@', rest.as_bytes())
            .map(|at| (&rest[..at], &rest[at + 1..]))
            .unwrap_or(("", rest));
        let rest = split_once(rest, b'?').map_or(rest, |(before_headers, _)| before_headers);
        let (authority, params) = split_once(rest, b';').unwrap_or((rest, ""));
        let (host, port) = host_and_port(authority)?;
        Some(Self { scheme, user, host, port, params: Params(params) })
    }

    pub fn is_tel(&self) -> bool {
        self.scheme == "tel"
    }

    /// Returns the user or number, percent-decoded and without its parameters or password.
    pub fn bare_user(&self) -> Cow<'a, str> {
        let user = self.user.split([';', ':']).next().unwrap_or_default();
        percent_encoding::percent_decode_str(user).decode_utf8_lossy()
    }

    /// Returns the parameters within the user part, such as `phone-context`.
    pub fn user_params(&self) -> Params<'a> {
        Params(split_once(self.user, b';').map_or("", |(_, params)| params))
    }
}

/// Returns true for a byte that is never accepted in a URI: a control character, space, `<`, `>` or `"`.
fn is_forbidden(byte: u8) -> bool {
    (byte <= b' ') | (byte == b'<') | (byte == b'>') | (byte == b'"') | (byte == 0x7f)
}
