//! Reads `application/reginfo+xml`, the body of a reg event NOTIFY (RFC 3680 clause 5), with its extension
//! for GRUUs (RFC 5628).

use quick_xml::Reader;
use quick_xml::escape::unescape;
use quick_xml::events::{BytesStart, Event};

use super::Binding;
use super::binding::names_of;
use super::update::{self, ContactUpdate, MAX_CONTACTS, MAX_VALUE, Update};
use crate::sip::Uri;
use crate::sip::syntax::{is_token, number};
use crate::ussd::{Numbering, Subscriber};
use crate::ussi::identity;

/// The deepest nesting of elements that is accepted.
const MAX_DEPTH: usize = 32;

/// One registration information document. Its lists need no limit, because a SIP message has a limited size.
pub struct RegInfo {
    /// The document's sequence number, which grows by one with each document of a subscription.
    pub version: u64,
    /// True if the document has the full state, and false if it has only what has changed.
    pub is_full: bool,
    registrations: Vec<Registration>,
}

/// A `<registration>` element, which has the state of one public user identity.
struct Registration {
    /// The address of record. It is empty if the `aor` attribute names no user.
    identity: Subscriber,
    is_terminated: bool,
    contacts: Vec<Contact>,
}

/// A `<contact>` element.
#[derive(Default)]
struct Contact {
    is_active: bool,
    /// The `expires` attribute.
    seconds: Option<u32>,
    uri: String,
    /// The name and value of each `<unknown-param>` element. These elements carry the feature tags.
    params: Vec<(String, String)>,
    gruu: Option<String>,
}

/// Returns the unescaped value of an attribute, or `None` if the attribute is missing or malformed.
fn attribute(element: &BytesStart<'_>, name: &str) -> Option<String> {
    Some(unescape(&element.try_get_attribute(name).ok()??.value).ok()?.into_owned())
}

/// Parses a document. Returns `None` if it is malformed, has a DTD, nests too deeply or is not a `<reginfo>`.
pub fn read(xml: &str, numbering: &Numbering) -> Option<RegInfo> {
    let mut reader = Reader::from_str(xml);
    reader.config_mut().expand_empty_elements = true;
    let mut version = None;
    let mut is_full = false;
    let mut registrations: Vec<Registration> = Vec::new();
    let mut contact = Contact::default();
    let mut depth = 0;
    loop {
        match reader.read_event().ok()? {
            Event::Start(element) => {
                depth += 1;
                let is_in_state = |state| attribute(&element, "state").as_deref() == Some(state);
                match (depth, element.local_name().as_ref()) {
                    (1, "reginfo") => {
                        version = number(&attribute(&element, "version")?);
                        is_full = is_in_state("full");
                    }
                    (2, "registration") => {
                        let aor = attribute(&element, "aor")?;
                        let identity = Uri::parse(&aor).and_then(|uri| identity::of_uri(&uri, numbering));
                        registrations.push(Registration {
                            identity: identity.unwrap_or_default(),
                            is_terminated: is_in_state("terminated"),
                            contacts: Vec::new(),
                        });
                    }
                    (3, "contact") => {
                        let seconds = attribute(&element, "expires").and_then(|seconds| number(&seconds));
                        contact = Contact { is_active: is_in_state("active"), seconds, ..Contact::default() };
                    }
                    (4, "pub-gruu") => contact.gruu = attribute(&element, "uri"),
                    (4, name @ ("uri" | "unknown-param")) => {
                        let text = unescape(&reader.read_text(element.name()).ok()?).ok()?.trim().to_owned();
                        depth -= 1;
                        if name == "uri" {
                            contact.uri = text;
                        } else if let Some(name) = attribute(&element, "name").filter(|name| is_token(name)) {
                            contact.params.push((name, text));
                        }
                    }
                    (1, _) => return None,
                    _ if depth > MAX_DEPTH => return None,
                    _ => {}
                }
            }
            Event::End(element) => {
                depth -= 1;
                if depth == 2 && element.local_name().as_ref() == "contact" {
                    registrations.last_mut()?.contacts.push(std::mem::take(&mut contact));
                }
            }
            Event::DocType(_) => return None,
            Event::Eof if depth == 0 => return Some(RegInfo { version: version?, is_full, registrations }),
            Event::Eof => return None,
            _ => {}
        }
    }
}

impl Registration {
    /// Whether `name` is one of the names of this address of record.
    fn is_for(&self, name: &str) -> bool {
        names_of(&self.identity).any(|own| own == name)
    }

    /// Whether the registration has an active contact with this URI.
    fn lists_active(&self, uri: &str) -> bool {
        self.contacts.iter().any(|contact| contact.is_active && contact.uri == uri)
    }
}

impl RegInfo {
    /// Whether the document has a `<registration>` for `identity`.
    pub fn lists(&self, identity: &str) -> bool {
        self.registrations.iter().any(|registration| registration.is_for(identity))
    }

    /// Returns what the document says about `identity`, which is the identity that ussid subscribed to.
    ///
    /// The core never lists a barred identity (TS 24.229 5.4.2.1.2). If `identity` is not listed, the caller
    /// passes its bindings as `unlisted`, and their contacts are looked for under the user's other
    /// identities.
    pub fn update(&self, identity: &str, unlisted: &[&Binding]) -> Update {
        let mut update =
            Update { identity: identity.to_owned(), is_complete: self.is_full, ..Update::default() };
        // Only known contacts are taken from other identities. Any other contact there may be a device that a
        // request to `identity` does not reach.
        let is_known = |contact: &&Contact| {
            unlisted.iter().any(|binding| binding.contact.is_empty() || *binding.contact == *contact.uri)
        };
        let mut contacts: Vec<&Contact> = Vec::new();
        for registration in &self.registrations {
            let is_ours = registration.is_for(identity);
            contacts.extend(registration.contacts.iter().filter(|contact| is_ours || is_known(contact)));
        }
        // Active entries go first, because only the first entry for a URI counts. A contact thus stays
        // registered while any of these identities has it.
        contacts.sort_by_key(|contact| !contact.is_active);
        for contact in contacts {
            add_contact(&mut update, contact);
        }
        let mut linked: Vec<&Registration> = Vec::new();
        for registration in &self.registrations {
            // Another identity becomes a name of these contacts only if it lists every contact that stays
            // registered.
            let mut staying = update.contacts.iter().filter(|ours| ours.seconds != Some(0));
            let is_linked =
                !update.contacts.is_empty() && staying.all(|ours| registration.lists_active(&ours.uri));
            if registration.is_terminated {
                update.withdrawn.add_identity(&registration.identity);
            } else if is_linked || registration.is_for(identity) {
                linked.push(registration);
            }
        }
        linked.sort_by_key(|registration| !registration.is_for(identity));
        // A full state that includes a number is taken to list all the user's identities, so it replaces the
        // known names.
        let is_whole_set =
            self.is_full && linked.iter().any(|registration| registration.identity.msisdn.is_some());
        let names = if is_whole_set { &mut update.associated } else { &mut update.derived };
        for registration in linked {
            names.add_identity(&registration.identity);
        }
        update.is_complete |= update.withdrawn.has(identity);
        update
    }
}

/// Adds a contact to the update, unless its URI is invalid, too long or already listed, or the list is full.
fn add_contact(update: &mut Update, contact: &Contact) {
    if Uri::parse(&contact.uri).is_none()
        || contact.uri.len() > MAX_VALUE
        || update.contacts.len() == MAX_CONTACTS
        || update.contacts.iter().any(|added| added.uri == contact.uri)
    {
        return;
    }
    update.contacts.push(ContactUpdate {
        seconds: if contact.is_active { contact.seconds } else { Some(0) },
        features: update::features(contact.params.iter().map(|(name, value)| (&**name, &**value))),
        uri: contact.uri.clone(),
        is_first_hand: false,
        gruu: contact.gruu.clone(),
    });
}
