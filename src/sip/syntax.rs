//! Parses the parts of the SIP grammar (RFC 3261 clause 25) that header fields share: lists, parameters,
//! quoted strings and hosts.

use std::fmt;
use std::net::IpAddr;

/// Returns the offset of the first `wanted` byte that is outside quoted strings and angle brackets.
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

/// Splits `text` at the first `separator`, which must be ASCII. This does the same as `str::split_once`,
/// but is several times faster on short text.
pub fn split_once(text: &str, separator: u8) -> Option<(&str, &str)> {
    let at = text.bytes().position(|byte| byte == separator)?;
    Some((text.get(..at)?, text.get(at + 1..)?))
}

/// Splits `text` at each `separator` outside quoted strings and angle brackets. Items are trimmed, and
/// empty items are skipped.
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

/// Splits a comma-separated header value into its members.
pub fn list(text: &str) -> impl Iterator<Item = &str> {
    split(text, b',')
}

/// Splits a header value at its first unquoted `;` into the value itself and its parameters.
pub fn value_and_params(text: &str) -> (&str, Params<'_>) {
    let (value, params) = text.split_at(find_unquoted(text, b';').unwrap_or(text.len()));
    (value.trim_ascii(), Params(params))
}

/// A list of `name=value` parameters separated by semicolons. Names are compared without regard to case.
#[derive(Clone, Copy, Debug, Default)]
pub struct Params<'a>(pub &'a str);

impl<'a> Params<'a> {
    /// Returns the name and value of each parameter. Values keep their quotes, and a parameter without a
    /// value gives an empty string.
    pub fn iter(self) -> impl Iterator<Item = (&'a str, &'a str)> {
        split(self.0, b';').map(|param| {
            let (name, value) = split_once(param, b'=').unwrap_or((param, ""));
            (name.trim_ascii_end(), value.trim_ascii_start())
        })
    }

    /// Returns a parameter's value as it was written, with any quotes.
    pub fn raw(self, name: &str) -> Option<&'a str> {
        self.iter().find(|(found, _)| found.eq_ignore_ascii_case(name)).map(|(_, value)| value)
    }

    /// Returns a parameter's value without its surrounding quotes.
    pub fn get(self, name: &str) -> Option<&'a str> {
        self.raw(name).map(unquote)
    }

    /// Returns true if the parameter is present, with or without a value.
    pub fn has(self, name: &str) -> bool {
        self.raw(name).is_some()
    }

    /// Returns true if the parameter has this value, ignoring case and quotes.
    pub fn has_value(self, name: &str, value: &str) -> bool {
        self.get(name).is_some_and(|found| found.eq_ignore_ascii_case(value))
    }
}

/// Removes the surrounding double quotes, if there are any. Backslash escapes are left as they are.
pub fn unquote(text: &str) -> &str {
    text.strip_prefix('"').and_then(|inner| inner.strip_suffix('"')).unwrap_or(text)
}

/// Returns true if `text` is a `token` as RFC 3261 25.1 defines it.
pub fn is_token(text: &str) -> bool {
    is_made_of(text, &const { letters_digits_and(b"-.!%*_+`'~") })
}

/// Builds a lookup table, indexed by byte, that is true for ASCII letters, digits and `symbols`.
const fn letters_digits_and(mut symbols: &[u8]) -> [bool; 256] {
    let mut set = [false; 256];
    let mut byte = 0;
    while byte < 128 {
        set[byte] = (byte as u8).is_ascii_alphanumeric();
        byte += 1;
    }
    while let [symbol, rest @ ..] = symbols {
        set[*symbol as usize] = true;
        symbols = rest;
    }
    set
}

/// Returns true if `text` is not empty and all its bytes are in `set`.
fn is_made_of(text: &str, set: &[bool; 256]) -> bool {
    !text.is_empty() && text.bytes().all(|byte| set[usize::from(byte)])
}

/// Splits `text` at line feeds, and leaves any CR in place. `str::lines` takes several times as long.
pub fn lines(text: &str) -> impl Iterator<Item = &str> {
    let ends = memchr::memchr_iter(b'\n', text.as_bytes()).chain([text.len()]);
    ends.scan(0, |start, end| Some(&text[std::mem::replace(start, end + 1)..end]))
}

/// Parses a decimal number that consists only of digits. `str::parse` alone would also accept a sign.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.bytes().all(|byte| byte.is_ascii_digit()).then(|| text.parse().ok())?
}

/// Displays text as a SIP `quoted-string`, escaping backslashes and double quotes.
pub struct Quoted<'a>(pub &'a str);

impl fmt::Display for Quoted<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.0.replace('\\', "\\\\").replace('"', "\\\""))
    }
}

/// Parses `host` or `host:port`. An IPv6 reference keeps its brackets. Returns `None` if the host or the
/// port is malformed.
pub fn host_and_port(text: &str) -> Option<(&str, Option<u16>)> {
    let host_end = if text.starts_with('[') {
        text.find(']')? + 1
    } else {
        split_once(text, b':').map_or(text.len(), |(host, _)| host.len())
    };
    let host = text[..host_end].trim_ascii_end();
    let port = text[host_end..].trim_ascii_start();
    let is_name = is_made_of(host, &const { letters_digits_and(b"-._") });
    if host.len() > 255 || !(is_name || parse_ip(host).is_some()) {
        return None;
    }
    match port {
        "" => Some((host, None)),
        port => Some((host, Some(number(port.strip_prefix(':')?.trim_ascii())?))),
    }
}

/// Parses a host as an IP address, which may be in brackets. Returns `None` for a domain name.
pub fn parse_ip(host: &str) -> Option<IpAddr> {
    host.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(host).parse().ok()
}
