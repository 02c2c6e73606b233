//! Reads the INVITE that opens a user-initiated dialogue (TS 24.390 4.5.4.2).

use super::PROFILE;
use super::xml::Document;
use crate::sip::sdp::{self, Media};
use crate::sip::{Header, Message, Refusal, Uri, body};
use crate::ussd::Text;

pub struct Dial {
    pub text: Text,
    pub(super) media: Option<Media>,
}

impl Dial {
    pub fn read(invite: &Message) -> Result<Self, Refusal> {
        let parts = body::parts(invite)?;
        let document = Document::find(&parts)?;
        if document.is_none() && !parts.is_empty() && !parts.iter().any(|part| part.is(sdp::MEDIA_TYPE)) {
            return Err(
                Refusal::new(415, "the body is neither USSD nor SDP").with(Header::Accept, PROFILE.accept)
            );
        }
        let missing = match document {
            Some(_) => Refusal::new(400, "the USSD body has no ussd-string"),
            None => Refusal::new(404, "neither a USSD body nor a USSD code in the Request-URI"),
        };
        let in_body = document.and_then(Document::into_text).filter(|text| !text.string.is_empty());
        let text = in_body.or_else(|| in_uri(invite.uri())).ok_or(missing)?;
        Ok(Self { text, media: Media::answer(&parts)? })
    }
}

/// Only what has the form of a code, so that a misrouted voice call is not taken for USSD.
fn in_uri(text: &str) -> Option<Text> {
    let uri = Uri::parse(text)?;
    let user = uri.bare_user();
    let is_short_code = uri.params.is("user", "dialstring") && (1..=2).contains(&user.len());
    (user.starts_with(['*', '#']) || user.ends_with('#') || is_short_code).then(|| Text::new(user, None))
}
