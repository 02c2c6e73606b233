//! Reads a third-party REGISTER (TS 24.229 5.4.1.7), with which the S-CSCF reports a registration.
//!
//! From and Contact name the S-CSCF, and To names the user. The body may hold the handset's own REGISTER and
//! the response to it, as `message/sip` parts. Only those parts show the handset's contact and feature tags.

use super::AccessInfo;
use super::binding::{imsi_name, is_cellular};
use super::update::{self, ContactUpdate, MAX_CONTACTS, MAX_VALUE, Update};
use crate::sip::syntax::{self, Params, number, unquote, value_and_params};
use crate::sip::{Address, Header, Message, Refusal, Uri, body};
use crate::ussd::{Imsi, Numbering, Subscriber};
use crate::ussi::identity;

/// How many seconds a registration lasts if the REGISTER does not say (RFC 3261 10.2.1.1).
const DEFAULT_EXPIRES: u32 = 3600;

/// Returns the expiry in seconds that the third-party REGISTER states. Our 200 response repeats it.
pub fn granted_seconds(register: &Message) -> u32 {
    register
        .addresses(Header::Contact)
        .next()
        .and_then(|contact| contact_expires(register, &contact))
        .or_else(|| expires(register))
        .unwrap_or(DEFAULT_EXPIRES)
}

/// Reads a number of seconds. A value that is too large becomes `u32::MAX`.
fn delta_seconds(text: &str) -> Option<u32> {
    number::<u128>(text).map(|seconds| seconds.try_into().unwrap_or(u32::MAX))
}

/// Reads the Expires header field.
fn expires(message: &Message) -> Option<u32> {
    delta_seconds(message.header(Header::Expires)?)
}

/// Returns a contact's expiry in seconds, from its `expires` parameter or else from the Expires header field.
fn contact_expires(message: &Message, contact: &Address<'_>) -> Option<u32> {
    contact.params.get("expires").and_then(delta_seconds).or_else(|| expires(message))
}

/// Returns the user that To names.
pub fn registered_user(register: &Message, numbering: &Numbering) -> Option<Subscriber> {
    identity::of_uri(&register.addresses(Header::To).next()?.uri()?, numbering)
}

/// Reads a third-party REGISTER. It is refused only if To names no public user identity.
///
/// A body that cannot be read is ignored, because refusing the REGISTER could make the core deregister the
/// user from voice too.
pub fn read(register: &Message, numbering: &Numbering) -> Result<Update, Refusal> {
    let user =
        registered_user(register, numbering).ok_or(Refusal::new(400, "To names no public identity"))?;
    let parts = body::parts(register).unwrap_or_default();
    let embedded: Vec<Message> = parts
        .iter()
        .filter(|part| part.has_type("message/sip"))
        .filter_map(|part| Message::parse(part.content))
        .collect();
    let request =
        embedded.iter().find(|message| message.status().is_none() && message.method() == "REGISTER");
    let response = embedded.iter().find(|message| matches!(message.status(), Some(200..300)));
    let mut update = Update {
        identity: user.uri.clone(),
        scscf: [Header::Contact, Header::From].into_iter().find_map(|header| scscf_uri(register, header)),
        place: Some(access_info(&[request, Some(register)].into_iter().flatten().collect::<Vec<_>>())),
        ..Update::default()
    };
    // Each address is split at commas, because Kamailio puts the whole list inside one pair of angle
    // brackets.
    let associated =
        response.into_iter().chain([register]).flat_map(|message| message.addresses(Header::PAssociatedUri));
    for uri in associated.flat_map(|address| address.text.split(',')) {
        let uri = Uri::parse(uri.trim_matches([' ', '<', '>']));
        if let Some(identity) = uri.and_then(|uri| identity::of_uri(&uri, numbering)) {
            update.associated.add_identity(&identity);
        }
    }
    update.derived.add_identity(&user);
    if let Some(imsi) = request.into_iter().chain(response).find_map(embedded_imsi) {
        update.derived.add(&imsi_name(imsi));
    }
    read_contacts(&mut update, granted_seconds(register), request, response);
    Ok(update)
}

/// Adds to `update` the contacts in the handset's own REGISTER (`request`) and in the core's `response` to
/// it. `granted` is the expiry in seconds that the third-party REGISTER states.
fn read_contacts(update: &mut Update, granted: u32, request: Option<&Message>, response: Option<&Message>) {
    let contacts = |message| -> Vec<Address<'_>> {
        let usable = |contact: &Address<'_>| contact.uri().is_some() && contact.text.len() <= MAX_VALUE;
        Option::into_iter(message)
            .flat_map(|message: &Message| message.addresses(Header::Contact))
            .filter(usable)
            .take(MAX_CONTACTS)
            .collect()
    };
    let requested = contacts(request);
    let listed = contacts(response);
    let contact_update = |contact: &Address<'_>, seconds, is_first_hand| ContactUpdate {
        uri: contact.text.to_owned(),
        seconds: Some(seconds),
        features: update::features(contact.params.iter()),
        is_first_hand,
        gruu: None,
    };
    // The shorter of the two expiries is used, because Kamailio states two minutes more than the handset
    // asked for.
    for contact in &requested {
        let seconds = request
            .and_then(|request| contact_expires(request, contact))
            .map_or(granted, |asked| asked.min(granted));
        update.contacts.push(contact_update(contact, seconds, true));
    }
    for contact in &listed {
        let seconds = response.and_then(|response| contact_expires(response, contact));
        let index = update.contacts.iter().position(|known| known.uri == contact.text).unwrap_or_else(|| {
            update.contacts.push(contact_update(contact, granted, false));
            update.contacts.len() - 1
        });
        let known = &mut update.contacts[index];
        known.seconds = seconds.or(known.seconds);
        known.gruu = contact.params.get("pub-gruu").map(str::to_owned);
    }
    let is_wildcard = request.is_some_and(|request| request.has_token(Header::Contact, "*"));
    update.is_complete = !listed.is_empty() || is_wildcard;
    // A REGISTER without a Contact only queries the bindings, so it must not change their expiry.
    let is_query = request.is_some_and(|request| request.header(Header::Contact).is_none());
    update.seconds = (update.contacts.is_empty() && !is_wildcard && !is_query).then_some(granted);
}

/// Returns the S-CSCF's URI from `header`, reduced to its scheme, host, port and transport. A user part or an
/// `orig` parameter is dropped, because either can ask the S-CSCF for originating services.
fn scscf_uri(register: &Message, header: Header) -> Option<String> {
    let Uri { scheme, host, port, params, .. } =
        register.addresses(header).next()?.uri().filter(|uri| !uri.is_tel())?;
    let port = port.map(|port| format!(":{port}")).unwrap_or_default();
    let transport =
        params.get("transport").filter(|name| name.len() <= 8).map(|name| format!(";transport={name}"));
    Some(format!("{scheme}:{host}{port}{}", transport.unwrap_or_default()))
}

/// Finds the IMSI in the handset's own REGISTER, or in the response to it. A handset without an ISIM derives
/// from the IMSI both its private user identity and the public user identity that it registers (TS 23.003
/// 13.3 and 13.4B).
fn embedded_imsi(message: &Message) -> Option<Imsi> {
    let public = [Header::To, Header::From].map(|header| message.addresses(header).next()?.uri());
    let mut identities =
        private_identity(message).into_iter().chain(public.iter().flatten().map(|uri| (uri.user, uri.host)));
    identities.find_map(|(user, host)| identity::derived_imsi(user, &host.to_ascii_lowercase()))
}

/// Returns the user and the host of the private user identity, which is the `username` in Authorization.
fn private_identity(request: &Message) -> Option<(&str, &str)> {
    let (_, credentials) = request.header(Header::Authorization)?.split_once(' ')?;
    syntax::list(credentials).find_map(|param| Params(param).get("username"))?.split_once('@')
}

/// Reads P-Access-Network-Info and P-Visited-Network-ID from `messages`.
///
/// If there are several access types, a `network-provided` type is preferred to the handset's own. Among
/// equals, a cellular access is preferred to any other.
pub fn access_info(messages: &[&Message]) -> AccessInfo {
    let values = |header| messages.iter().flat_map(move |message| message.list(header)).map(value_and_params);
    let accesses =
        values(Header::PAccessNetworkInfo).map(|(access, params)| (access, params.has("network-provided")));
    let (access, network_provided) =
        accesses.min_by_key(|(access, provided)| (!provided, !is_cellular(access))).unwrap_or_default();
    let visited = values(Header::PVisitedNetworkId).next().map_or("", |(network, _)| unquote(network));
    let truncated = |text: &str| text[..text.floor_char_boundary(256)].into();
    AccessInfo { access: truncated(access), network_provided, visited_network: truncated(visited) }
}
