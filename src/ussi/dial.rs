//! Reads the INVITE that opens a user-initiated dialogue (TS 24.390 4.5.4.2).

use super::PROFILE;
use super::xml::Document;
use crate::sip::sdp::{self, Media};
use crate::sip::{Header, Message, Refusal, Uri, body};
use crate::ussd::Text;

/// The content of an INVITE that opens a user-initiated dialogue.
pub struct Dial {
    /// The dial string.
    pub text: Text,
    /// Our answer to the INVITE's SDP offer, if it had an offer.
    pub(super) media: Option<Media>,
}

impl Dial {
    /// Reads the dial string from the USSD body, or else from the Request-URI. The error is the response with
    /// which to refuse the INVITE.
    pub fn read(invite: &Message) -> Result<Self, Refusal> {
        let parts = body::parts(invite)?;
        let document = Document::find(&parts)?;
        if document.is_none() && !parts.is_empty() && !parts.iter().any(|part| part.has_type(sdp::MEDIA_TYPE))
        {
            return Err(
                Refusal::new(415, "the body is neither USSD nor SDP").with(Header::Accept, PROFILE.accept)
            );
        }
        let missing = match document {
            Some(_) => Refusal::new(400, "the USSD body has no ussd-string"),
            None => Refusal::new(404, "neither a USSD body nor a USSD code in the Request-URI"),
        };
        let in_body = document.and_then(Document::into_text).filter(|text| !text.string.is_empty());
        let text = in_body.or_else(|| code_in_uri(invite.uri())).ok_or(missing)?;
        Ok(Self { text, media: Media::answer(&parts)? })
    }
}

/// Returns the user part of a Request-URI, if it has the form of a USSD code. The form is checked so that a
/// misrouted voice call is not taken for USSD.
fn code_in_uri(text: &str) -> Option<Text> {
    let uri = Uri::parse(text)?;
    let user = uri.bare_user();
    let is_short_code = uri.params.has_value("user", "dialstring") && (1..=2).contains(&user.len());
    (user.starts_with(['*', '#']) || user.ends_with('#') || is_short_code).then(|| Text::new(user, None))
}
