use std::borrow::Cow;

use super::syntax::{Params, cut, host_and_port};

/// A `sip:`, `sips:` or `tel:` URI. Nothing is unescaped until it is asked for.
#[derive(Clone, Copy, Debug)]
pub struct Uri<'a> {
    pub scheme: &'static str,
    /// The user or number with its own parameters, as in `*135%23;phone-context=home1.net`.
    pub user: &'a str,
    /// Empty in a `tel:` URI.
    pub host: &'a str,
    pub port: Option<u16>,
    pub params: Params<'a>,
}

impl<'a> Uri<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (scheme, rest) = cut(text, b':')?;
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
        let rest = cut(rest, b'?').map_or(rest, |(before_headers, _)| before_headers);
        let (authority, params) = cut(rest, b';').unwrap_or((rest, ""));
        let (host, port) = host_and_port(authority)?;
        Some(Self { scheme, user, host, port, params: Params(params) })
    }

    pub fn is_tel(&self) -> bool {
        self.scheme == "tel"
    }

    /// The user or number alone, unescaped.
    pub fn bare_user(&self) -> Cow<'a, str> {
        let user = self.user.split([';', ':']).next().unwrap_or_default();
        percent_encoding::percent_decode_str(user).decode_utf8_lossy()
    }

    pub fn user_params(&self) -> Params<'a> {
        Params(cut(self.user, b';').map_or("", |(_, params)| params))
    }
}

fn is_forbidden(byte: u8) -> bool {
    (byte <= b' ') | (byte == b'<') | (byte == b'>') | (byte == b'"') | (byte == 0x7f)
}
