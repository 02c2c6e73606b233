//! Reads the `<dialog>` that an application sends, as a reply or as a push.

use std::str::FromStr;
use std::time::Duration;

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use crate::ussd::dcs::{self, Coded};
use crate::ussd::{AlertingPattern, Screen, ScreenKind, Text};

/// How many requests and notifications one document may hold.
const MAX_MESSAGES: usize = 8;
/// The most bytes that `userObject` may have.
const MAX_USER_OBJECT_LEN: usize = 4096;

/// What an application tells the gateway to do.
#[derive(Debug, PartialEq, Eq)]
pub enum Instruction {
    /// Show one or more screens, and keep the dialog open. Only the last screen can be a prompt.
    Continue(Vec<Screen>),
    /// Show the notifications and the final response, if there are any, and end the dialog.
    Close { notifications: Vec<Screen>, final_text: Option<Text> },
    /// End the dialog with a user abort.
    Abort,
    /// End the dialog with this MAP error code.
    Error(i64),
}

/// A MAP address string.
pub struct Address {
    pub number: String,
    /// The nature of the address, such as `international_number` or `national_significant_number`.
    pub nai: Option<String>,
}

/// The attributes of `<dialog>` that the gateway echoes in its response to a push.
#[derive(Clone, Default)]
pub struct Attributes {
    pub network_id: u32,
    pub local_id: Option<i64>,
    pub remote_id: Option<i64>,
    /// How long the subscriber has to reply, in place of the user timer.
    pub invoke_timeout: Option<Duration>,
    /// Whether the application asks for a TCAP handshake before the first message. The value is only echoed,
    /// because SIP has no such handshake.
    pub empty_dialog_handshake: Option<bool>,
    /// The application's own state, which the gateway returns unchanged.
    pub user_object: Option<String>,
}

/// A document from an application.
#[derive(Default)]
pub struct Incoming {
    pub attributes: Attributes,
    /// The subscriber whom a push is for.
    pub msisdn: Option<Address>,
    /// The invoke ID of the prompt, or of the last notification if there is no prompt.
    pub invoke_id: Option<i64>,
    /// The requests and notifications, in the order of the document.
    screens: Vec<Screen>,
    /// The string of `processUnstructuredSSRequest_Response`.
    final_text: Option<Text>,
    /// The `prearrangedEnd` attribute. Its presence closes the dialog, whether it is true or false.
    prearranged_end: Option<bool>,
    /// Whether the dialog has a `mapUserAbortChoice` attribute.
    is_aborted: bool,
    /// The MAP error code in `errorComponent`.
    error_code: Option<i64>,
}

/// The kind of element that encloses the current element. `<alertingPattern>` and `<value>` count only inside
/// the right parent.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Parent {
    Screen,
    AlertingPattern,
    Other,
}

/// Parses a document. The error never quotes the document, so it is safe to log.
pub fn read(xml: &str) -> Result<Incoming, &'static str> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut incoming = None::<Incoming>;
    // This stack of open elements needs no limit, because the document's size is limited.
    let mut ancestors = Vec::new();
    loop {
        match reader.read_event().map_err(|_| "it is not well-formed XML")? {
            Event::Start(element) => {
                let parent = ancestors.last().copied().unwrap_or(Parent::Other);
                ancestors.push(match &mut incoming {
                    Some(incoming) => incoming.add_element(parent, &element)?,
                    None => {
                        incoming = Some(Incoming::from_root(&element)?);
                        Parent::Other
                    }
                });
            }
            Event::End(_) => {
                ancestors.pop();
            }
            Event::DocType(_) => return Err("it has a DTD"),
            Event::Eof => {
                return incoming.filter(|_| ancestors.is_empty()).ok_or("it is not a whole <dialog>");
            }
            _ => {}
        }
    }
}

impl Incoming {
    /// Works out what the document asks for. The dialog's `type` is ignored, as it is by RestComm's gateway.
    pub fn instruction(&self) -> Result<Instruction, &'static str> {
        let mut screens = self.screens.clone();
        let has_messages = !screens.is_empty() || self.final_text.is_some();
        if self.is_aborted {
            return Ok(Instruction::Abort);
        }
        // RestComm's gateway ignores an application's errors, so a text that comes with an error is shown.
        if let Some(code) = self.error_code.filter(|_| !has_messages) {
            return Ok(Instruction::Error(code));
        }
        // A prearranged end sends nothing to the network, so its messages are never shown.
        if self.prearranged_end == Some(true) {
            return Ok(Instruction::Close { notifications: Vec::new(), final_text: None });
        }
        if self.prearranged_end.is_some() || self.final_text.is_some() {
            // A prompt cannot be answered once the dialog has ended, so it becomes a notification.
            for screen in &mut screens {
                screen.kind = ScreenKind::Notify;
            }
            return Ok(Instruction::Close { notifications: screens, final_text: self.final_text.clone() });
        }
        screens.sort_by_key(is_prompt);
        match screens.iter().filter(|screen| is_prompt(screen)).count() {
            2.. => Err("it has more than one prompt"),
            _ if screens.is_empty() => Err("it has neither a message nor an end"),
            _ => Ok(Instruction::Continue(screens)),
        }
    }

    /// Reads the attributes of the root element, which must be `<dialog>`.
    fn from_root(root: &BytesStart<'_>) -> Result<Self, &'static str> {
        if root.local_name().as_ref() != "dialog" {
            return Err("its root is not <dialog>");
        }
        let user_object = attribute(root, "userObject")?;
        if user_object.as_ref().is_some_and(|text| text.len() > MAX_USER_OBJECT_LEN) {
            return Err("its userObject is larger than 4 KiB");
        }
        let millis = number::<u32>(root, "customInvokeTimeout")?.filter(|millis| *millis > 0);
        let attributes = Attributes {
            network_id: number(root, "networkId")?.unwrap_or(0),
            local_id: number(root, "localId")?,
            remote_id: number(root, "remoteId")?,
            invoke_timeout: millis.map(|millis| Duration::from_millis(millis.into())),
            empty_dialog_handshake: boolean(root, "emptyDialogHandshake")?,
            user_object,
        };
        Ok(Self {
            attributes,
            prearranged_end: boolean(root, "prearrangedEnd")?,
            is_aborted: attribute(root, "mapUserAbortChoice")?.is_some(),
            ..Self::default()
        })
    }

    /// Reads one element below the root. Returns the kind of parent that the element is for its children.
    fn add_element(&mut self, parent: Parent, element: &BytesStart<'_>) -> Result<Parent, &'static str> {
        match element.local_name().as_ref() {
            "unstructuredSSRequest_Request" => return self.add_screen(ScreenKind::Request, element),
            "unstructuredSSNotify_Request" => return self.add_screen(ScreenKind::Notify, element),
            "processUnstructuredSSRequest_Response" => {
                self.final_text = Some(text(element)?.unwrap_or_default());
            }
            "msisdn" => {
                let nai = attribute(element, "nai")?;
                self.msisdn = attribute(element, "number")?.map(|number| Address { number, nai });
            }
            "errorComponent" => self.error_code = Some(number(element, "errorCode")?.unwrap_or(0)),
            "alertingPattern" if parent == Parent::Screen => {
                self.set_alerting_pattern(alerting_pattern(element)?);
                return Ok(Parent::AlertingPattern);
            }
            // The gateway's manual shows the pattern's octet in a child element, although the gateway's code
            // no longer writes that form.
            "value" if parent == Parent::AlertingPattern => {
                self.set_alerting_pattern(number(element, "value")?);
            }
            _ => {}
        }
        Ok(Parent::Other)
    }

    fn add_screen(&mut self, kind: ScreenKind, element: &BytesStart<'_>) -> Result<Parent, &'static str> {
        if self.screens.len() == MAX_MESSAGES {
            return Err("it has too many messages");
        }
        if !self.screens.iter().any(is_prompt) {
            self.invoke_id = number(element, "invokeId")?;
        }
        let text = text(element)?.ok_or("a request or notification has no string")?;
        self.screens.push(Screen { kind, text, alerting_pattern: None });
        Ok(Parent::Screen)
    }

    /// Sets the alerting pattern of the screen that was read last.
    fn set_alerting_pattern(&mut self, pattern: Option<AlertingPattern>) {
        if let Some(screen) = self.screens.last_mut() {
            screen.alerting_pattern = pattern;
        }
    }
}

fn is_prompt(screen: &Screen) -> bool {
    screen.kind == ScreenKind::Request
}

/// Reads a message's string, with the language that its data coding scheme names.
fn text(message: &BytesStart<'_>) -> Result<Option<Text>, &'static str> {
    let dcs = number(message, "dataCodingScheme")?;
    let language = dcs.and_then(|dcs| dcs::decode(&Coded { dcs, octets: Vec::new() })?.language);
    Ok(attribute(message, "string")?.map(|string| Text::new(string, language)))
}

/// Reads an alerting pattern from `alertingCategory`, or else from `alertingLevel`. If the attribute names no
/// known pattern, the number in `data` is used.
fn alerting_pattern(element: &BytesStart<'_>) -> Result<Option<AlertingPattern>, &'static str> {
    let name = attribute(element, "alertingCategory")?.or(attribute(element, "alertingLevel")?);
    let value = match name.as_deref() {
        Some("Level0") => 0,
        Some("Level1") => 1,
        Some("Level2") => 2,
        Some("Category1") => 4,
        Some("Category2") => 5,
        Some("Category3") => 6,
        Some("Category4") => 7,
        Some("Category5") => 8,
        _ => return number(element, "data"),
    };
    Ok(AlertingPattern::new(value))
}

/// Reads an attribute's value. Line breaks are kept, although XML would turn them into spaces, because
/// applications use them to lay out a screen.
fn attribute(element: &BytesStart<'_>, name: &str) -> Result<Option<String>, &'static str> {
    let Some(found) = element.try_get_attribute(name).map_err(|_| "an attribute is malformed")? else {
        return Ok(None);
    };
    let value = unescape(&found.value).map_err(|_| "an attribute has a bare & or an unknown entity")?;
    Ok(Some(value.into_owned()))
}

/// Reads a numeric attribute. A value that does not parse counts as absent.
fn number<T: FromStr>(element: &BytesStart<'_>, name: &str) -> Result<Option<T>, &'static str> {
    Ok(attribute(element, name)?.and_then(|value| value.parse().ok()))
}

/// Reads a Boolean attribute as Java does: `true` in upper or lower case is true, and all else is false.
fn boolean(element: &BytesStart<'_>, name: &str) -> Result<Option<bool>, &'static str> {
    Ok(attribute(element, name)?.map(|value| value.eq_ignore_ascii_case("true")))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ussd::Language;
    use crate::util::bound::within_mib;

    const NOTIFY: &str = "<unstructuredSSNotify_Request invokeId='3' string='Paid'/>";
    const PROMPT: &str = "<unstructuredSSRequest_Request invokeId='400' string='More?'/>";
    const FINAL: &str = "<processUnstructuredSSRequest_Response string='Bye'/>";
    const ERROR: &str = "<errComponents><invokeId value='1'/>\
        <errorComponent type='MAPErrorMessageExtensionContainer' errorCode='36'/></errComponents>";

    fn dialog(attributes: &str, content: &[&str]) -> Incoming {
        read(&format!("<dialog {attributes}>{}</dialog>", content.concat())).unwrap()
    }

    fn notification(text: &str) -> Screen {
        Screen { kind: ScreenKind::Notify, ..Screen::request(text.into()) }
    }

    fn close(notifications: &[&str], final_text: Option<&str>) -> Result<Instruction, &'static str> {
        let notifications = notifications.iter().copied().map(notification).collect();
        Ok(Instruction::Close { notifications, final_text: final_text.map(Text::from) })
    }

    #[test]
    fn notifications_come_before_the_one_prompt_whose_invoke_id_counts() {
        for content in [[NOTIFY, PROMPT], [PROMPT, NOTIFY]] {
            let incoming = dialog("", &content);
            let screens = vec![notification("Paid"), Screen::request("More?".into())];
            assert_eq!(incoming.instruction(), Ok(Instruction::Continue(screens)));
            assert_eq!(incoming.invoke_id, Some(400));
        }
        assert_eq!(dialog("", &[PROMPT, PROMPT]).instruction(), Err("it has more than one prompt"));
        assert_eq!(dialog("type='End'", &[]).instruction(), Err("it has neither a message nor an end"));
    }

    #[test]
    fn each_way_to_end_shows_what_the_gateway_would() {
        let basic = "prearrangedEnd='false'";
        let empty = "<processUnstructuredSSRequest_Response invokeId='1'/>";
        for (attributes, content, expected) in [
            (basic, &[empty][..], close(&[], Some(""))),
            (basic, &[], close(&[], None)),
            (basic, &[PROMPT, NOTIFY], close(&["More?", "Paid"], None)),
            ("", &[NOTIFY, FINAL], close(&["Paid"], Some("Bye"))),
            ("prearrangedEnd='True'", &[NOTIFY, FINAL], close(&[], None)),
            ("mapUserAbortChoice='isUserResourceLimitation'", &[FINAL], Ok(Instruction::Abort)),
            (basic, &[ERROR], Ok(Instruction::Error(36))),
            (basic, &[ERROR, FINAL], close(&[], Some("Bye"))),
        ] {
            assert_eq!(dialog(attributes, content).instruction(), expected, "{attributes} {content:?}");
        }
    }

    #[test]
    fn an_alerting_pattern_is_read_in_each_form() {
        let value_of = |pattern: &str| {
            let start_tag = "<unstructuredSSNotify_Request string='a'>";
            let incoming = dialog("", &[start_tag, pattern, "</unstructuredSSNotify_Request>"]);
            incoming.screens[0].alerting_pattern.map(AlertingPattern::value)
        };
        let levels = [0, 1, 2, 3].map(|n| value_of(&format!("<alertingPattern alertingLevel='Level{n}'/>")));
        assert_eq!(levels, [Some(0), Some(1), Some(2), None]);
        let categories = [1, 2, 3, 4, 5, 6]
            .map(|n| value_of(&format!("<alertingPattern alertingCategory='Category{n}'/>")));
        assert_eq!(categories, [Some(4), Some(5), Some(6), Some(7), Some(8), None]);
        assert_eq!(value_of("<alertingPattern size='1'><value value='6'/></alertingPattern>"), Some(6));
        assert_eq!(value_of("<alertingPattern data='5'/>"), Some(5));
    }

    #[test]
    fn the_pattern_of_an_echoed_dial_is_not_the_prompts() {
        let dial = "<processUnstructuredSSRequest_Request string='*1#'>\
            <alertingPattern alertingLevel='Level1'/></processUnstructuredSSRequest_Request>";
        assert_eq!(dialog("", &[PROMPT, dial]).screens[0].alerting_pattern, None);
    }

    #[test]
    fn the_data_coding_scheme_gives_the_language() {
        let languages = [1, 15, 72].map(|dcs| {
            let prompt = format!("<unstructuredSSRequest_Request dataCodingScheme='{dcs}' string='a'/>");
            dialog("", &[&prompt]).screens[0].text.language
        });
        assert_eq!(languages, [Some(Language::ENGLISH), None, None]);
    }

    #[test]
    fn a_reply_has_8_messages_and_a_user_object_of_4_kib() {
        let reply = |object: usize, count: usize| {
            read(&format!("<dialog userObject='{}'>{}</dialog>", "x".repeat(object), NOTIFY.repeat(count)))
                .is_ok()
        };
        within_mib(1, || assert_eq!([reply(4096, 8), reply(4097, 8), reply(4096, 9)], [true, false, false]));
    }
}
