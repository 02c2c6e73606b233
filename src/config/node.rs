//! `[node]`. What it leaves out mirrors the server's side, so that one file serves both.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use toml::de::DeTable;

use super::backend;
use crate::backend::ConfiguredBackend;
use crate::backend::menu::{self, Menu};
use crate::backend::udcp::{self, config as udcp_config};
use crate::ss7::{self, GlobalTitle, LinkAddress, PointCode};
use crate::udcp::Address;
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] = &["listen", "point_code", "global_title", "menu", "udcp"];
const UDCP_KEYS: &[&str] = &["nei", "external_node", "allow", "external_addressing", "final_mark"];

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: LinkAddress,
    pub point_code: PointCode,
    pub network_indicator: u8,
    /// `None` answers under whichever title was called.
    pub global_title: Option<GlobalTitle>,
    pub menu: Arc<Menu>,
    pub udcp: Vec<Arc<Service>>,
}

impl Settings {
    pub fn new(menu: Arc<Menu>) -> Self {
        Self {
            listen: LinkAddress::Tcp((Ipv4Addr::LOCALHOST, 2905).into()),
            point_code: PointCode(102),
            network_indicator: 0,
            global_title: None,
            menu,
            udcp: Vec::new(),
        }
    }
}

/// One service code's UDCP service.
#[derive(Clone, Debug)]
pub struct Service {
    pub udcp: crate::udcp::Settings,
    /// Where datagrams without an address go.
    pub external_node: Option<SocketAddr>,
    /// Nothing is sent to or taken from any other address than these and `external_node`.
    pub allow: Vec<SocketAddr>,
    /// A datagram that ends in EOT is the last: the mark is removed, and the dialogue is released.
    pub final_mark: bool,
}

impl Service {
    pub fn allows(&self, address: SocketAddr) -> bool {
        self.external_node == Some(address) || self.allow.contains(&address)
    }
}

pub fn settings(
    root: &Section<'_>,
    server: Option<&ss7::Settings>,
    backends: &[Arc<ConfiguredBackend>],
) -> Result<Settings, SettingError> {
    let section = root.section("node", KEYS)?;
    let menu = section.optional("menu", |value| {
        backend::named(value, backends)?
            .of_kind()
            .ok_or_else(|| value.fault("name a back end whose kind is \"menu\""))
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
    let services = section.sections("udcp", &[udcp_config::PROVIDER_KEYS, UDCP_KEYS].concat())?;
    let services = services.iter().map(service).collect::<Result<Vec<_>, _>>()?;
    node.udcp = services
        .into_iter()
        .chain(backends.iter().filter_map(|backend| mirror(backend)))
        .map(Arc::new)
        .collect();
    Ok(node)
}

fn service(section: &Section<'_>) -> Result<Service, SettingError> {
    let mut udcp = udcp_config::provider(section)?;
    section.set("nei", &mut udcp.nei, |value| value.number(0..=255))?;
    section.set("external_addressing", &mut udcp.external_addressing, Value::boolean)?;
    Ok(Service {
        udcp,
        external_node: section.optional("external_node", Value::socket_address)?,
        allow: section.optional("allow", |value| value.each(Value::socket_address))?.unwrap_or_default(),
        final_mark: section.optional("final_mark", Value::boolean)?.unwrap_or(false),
    })
}

fn mirror(backend: &ConfiguredBackend) -> Option<Service> {
    let settings = backend.of_kind::<udcp::Settings>()?;
    let ip = if let Some(Address::Ip(ip)) = settings.external_node { Some(ip) } else { None };
    let allow = ip.map(|ip| SocketAddr::new(ip, settings.ports.destination)).into_iter().collect();
    Some(Service { udcp: settings.udcp.clone(), external_node: None, allow, final_mark: false })
}

fn self_care() -> Result<Arc<Menu>, SettingError> {
    let text = include_str!("self_care.toml");
    let table = DeTable::parse(text).map_err(|error| SettingError::syntax(text, 0..0, error.message()))?;
    menu::config::read(&Section::root(table.get_ref(), menu::config::KEYS)?).map(Arc::new)
}
