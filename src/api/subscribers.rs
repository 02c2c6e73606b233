//! `/v1/subscribers`.

use std::time::Instant;

use axum::Json;
use axum::extract::State;
use axum::http::Uri;
use serde::Serialize;
use utoipa::ToSchema;

use super::{Api, Problem, input};
use crate::bridge::Bridge;
use crate::sip::syntax::Params;
use crate::ussd::Subscriber;
use crate::ussi::Ims;
use crate::ussi::registration::{Binding, DataOff};
use crate::util::clock::rfc3339;

#[derive(Serialize, ToSchema)]
pub struct Registered {
    subscriber: String,
    msisdn: Option<String>,
    imsi: Option<String>,
    identities: Vec<String>,
    contacts: Vec<Contact>,
    /// Whether a push would be sent now.
    reachable: bool,
    /// The `code` that a push would fail with.
    reason: Option<&'static str>,
    detail: Option<String>,
}

#[derive(Serialize, ToSchema)]
pub struct Contact {
    /// Null where the core did not pass the handset's REGISTER on.
    uri: Option<String>,
    feature_tags: Vec<String>,
    /// It has the g.3gpp.nw-init-ussi tag.
    capable: bool,
    data_off: bool,
    /// Its data is off, it is on a cellular access, and no exemption applies.
    blocked: bool,
    access_network: Option<String>,
    network_provided: bool,
    visited_network: Option<String>,
    roaming: bool,
    gruu: Option<String>,
    scscf: Option<String>,
    expires_at: String,
}

fn contact(binding: &Binding, data_off: &DataOff) -> Contact {
    let known = |text: &str| (!text.is_empty()).then(|| text.to_owned());
    let tag = |(name, value): (&str, &str)| {
        if value.is_empty() { name.to_owned() } else { format!("{name}={value}") }
    };
    Contact {
        uri: known(&binding.contact),
        feature_tags: Params(&binding.features).iter().map(tag).collect(),
        capable: binding.is_capable(),
        data_off: binding.is_data_off(),
        blocked: data_off.blocks(binding),
        access_network: known(&binding.place.access),
        network_provided: binding.place.network_provided,
        visited_network: known(&binding.place.visited_network),
        roaming: data_off.is_roaming(&binding.place),
        gruu: known(&binding.gruu),
        scscf: known(&binding.scscf),
        expires_at: rfc3339(binding.expires_at),
    }
}

fn describe(bridge: &Bridge<Ims>, now: Instant, asked: &Subscriber) -> Option<Registered> {
    let registrar = &bridge.access.registrar;
    let bindings = Some(registrar.contacts(now, asked)).filter(|bindings| !bindings.is_empty())?;
    let mut identities: Vec<String> = bindings
        .iter()
        .flat_map(|binding| binding.names())
        .filter(|name| !name.starts_with("imsi:"))
        .map(str::to_owned)
        .collect();
    identities.sort();
    identities.dedup();
    let (subscriber, obstacle) =
        (registrar.complete(now, asked), bridge.reach(now, asked).err().as_ref().map(Problem::from));
    Some(Registered {
        subscriber: subscriber.name(),
        msisdn: subscriber.msisdn.map(|msisdn| msisdn.to_string()),
        imsi: subscriber.imsi.map(|imsi| imsi.digits().to_owned()),
        identities,
        contacts: bindings.iter().map(|binding| contact(binding, &registrar.policy.data_off)).collect(),
        reachable: obstacle.is_none(),
        reason: obstacle.as_ref().map(Problem::code),
        detail: obstacle.as_ref().map(|problem| problem.detail().to_owned()),
    })
}

/// Shows a subscriber's contacts, and whether a push would reach them.
#[utoipa::path(get, path = "/v1/subscribers/{subscriber}", operation_id = "showSubscriber", params(("subscriber" = String, Path, description = "A number, or a sip: or tel: URI")), responses(
    (status = 200, description = "The subscriber is registered", body = Registered),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
))]
pub async fn show(State(api): State<Api>, uri: Uri) -> Result<Json<Registered>, Problem> {
    let asked = api
        .subscriber(&input::path_from(&uri, 2))
        .map_err(|remedy| Problem::invalid("subscriber", remedy))?;
    let registered = api.bridge.ask(move |bridge, now| describe(bridge, now, &asked)).await?;
    registered.map(Json).ok_or(Problem::new(404, "not-registered", "the subscriber is not registered in IMS"))
}
