//! The `restcomm` dialect, which is the XML of RestComm's USSD gateway.
//!
//! ussid acts as the gateway. It posts each of the subscriber's turns as a `<dialog>` document, and keeps the
//! application's cookies until the dialogue ends. The API uses the same reader and writer for pushes.

mod read;
mod write;

use reqwest::Url;

pub use self::read::{Address, Attributes, Instruction, read};
use self::write::DIAL_INVOKE_ID;
pub(super) use self::write::write_reply;
pub use self::write::{AbnormalEnd, Dialog, Message, MessageType};
pub use super::client::decode;
use super::client::{Reply, Request};
use super::cookies::Cookies;
use super::session::{ApplicationTurns, Detail, DialectSession, EndReport, EndRequest};
use crate::backend::map::turn_for_error;
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{FromApplication, FromSubscriber};

pub(super) const NAME: &str = "restcomm";
pub(super) const CONTENT_TYPE: &str = "text/xml; charset=utf-8";

/// One dialogue in this dialect.
pub(super) struct Session {
    dial: Dial,
    url: Url,
    dialog: Dialog,
    /// The invoke ID that the subscriber's next turn replies to.
    invoke_id: i64,
    cookies: Cookies,
}

impl Session {
    pub(super) fn new(dial: Dial, url: Url, network_id: u32) -> Self {
        // The last bits of the identifier are random. A trace's twin of this session gets the same number from them.
        let local_id = Some(((dial.id.as_u128() as u32) >> 1).max(1).into());
        let attributes = Attributes { network_id, local_id, ..Attributes::default() };
        let dialog = Dialog { attributes, imsi: dial.subscriber.imsi };
        Self { dial, url, dialog, invoke_id: DIAL_INVOKE_ID, cookies: Cookies::default() }
    }
}

impl DialectSession for Session {
    fn write_request(&mut self, turn: Option<&FromSubscriber>) -> Result<Request, FromApplication> {
        let invoke_id = self.invoke_id;
        let body = match turn {
            None => {
                let msisdn = self.dial.subscriber.msisdn.ok_or_else(FromApplication::no_msisdn)?;
                self.dialog.write_message(MessageType::Begin, Message::Dial { text: &self.dial.text, msisdn })
            }
            Some(FromSubscriber::Answer(text)) => {
                self.dialog.write_message(MessageType::Continue, Message::Answer { invoke_id, text })
            }
            Some(
                FromSubscriber::Acknowledged
                | FromSubscriber::Failed(_)
                | FromSubscriber::Absent
                | FromSubscriber::Released,
            ) => self.dialog.write_message(MessageType::Continue, Message::Acknowledgement { invoke_id }),
        };
        Ok(Request::post(&self.url, CONTENT_TYPE, body).with_cookies(&self.cookies.header(Detail::Full)))
    }

    fn read_reply(&mut self, reply: &Reply) -> Result<ApplicationTurns, String> {
        self.cookies.update(&reply.headers);
        let unusable = |cause| format!("the reply cannot be used: {cause}");
        let mut incoming = read(&reply.text).map_err(unusable)?;
        if let Some(user_object) = incoming.attributes.user_object.take() {
            self.dialog.attributes.user_object = Some(user_object);
        }
        self.invoke_id = incoming.invoke_id.unwrap_or(self.invoke_id.wrapping_add(1));
        let turns = match incoming.instruction().map_err(unusable)? {
            Instruction::Continue(screens) => screens.into_iter().map(FromApplication::Show).collect(),
            Instruction::Close { notifications, final_text } => {
                let last = final_text.map_or(FromApplication::Released, FromApplication::Final);
                notifications.into_iter().map(FromApplication::Show).chain([last]).collect()
            }
            Instruction::Abort => vec![FromApplication::failed("the application aborted the dialog")],
            Instruction::Error(code) => vec![turn_for_error(code)],
        };
        Ok(ApplicationTurns { turns, user_timeout: incoming.attributes.invoke_timeout })
    }

    fn write_end_request(&self, report: &EndReport, detail: Detail) -> Option<EndRequest> {
        let DialogueEnd { turn, outcome } = report.end.as_ref()?;
        // An application may keep what was typed in `userObject`.
        let user_object = self.dialog.attributes.user_object.clone().filter(|_| detail == Detail::Full);
        let attributes = Attributes { user_object, ..self.dialog.attributes };
        let dialog = Dialog { attributes, imsi: self.dialog.imsi };
        Some(EndRequest {
            dialect: NAME.into(),
            body: dialog.write_abnormal_end(AbnormalEnd::new(turn, *outcome), self.invoke_id),
            cookies: self.cookies.header(detail),
        })
    }
}
