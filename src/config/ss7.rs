//! `[ss7]`, and `[node]`, which is the far end of it.

use std::sync::Arc;

use super::backend;
use super::reader::{Fault, Section, Value};
use crate::backend::menu::Menu;
use crate::backend::{Backend, Kind};
use crate::lab::node;
use crate::ss7::map::SSN_HLR;
use crate::ss7::{GlobalTitle, LinkSettings, Settings};

const KEYS: &[&str] = &["point_code", "global_title", "ssn", "network_indicator", "push_from", "link"];
const LINK_KEYS: &[&str] = &["address", "remote_point_code", "routing_context", "heartbeat"];
const NODE_KEYS: &[&str] = &["listen", "point_code", "global_title", "menu"];

/// 0 means unknown, and 1 is SCCP management.
pub fn ssn(value: &Value<'_>) -> Result<u8, Fault> {
    value.number(2..=254)
}

pub fn settings(root: &Section<'_>) -> Result<Option<Settings>, Fault> {
    let Some(section) = root.optional("ss7", |value| value.section(KEYS))? else { return Ok(None) };
    let settings = Settings {
        point_code: section.required("point_code", "101")?.parse()?,
        global_title: Some(section.required("global_title", "\"15550109001\"")?.parse()?),
        ssn: section.optional("ssn", ssn)?.unwrap_or(SSN_HLR),
        network_indicator: section.optional("network_indicator", |value| value.number(0..=3))?.unwrap_or(0),
        links: section.sections("link", LINK_KEYS)?.iter().map(link).collect::<Result<_, _>>()?,
    };
    if settings.links.is_empty() {
        return Err(
            section.fault("link", "missing: add an [[ss7.link]] with its address and remote_point_code")
        );
    }
    Ok(Some(settings))
}

/// The back ends' global titles, and then the others that are listed.
pub fn push_from(
    root: &Section<'_>,
    backends: &[Arc<Backend>],
) -> Result<Vec<(GlobalTitle, Arc<str>)>, Fault> {
    let of_backend =
        |backend: &Arc<Backend>| Some((backend.kind.global_title()?.clone(), backend.name.clone()));
    let listed: Option<Vec<GlobalTitle>> =
        root.open_section("ss7")?.optional("push_from", |value| value.each(Value::parse))?;
    let listed = listed.into_iter().flatten().map(|title| (title.clone(), title.digits().into()));
    Ok(backends.iter().filter_map(of_backend).chain(listed).collect())
}

fn link(section: &Section<'_>) -> Result<LinkSettings, Fault> {
    Ok(LinkSettings {
        address: section.required("address", "\"tcp://127.0.0.1:2905\"")?.parse()?,
        remote_point_code: section.required("remote_point_code", "102")?.parse()?,
        routing_context: section.optional("routing_context", |value| value.number(0..=u32::MAX))?,
        heartbeat: section.optional("heartbeat", Value::duration)?.unwrap_or(LinkSettings::HEARTBEAT),
    })
}

/// What `[node]` leaves out mirrors the server's side, so that one file serves both.
pub fn node(
    root: &Section<'_>,
    server: Option<&Settings>,
    backends: &[Arc<Backend>],
    default_menu: fn() -> Result<Arc<Menu>, Fault>,
) -> Result<node::Settings, Fault> {
    let section = root.section("node", NODE_KEYS)?;
    let menu = section.optional("menu", |value| match &backend::named(value, backends)?.kind {
        Kind::Menu(menu) => Ok(menu.clone()),
        _ => Err(value.fault("name a back end whose kind is \"menu\"")),
    })?;
    let mut node = node::Settings::new(menu.map_or_else(default_menu, Ok)?);
    if let Some((server, link)) = server.and_then(|server| Some((server, server.links.first()?))) {
        (node.listen, node.point_code) = (link.address.clone(), link.remote_point_code);
        (node.peer_point_code, node.network_indicator) = (server.point_code, server.network_indicator);
    }
    node.global_title = section.optional("global_title", Value::parse)?;
    section.set("listen", &mut node.listen, Value::parse)?;
    section.set("point_code", &mut node.point_code, Value::parse)?;
    Ok(node)
}
