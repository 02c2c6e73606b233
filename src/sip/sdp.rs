//! Writes SDP offers and answers that set up no media.
//!
//! USSD needs no media stream, so every media line has port 0 (RFC 3264 clause 6).

use std::fmt::Write;
use std::net::IpAddr;

use super::Refusal;
use super::body::Part;
use super::syntax::{self, is_token};

pub const MEDIA_TYPE: &str = "application/sdp";
/// The most media lines that a received offer may have.
const MAX_MEDIA_LINES: usize = 16;

/// The media descriptions of ussid's side of a session, as SDP text.
#[derive(Clone, PartialEq, Eq)]
pub struct Media(Box<str>);

impl Media {
    /// Returns the media of ussid's own offer: one audio stream with port 0.
    pub fn offer() -> Self {
        Self("m=audio 0 RTP/AVP 97\r\na=rtpmap:97 AMR/8000\r\n".into())
    }

    /// Builds an answer that declines every stream of the SDP offer among `parts`. Returns `None` if there
    /// is no offer, and a 488 refusal if a media line is malformed or there are too many.
    ///
    /// Only the media lines are read. The offer is never used, so a fault elsewhere in it should not make
    /// the dialogue fail.
    pub fn answer(parts: &[Part<'_>]) -> Result<Option<Self>, Refusal> {
        let Some(offer) = parts.iter().find(|part| part.has_type(MEDIA_TYPE)) else { return Ok(None) };
        let refusal = || Refusal::new(488, "the SDP offer has a malformed media line, or more than 16");
        let mut lines = String::with_capacity(64);
        let offer =
            str::from_utf8(offer.content).map_or_else(|_| String::from_utf8_lossy(offer.content), Into::into);
        for (count, line) in
            syntax::lines(&offer).filter_map(|line| line.trim_ascii().strip_prefix("m=")).enumerate()
        {
            let mut words = line
                .split_ascii_whitespace()
                .filter(|word| word.len() <= 32 && word.split('/').all(is_token));
            let fields: [_; 4] = std::array::from_fn(|_| words.next());
            let [Some(media), Some(_port), Some(protocol), Some(format)] = fields else {
                return Err(refusal());
            };
            if count >= MAX_MEDIA_LINES {
                return Err(refusal());
            }
            lines.extend(["m=", media, " 0 ", protocol, " ", format, "\r\n"]);
        }
        Ok(Some(Self(lines.into())))
    }

    /// Writes the complete session description. `origin` is the result of [`origin`] for the local address,
    /// and `session` and `version` go into the `o=` line.
    pub fn describe(&self, origin: &str, session: u32, version: u32) -> String {
        let mut text = String::with_capacity(128 + self.0.len());
        let _ = write!(text, "v=0\r\no=- {session} {version} ");
        text.extend([origin, "\r\ns=-\r\nc=", origin, "\r\nt=0 0\r\n", &self.0]);
        text
    }
}

/// Formats an address as the `o=` and `c=` lines need it, such as `IN IP4 192.0.2.1`.
pub(super) fn origin(address: IpAddr) -> String {
    format!("IN {} {address}", if address.is_ipv4() { "IP4" } else { "IP6" })
}
