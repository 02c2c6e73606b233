//! Reads `application/reginfo+xml` (RFC 3680 clause 5, RFC 5628).

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::update::{self, ContactUpdate, MAX_CONTACTS, MAX_VALUE, Names, Update};
use crate::sip::Uri;
use crate::sip::syntax::{is_token, number};

const MAX_DEPTH: usize = 32;

pub struct RegInfo {
    pub version: u64,
    /// Its `is_complete` tells full state from partial.
    pub update: Update,
}

#[derive(Default)]
struct Contact {
    is_active: bool,
    seconds: Option<u32>,
    uri: String,
    params: Vec<(String, String)>,
    gruu: Option<String>,
}

fn attribute(element: &BytesStart<'_>, name: &str) -> Option<String> {
    Some(unescape(&element.try_get_attribute(name).ok()??.value).ok()?.into_owned())
}

/// `None` if it is not such a document. `identity` is the one that was subscribed to.
pub fn read(xml: &str, identity: &str) -> Option<RegInfo> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut update = Update { identity: identity.to_owned(), ..Update::default() };
    let (mut version, mut depth, mut is_ours, mut contact) = (None, 0, false, Contact::default());
    // Each other identity with its contacts. It names our contacts only if it lists them too.
    let mut others: Vec<(Names, Vec<String>)> = Vec::new();
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) => {
                depth += 1;
                let is_in_state = |state| attribute(&element, "state").as_deref() == Some(state);
                match (depth, element.local_name().as_ref()) {
                    (1, "reginfo") => {
                        version = number(&attribute(&element, "version")?);
                        update.is_complete = is_in_state("full");
                    }
                    (2, "registration") => {
                        let mut names = Names::default();
                        names.add_uri(&attribute(&element, "aor")?);
                        is_ours = names.has(identity);
                        if is_in_state("terminated") {
                            names.iter().for_each(|name| update.withdrawn.add(name));
                            names = Names::default();
                        }
                        if is_ours {
                            names.iter().for_each(|name| update.derived.add(name));
                        } else {
                            others.push((names, Vec::new()));
                        }
                    }
                    (3, "contact") => {
                        let seconds = attribute(&element, "expires").and_then(|seconds| number(&seconds));
                        contact = Contact { is_active: is_in_state("active"), seconds, ..Contact::default() };
                    }
                    (4, "pub-gruu") => contact.gruu = attribute(&element, "uri"),
                    (4, name @ ("uri" | "unknown-param")) => {
                        let text = unescape(&reader.read_text(element.name()).ok()?).ok()?.trim().to_owned();
                        depth -= 1;
                        match attribute(&element, "name").filter(|name| is_token(name)) {
                            _ if name == "uri" => contact.uri = text,
                            Some(name) => contact.params.push((name, text)),
                            None => {}
                        }
                    }
                    (1, _) => return None,
                    _ if depth > MAX_DEPTH => return None,
                    _ => {}
                }
            }
            Event::End(element) => {
                depth -= 1;
                // Another identity's contacts may be other devices, which our identity does not reach.
                if depth == 2 && element.local_name().as_ref() == "contact" {
                    let contact = std::mem::take(&mut contact);
                    match others.last_mut() {
                        _ if is_ours => add(&mut update, contact),
                        Some((_, contacts)) if contact.is_active => contacts.push(contact.uri),
                        _ => {}
                    }
                }
            }
            Event::DocType(_) => return None,
            Event::Eof if depth == 0 => break,
            Event::Eof => return None,
            _ => {}
        }
    }
    for (names, contacts) in others {
        if !update.contacts.is_empty()
            && update.contacts.iter().all(|ours| ours.seconds == Some(0) || contacts.contains(&ours.uri))
        {
            names.iter().for_each(|name| update.derived.add(name));
        }
    }
    update.is_complete |= update.withdrawn.has(identity);
    Some(RegInfo { version: version?, update })
}

fn add(update: &mut Update, contact: Contact) {
    if Uri::parse(&contact.uri).is_none()
        || contact.uri.len() > MAX_VALUE
        || update.contacts.len() == MAX_CONTACTS
    {
        return;
    }
    update.contacts.push(ContactUpdate {
        seconds: if contact.is_active { contact.seconds } else { Some(0) },
        features: update::features(contact.params.iter().map(|(name, value)| (&**name, &**value))),
        uri: contact.uri,
        is_first_hand: false,
        gruu: contact.gruu,
    });
}
