//! The content of one third-party REGISTER or reg event NOTIFY, in a form that is common to both.

use super::AccessInfo;
use super::binding::{names_of, number_name};
use crate::sip::syntax::Params;
use crate::ussd::Subscriber;

/// The most contacts that are read from one message, or kept for one identity.
pub const MAX_CONTACTS: usize = 16;
/// The most bytes in a contact URI, in a GRUU, or in the parameters of a contact.
pub const MAX_VALUE: usize = 1024;
/// The most names in one list. Further names are dropped.
const MAX_NAMES: usize = 32;

/// What one message says about the registration of one public user identity.
#[derive(Default)]
pub struct Update {
    /// The public user identity that the message is about.
    pub identity: String,
    /// The full list of associated identities, which replaces the known list. It is empty if the message has
    /// no such list.
    pub associated: Names,
    /// Names to add to the known names. A REGISTER derives them from `identity` and from the private user
    /// identity. A NOTIFY puts its identities here if they may not be the full list.
    pub derived: Names,
    /// The identities that have been deregistered. The contacts may stay registered under other identities.
    pub withdrawn: Names,
    /// The URI of the S-CSCF that sent the REGISTER. It is `None` for a NOTIFY.
    pub scscf: Option<String>,
    /// The networks from which the handset registered. It is `None` for a NOTIFY.
    pub place: Option<AccessInfo>,
    pub contacts: Vec<ContactUpdate>,
    /// True if `contacts` lists every contact of `identity`, so that any other binding of the identity has
    /// ended.
    pub is_complete: bool,
    /// True if `contacts` also replaces the contacts of the associated identities, even those that another
    /// SIM has registered.
    pub is_exclusive: bool,
    /// How many seconds the registration lasts. It is set only for a REGISTER that names no contact.
    pub seconds: Option<u32>,
}

/// What a message says about one contact.
pub struct ContactUpdate {
    pub uri: String,
    /// How many seconds the contact stays registered. 0 deregisters it, and `None` leaves its expiry
    /// unchanged.
    pub seconds: Option<u32>,
    /// The contact's parameters, as [`features`] writes them.
    pub features: String,
    /// True if the contact comes from the handset's own REGISTER. Only then does a missing feature tag mean
    /// that the handset has dropped it, because cores leave tags out of their responses and notifications.
    pub is_first_hand: bool,
    /// The contact's public GRUU (RFC 5627), if the message gives it.
    pub gruu: Option<String>,
}

impl Update {
    /// Whether `name` is a number that the message gives, but never writes with a `+`.
    pub fn infers(&self, name: &str) -> bool {
        let lists = [&self.associated, &self.derived];
        let mut listing = lists.into_iter().filter(|names| names.has(name)).peekable();
        listing.peek().is_some() && listing.all(|names| names.inferred.iter().any(|number| number == name))
    }

    /// Makes the contact that is being registered replace all the subscriber's other contacts. This suits a
    /// core that keeps only the newest contact.
    pub fn keep_newest_contact(&mut self) {
        let is_registering = |contact: &ContactUpdate| contact.is_first_hand && contact.seconds != Some(0);
        if self.contacts.iter().any(is_registering) {
            self.contacts.retain(|contact| contact.is_first_hand);
            self.is_complete = true;
            self.is_exclusive = true;
        }
    }
}

/// A list of distinct names, in the order in which they were first added.
#[derive(Clone, Default)]
pub struct Names {
    pub list: Vec<String>,
    /// The numbers in `list` that were written only without a `+`.
    inferred: Vec<String>,
}

impl Names {
    /// Appends a name, unless it is empty, it is already listed or the list is full.
    pub fn add(&mut self, name: &str) {
        if self.list.len() < MAX_NAMES && !name.is_empty() && !self.has(name) {
            self.list.push(name.to_owned());
        }
    }

    pub fn has(&self, name: &str) -> bool {
        self.iter().any(|known| known == name)
    }

    /// Adds every name of `identity`, and notes whether its number was written with a `+`.
    pub fn add_identity(&mut self, identity: &Subscriber) {
        if let Some(number) = identity.msisdn.map(number_name) {
            if !identity.is_number_inferred {
                self.inferred.retain(|other| *other != number);
            } else if !self.has(&number) && self.inferred.len() < MAX_NAMES {
                self.inferred.push(number);
            }
        }
        for name in names_of(identity) {
            self.add(&name);
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &str> {
        self.list.iter().map(String::as_str)
    }
}

/// Joins a contact's parameters with semicolons, for [`Binding::features`](super::Binding::features).
///
/// It leaves out `expires`, `q` and the GRUUs, which do not describe the handset, and keeps only the first
/// value of a repeated parameter. Parameters that exceed the size limit are dropped, except for the two
/// feature tags that ussid acts on.
pub fn features<'a>(params: impl Iterator<Item = (&'a str, &'a str)>) -> String {
    let is_one_of = |name: &str, names: &[&str]| names.iter().any(|listed| listed.eq_ignore_ascii_case(name));
    let mut text = String::new();
    for (name, value) in
        params.filter(|(name, _)| !is_one_of(name, &["expires", "q", "pub-gruu", "temp-gruu"]))
    {
        let is_essential =
            is_one_of(name, &["+g.3gpp.nw-init-ussi", "+g.3gpp.ps-data-off"]) && value.len() < 16;
        let fits = is_essential || text.len() + name.len() + value.len() < MAX_VALUE;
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
