//! The pieces of RFC 3261 clause 25 that header fields share: lists, parameters, quoting and hosts.

use std::fmt;
use std::net::IpAddr;

/// The first `wanted` outside quoted strings and angle brackets.
pub fn find_unquoted(text: &str, wanted: u8) -> Option<usize> {
    let bytes = text.as_bytes();
    let mut at = 0;
    loop {
        at += memchr::memchr3(wanted, b'"', b'<', bytes.get(at..)?)?;
        match bytes[at] {
            byte if byte == wanted => return Some(at),
            b'<' => at += memchr::memchr(b'>', &bytes[at..])?,
            _ => {
                at += 1;
                while *bytes.get(at)? != b'"' {
                    at += if bytes[at] == b'\\' { 2 } else { 1 };
                }
            }
        }
        at += 1;
    }
}

/// `str::split_once` at an ASCII sign, which is several times faster on short text.
pub fn cut(text: &str, sign: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == sign)?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

fn split(text: &str, separator: u8) -> impl Iterator<Item = &str> {
    let mut rest = text;
    std::iter::from_fn(move || {
        if rest.is_empty() {
            return None;
        }
        let (item, after) =
            find_unquoted(rest, separator).map_or((rest, ""), |at| (&rest[..at], &rest[at + 1..]));
        rest = after;
        Some(item.trim_ascii())
    })
    .filter(|item| !item.is_empty())
}

/// The members of a comma-separated list.
pub fn list(text: &str) -> impl Iterator<Item = &str> {
    split(text, b',')
}

/// What comes before the parameters, and the parameters.
pub fn value_and_params(text: &str) -> (&str, Params<'_>) {
    let (value, params) = text.split_at(find_unquoted(text, b';').unwrap_or(text.len()));
    (value.trim_ascii(), Params(params))
}

/// `name=value` pairs between semicolons.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(pub &'a str);

impl<'a> Params<'a> {
    /// Values keep their quotes. A parameter without one has the empty value.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        split(self.0, b';').map(|param| {
            let (name, value) = cut(param, b'=').unwrap_or((param, ""));
            (name.trim_ascii_end(), value.trim_ascii_start())
        })
    }

    pub fn raw(self, name: &str) -> Option<&'a str> {
        self.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    pub fn get(self, name: &str) -> Option<&'a str> {
        self.raw(name).map(unquote)
    }

    pub fn has(self, name: &str) -> bool {
        self.raw(name).is_some()
    }

    pub fn is(self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|found| found.eq_ignore_ascii_case(value))
    }
}

pub fn unquote(text: &str) -> &str {
    text.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(text)
}

pub fn is_token(text: &str) -> bool {
    is_made_of(text, &const { letters_digits_and(b"-.!%*_+`'~") })
}

const fn letters_digits_and(mut signs: &[u8]) -> [bool; 256] {
    let (mut set, mut byte) = ([false; 256], 0);
    while byte < 128 {
        (set[byte], byte) = ((byte as u8).is_ascii_alphanumeric(), byte + 1);
    }
    while let [sign, rest @ ..] = signs {
        (set[*sign as usize], signs) = (true, rest);
    }
    set
}

fn is_made_of(text: &str, set: &[bool; 256]) -> bool {
    !text.is_empty() && text.bytes().all(|byte| set[usize::from(byte)])
}

/// Each without its line feed. `str::lines` takes several times as long.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    let ends = memchr::memchr_iter(b'\n', text.as_bytes()).chain([text.len()]);
    ends.scan(0, |start, end| Some(&text[std::mem::replace(start, end + 1)..end]))
}

/// Digits only: `str::parse` would also take a sign.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Displays as a quoted string.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.replace('\\', "\\\\").replace('"', "\\\""))
    }
}

/// An IPv6 reference keeps its brackets.
pub fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let host_end = if text.starts_with('[') {
        text.find(']')? + 1
    } else {
        cut(text, b':').map_or(text.len(), |(host, _)| host.len())
    };
    let (host, port) = (text[..host_end].trim_ascii_end(), text[host_end..].trim_ascii_start());
    let is_name = is_made_of(host, &const { letters_digits_and(b"-._") });
    if host.len() > 255 || !(is_name || ip_of(host).is_some()) {
        return None;
    }
    match port {
        "" => Some((host, None)),
        port => Some((host, Some(number(port.strip_prefix(':')?.trim_ascii())?))),
    }
}

pub fn ip_of(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host).parse().ok()
}
