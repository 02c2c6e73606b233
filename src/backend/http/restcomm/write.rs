//! Writes the `<dialog>` that the gateway sends to an application.
//!
//! Applications parse it with RestComm's deserializer, which expects child elements in a fixed order, and
//! throws an exception on a value of the wrong type.

use std::fmt::{Display, Write};

use super::read::Attributes;
use crate::ss7::map::error;
use crate::ussd::{FromApplication, FromSubscriber, Imsi, Msisdn, Outcome, ScreenKind, Text, dcs};

/// The invoke ID of the dial string, which the application's final response repeats.
pub const DIAL_INVOKE_ID: i64 = 1;
/// The data coding scheme of uncompressed UCS2 (TS 23.038 5).
const UCS2: u8 = 72;

/// The dialog's `type`, which names the TCAP message that the gateway would have received.
#[derive(Clone, Copy)]
pub enum MessageType {
    Begin,
    Continue,
    End,
    Abort,
}

/// A MAP message from the subscriber.
#[derive(Clone, Copy)]
pub enum Message<'a> {
    Dial { text: &'a Text, msisdn: Msisdn },
    Answer { invoke_id: i64, text: &'a Text },
    Acknowledgement { invoke_id: i64 },
}

/// Why a dialog ended before the application's last message.
#[derive(Clone, Copy)]
pub enum AbnormalEnd {
    /// The subscriber released the dialog, or ussid did for a reason that has no other variant.
    UserAbort,
    /// The subscriber did not reply in time.
    InvokeTimedOut,
    /// The dialogue lasted too long, or the application did not reply in time.
    DialogTimedOut,
    /// The subscriber's side failed with this MAP error code.
    Error(i64),
}

impl AbnormalEnd {
    /// Derives the reason from the subscriber's last turn and the outcome in the dialogue's record.
    pub fn new(turn: &FromSubscriber, outcome: Outcome) -> Self {
        match (turn, outcome) {
            (_, Outcome::UserTimeout) => Self::InvokeTimedOut,
            (_, Outcome::DialogueTimeout | Outcome::BackendTimeout) => Self::DialogTimedOut,
            (FromSubscriber::Absent, _) => Self::Error(error::ABSENT_SUBSCRIBER),
            (FromSubscriber::Failed(failure), _) => Self::Error(error::from_failure(*failure)),
            (FromSubscriber::Released | FromSubscriber::Answer(_) | FromSubscriber::Acknowledged, _) => {
                Self::UserAbort
            }
        }
    }
}

/// The values that every document of one dialog repeats.
#[derive(Default)]
pub struct Dialog {
    pub attributes: Attributes,
    /// The subscriber's IMSI. It is sent as `destinationReference`, which is where an HLR puts it.
    pub imsi: Option<Imsi>,
}

impl Dialog {
    /// Writes a document that carries one message.
    pub fn write_message(&self, kind: MessageType, message: Message<'_>) -> String {
        self.write(kind, 1, "", &message.element())
    }

    /// Writes the document that confirms that the application has ended the dialog.
    pub fn write_end(&self) -> String {
        self.write(MessageType::End, 0, "", "")
    }

    /// Writes the document for an abnormal end. `invoke_id` identifies the last request or notification.
    pub fn write_abnormal_end(&self, end: AbnormalEnd, invoke_id: i64) -> String {
        let cause = match end {
            AbnormalEnd::UserAbort => attribute("mapUserAbortChoice", "isUserSpecificReason"),
            AbnormalEnd::InvokeTimedOut => attribute("invokeTimedOut", invoke_id),
            AbnormalEnd::DialogTimedOut => attribute("dialogTimedOut", true),
            AbnormalEnd::Error(code) => {
                return self.write(MessageType::End, 0, "", &error_components(invoke_id, code));
            }
        };
        self.write(MessageType::Abort, 0, &cause, "")
    }

    /// Writes a whole document. `cause` is the attribute that gives the reason for an abort, and `content` is
    /// the child elements. Both are already XML, and may be empty.
    fn write(&self, kind: MessageType, message_count: usize, cause: &str, content: &str) -> String {
        let Attributes {
            network_id,
            local_id,
            remote_id,
            invoke_timeout,
            empty_dialog_handshake,
            user_object,
        } = &self.attributes;
        let kind = match kind {
            MessageType::Begin => "Begin",
            MessageType::Continue => "Continue",
            MessageType::End => "End",
            MessageType::Abort => "Abort",
        };
        let attributes = [
            attribute("type", kind),
            attribute("appCntx", "networkUnstructuredSsContext_version2"),
            attribute("networkId", network_id),
            attribute("localId", local_id.unwrap_or(0)),
            attribute("remoteId", remote_id.or(*local_id).unwrap_or(0)),
            attribute("mapMessagesSize", message_count),
            cause.to_owned(),
            optional_attribute("customInvokeTimeout", invoke_timeout.map(|timeout| timeout.as_millis())),
            optional_attribute("emptyDialogHandshake", *empty_dialog_handshake),
            attribute("returnMessageOnError", false),
            optional_attribute("userObject", user_object.as_ref()),
        ];
        let reference = self
            .imsi
            .as_ref()
            .map(|imsi| address_element("destinationReference", "land_mobile", imsi.digits()));
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<dialog{}>\n{}{content}\n</dialog>\n",
            attributes.concat(),
            reference.unwrap_or_default()
        )
    }
}

impl Message<'_> {
    fn element(self) -> String {
        match self {
            Self::Dial { text, msisdn } => element(
                "processUnstructuredSSRequest_Request",
                &(attribute("invokeId", DIAL_INVOKE_ID) + &string_attributes(text)),
                &address_element("msisdn", "ISDN", msisdn.digits()),
            ),
            Self::Answer { invoke_id, text } => element(
                "unstructuredSSRequest_Response",
                &(attribute("invokeId", invoke_id) + &string_attributes(text)),
                "",
            ),
            Self::Acknowledgement { invoke_id } => {
                element("unstructuredSSNotify_Response", &attribute("invokeId", invoke_id), "")
            }
        }
    }
}

/// Writes the least that an application could send for a screen or a final text, for a masked trace.
pub fn write_reply(turn: &FromApplication) -> Option<String> {
    let (name, text, end) = if let FromApplication::Show(screen) = turn {
        let name = match screen.kind {
            ScreenKind::Request => "unstructuredSSRequest_Request",
            ScreenKind::Notify => "unstructuredSSNotify_Request",
        };
        (name, &screen.text, None)
    } else if let FromApplication::Final(text) = turn {
        ("processUnstructuredSSRequest_Response", text, Some(false))
    } else {
        return None;
    };
    let attributes = attribute("mapMessagesSize", 1) + &optional_attribute("prearrangedEnd", end);
    Some(element("dialog", &attributes, &element(name, &string_attributes(text), "")))
}

/// Writes `<errComponents>` with one MAP error. The error's `type` names the Java class that the gateway's
/// MAP stack uses for the code.
fn error_components(invoke_id: i64, code: i64) -> String {
    let class = match code {
        error::ABSENT_SUBSCRIBER => "MAPErrorMessageAbsentSubscriber",
        error::SYSTEM_FAILURE => "MAPErrorMessageSystemFailure",
        _ => "MAPErrorMessageExtensionContainer",
    };
    // RestComm cannot deserialize a system failure without this child element.
    let version = (code == error::SYSTEM_FAILURE).then_some("<mapProtocolVersion value=\"2\"/>");
    let attributes = attribute("type", class) + &attribute("errorCode", code);
    let component = element("errorComponent", &attributes, version.unwrap_or_default());
    element("errComponents", "", &(element("invokeId", &attribute("value", invoke_id), "") + &component))
}

/// Writes the `dataCodingScheme` and `string` attributes of a text. The application's library encodes the
/// string in that scheme, so the scheme must be able to represent every character.
fn string_attributes(text: &Text) -> String {
    // RestComm's 7-bit table has ç where TS 23.038 has Ç, so RestComm would turn Ç into a space.
    let scheme = if text.string.contains('Ç') { UCS2 } else { dcs::encode(&text.string, None).dcs };
    attribute("dataCodingScheme", scheme) + &attribute("string", &text.string)
}

/// Writes an element that holds an international number in the numbering plan `npi`.
fn address_element(name: &str, npi: &str, digits: &str) -> String {
    let attributes =
        [attribute("nai", "international_number"), attribute("npi", npi), attribute("number", digits)];
    element(name, &attributes.concat(), "")
}

fn element(name: &str, attributes: &str, content: &str) -> String {
    if content.is_empty() {
        format!("<{name}{attributes}/>")
    } else {
        format!("<{name}{attributes}>{content}</{name}>")
    }
}

fn optional_attribute(name: &str, value: Option<impl Display>) -> String {
    value.map(|value| attribute(name, value)).unwrap_or_default()
}

/// Writes an attribute, preceded by a space. Character references are decimal, because RestComm misreads
/// hexadecimal references. Characters that XML forbids are replaced.
fn attribute(name: &str, value: impl Display) -> String {
    let mut written = format!(" {name}=\"");
    for c in value.to_string().chars() {
        let _ = match c {
            '&' => written.write_str("&amp;"),
            '<' => written.write_str("&lt;"),
            '>' => written.write_str("&gt;"),
            '"' => written.write_str("&quot;"),
            '\t' | '\n' | '\r' => write!(written, "&#{};", u32::from(c)),
            ..' ' | '\u{fffe}' | '\u{ffff}' => written.write_char(char::REPLACEMENT_CHARACTER),
            c => written.write_char(c),
        };
    }
    written + "\""
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ussd::Failure;

    fn ended(turn: FromSubscriber, outcome: Outcome) -> String {
        Dialog::default().write_abnormal_end(AbnormalEnd::new(&turn, outcome), 7)
    }

    #[test]
    fn an_abort_names_its_cause_in_the_type_that_restcomm_parses() {
        for (outcome, cause) in [
            (Outcome::UserTimeout, r#" invokeTimedOut="7" "#),
            (Outcome::DialogueTimeout, r#" dialogTimedOut="true" "#),
            (Outcome::BackendTimeout, r#" dialogTimedOut="true" "#),
            (Outcome::Released, r#" mapUserAbortChoice="isUserSpecificReason" "#),
        ] {
            let document = ended(FromSubscriber::Released, outcome);
            assert!(document.contains(r#"<dialog type="Abort" "#) && document.contains(cause), "{document}");
        }
    }

    #[test]
    fn an_error_names_its_class() {
        let failed = FromSubscriber::Failed;
        for (turn, component) in [
            (FromSubscriber::Absent, r#"AbsentSubscriber" errorCode="27"/>"#),
            (failed(Failure::UnexpectedData), r#"ExtensionContainer" errorCode="36"/>"#),
            (failed(Failure::UnknownAlphabet), r#"ExtensionContainer" errorCode="71"/>"#),
            (failed(Failure::Busy), r#"ExtensionContainer" errorCode="72"/>"#),
            (
                failed(Failure::Unspecified),
                r#"SystemFailure" errorCode="34"><mapProtocolVersion value="2"/>"#,
            ),
        ] {
            let document = ended(turn, Outcome::Rejected);
            let start = r#"<errComponents><invokeId value="7"/><errorComponent type="MAPErrorMessage"#;
            assert!(document.contains(&format!("{start}{component}")), "{document}");
        }
    }

    #[test]
    fn an_answer_stays_text_and_has_a_scheme_that_can_hold_it() {
        for (typed, written) in [
            ("\"/><a b='&\n", r#"dataCodingScheme="15" string="&quot;/&gt;&lt;a b='&amp;&#10;"/>"#),
            ("Ça", r#"dataCodingScheme="72" string="Ça"/>"#),
            ("да\0", "dataCodingScheme=\"72\" string=\"да\u{fffd}\"/>"),
        ] {
            let element = Message::Answer { invoke_id: 2, text: &typed.into() }.element();
            assert_eq!(element, format!(r#"<unstructuredSSRequest_Response invokeId="2" {written}"#));
        }
    }
}
