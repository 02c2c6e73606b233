//! Reads `[ss7]`, `[ss7.hlr]` and `[[ss7.link]]`: ussid's own SS7 address, the HLR's address and the M3UA
//! links.

use std::sync::Arc;
use std::time::Duration;

use super::sip;
use crate::backend::ConfiguredBackend;
use crate::backend::signalling::config::{
    ADDRESS_KEYS, Defaults, FORMAT_KEYS, addressing, ssn, title_format,
};
use crate::backend::signalling::{self, NodeBackend};
use crate::ss7::map::SSN_HLR;
use crate::ss7::{Addressing, GlobalTitleFormat, LinkAddress, LinkSettings, Settings, TrafficMode};
use crate::ussd::Numbering;
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] = &[
    "point_code",
    "global_title",
    "ssn",
    "network_indicator",
    "traffic_mode",
    "push_from",
    "answer_routing_info",
    "imsi_cache",
    "sms_routers",
    "dscp",
    "hlr",
    "link",
];
const LINK_KEYS: &[&str] = &[
    "address",
    "local_address",
    "listen",
    "allow",
    "remote_point_code",
    "transfer_point",
    "routing_context",
    "asp_id",
    "network_appearance",
    "heartbeat",
];

/// Reads `[ss7]`, and checks that a link leads to each node that a back end needs. Returns `None` if the
/// section is absent.
pub fn settings(
    root: &Section<'_>,
    backends: &[Arc<ConfiguredBackend>],
    numbering: &Numbering,
) -> Result<Option<signalling::Settings>, SettingError> {
    let Some(section) = root.optional("ss7", |value| value.section(&[KEYS, FORMAT_KEYS].concat()))? else {
        return Ok(None);
    };
    let modes = [("override", TrafficMode::Override), ("loadshare", TrafficMode::Loadshare)];
    let dscp = section.optional("dscp", sip::dscp)?;
    let read_link = |section| Ok(LinkSettings { dscp, ..link(section)? });
    let link_sections = section.sections("link", LINK_KEYS)?;
    let ss7 = Settings {
        point_code: section.required("point_code", "101")?.parse()?,
        global_title: Some(section.required("global_title", "\"15550109001\"")?.parse()?),
        title_format: title_format(&section)?,
        ssn: section.optional("ssn", ssn)?.unwrap_or(SSN_HLR),
        network_indicator: section.optional("network_indicator", |value| value.number(0..=3))?.unwrap_or(0),
        traffic_mode: section.optional("traffic_mode", |value| value.choice(&modes))?,
        links: link_sections.iter().map(read_link).collect::<Result<_, SettingError>>()?,
    };
    if ss7.links.is_empty() {
        return Err(
            section.error("link", "missing: add an [[ss7.link]] with its address and remote_point_code")
        );
    }
    for (index, (link, link_section)) in ss7.links.iter().zip(&link_sections).enumerate() {
        if ss7.links[..index].iter().any(|earlier| may_be_confused(earlier, link)) {
            let remedy = "an earlier link on this address allows the same peer with another point code: list each peer's own addresses";
            return Err(link_section.error("allow", remedy));
        }
    }
    let hlr = hlr(&section, numbering)?;
    let backends: Vec<NodeBackend> = backends.iter().filter_map(|backend| backend.node()).cloned().collect();
    for backend in &backends {
        let node = backend.node();
        let unreachable_section = if !has_link(&ss7, &node.addressing) {
            format!("backend.{}", backend.name())
        } else if node.learns_imsi && !has_link(&ss7, &hlr) {
            "ss7.hlr".to_owned()
        } else {
            continue;
        };
        let remedy = "give it the point_code of a link's far end, or add a link to a transfer point";
        return Err(section.error("link", format_args!("no link leads to [{unreachable_section}]: {remedy}")));
    }
    let titles = |key| Ok(section.optional(key, |value| value.each(Value::parse))?.unwrap_or_default());
    Ok(Some(signalling::Settings {
        ss7,
        hlr,
        backends,
        push_from: titles("push_from")?,
        dial_from: Vec::new(),
        push_ssn: None,
        sms_routers: titles("sms_routers")?,
        answers_routing_info: section.optional("answer_routing_info", Value::boolean)?.unwrap_or(false),
        imsi_cache: section.optional("imsi_cache", Value::duration)?.unwrap_or(Duration::from_secs(600)),
        numbering: numbering.clone(),
    }))
}

/// Whether an incoming association could be given to the wrong link. That can happen if two links to
/// different point codes listen on the same address, and their `allow` lists overlap.
fn may_be_confused(first: &LinkSettings, second: &LinkSettings) -> bool {
    let (Some(first_allowed), Some(second_allowed)) = (&first.accepts_from, &second.accepts_from) else {
        return false;
    };
    first.address == second.address
        && first.remote_point_code != second.remote_point_code
        && first_allowed.iter().any(|a| second_allowed.iter().any(|b| a.contains(b) || b.contains(a)))
}

/// Whether some link can carry messages to `addressing`. A link can if its far end has the wanted point code,
/// or may be a signalling transfer point.
pub fn has_link(ss7: &Settings, addressing: &Addressing) -> bool {
    let can_reach = |link: &LinkSettings| {
        link.transfer_point != Some(false) || Some(link.remote_point_code) == addressing.point_code
    };
    ss7.links.iter().any(can_reach)
}

/// Reads `[ss7.hlr]`. If the section has neither a global title nor a point code, the HLR is addressed by the
/// subscriber's number.
fn hlr(ss7: &Section<'_>, numbering: &Numbering) -> Result<Addressing, SettingError> {
    let section = ss7.section("hlr", &[ADDRESS_KEYS, FORMAT_KEYS].concat())?;
    let has_address = section.get("global_title").or(section.get("point_code")).is_some();
    let defaults = Defaults { ssn: SSN_HLR, calls_subscriber: !has_address };
    let has_own_title = section.get("global_title").is_some()
        && section.get("called").is_none_or(|called| !matches!(called.string(), Ok("subscriber")));
    // This check comes before `addressing`, which would otherwise ask for an `e214` table that cannot be
    // used.
    if !has_own_title
        && [GlobalTitleFormat::E212, GlobalTitleFormat::E214]
            .contains(&title_format(&section)?.numbering_plan)
    {
        return Err(
            section.error("numbering_plan", "the HLR is asked for the IMSI, so it cannot be called by one")
        );
    }
    addressing(&section, defaults, numbering)
}

/// Reads one `[[ss7.link]]`. Either ussid connects to `address`, or it accepts an association on `listen`.
fn link(section: &Section<'_>) -> Result<LinkSettings, SettingError> {
    let listen = section.optional("listen", Value::parse::<LinkAddress>)?;
    let forbidden_keys: &[&str] = if listen.is_some() { &["address", "local_address"] } else { &["allow"] };
    if let Some(key) = forbidden_keys.iter().find(|key| section.get(key).is_some()) {
        return Err(section.error(
            key,
            "a link has address and local_address if we connect, or listen and allow if its peer does",
        ));
    }
    let address = match listen.clone() {
        Some(listen) => listen,
        None => section.required("address", "\"sctp://192.0.2.1:2905\"")?.parse()?,
    };
    let mut link = LinkSettings::new(address, section.required("remote_point_code", "102")?.parse()?);
    link.accepts_from = match listen {
        None => None,
        // A link that listens on loopback needs no `allow`, and accepts the loopback networks.
        Some(listen) if listen.is_loopback() && section.get("allow").is_none() => {
            Some(crate::sip::Settings::default().trusted_peers)
        }
        Some(_) => Some(section.required("allow", "[\"192.0.2.40\"]")?.each(crate::net::config::network)?),
    };
    if link.accepts_from.as_ref().is_some_and(Vec::is_empty) {
        return Err(section.error("allow", "list at least one address, such as [\"192.0.2.40\"]"));
    }
    let any_number = |value: &Value<'_>| value.number(0..=u32::MAX);
    link.transfer_point = section.optional("transfer_point", Value::boolean)?;
    link.routing_context = section.optional("routing_context", any_number)?;
    link.asp_id = section.optional("asp_id", any_number)?;
    link.network_appearance = section.optional("network_appearance", any_number)?;
    section.set("heartbeat", &mut link.heartbeat, Value::duration)?;
    let max_addresses = if matches!(link.address, LinkAddress::Tcp(_)) { 1 } else { usize::MAX };
    section.set("local_address", &mut link.local_addresses, |value| {
        let addresses = LinkAddress::parse_hosts(value.string()?).filter(|addresses| addresses.len() <= max_addresses);
        addresses.ok_or_else(|| value.error("write an IP address and a port, such as \"192.0.2.2:2905\". SCTP takes several between commas"))
    })?;
    Ok(link)
}
