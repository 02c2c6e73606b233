//! The state of one subscriber's leg, and what each SIP message on that leg means for its dialogue.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::xml::{self, Document};
use crate::access::{self, LegEvent, LegFailure, PushFailure, PushRefusal, Status};
use crate::sip::{Header, Refusal, Request, SavedDialog, SessionEnd, Uri};
use crate::ussd::{DialogueId, Screen, ScreenKind, Text};

/// Whose turn it is. Each side sends one INFO in its turn (TS 24.390 5.1.2.1).
pub enum Turn {
    /// The handset has not yet acknowledged our 200. A prompt that is ready waits here until it has.
    AwaitingAck(Option<Screen>),
    Network,
    /// The handset has been sent a screen of this kind, and has not yet replied.
    Handset(ScreenKind),
}

/// What is kept with the SIP session of a dialogue.
pub struct Leg {
    pub dialogue: DialogueId,
    pub turn: Turn,
    /// The INVITE that we sent, if the dialogue is network-initiated.
    pub push: Option<Box<SentInvite>>,
}

/// The INVITE of a network-initiated dialogue.
pub struct SentInvite {
    /// The Request-URI, which stands for the handset until the handset gives its own Contact.
    pub uri: String,
    pub sent_at: Instant,
    /// True once a handset has rung, or a next hop has stayed silent. No later failure then proves that the
    /// handset displayed nothing.
    pub may_have_arrived: bool,
}

/// A leg as its checkpoint stores it.
#[derive(Serialize, Deserialize)]
pub struct SavedLeg {
    pub dialog: SavedDialog,
    /// The Request-URI of our INVITE, if the dialogue is network-initiated.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pushed_to: Option<String>,
}

impl Leg {
    /// Takes the handset's reply to the last screen, which ends its turn.
    pub fn take_reply(&mut self, document: Document) -> Result<LegEvent, Refusal> {
        let Turn::Handset(sent) = self.turn else {
            // It must not become the answer to a prompt that the subscriber has not yet seen.
            return Err(no_prompt());
        };
        // Handsets misplace or omit the marker, so the kind of screen that we sent decides what the reply is.
        let event = match sent {
            ScreenKind::Notify => LegEvent::Acknowledged,
            ScreenKind::Request
                if document.string.is_none() && document.marker == Some(ScreenKind::Notify) =>
            {
                return Err(Refusal::new(400, "a prompt needs an answer, not an acknowledgement"));
            }
            // Android leaves the element out if the subscriber typed nothing.
            ScreenKind::Request => {
                LegEvent::Answer(Text::new(document.string.unwrap_or_default(), document.language))
            }
        };
        self.turn = Turn::Network;
        Ok(event)
    }
}

/// Whether a URI names the service code `code`, and has no other part that could hold dialled digits.
pub fn names_only(uri: &str, code: &str) -> bool {
    let is_known =
        |parameter: &str| match parameter.split('@').next().and_then(|parameter| parameter.split_once('=')) {
            Some(("user", "dialstring" | "phone")) => true,
            Some(("phone-context", context)) => context.starts_with(|c: char| c.is_ascii_alphabetic()),
            Some(_) | None => false,
        };
    Uri::parse(uri).is_some_and(|uri| uri.bare_user() == code && !uri.user.contains(':'))
        && !uri.contains('?')
        && uri.split(';').skip(1).all(is_known)
}

/// The response to an answer that comes when it is not the handset's turn.
pub fn no_prompt() -> Refusal {
    Refusal::new(400, "no prompt is waiting for an answer")
}

/// Reads the USSD body of an INFO. Returns `None` for an INFO without a body, which is a keep-alive
/// (RFC 6086 4.2.2).
pub fn read_info(info: &Request) -> Result<Option<Document>, Refusal> {
    let document = Document::in_message(info)?;
    if document.is_none() && (!info.body().is_empty() || info.header(Header::InfoPackage).is_some()) {
        return Err(Refusal::new(415, "INFO needs a USSD body").with(Header::Accept, xml::MEDIA_TYPE));
    }
    Ok(document)
}

/// Translates the end of a SIP session. `is_untaken_push` is true if our INVITE never got a 2xx.
pub fn event_of(end: SessionEnd, is_untaken_push: bool) -> LegEvent {
    match end {
        SessionEnd::Bye(bye) => {
            let error = Document::in_message(&bye).ok().flatten().and_then(|document| document.error);
            error.map_or(LegEvent::HungUp, LegEvent::Error)
        }
        SessionEnd::Refused(response) => {
            let code = response.status().unwrap_or_default();
            let status = Status::Sip(code);
            if is_untaken_push {
                LegEvent::PushFailed(PushFailure::Refused(push_refusal(code), status))
            } else {
                LegEvent::Failed(LegFailure::Refused(status))
            }
        }
        SessionEnd::Undelivered(why) if !is_untaken_push => {
            LegEvent::Failed(LegFailure::Undelivered(why.to_string()))
        }
        SessionEnd::Undelivered(why) if why.was_sent() => {
            LegEvent::PushFailed(PushFailure::NoResponse(why.to_string()))
        }
        SessionEnd::Undelivered(why) => LegEvent::PushFailed(PushFailure::Unsent(why.to_string())),
        SessionEnd::NoAck | SessionEnd::Expired if is_untaken_push => {
            LegEvent::PushFailed(PushFailure::NoAnswer)
        }
        SessionEnd::NoAck => LegEvent::Failed(LegFailure::Expired("no ACK for the 200")),
        SessionEnd::Expired => LegEvent::Failed(LegFailure::Expired("the SIP session timer ran out")),
    }
}

/// What a failure response to our INVITE means.
fn push_refusal(status: u16) -> PushRefusal {
    match status {
        408 => PushRefusal::NoAnswer,
        415 => PushRefusal::NotCapable,
        486 | 600 => PushRefusal::Busy,
        _ => PushRefusal::Other,
    }
}

/// Whether the failure of our INVITE shows that the handset displayed nothing, and that it may yet be reached
/// over another network.
pub fn shows_nothing_displayed(failure: &PushFailure) -> bool {
    match failure {
        // After a timeout or a cancellation, the handset's 200 may have been lost. A handset that is busy or
        // declines has been reached, and would say the same on any network.
        PushFailure::Refused(_, Status::Sip(408 | 487 | 504 | 486 | 600 | 603)) => false,
        PushFailure::Refused(_, Status::Sip(300..=599 | 604 | 606)) | PushFailure::Unsent(_) => true,
        PushFailure::Refused(..)
        | PushFailure::Unsupported(_)
        | PushFailure::NoAnswer
        | PushFailure::NoResponse(_) => false,
    }
}

/// The response to an INVITE that the bridge refuses.
///
/// A proxy takes 503 to mean that the whole server is out of service (RFC 3261 21.5.4), so a limit on one
/// subscriber or one back end gets 486. After 404 a handset tries the circuit-switched network
/// (TS 24.390 4.5.4.1).
pub fn response_to(refusal: access::Refusal) -> Refusal {
    match refusal {
        access::Refusal::NoRoute => Refusal::new(404, "no route for this code"),
        access::Refusal::BackendDown => Refusal::new(404, "the back end for this code is down"),
        access::Refusal::BackendFull => {
            Refusal::new(486, "the back end for this code has no room for another dialogue")
        }
        access::Refusal::TooFrequent => Refusal::new(486, "this subscriber has begun too many dialogues"),
        access::Refusal::ServerUnavailable => {
            Refusal::new(503, "no room for another dialogue").with(Header::RetryAfter, 1)
        }
    }
}
