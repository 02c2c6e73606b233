//! The `<dialog>` document of RestComm's USSD gateway.

use std::fmt::Write;
use std::time::Duration;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::ussd::{AlertingPattern, Msisdn, Screen, ScreenKind, Text, dcs};

const MAX_MESSAGES: usize = 8;
const MAX_USER_OBJECT: usize = 4096;

pub const DIAL: &str = "processUnstructuredSSRequest_Request";
pub const FINAL: &str = "processUnstructuredSSRequest_Response";
pub const ANSWER: &str = "unstructuredSSRequest_Response";
pub const ACKNOWLEDGED: &str = "unstructuredSSNotify_Response";

/// What an application sends.
#[derive(Default)]
pub struct Incoming {
    pub screens: Vec<Screen>,
    pub last_text: Option<Text>,
    /// Of the last screen.
    pub invoke_id: Option<i8>,
    pub msisdn: Option<String>,
    /// `prearrangedEnd`, whose presence closes the dialog.
    pub is_silent_end: Option<bool>,
    pub is_aborted: bool,
    pub error_code: Option<i64>,
    pub user_object: Option<String>,
    pub invoke_timeout: Option<Duration>,
}

/// Line breaks are kept as they are written, because applications mean them.
fn attribute(element: &BytesStart<'_>, name: &str) -> Result<Option<String>, &'static str> {
    let found = element.try_get_attribute(name).map_err(|_| "an attribute is malformed")?;
    found
        .map(|found| {
            Ok(unescape(&found.value)
                .map_err(|_| "an attribute has a bare & or an unknown entity")?
                .into_owned())
        })
        .transpose()
}

pub fn read(xml: &str) -> Result<Incoming, &'static str> {
    let (mut reader, mut incoming, mut depth) = (Reader::from_str(xml), None::<Incoming>, 0);
    reader.config_mut().expand_empty_elements = true;
    loop {
        match (reader.read_event().map_err(|_| "it is not well-formed XML")?, &mut incoming) {
            (Event::Start(element), incoming) => {
                depth += 1;
                match incoming {
                    Some(incoming) => incoming.add(&element)?,
                    None if element.local_name().as_ref() == "dialog" => {
                        *incoming = Some(Incoming::of_root(&element)?)
                    }
                    None => return Err("its root is not <dialog>"),
                }
            }
            (Event::End(_), _) => depth -= 1,
            (Event::DocType(_), _) => return Err("it has a DTD"),
            (Event::Eof, _) => return incoming.filter(|_| depth == 0).ok_or("it is not a whole <dialog>"),
            _ => {}
        }
    }
}

impl Incoming {
    fn of_root(root: &BytesStart<'_>) -> Result<Self, &'static str> {
        let user_object = attribute(root, "userObject")?;
        if user_object.as_ref().is_some_and(|text| text.len() > MAX_USER_OBJECT) {
            return Err("its userObject is larger than 4 KiB");
        }
        let millis = attribute(root, "customInvokeTimeout")?.and_then(|millis| millis.parse::<u32>().ok());
        Ok(Self {
            is_silent_end: attribute(root, "prearrangedEnd")?.map(|value| value == "true"),
            is_aborted: attribute(root, "mapUserAbortChoice")?.is_some(),
            invoke_timeout: millis
                .filter(|millis| *millis > 0)
                .map(|millis| Duration::from_millis(millis.into())),
            user_object,
            ..Self::default()
        })
    }

    fn add(&mut self, element: &BytesStart<'_>) -> Result<(), &'static str> {
        let text = || {
            attribute(element, "string")?
                .map(|string| Text::new(string, None))
                .ok_or("a message has no string")
        };
        let kind = match element.local_name().as_ref() {
            "unstructuredSSRequest_Request" => ScreenKind::Request,
            "unstructuredSSNotify_Request" => ScreenKind::Notify,
            other => {
                match other {
                    FINAL => self.last_text = Some(text()?),
                    "msisdn" => self.msisdn = attribute(element, "number")?,
                    "errorComponent" => {
                        self.error_code =
                            attribute(element, "errorCode")?.and_then(|code| code.parse().ok()).or(Some(0))
                    }
                    "alertingPattern" => {
                        let pattern = attribute(element, "data")?
                            .and_then(|value| AlertingPattern::new(value.parse().ok()?));
                        self.screens
                            .last_mut()
                            .into_iter()
                            .for_each(|screen| screen.alerting_pattern = pattern);
                    }
                    _ => {}
                }
                return Ok(());
            }
        };
        if self.screens.len() == MAX_MESSAGES {
            return Err("it has too many messages");
        }
        self.invoke_id = attribute(element, "invokeId")?.and_then(|id| id.parse().ok());
        self.screens.push(Screen { kind, text: text()?, alerting_pattern: None });
        Ok(())
    }
}

/// What the gateway sends.
#[derive(Clone, Default)]
pub struct Dialog {
    pub network_id: u32,
    pub local_id: u32,
    pub user_object: Option<String>,
}

fn quoted(text: &str) -> String {
    let mut written = String::from('"');
    for c in text.chars() {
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

pub fn message(name: &str, invoke_id: i8, text: Option<&Text>, msisdn: Option<Msisdn>) -> String {
    let string = text.map(|text| {
        format!(
            " dataCodingScheme=\"{}\" string={}",
            dcs::encode(&text.string, None).dcs,
            quoted(&text.string)
        )
    });
    let number = msisdn.map(|msisdn| {
        format!("<msisdn nai=\"international_number\" npi=\"ISDN\" number=\"{}\"/>", msisdn.digits())
    });
    format!(
        "<{name} invokeId=\"{invoke_id}\"{}>{}</{name}>",
        string.unwrap_or_default(),
        number.unwrap_or_default()
    )
}

/// How a dialog ends short of its last message.
pub enum Abnormal {
    UserAbort,
    InvokeTimedOut,
    DialogTimedOut,
    Error { invoke_id: i8, code: i64 },
}

impl Dialog {
    pub fn with(&self, kind: &str, message: &str) -> String {
        self.write(kind, "mapMessagesSize=\"1\"", message)
    }

    pub fn closed(&self) -> String {
        self.write("End", "mapMessagesSize=\"0\"", "")
    }

    pub fn ended(&self, how: &Abnormal) -> String {
        let (kind, cause) = match how {
            Abnormal::UserAbort => ("Abort", "mapUserAbortChoice=\"isUserSpecificReason\""),
            Abnormal::InvokeTimedOut => ("Unknown", "invokeTimedOut=\"true\""),
            Abnormal::DialogTimedOut => ("Unknown", "dialogTimedOut=\"true\""),
            Abnormal::Error { invoke_id, code } => {
                let error = format!(
                    "<errComponents><invokeId value=\"{invoke_id}\"/><errorComponent errorCode=\"{code}\"/></errComponents>"
                );
                return self.write("End", "mapMessagesSize=\"0\"", &error);
            }
        };
        self.write(kind, &format!("mapMessagesSize=\"0\" {cause}"), "")
    }

    fn write(&self, kind: &str, attributes: &str, content: &str) -> String {
        let Self { network_id, local_id, user_object } = self;
        let user_object =
            user_object.as_deref().map(|text| format!(" userObject={}", quoted(text))).unwrap_or_default();
        format!(
            "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<dialog type=\"{kind}\" appCntx=\"networkUnstructuredSsContext_version2\" \
             networkId=\"{network_id}\" localId=\"{local_id}\" remoteId=\"{local_id}\" {attributes} returnMessageOnError=\"false\"{user_object}>\n{content}\n</dialog>\n"
        )
    }
}
