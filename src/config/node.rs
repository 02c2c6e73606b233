//! `[node]`. What it leaves out mirrors the server's side, so that one file serves both.

use std::net::SocketAddr;
use std::sync::Arc;

use toml::de::DeTable;

use super::reader::{Fault, Section, Value};
use super::{backend, legacy};
use crate::backend::menu::Menu;
use crate::backend::{Backend, Kind};
use crate::ss7;
use crate::tools::node::{Service, Settings};
use crate::udcp::Address;

const KEYS: &[&str] = &["listen", "point_code", "global_title", "menu", "udcp"];
const UDCP_KEYS: &[&str] = &["nei", "external_node", "allow", "external_addressing", "final_mark"];

pub fn settings(
    root: &Section<'_>,
    server: Option<&ss7::Settings>,
    backends: &[Arc<Backend>],
) -> Result<Settings, Fault> {
    let section = root.section("node", KEYS)?;
    let menu = section.optional("menu", |value| match &backend::named(value, backends)?.kind {
        Kind::Menu(menu) => Ok(menu.clone()),
        _ => Err(value.fault("name a back end whose kind is \"menu\"")),
    })?;
    let mut node = Settings::new(menu.map_or_else(self_care, Ok)?);
    if let Some((server, link)) = server
        .and_then(|server| Some((server, server.links.iter().find(|link| link.accepts_from.is_none())?)))
    {
        (node.listen, node.point_code) = (link.address.clone(), link.remote_point_code);
        node.network_indicator = server.network_indicator;
    }
    node.global_title = section.optional("global_title", Value::parse)?;
    section.set("listen", &mut node.listen, Value::parse)?;
    section.set("point_code", &mut node.point_code, Value::parse)?;
    let services = section.sections("udcp", &[legacy::PROVIDER_KEYS, UDCP_KEYS].concat())?;
    let services = services.iter().map(service).collect::<Result<Vec<_>, _>>()?;
    node.udcp = services
        .into_iter()
        .chain(backends.iter().filter_map(|backend| mirror(backend)))
        .map(Arc::new)
        .collect();
    Ok(node)
}

fn service(section: &Section<'_>) -> Result<Service, Fault> {
    let mut udcp = legacy::provider(section)?;
    section.set("nei", &mut udcp.nei, |value| value.number(0..=255))?;
    section.set("external_addressing", &mut udcp.external_addressing, Value::boolean)?;
    Ok(Service {
        udcp,
        external_node: section.optional("external_node", Value::socket_address)?,
        allow: section.optional("allow", |value| value.each(Value::socket_address))?.unwrap_or_default(),
        final_mark: section.optional("final_mark", Value::boolean)?.unwrap_or(false),
    })
}

fn mirror(backend: &Backend) -> Option<Service> {
    let Kind::Udcp(settings) = &backend.kind else { return None };
    let ip = if let Some(Address::Ip(ip)) = settings.external_node { Some(ip) } else { None };
    let allow = ip.map(|ip| SocketAddr::new(ip, settings.ports.destination)).into_iter().collect();
    Some(Service { udcp: settings.udcp.clone(), external_node: None, allow, final_mark: false })
}

fn self_care() -> Result<Arc<Menu>, Fault> {
    let text = include_str!("self_care.toml");
    let table = DeTable::parse(text).map_err(|error| Fault::syntax(text, 0..0, error.message()))?;
    backend::menu(&Section::root(table.get_ref(), backend::MENU_KEYS)?)
}
