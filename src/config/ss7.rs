//! `[ss7]`.

use std::sync::Arc;
use std::time::Duration;

use super::sip;
use crate::backend::ConfiguredBackend;
use crate::backend::signalling::config::{self as addressing, ADDRESS_KEYS, Defaults, FORMAT_KEYS};
use crate::backend::signalling::{self, Addressing, NodeBackend};
use crate::ss7::map::SSN_HLR;
use crate::ss7::{LinkAddress, LinkSettings, Settings, TitleFormat, TrafficMode};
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
    let link = |section| Ok(LinkSettings { dscp, ..link(section)? });
    let links = section.sections("link", LINK_KEYS)?;
    let ss7 = Settings {
        point_code: section.required("point_code", "101")?.parse()?,
        global_title: Some(section.required("global_title", "\"15550109001\"")?.parse()?),
        title_format: addressing::title_format(&section)?,
        ssn: section.optional("ssn", addressing::ssn)?.unwrap_or(SSN_HLR),
        network_indicator: section.optional("network_indicator", |value| value.number(0..=3))?.unwrap_or(0),
        traffic_mode: section.optional("traffic_mode", |value| value.choice(&modes))?,
        links: links.iter().map(link).collect::<Result<_, SettingError>>()?,
    };
    if ss7.links.is_empty() {
        return Err(
            section.fault("link", "missing: add an [[ss7.link]] with its address and remote_point_code")
        );
    }
    for (place, (link, keys)) in ss7.links.iter().zip(&links).enumerate() {
        if ss7.links[..place].iter().any(|earlier| may_be_confused(earlier, link)) {
            let remedy = "an earlier link on this address allows the same peer with another point code: list each peer's own addresses";
            return Err(keys.fault("allow", remedy));
        }
    }
    let hlr = hlr(&section, numbering)?;
    let backends: Vec<NodeBackend> = backends.iter().filter_map(|backend| backend.node()).cloned().collect();
    for backend in &backends {
        let node = backend.node();
        let unreached = if !has_link(&ss7, &node.addressing) {
            format!("backend.{}", backend.name())
        } else if node.learns_imsi && !has_link(&ss7, &hlr) {
            "ss7.hlr".to_owned()
        } else {
            continue;
        };
        let remedy = "give it the point_code of a link's far end, or add a link to a transfer point";
        return Err(section.fault("link", format_args!("no link leads to [{unreached}]: {remedy}")));
    }
    let titles = |key| Ok(section.optional(key, |value| value.each(Value::parse))?.unwrap_or_default());
    Ok(Some(signalling::Settings {
        ss7,
        hlr,
        backends,
        push_from: titles("push_from")?,
        sms_routers: titles("sms_routers")?,
        answers_routing_info: section.optional("answer_routing_info", Value::boolean)?.unwrap_or(false),
        imsi_cache: section.optional("imsi_cache", Value::duration)?.unwrap_or(Duration::from_secs(600)),
        numbering: numbering.clone(),
    }))
}

/// Whether one peer's association could be given to the other's link.
fn may_be_confused(one: &LinkSettings, other: &LinkSettings) -> bool {
    let (Some(ones), Some(others)) = (&one.accepts_from, &other.accepts_from) else { return false };
    one.address == other.address
        && one.remote_point_code != other.remote_point_code
        && ones.iter().any(|a| others.iter().any(|b| a.contains(b) || b.contains(a)))
}

fn has_link(ss7: &Settings, addressing: &Addressing) -> bool {
    let leads_there = |link: &LinkSettings| {
        link.transfer_point != Some(false) || Some(link.remote_point_code) == addressing.point_code
    };
    ss7.links.iter().any(leads_there)
}

/// `[ss7.hlr]`. Without an address of its own, the HLR is called by the subscriber's number.
fn hlr(ss7: &Section<'_>, numbering: &Numbering) -> Result<Addressing, SettingError> {
    let section = ss7.section("hlr", &[ADDRESS_KEYS, FORMAT_KEYS].concat())?;
    let has_address = section.get("global_title").or(section.get("point_code")).is_some();
    let defaults = Defaults { ssn: SSN_HLR, calls_subscriber: !has_address };
    let plan = addressing::title_format(&section)?.numbering_plan;
    let has_own_title = section.get("global_title").is_some()
        && section.get("called").is_none_or(|called| !matches!(called.string(), Ok("subscriber")));
    if !has_own_title && [TitleFormat::E212, TitleFormat::E214].contains(&plan) {
        return Err(
            section.fault("numbering_plan", "the HLR is asked for the IMSI, so it cannot be called by one")
        );
    }
    addressing::addressing(&section, defaults, numbering)
}

fn link(section: &Section<'_>) -> Result<LinkSettings, SettingError> {
    let listen = section.optional("listen", Value::parse::<LinkAddress>)?;
    let foreign_keys: &[&str] = if listen.is_some() { &["address", "local_address"] } else { &["allow"] };
    if let Some(key) = foreign_keys.iter().find(|key| section.get(key).is_some()) {
        return Err(section.fault(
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
        Some(listen) if listen.is_loopback() && section.get("allow").is_none() => {
            Some(crate::sip::Settings::default().trusted_peers)
        }
        Some(_) => Some(section.required("allow", "[\"192.0.2.40\"]")?.each(crate::net::config::network)?),
    };
    if link.accepts_from.as_ref().is_some_and(Vec::is_empty) {
        return Err(section.fault("allow", "list at least one address, such as [\"192.0.2.40\"]"));
    }
    let any_number = |value: &Value<'_>| value.number(0..=u32::MAX);
    link.transfer_point = section.optional("transfer_point", Value::boolean)?;
    link.routing_context = section.optional("routing_context", any_number)?;
    link.asp_id = section.optional("asp_id", any_number)?;
    link.network_appearance = section.optional("network_appearance", any_number)?;
    section.set("heartbeat", &mut link.heartbeat, Value::duration)?;
    let most = if matches!(link.address, LinkAddress::Tcp(_)) { 1 } else { usize::MAX };
    section.set("local_address", &mut link.local_addresses, |value| {
        let addresses = LinkAddress::parse_hosts(value.string()?).filter(|addresses| addresses.len() <= most);
        addresses.ok_or_else(|| value.fault("write an IP address and a port, such as \"192.0.2.2:2905\". SCTP takes several between commas"))
    })?;
    Ok(link)
}
