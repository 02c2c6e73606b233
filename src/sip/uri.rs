use std::borrow::Cow;

use super::syntax::{Params, host_and_port};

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
        let (scheme, rest) = text.split_once(':')?;
        let scheme = ["sip", "sips", "tel"].into_iter().find(|known| known.eq_ignore_ascii_case(scheme))?;
        if rest.is_empty() || rest.bytes().any(|b| b <= b' ' || matches!(b, b'<' | b'>' | b'"' | 0x7f)) {
            return None;
        }
        if scheme == "tel" {
            return Some(Self { scheme, user: rest, host: "", port: None, params: Params::default() });
        }
        let (user, rest) = rest.split_once('@').unwrap_or(("", rest));
        let rest = rest.split_once('?').map_or(rest, |(before_headers, _)| before_headers);
        let (authority, params) = rest.split_once(';').unwrap_or((rest, ""));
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
        Params(self.user.split_once(';').map_or("", |(_, params)| params))
    }
}
