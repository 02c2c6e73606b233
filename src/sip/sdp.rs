//! Session descriptions that ask for no media: port 0 on every media line (RFC 3264 clause 6).

use std::fmt::Write;
use std::net::IpAddr;

use super::Refusal;
use super::body::Part;
use super::syntax::{self, is_token};

pub const MEDIA_TYPE: &str = "application/sdp";
const MAX_MEDIA_LINES: usize = 16;

/// The media lines of our side of a session.
#[derive(Clone, PartialEq, Eq)]
pub struct Media(Box<str>);

impl Media {
    pub fn offer() -> Self {
        Self("m=audio 0 RTP/AVP 97\r\na=rtpmap:97 AMR/8000\r\n".into())
    }

    /// Declines every stream of the offer among `parts`, if there is one. Only media lines are
    /// read, so a fault elsewhere in an offer that nobody will use costs no dialogue.
    pub fn answer(parts: &[Part<'_>]) -> Result<Option<Self>, Refusal> {
        let Some(offer) = parts.iter().find(|part| part.is(MEDIA_TYPE)) else { return Ok(None) };
        let mut lines = String::with_capacity(64);
        let offer =
            str::from_utf8(offer.content).map_or_else(|_| String::from_utf8_lossy(offer.content), Into::into);
        for (count, line) in
            syntax::lines(&offer).filter_map(|line| line.trim_ascii().strip_prefix("m=")).enumerate()
        {
            let mut words = line
                .split_ascii_whitespace()
                .filter(|word| word.len() <= 32 && word.split('/').all(is_token));
            let (Some(media), Some(_port), Some(protocol), Some(format), ..MAX_MEDIA_LINES) =
                (words.next(), words.next(), words.next(), words.next(), count)
            else {
                return Err(Refusal::new(488, "the SDP offer has a malformed media line, or more than 16"));
            };
            lines.extend(["m=", media, " 0 ", protocol, " ", format, "\r\n"]);
        }
        Ok(Some(Self(lines.into())))
    }

    /// `origin` is [`origin`] of our address.
    pub fn describe(&self, origin: &str, session: u32, version: u32) -> String {
        let mut text = String::with_capacity(128 + self.0.len());
        let _ = write!(text, "v=0\r\no=- {session} {version} ");
        text.extend([origin, "\r\ns=-\r\nc=", origin, "\r\nt=0 0\r\n", &self.0]);
        text
    }
}

pub(super) fn origin(address: IpAddr) -> String {
    format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
}
