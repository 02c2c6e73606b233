//! Masks one header field, according to the grammar of its value.
//!
//! A field that is not listed here loses its name too, because the name may be a line of typed text.

use super::names::{Role, SubscriberNames, is_plain, mask_host};
use super::vocabulary::{Form, KEYWORDS, MEDIA_TYPES, METHODS, Words};
use crate::sip::syntax::{self, Params, host_and_port, is_token, number, unquote, value_and_params};
use crate::sip::{Address, Header};
use crate::ussd::typed::MASK;

/// How the value of a header field is written.
#[derive(Clone, Copy)]
enum Grammar {
    From,
    To,
    /// A list of addresses.
    Addresses(Role),
    Via,
    /// Sequence numbers followed by a method.
    Sequence,
    /// One identifier.
    CallId,
    /// A list of values of this form, each with parameters.
    List(Form),
    /// A list of media types, each with parameters.
    MediaTypes,
    /// Only parameters.
    Parameters,
    /// A list of networks' names, which may have spaces if they are quoted.
    Networks,
    /// A scheme followed by parameters that are separated by commas.
    Credentials,
    Warning,
    /// The name and version of a product, followed by free text.
    Product,
    /// Free text, of which nothing is kept.
    Text,
}

/// The header fields whose names are kept.
const FIELDS: [(Grammar, Words); 18] = [
    (Grammar::From, Words("From")),
    (Grammar::To, Words("To")),
    (
        Grammar::Addresses(Role::Identity),
        Words(
            "Contact Route Record-Route Path Service-Route P-Asserted-Identity P-Preferred-Identity
            P-Served-User P-Associated-URI",
        ),
    ),
    (
        Grammar::Addresses(Role::Dialled),
        Words("History-Info Diversion P-Called-Party-ID Referred-By Refer-To Remote-Party-ID P-Profile-Key"),
    ),
    (Grammar::Via, Words("Via")),
    (Grammar::Sequence, Words("CSeq RAck")),
    (Grammar::CallId, Words("Call-ID")),
    (
        Grammar::List(Form::Keyword),
        Words(
            "Allow Allow-Events Supported Require Proxy-Require Unsupported Accept-Contact Reject-Contact
            Request-Disposition Accept-Encoding Content-Encoding Content-Transfer-Encoding Content-Disposition
            Event Subscription-State Info-Package Recv-Info Privacy Reason Feature-Caps P-Early-Media
            P-Access-Network-Info Cellular-Network-Info Security-Client Security-Server Security-Verify",
        ),
    ),
    (
        Grammar::List(Form::Number),
        Words(
            "Max-Forwards Max-Breadth Expires Min-Expires Session-Expires Min-SE RSeq Retry-After MIME-Version",
        ),
    ),
    (Grammar::List(Form::Identifier), Words("Session-ID")),
    (Grammar::List(Form::Feature), Words("P-Asserted-Service P-Preferred-Service")),
    (Grammar::MediaTypes, Words("Content-Type Accept")),
    (Grammar::Parameters, Words("P-Charging-Vector P-Charging-Function-Addresses")),
    (Grammar::Networks, Words("P-Visited-Network-ID")),
    (Grammar::Credentials, Words("Authorization Proxy-Authorization WWW-Authenticate Proxy-Authenticate")),
    (Grammar::Warning, Words("Warning")),
    (Grammar::Product, Words("User-Agent Server")),
    (
        Grammar::Text,
        Words(
            "Subject Organization Date Timestamp Priority Resource-Priority Accept-Language Content-Language
            Content-ID Content-Description Call-Info Alert-Info Error-Info Authentication-Info User-to-User
            Geolocation Geolocation-Routing Identity In-Reply-To Reply-To Replaces Target-Dialog P-Debug-ID",
        ),
    ),
];

/// Masks the header fields of one message.
pub struct FieldMasker<'a, 'b> {
    pub names: &'a mut SubscriberNames<'b>,
    /// The role of the URI in From.
    pub from: Role,
    /// The role of the URI in To.
    pub to: Role,
    /// Whether the server wrote the message.
    pub is_sent: bool,
}

/// Masks each member of a list that is separated by commas. Equal neighbours that were masked become one.
fn mask_list(value: &str, mask: impl FnMut(&str) -> String) -> String {
    let mut members: Vec<String> = syntax::list(value).map(mask).collect();
    members.dedup_by(|member, previous| member == previous && member.contains(MASK));
    members.join(", ")
}

impl FieldMasker<'_, '_> {
    /// Returns the masked line for a header field.
    pub fn mask_field(&mut self, name: &str, value: &str) -> String {
        let full_name = Header::from_name(name).map_or(name, |header| header.name());
        match FIELDS.iter().find(|(_, names)| names.has(full_name)) {
            Some(_) if value.is_empty() => format!("{name}:"),
            Some((grammar, _)) => format!("{name}: {}", self.mask_value(*grammar, value)),
            None => format!("{MASK}: {MASK}"),
        }
    }

    fn mask_value(&mut self, grammar: Grammar, value: &str) -> String {
        match grammar {
            Grammar::From => self.mask_address(value, self.from),
            Grammar::To => self.mask_address(value, self.to),
            Grammar::Addresses(_) if value == "*" => value.to_owned(),
            Grammar::Addresses(role) => mask_list(value, |address| self.mask_address(address, role)),
            Grammar::Via => self.mask_members(value, |_, via| mask_via(via).unwrap_or(MASK.to_owned())),
            Grammar::Sequence => mask_sequence(value).unwrap_or(MASK.to_owned()),
            Grammar::CallId => self.names.mask_identifier(value),
            Grammar::List(form) => self.mask_members(value, |names, member| names.mask_value(form, member)),
            Grammar::MediaTypes => {
                self.mask_members(value, |_, media_type| mask_media_type(media_type).to_owned())
            }
            Grammar::Parameters => {
                self.names.mask_parameters(Params(value)).trim_start_matches(';').to_owned()
            }
            Grammar::Networks => self.mask_members(value, |_, network| {
                let is_safe = is_plain(network)
                    || (network.starts_with('"') && unquote(network).split(' ').all(is_plain));
                if is_safe { network } else { MASK }.to_owned()
            }),
            Grammar::Credentials => {
                let (scheme, parameters) = value.split_once(' ').unwrap_or((value, ""));
                let parameters = mask_list(parameters, |parameter| {
                    self.names.mask_parameters(Params(parameter)).trim_start_matches(';').to_owned()
                });
                format!("{} {parameters}", KEYWORDS.mask(scheme))
            }
            // The cause of a refusal never quotes the request.
            Grammar::Warning if self.is_sent => value.to_owned(),
            Grammar::Warning => mask_list(value, |warning| mask_warning(warning).unwrap_or(MASK.to_owned())),
            Grammar::Product => match value.split_once([' ', '\t']) {
                None if is_plain(value) => value.to_owned(),
                Some((product, _)) if is_plain(product) => format!("{product} {MASK}"),
                None | Some(_) => MASK.to_owned(),
            },
            Grammar::Text => MASK.to_owned(),
        }
    }

    /// Masks a list whose members have parameters. `mask` is given each member without them.
    fn mask_members(
        &mut self,
        value: &str,
        mask: impl Fn(&mut SubscriberNames<'_>, &str) -> String,
    ) -> String {
        mask_list(value, |member| {
            let (member, parameters) = value_and_params(member);
            mask(self.names, member) + &self.names.mask_parameters(parameters)
        })
    }

    /// Masks an address with its display name and its parameters.
    fn mask_address(&mut self, value: &str, role: Role) -> String {
        let Some(address) = Address::parse(value) else { return MASK.to_owned() };
        let has_display_name =
            syntax::find_unquoted(value_and_params(value).0, b'<').is_some_and(|at| at > 0);
        // Kamailio puts a whole list of identities inside one pair of angle brackets.
        let uris = match role {
            Role::Identity if address.uri().is_none() => address.text.split(", ").collect(),
            Role::Identity | Role::Dialled => vec![address.text],
        };
        let uris: Vec<String> = uris.into_iter().map(|uri| self.names.mask_uri(uri, role)).collect();
        let display_name = if has_display_name { "\"xxxx\" " } else { "" };
        format!("{display_name}<{}>{}", uris.join(", "), self.names.mask_parameters(address.params))
    }
}

/// Masks the protocol and the address of a Via. Returns `None` if they are malformed.
fn mask_via(via: &str) -> Option<String> {
    let (transport, sent_by) = via.splitn(3, '/').nth(2)?.trim_ascii_start().split_once([' ', '\t'])?;
    let (host, port) = host_and_port(sent_by.trim_ascii())?;
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    Some(format!("SIP/2.0/{} {}{port}", KEYWORDS.mask(transport), mask_host(host)))
}

/// Masks the value of CSeq or RAck. Returns `None` if it is malformed.
fn mask_sequence(value: &str) -> Option<String> {
    let (numbers, method) = value.rsplit_once([' ', '\t'])?;
    let is_valid = numbers.split_ascii_whitespace().all(|digits| number::<u32>(digits).is_some());
    is_valid.then(|| format!("{numbers} {}", METHODS.mask(method)))
}

/// Keeps the code and the agent of a warning. Returns `None` if it is malformed.
fn mask_warning(warning: &str) -> Option<String> {
    let mut words = warning.split(' ');
    let code = number::<u16>(words.next()?).filter(|code| (300..400).contains(code))?;
    Some(format!("{code} {} \"{MASK}\"", mask_host(words.next()?)))
}

/// Keeps a known media type. The placeholder for any other is well formed only if the media type was.
fn mask_media_type(media_type: &str) -> &str {
    match media_type.split_once('/') {
        Some(_) if MEDIA_TYPES.has(media_type) => media_type,
        Some((kind, subtype)) if is_token(subtype) && kind.eq_ignore_ascii_case("multipart") => {
            "multipart/xxxx"
        }
        Some((kind, subtype)) if is_token(subtype) && is_token(kind) => "xxxx/xxxx",
        Some(_) | None => MASK,
    }
}
