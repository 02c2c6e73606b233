//! Masks the names in SIP: URIs, hosts and identifiers, with their parameters.
//!
//! A URI such as `tel:4711` can be a subscriber or a dialled PIN, and only its place in the message tells
//! which. A user is therefore kept where the network names a party. Elsewhere it is masked as a dial string,
//! unless the same user has been seen in such a place.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant};

use percent_encoding::percent_decode_str;

use super::vocabulary::{Form, KEYWORDS, METHODS, Words, parameter_form};
use crate::sip::Uri;
use crate::sip::syntax::{Params, number, parse_ip, unquote};
use crate::ussd::typed::{MASK, masked_dial_string};
use crate::util::cache::Cache;

/// How long a party is remembered. It is as long as the recorder follows a silent leg.
const PARTY_LIFETIME: Duration = Duration::from_secs(3600);
/// The start of every branch (RFC 3261 8.1.1.7).
const MAGIC_COOKIE: &str = "z9hG4bK";

/// What the place of a URI says about it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// The URI names a subscriber, a contact or a SIP element.
    Identity,
    /// The URI may be what the subscriber dialled.
    Dialled,
}

/// The parties that have been seen, and the key for pseudonyms.
pub struct Names {
    /// The hash of each subscriber's name together with a user or a host that is known to be a party.
    parties: Cache<u64, ()>,
    /// The hasher's key is random and is never written, so a PIN cannot be found by trying it against a hash.
    hasher: RandomState,
}

impl Default for Names {
    fn default() -> Self {
        Self { parties: Cache::new(PARTY_LIFETIME), hasher: RandomState::new() }
    }
}

impl Names {
    /// Returns the view for one message of this subscriber. `stems` are the codes that stay readable.
    pub fn of<'a>(
        &'a mut self,
        now: Instant,
        subscriber: &'a str,
        stems: &'a [String],
    ) -> SubscriberNames<'a> {
        SubscriberNames { names: self, now, subscriber, stems }
    }
}

/// Masks the names in one message.
pub struct SubscriberNames<'a> {
    names: &'a mut Names,
    now: Instant,
    subscriber: &'a str,
    stems: &'a [String],
}

/// Whether the text has only characters that names and identifiers usually have. These exclude the signs of a
/// dial string, escapes, white space and markup.
pub fn is_plain(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._~+=/@:![]()'".contains(&byte))
}

/// Keeps an IP address or a domain name. The last label of a domain name starts with a letter.
pub fn mask_host(host: &str) -> &str {
    let last_label = host.trim_end_matches('.').rsplit('.').next().unwrap_or_default();
    let is_name = last_label.starts_with(|c: char| c.is_ascii_alphabetic()) && is_plain(host);
    if is_name || parse_ip(host).is_some() { host } else { MASK }
}

impl SubscriberNames<'_> {
    /// Keeps a plain identifier. Any other gets a pseudonym, so that messages can still be matched by it.
    pub fn mask_identifier(&self, text: &str) -> String {
        if is_plain(text) {
            return text.to_owned();
        }
        let cookie = if text.starts_with(MAGIC_COOKIE) { MAGIC_COOKIE } else { "" };
        let hash = self.names.hasher.hash_one(text);
        let letters: String =
            (0..12).map(|index| char::from(b'a' + (hash >> (4 * index) & 0x0f) as u8)).collect();
        format!("{cookie}{MASK}-{letters}")
    }

    /// Masks a URI that names a party.
    pub fn mask_identity(&mut self, text: &str) -> String {
        self.mask_uri(text, Role::Identity)
    }

    /// Masks a URI. One that cannot be parsed keeps at most its scheme.
    pub fn mask_uri(&mut self, text: &str, role: Role) -> String {
        // With a second `@`, what looks like the host may be part of a dial string.
        let Some(uri) = Uri::parse(text).filter(|_| text.matches('@').count() <= 1) else {
            return match text.split_once(':') {
                Some((scheme, _)) => format!("{}:{MASK}", Words("sip sips tel urn").mask(scheme)),
                None => MASK.to_owned(),
            };
        };
        let mut masked = format!("{}:", uri.scheme);
        if !uri.user.is_empty() {
            masked += &self.mask_user(&uri, role);
            masked += &self.mask_parameters(uri.user_params());
        }
        if uri.is_tel() {
            return masked;
        }
        let mut host = mask_host(uri.host);
        if !uri.user.is_empty() {
            masked.push('@');
            // If a dial string has not ended, the `@` may have been typed.
            let user = uri.bare_user();
            if user.starts_with(['*', '#']) && !user.ends_with('#') {
                host = MASK;
            }
        } else if parse_ip(host).is_none() && !self.is_party(host, role) {
            // What looks like a host may be a dial string that lacks its `@` and its domain.
            host = MASK;
        }
        masked += host;
        masked.extend(uri.port.filter(|_| host != MASK).map(|port| format!(":{port}")));
        masked += &self.mask_parameters(uri.params);
        let has_headers = text.rsplit('@').next().is_some_and(|after_user| after_user.contains('?'));
        masked + if has_headers { "?xxxx=xxxx" } else { "" }
    }

    /// Masks the user part of a URI, without its parameters. A password is left out.
    fn mask_user(&mut self, uri: &Uri<'_>, role: Role) -> String {
        let user = uri.bare_user();
        let written = uri.user.split([';', ':']).next().unwrap_or_default();
        let is_dial_string = user.contains(['*', '#']) || uri.params.has_value("user", "dialstring");
        if !is_dial_string && self.is_party(&user, role) {
            return if is_plain(&user) { written.to_owned() } else { self.mask_identifier(&user) };
        }
        let masked = masked_dial_string(&user, self.stems);
        if masked == user { written.to_owned() } else { masked.replace('#', "%23") }
    }

    /// Whether a user or a host is known to be a party. One that has the role of an identity becomes known.
    fn is_party(&mut self, name: &str, role: Role) -> bool {
        let key = self.names.hasher.hash_one((self.subscriber, name));
        if role == Role::Identity {
            self.names.parties.insert(self.now, key, ());
        }
        self.names.parties.get(self.now, key).is_some()
    }

    /// Masks a list of parameters, and writes a `;` before each. Unknown parameters become one placeholder.
    pub fn mask_parameters(&mut self, parameters: Params<'_>) -> String {
        let mut masked: Vec<_> =
            parameters.iter().map(|(name, value)| self.mask_parameter(name, value)).collect();
        masked.dedup();
        masked.iter().flat_map(|parameter| [";", parameter]).collect()
    }

    /// Masks one parameter, which has no value if `value` is empty.
    pub fn mask_parameter(&mut self, name: &str, value: &str) -> String {
        match parameter_form(name) {
            None => MASK.to_owned(),
            Some(_) if value.is_empty() => name.to_owned(),
            Some(form) => format!("{name}={}", self.mask_value(form, value)),
        }
    }

    /// Keeps a value if it has this form. A value in quotes keeps them.
    pub fn mask_value(&mut self, form: Form, value: &str) -> String {
        let text = unquote(value);
        let keep_if = |is_safe: bool| if is_safe { text } else { MASK }.to_owned();
        let is_keywords = || text.split(',').all(|word| KEYWORDS.has(word) || METHODS.has(word));
        let masked = match form {
            Form::Keyword => keep_if(is_keywords()),
            Form::Number => keep_if(text.split('.').all(|digits| number::<u32>(digits).is_some())),
            Form::SmallNumber => keep_if(number::<u32>(text).is_some() && text.len() <= 2),
            Form::PhoneContext if text.contains(|c: char| c.is_ascii_alphabetic()) => {
                self.mask_identifier(text)
            }
            Form::PhoneContext => keep_if(
                text.strip_prefix('+').is_some_and(|code| code.len() <= 3 && number::<u32>(code).is_some()),
            ),
            Form::Host => mask_host(text).to_owned(),
            Form::Identifier => self.mask_identifier(text),
            Form::Uri => self.mask_identity(text),
            Form::Feature => keep_if(is_keywords() || text.split(',').all(is_urn)),
            Form::Charset => keep_if(text.eq_ignore_ascii_case("UTF-8")),
            Form::Hidden => MASK.to_owned(),
        };
        if text.len() < value.len() { format!("\"{masked}\"") } else { masked }
    }
}

/// Whether the text is the URN of a device or of an IMS service. It may be escaped or in angle brackets.
fn is_urn(text: &str) -> bool {
    let urn = percent_decode_str(text.trim_matches(['<', '>'])).decode_utf8_lossy();
    let urn = urn.replace(";svn=", "").replace(";vers=", "");
    is_plain(&urn) && ["urn:gsma:imei:", "urn:uuid:", "urn:urn-7:"].iter().any(|start| urn.starts_with(start))
}
