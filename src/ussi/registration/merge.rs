//! Merges an [`Update`] with the bindings that are already known, and works out which bindings change.
//!
//! A core rarely reports everything in one message. A REGISTER may lack the handset's contact, and a NOTIFY
//! lacks the access network, so each new binding keeps whatever the message does not replace. If a REGISTER
//! names no contact at all, a placeholder binding with an empty contact records the registration until a real
//! contact is reported.

use super::binding::{is_cellular, number_in};
use super::registry::SECOND;
use super::update::{self, ContactUpdate, MAX_CONTACTS, MAX_VALUE, Names, Update};
use super::{AccessInfo, Binding, Registry};
use crate::sip::Uri;
use crate::sip::syntax::Params;
use crate::ussd::Msisdn;

/// How long a contact stays registered if its expiry is not known (RFC 3261 10.2.1.1).
const DEFAULT_LIFETIME: i64 = 3600 * SECOND;

/// Returns the new version of every binding that `update` adds, changes or ends. A binding is ended by
/// setting its expiry to `now`. The registry itself is not modified.
pub fn changes(registry: &Registry, now: i64, update: &Update) -> Vec<Binding> {
    let ended = |binding: &Binding| Binding { expires_at: now, ..binding.clone() };
    let is_live = |binding: &&Binding| binding.expires_at > now;
    // These are the live bindings that the update covers. The first loop takes out each binding whose contact
    // the update lists, and the second loop decides what happens to the rest.
    let mut unlisted: Vec<&Binding> = registry.live(now, &update.identity).collect();
    let shared = update.associated.iter().filter(|name| update.is_exclusive && name.starts_with("sip:"));
    for other in shared.flat_map(|name| registry.live(now, name)) {
        if !unlisted.iter().any(|known| std::ptr::eq(*known, other)) {
            unlisted.push(other);
        }
    }
    let mut changed = Vec::new();
    let is_only_contact = update.contacts.len() == 1 && unlisted.len() <= 1;
    for contact in &update.contacts {
        // The core may register one contact under each of the user's identities in turn, so an earlier
        // version of the binding may be under any of them.
        let linked = [&*update.identity]
            .into_iter()
            .chain(update.associated.iter())
            .flat_map(|name| registry.entries(name));
        let mut earlier: Vec<&Binding> =
            linked.map(|(_, known)| known).filter(|known| is_same_contact(known, contact)).collect();
        // The best earlier version comes first: live before expired, then the newest. Sorting by address last
        // puts duplicates side by side.
        earlier.sort_by_key(|known| (!is_live(known), -known.updated_at, std::ptr::from_ref(*known)));
        earlier.dedup_by_key(|known| std::ptr::from_ref(*known));
        unlisted.retain(|known| !is_same_contact(known, contact));
        let sibling =
            registry.entries(&update.identity).map(|(_, known)| known).max_by_key(|known| known.updated_at);
        let binding =
            merged_binding(now, update, contact, earlier.first().copied(), sibling, is_only_contact);
        let is_old_address = |known: &mut &Binding| has_moved(known, &binding);
        changed.extend(unlisted.extract_if(.., is_old_address).map(ended));
        let is_replaced =
            |known: &&Binding| (&known.identity, &known.contact) != (&binding.identity, &binding.contact);
        changed.extend(earlier.into_iter().filter(is_live).filter(is_replaced).map(ended));
        changed.push(binding);
    }
    if unlisted.is_empty() && update.seconds.is_some_and(|seconds| seconds > 0) {
        let placeholder = ContactUpdate {
            uri: String::new(),
            seconds: update.seconds,
            features: String::new(),
            is_first_hand: true,
            gruu: None,
        };
        changed.push(merged_binding(now, update, &placeholder, None, None, true));
    }
    unlisted.sort_by_key(|known| -known.updated_at);
    let is_alone = unlisted.len() == 1;
    for (rank, known) in unlisted.into_iter().enumerate() {
        // A listed contact displaces a placeholder, and also the oldest bindings beyond the limit on
        // contacts.
        let is_displaced = !update.contacts.is_empty()
            && (known.contact.is_empty() || rank + update.contacts.len() >= MAX_CONTACTS);
        let names = merged_names(update, Some(known));
        match update.seconds {
            _ if update.is_complete || is_displaced => changed.push(ended(known)),
            // The user's previous S-CSCF may deregister them after the new S-CSCF has registered them.
            Some(0) if update.scscf.as_deref().is_some_and(|from| is_other_host(from, &known.scscf)) => {}
            Some(0) => changed.push(ended(known)),
            // The REGISTER names no contact. If there are several bindings it could be for any of them, so no
            // expiry is shortened and no access network is replaced.
            Some(seconds) => changed.push(Binding {
                names,
                expires_at: (now + i64::from(seconds) * SECOND).max(if is_alone {
                    0
                } else {
                    known.expires_at
                }),
                place: update
                    .place
                    .clone()
                    .filter(|place| is_alone && *place != AccessInfo::default())
                    .unwrap_or(known.place.clone()),
                scscf: update.scscf.as_deref().map_or(known.scscf.clone(), Box::from),
                ..known.clone()
            }),
            None if update.contacts.is_empty() && names != known.names => {
                changed.push(Binding { names, ..known.clone() })
            }
            // All the contacts of one identity have the same numbers, so the latest list applies to this
            // contact too. The contact keeps its own IMSI.
            None if *known.identity == *update.identity
                && !numbers_in(&names).eq(numbers_in(&known.names)) =>
            {
                let is_imsi = |name: &&str| name.starts_with("imsi:");
                let renumbered =
                    names.split(' ').filter(|name| !is_imsi(name)).chain(known.names().filter(is_imsi));
                changed.push(Binding {
                    names: renumbered.collect::<Vec<_>>().join(" ").into(),
                    ..known.clone()
                });
            }
            None => {}
        }
    }
    changed.extend(take_numbers_from_former_holders(registry, now, update, &changed));
    changed
}

/// Returns the numbers in a list of names that are separated by spaces.
fn numbers_in(names: &str) -> impl Iterator<Item = Msisdn> {
    names.split(' ').filter_map(number_in)
}

/// Returns the bindings of other users who still have a number that the core now gives to this user, with
/// that number removed.
///
/// A payment must not be charged to the number's previous owner. If devices share only a number, the device
/// that registered last gets the number.
fn take_numbers_from_former_holders(
    registry: &Registry,
    now: i64,
    update: &Update,
    changed: &[Binding],
) -> Vec<Binding> {
    let Some(holder) = changed.iter().rfind(|binding| binding.expires_at > now) else { return Vec::new() };
    let is_taken = |name: &&str| name.starts_with("tel:+") && update.associated.has(name);
    let mut former: Vec<&Binding> =
        holder.names().filter(is_taken).flat_map(|name| registry.live(now, name)).collect();
    former.retain(|other| {
        let is_changed =
            |binding: &Binding| (&binding.identity, &binding.contact) == (&other.identity, &other.contact);
        !other.sip_names().any(|name| holder.has_name(name)) && !changed.iter().any(is_changed)
    });
    former.dedup_by_key(|other| std::ptr::from_ref(*other));
    let without_number = |other: &Binding| {
        let kept: Vec<&str> =
            other.names().filter(|name| !is_taken(name) || **name == *other.identity).collect();
        Binding { names: kept.join(" ").into(), ..other.clone() }
    };
    former.into_iter().map(without_number).collect()
}

/// Whether both URIs can be parsed, and their hosts differ.
fn is_other_host(one: &str, other: &str) -> bool {
    Uri::parse(one)
        .zip(Uri::parse(other))
        .is_some_and(|(one, other)| !one.host.eq_ignore_ascii_case(other.host))
}

/// Whether `known` is a contact with data off that the same device has now replaced with `new`.
///
/// A handset gets a new address when it switches data on again, and its old contact would block pushes until
/// it expired. A device can be registered over WLAN at the same time, so both contacts must be cellular.
fn has_moved(known: &Binding, new: &Binding) -> bool {
    let is_same_device =
        known.feature("+sip.instance").is_some_and(|id| new.feature("+sip.instance") == Some(id));
    is_same_device
        && known.is_data_off()
        && [known, new].iter().all(|binding| is_cellular(&binding.place.access))
}

/// Whether `contact` is the contact of `known`. It is if the URI is the same, or if `+sip.instance` and
/// `reg-id` show the same flow of the same device under a new URI (RFC 5626 clause 6).
fn is_same_contact(known: &Binding, contact: &ContactUpdate) -> bool {
    let flow = |features| Params(features).get("+sip.instance").zip(Params(features).get("reg-id"));
    *known.contact == *contact.uri
        || (flow(&contact.features).is_some() && flow(&contact.features) == flow(&known.features))
}

/// Returns the new value of [`Binding::names`], given the `earlier` version of the binding.
///
/// A list of associated identities replaces all the earlier names except the IMSI, because a number can pass
/// to someone else. An IMSI in a REGISTER replaces the earlier IMSI.
fn merged_names(update: &Update, earlier: Option<&Binding>) -> Box<str> {
    let is_listed = !update.associated.list.is_empty();
    let kept =
        earlier.into_iter().flat_map(Binding::names).filter(|name| !is_listed || name.starts_with("imsi:"));
    let has_imsi = update.derived.iter().any(|name| name.starts_with("imsi:")) && update.scscf.is_some();
    let kept = kept.filter(|name| !(has_imsi && name.starts_with("imsi:")));
    let mut names = Names::default();
    let all = update.associated.iter().chain(kept).chain(update.derived.iter());
    for name in all.filter(|name| !update.withdrawn.has(name)) {
        names.add(name);
    }
    // Numbers that came without a `+` go last. Such a number is dropped if it is only a misreading of a
    // number that came with a `+`, because the misread number may belong to someone else.
    let inferred: Vec<String> = names.list.extract_if(.., |name| update.infers(name)).collect();
    let stated: Vec<Msisdn> = names.iter().filter_map(number_in).collect();
    let is_misreading =
        |name: &str| number_in(name).is_some_and(|own| stated.iter().any(|other| other.is_misread_as(own)));
    names.list.extend(inferred.into_iter().filter(|name| !is_misreading(name)));
    // A binding must always be found under its own identity, even if that name was withdrawn or the list is
    // full.
    for own in earlier.map(|known| &*known.identity).into_iter().chain([&*update.identity]) {
        if !names.has(own) {
            names.list.push(own.to_owned());
        }
    }
    names.list.join(" ").into()
}

/// Returns the new binding for one contact of an update.
///
/// `earlier` is the previous version of the binding. `sibling` is the identity's most recently updated
/// binding, which supplies what a NOTIFY does not say about a new contact. `is_only_contact` is true if the
/// update lists one contact and covers at most one live binding.
fn merged_binding(
    now: i64,
    update: &Update,
    contact: &ContactUpdate,
    earlier: Option<&Binding>,
    sibling: Option<&Binding>,
    is_only_contact: bool,
) -> Binding {
    let placeholder = sibling.filter(|sibling| sibling.contact.is_empty());
    // The update's access network applies only to the contact that sent this REGISTER. If the core passed on
    // only the response, that contact is taken to be a new contact, or the only contact.
    let has_request = update.contacts.iter().any(|contact| contact.is_first_hand);
    let is_this_register = contact.is_first_hand || (!has_request && (earlier.is_none() || is_only_contact));
    let known_place = earlier.or(placeholder).map(|known| known.place.clone());
    let kept_features = earlier.filter(|_| !contact.is_first_hand).map_or("", |known| &known.features);
    let kept_expiry = earlier.or(sibling).map(|known| known.expires_at).filter(|at| *at > now);
    let gruu = contact.gruu.as_deref().filter(|gruu| gruu.len() <= MAX_VALUE && Uri::parse(gruu).is_some());
    Binding {
        identity: earlier.map_or((*update.identity).into(), |known| known.identity.clone()),
        contact: (*contact.uri).into(),
        names: merged_names(update, earlier.or(placeholder).or(sibling.filter(|_| update.scscf.is_none()))),
        features: update::features(Params(&contact.features).iter().chain(Params(kept_features).iter()))
            .into(),
        gruu: gruu.or(earlier.map(|known| &*known.gruu)).unwrap_or_default().into(),
        place: update.place.clone().filter(|_| is_this_register).or(known_place).unwrap_or_default(),
        scscf: update
            .scscf
            .as_deref()
            .or(earlier.or(sibling).map(|known| &*known.scscf))
            .unwrap_or_default()
            .into(),
        expires_at: contact
            .seconds
            .map(|seconds| now + i64::from(seconds) * SECOND)
            .or(kept_expiry)
            .unwrap_or(now + DEFAULT_LIFETIME),
        updated_at: now,
        absent_until: 0,
    }
}
