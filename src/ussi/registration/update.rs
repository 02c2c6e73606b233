//! What one REGISTER or NOTIFY says, in the one form that the registry takes.

use super::Place;
use super::binding::names_of;
use crate::sip::Uri;
use crate::sip::syntax::Params;
use crate::ussi::identity;

pub const MAX_CONTACTS: usize = 16;
pub const MAX_VALUE: usize = 1024;
const MAX_NAMES: usize = 32;

#[derive(Default)]
pub struct Update {
    pub identity: String,
    /// The associated identities. Empty where the message does not list them.
    pub associated: Names,
    /// Names that follow from `identity` or the private identity.
    pub derived: Names,
    /// Identities that have been deregistered while the contacts stay.
    pub withdrawn: Names,
    pub scscf: Option<String>,
    pub place: Option<Place>,
    pub contacts: Vec<ContactUpdate>,
    /// `contacts` are all that there are.
    pub is_complete: bool,
    /// How long the registration lasts, for a message that names no contact.
    pub seconds: Option<u32>,
}

pub struct ContactUpdate {
    pub uri: String,
    /// 0 is gone. `None` leaves the expiry as it is.
    pub seconds: Option<u32>,
    pub features: String,
    /// From the handset's own REGISTER. Only then does a tag's absence mean anything: cores leave
    /// tags out of their responses and notifications.
    pub is_first_hand: bool,
    pub gruu: Option<String>,
}

/// Distinct, in the order of their first mention.
#[derive(Clone, Default)]
pub struct Names(pub Vec<String>);

impl Names {
    pub fn add(&mut self, name: &str) {
        if self.0.len() < MAX_NAMES && !name.is_empty() && !self.has(name) {
            self.0.push(name.to_owned());
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|known| known == name)
    }

    pub fn add_uri(&mut self, uri: &str) {
        let subscriber = Uri::parse(uri).and_then(|uri| identity::of_uri(&uri));
        subscriber.iter().flat_map(names_of).for_each(|name| self.add(&name));
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.0.iter().map(String::as_str)
    }
}

/// Writes a contact's parameters out, less those that say nothing lasting about the handset. Past
/// the size limit the two tags that we act on are still kept.
pub fn features<'a>(params: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let is_one_of = |name: &str, names: &[&str]| names.iter().any(|listed| listed.eq_ignore_ascii_case(name));
    let mut text = String::new();
    for (name, value) in
        params.filter(|(name, _)| !is_one_of(name, &["expires", "q", "pub-gruu", "temp-gruu"]))
    {
        let is_vital = is_one_of(name, &["+g.3gpp.nw-init-ussi", "+g.3gpp.ps-data-off"]) && value.len() < 16;
        let fits = is_vital || text.len() + name.len() + value.len() < MAX_VALUE;
        if fits && !Params(&text).has(name) {
            text.extend([
                if text.is_empty() { "" } else { ";" },
                name,
                if value.is_empty() { "" } else { "=" },
                value,
            ]);
        }
    }
    text
}
