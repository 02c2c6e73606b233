//! One message between ussid and an application. Trace files hold it as JSON, under these field names.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::net::tap::PacketDirection;
use crate::ussd::typed::MASK;
use crate::ussd::{Failure, FromApplication, Imsi, Msisdn, Screen, ScreenKind, Subscriber};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    Http,
    Smpp,
    Gsup,
}

/// Says which leg a message belongs to.
#[derive(Clone, Serialize, Deserialize)]
pub struct Label {
    pub backend: Arc<str>,
    pub protocol: Protocol,
    /// The identifier of the dialogue's record. A push has a random one, because it has no record yet.
    pub id: Uuid,
    /// The subscriber, named as in a record.
    pub subscriber: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub imsi: Option<Imsi>,
    /// The MCC and MNC of the IMSI.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub network: Option<Box<str>>,
}

impl Label {
    /// Tells a leg from all others. After a failover, one dialogue has legs to several back ends.
    pub fn key(&self) -> (Uuid, Arc<str>) {
        (self.id, self.backend.clone())
    }

    pub fn to_subscriber(&self) -> Subscriber {
        let known = match self.subscriber.parse::<Msisdn>() {
            Ok(msisdn) => msisdn.into(),
            Err(_) if self.subscriber.starts_with("imsi:") => Subscriber::default(),
            Err(_) => Subscriber { uri: self.subscriber.clone(), ..Subscriber::default() },
        };
        Subscriber { imsi: self.imsi, ..known }
    }
}

/// What a message means. ussid sends the first four, and the application the others.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Turn {
    Dial(String),
    Answer(String),
    Acknowledged,
    /// The dialogue has ended, with this outcome.
    End(String),
    Prompt(String),
    Notify(String),
    Final(String),
    Release,
    /// The application failed, with this error code for the handset.
    Failed(i64),
    Declined(i64),
    /// An HTTP request got no reply, or one that its dialect cannot read.
    NoReply,
    Unavailable,
    Unaddressable,
    InputTooLong,
}

impl From<&FromApplication> for Turn {
    /// A failure's reason is left to the dialogue's record.
    fn from(turn: &FromApplication) -> Self {
        match turn {
            FromApplication::Show(Screen { kind, text, .. }) => match kind {
                ScreenKind::Request => Self::Prompt(text.string.clone()),
                ScreenKind::Notify => Self::Notify(text.string.clone()),
            },
            FromApplication::Final(text) => Self::Final(text.string.clone()),
            FromApplication::Failed { failure, .. } => Self::Failed(failure.error_code().into()),
            FromApplication::Declined { failure, .. } => Self::Declined(failure.error_code().into()),
            FromApplication::Unavailable(_) => Self::Unavailable,
            FromApplication::Unaddressable(_) => Self::Unaddressable,
            FromApplication::InputTooLong => Self::InputTooLong,
            FromApplication::Released => Self::Release,
        }
    }
}

impl Turn {
    /// Returns the application's turn that this stands for, or `None` for a turn of ussid's.
    pub fn to_application_turn(&self) -> Option<FromApplication> {
        let reason = || "as in the trace".to_owned();
        Some(match self {
            Self::Dial(_) | Self::Answer(_) | Self::Acknowledged | Self::End(_) => return None,
            Self::Prompt(text) => FromApplication::Show(Screen::request(text.as_str().into())),
            Self::Notify(text) => FromApplication::Show(Screen::notification(text.as_str().into())),
            Self::Final(text) => FromApplication::Final(text.as_str().into()),
            Self::Release => FromApplication::Released,
            Self::Failed(code) => {
                FromApplication::Failed { failure: Failure::from_error_code(*code), reason: reason() }
            }
            Self::Declined(code) => {
                FromApplication::Declined { failure: Failure::from_error_code(*code), reason: reason() }
            }
            Self::NoReply => FromApplication::failed(reason()),
            Self::Unavailable => FromApplication::Unavailable(reason()),
            Self::Unaddressable => FromApplication::Unaddressable(reason()),
            Self::InputTooLong => FromApplication::InputTooLong,
        })
    }

    /// The turn's USSD string, if it has one.
    pub fn text_mut(&mut self) -> Option<&mut String> {
        match self {
            Self::Dial(text)
            | Self::Answer(text)
            | Self::Prompt(text)
            | Self::Notify(text)
            | Self::Final(text) => Some(text),
            Self::Acknowledged
            | Self::End(_)
            | Self::Release
            | Self::Failed(_)
            | Self::Declined(_)
            | Self::NoReply
            | Self::Unavailable
            | Self::Unaddressable
            | Self::InputTooLong => None,
        }
    }

    /// Names the turn for a ladder.
    pub fn name(&self) -> String {
        match self {
            Self::Dial(_) => "dial".into(),
            Self::Answer(_) => "answer".into(),
            Self::Acknowledged => "acknowledged".into(),
            Self::End(outcome) => format!("end {outcome}"),
            Self::Prompt(_) => "prompt".into(),
            Self::Notify(_) => "notify".into(),
            Self::Final(_) => "final".into(),
            Self::Release => "release".into(),
            Self::Failed(code) => format!("failed error-code {code}"),
            Self::Declined(code) => format!("declined error-code {code}"),
            Self::NoReply => "no usable reply".into(),
            Self::Unavailable => "unavailable".into(),
            Self::Unaddressable => "unaddressable".into(),
            Self::InputTooLong => "input too long".into(),
        }
    }
}

/// Writes a message in its protocol, from its turns. It returns no octets if nothing stands for the turns there.
///
/// If the message is masked, the result must depend on no input that the turns do not show. It must never have a
/// credential.
pub type Writer = Arc<dyn Fn(&Message) -> Vec<u8> + Send + Sync>;

/// What a message holds until it is known whether it is to be masked.
#[derive(Clone)]
pub(super) struct Draft {
    pub write: Writer,
    /// The leg's dial string as a masked trace shows it. Only the leg knows the code after a route's `rewrite`.
    pub masked_dial: Arc<str>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct Message {
    #[serde(flatten)]
    pub label: Label,
    /// Whether the application begins a dialogue with this message.
    #[serde(rename = "push", default, skip_serializing_if = "std::ops::Not::not")]
    pub is_push: bool,
    #[serde(rename = "masked")]
    pub is_masked: bool,
    pub turns: Vec<Turn>,
    /// How many messages ussid has sent earlier on the leg. Only a writer needs it.
    #[serde(skip)]
    pub sent_before: u32,
    /// The message in its protocol. The head of an HTTP message has bare line feeds, and no Content-Length.
    #[serde(skip)]
    pub wire: Vec<u8>,
    #[serde(skip)]
    pub(super) draft: Option<Draft>,
}

impl Message {
    pub fn direction(&self) -> PacketDirection {
        match self.turns.first().and_then(Turn::to_application_turn) {
            Some(_) => PacketDirection::Received,
            None => PacketDirection::Sent,
        }
    }

    /// The dial string, if this message opens a dialled leg.
    pub fn dial_string(&self) -> Option<&str> {
        if let [Turn::Dial(text)] = &self.turns[..] { Some(text) } else { None }
    }

    /// Writes the message with its input.
    pub fn finish(&mut self) {
        if let Some(draft) = self.draft.take() {
            self.wire = (draft.write)(self);
        }
    }

    /// Masks the turns, and then writes the message from them. `mask_screen` returns the masked form of a screen.
    pub fn finish_masked(&mut self, mut mask_screen: impl FnMut(&str) -> String) {
        let masked_dial = self.draft.as_ref().map_or(MASK, |draft| &draft.masked_dial);
        for turn in &mut self.turns {
            if let Turn::Dial(text) = turn {
                masked_dial.clone_into(text);
            } else if let Turn::Answer(text) = turn {
                MASK.clone_into(text);
            } else if let Some(text) = turn.text_mut() {
                *text = mask_screen(text);
            }
        }
        self.is_masked = true;
        self.wire.clear();
        self.finish();
    }
}
