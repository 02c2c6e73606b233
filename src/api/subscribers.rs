//! `/v1/subscribers`: shows a subscriber's IMS registration, and whether a push would reach the subscriber.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;

use super::input;
use super::problem::Problem;
use super::state::Api;
use crate::bridge::Bridge;
use crate::sip::syntax::Params;
use crate::ussd::{Access, Subscriber};
use crate::ussi::registration::{Binding, Registrar};
use crate::util::clock::rfc3339;

/// A subscriber who is registered in IMS, or to whom a push would go over 2G or 3G.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Registered {
    subscriber: String,
    msisdn: Option<String>,
    imsi: Option<String>,
    /// The identities under which the subscriber is registered, apart from the IMSI.
    identities: Vec<String>,
    contacts: Vec<Contact>,
    /// Whether a push would be sent now.
    reachable: bool,
    /// The network over which it would go. It is null if the subscriber is not reachable. The HLR is not asked, so
    /// a push over `cs` may still find the subscriber absent.
    access: Option<Access>,
    /// The error `code` that a push would fail with. It is null if the subscriber is reachable.
    reason: Option<&'static str>,
    /// An explanation of `reason` for people to read.
    detail: Option<String>,
}

/// One registered contact of a subscriber.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Contact {
    /// The contact's URI. It is null if the core did not include the handset's REGISTER in its third-party
    /// REGISTER.
    uri: Option<String>,
    feature_tags: Vec<String>,
    /// Whether the contact has the g.3gpp.nw-init-ussi feature tag, and so takes network-initiated USSD.
    capable: bool,
    /// Whether the handset has reported that 3GPP PS data off is active.
    data_off: bool,
    /// Whether PS data off blocks pushes: data is off, the access is cellular, and no exemption applies.
    blocked: bool,
    /// The access class or type in P-Access-Network-Info.
    access_network: Option<String>,
    /// Whether `access_network` came from the network rather than from the handset.
    network_provided: bool,
    visited_network: Option<String>,
    roaming: bool,
    /// The contact's public GRUU (RFC 5627).
    gruu: Option<String>,
    scscf: Option<String>,
    expires_at: String,
}

/// Converts a binding into its JSON form.
fn contact(binding: &Binding, registrar: &Registrar) -> Contact {
    let data_off = &registrar.policy.data_off;
    let non_empty = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let tag = |(name, value): (&str, &str)| {
        if value.is_empty() { name.to_owned() } else { format!("{name}={value}") }
    };
    Contact {
        uri: non_empty(&binding.contact),
        feature_tags: Params(&binding.features).iter().map(tag).collect(),
        capable: binding.is_capable(),
        data_off: binding.is_data_off(),
        blocked: data_off.blocks(binding),
        access_network: non_empty(&binding.place.access),
        network_provided: binding.place.network_provided,
        visited_network: non_empty(&binding.place.visited_network),
        roaming: data_off.is_roaming(&binding.place),
        gruu: non_empty(&binding.gruu),
        scscf: non_empty(&binding.scscf),
        expires_at: rfc3339(registrar.expiry_of(binding)),
    }
}

/// Describes a subscriber's registration. Returns `None` if the subscriber has no registered contact, and
/// pushes do not go over 2G or 3G.
fn describe(bridge: &Bridge, now: Instant, requested: &Subscriber) -> Option<Registered> {
    let registrar = &bridge.networks.ims.registrar;
    let bindings = registrar.contacts(now, requested);
    if bindings.is_empty() && bridge.networks.reach(now, requested, Some(Access::Cs)).is_err() {
        return None;
    }
    let mut identities: Vec<String> = bindings
        .iter()
        .flat_map(|binding| binding.names())
        .filter(|name| !name.starts_with("imsi:"))
        .map(str::to_owned)
        .collect();
    identities.sort();
    identities.dedup();
    let subscriber = registrar.complete(now, requested);
    let reach = bridge.reach(now, requested);
    let refusal = reach.as_ref().err().map(Problem::from);
    Some(Registered {
        subscriber: subscriber.name(),
        msisdn: subscriber.msisdn.map(|msisdn| msisdn.to_string()),
        imsi: subscriber.imsi.map(|imsi| imsi.digits().to_owned()),
        identities,
        contacts: bindings.iter().map(|binding| contact(binding, registrar)).collect(),
        reachable: refusal.is_none(),
        access: reach.ok(),
        reason: refusal.as_ref().map(Problem::code),
        detail: refusal.as_ref().map(|problem| problem.detail().to_owned()),
    })
}

/// Shows a subscriber's contacts, and whether a push would reach them.
#[cfg_attr(test, utoipa::path(get, path = "/v1/subscribers/{subscriber}", operation_id = "showSubscriber", params(("subscriber" = String, Path, description = "A number, or a sip: or tel: URI")), responses(
    (status = 200, description = "The subscriber is registered, or pushes can go over 2G and 3G", body = Registered),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn show(State(api): State<Api>, uri: Uri) -> Result<Json<Registered>, Problem> {
    let requested = api
        .parse_subscriber(&input::path_from(&uri, 2))
        .map_err(|remedy| Problem::invalid("subscriber", remedy))?;
    let registered = api.bridge.ask(move |bridge, now| describe(bridge, now, &requested)).await?;
    registered.map(Json).ok_or(Problem::new(404, "not-registered", "the subscriber is not registered in IMS"))
}
