//! Reads `[node]`, which configures `ussid node`, the simulated legacy USSD node.
//!
//! Keys that are left out take their values from the server's own sections, so that the node is the server's
//! counterpart. One file can therefore configure both.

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
/// The keys that `[[node.udcp]]` takes in addition to those that it shares with a `udcp` back end.
const UDCP_KEYS: &[&str] = &["nei", "external_node", "allow", "external_addressing", "final_mark"];

/// The settings of the simulated node.
#[derive(Clone, Debug)]
pub struct Settings {
    /// The address at which the node accepts M3UA associations.
    pub listen: LinkAddress,
    pub point_code: PointCode,
    pub network_indicator: u8,
    /// The node's global title. If it is `None`, the node answers from whichever title was called.
    pub global_title: Option<GlobalTitle>,
    /// The screens that the node serves.
    pub menu: Arc<Menu>,
    /// The node's UDCP services: those in `[[node.udcp]]`, followed by one for each `udcp` back end.
    pub udcp: Vec<Arc<Service>>,
}

impl Settings {
    /// Returns the default settings for a node that serves `menu`.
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

/// A UDCP service on one service code. The node relays its datagrams to and from UDP.
#[derive(Clone, Debug)]
pub struct Service {
    pub udcp: crate::udcp::Settings,
    /// The destination of datagrams that carry no address.
    pub external_node: Option<SocketAddr>,
    /// The addresses, besides `external_node`, that the node may exchange datagrams with.
    pub allow: Vec<SocketAddr>,
    /// Whether a datagram that ends in the EOT character is the last. If so, the node removes the character
    /// and releases the dialogue.
    pub final_mark: bool,
}

impl Service {
    /// Whether the node may send datagrams to `address`, and accept datagrams from it.
    pub fn allows(&self, address: SocketAddr) -> bool {
        self.external_node == Some(address) || self.allow.contains(&address)
    }
}

/// Reads `[node]`. The defaults come from `server`, which is the server's `[ss7]`, and from `backends`.
pub fn settings(
    root: &Section<'_>,
    server: Option<&ss7::Settings>,
    backends: &[Arc<ConfiguredBackend>],
) -> Result<Settings, SettingError> {
    let section = root.section("node", KEYS)?;
    let menu = section.optional("menu", |value| {
        backend::named(value, backends)?
            .of_kind()
            .ok_or_else(|| value.error("name a back end whose kind is \"menu\""))
    })?;
    let mut node = Settings::new(menu.map_or_else(self_care_menu, Ok)?);
    // By default, the node is the far end of the first link on which the server connects.
    if let Some((server, link)) = server
        .and_then(|server| Some((server, server.links.iter().find(|link| link.accepts_from.is_none())?)))
    {
        node.listen = link.address.clone();
        node.point_code = link.remote_point_code;
        node.network_indicator = server.network_indicator;
    }
    node.global_title = section.optional("global_title", Value::parse)?;
    section.set("listen", &mut node.listen, Value::parse)?;
    section.set("point_code", &mut node.point_code, Value::parse)?;
    let services = section.sections("udcp", &[udcp_config::PROVIDER_KEYS, UDCP_KEYS].concat())?;
    let services = services.iter().map(service).collect::<Result<Vec<_>, _>>()?;
    node.udcp = services
        .into_iter()
        .chain(backends.iter().filter_map(|backend| service_for_backend(backend)))
        .map(Arc::new)
        .collect();
    Ok(node)
}

/// Reads one `[[node.udcp]]` section.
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

/// Makes the service that a `udcp` back end expects to find on the node. Returns `None` for any other kind of
/// back end.
fn service_for_backend(backend: &ConfiguredBackend) -> Option<Service> {
    let settings = backend.of_kind::<udcp::Settings>()?;
    let ip = if let Some(Address::Ip(ip)) = settings.external_node { Some(ip) } else { None };
    let allow = ip.map(|ip| SocketAddr::new(ip, settings.ports.destination)).into_iter().collect();
    Some(Service { udcp: settings.udcp.clone(), external_node: None, allow, final_mark: false })
}

/// Returns the built-in menu, which the node serves if `[node]` has no `menu`.
fn self_care_menu() -> Result<Arc<Menu>, SettingError> {
    let text = include_str!("self_care.toml");
    let table = DeTable::parse(text).map_err(|error| SettingError::syntax(text, 0..0, error.message()))?;
    menu::config::read(&Section::root(table.get_ref(), menu::config::KEYS)?).map(Arc::new)
}
