//! Reads `[node]`, which configures `ussid node`: a simulated legacy USSD node, HLR and MSC.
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
use crate::ss7::map::MAX_STRING;
use crate::ss7::{self, GlobalTitle, LinkAddress, PointCode};
use crate::udcp::Address;
use crate::ussd::{Imsi, Msisdn, Text, dcs};
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] =
    &["listen", "point_code", "global_title", "menu", "udcp", "msc_number", "answers", "subscriber"];
const SUBSCRIBER_KEYS: &[&str] = &["number", "imsi", "state", "answers"];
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
    /// The number that the HLR gives as every subscriber's serving node.
    pub msc_number: Option<Msisdn>,
    /// The subscribers in `[[node.subscriber]]`.
    pub subscribers: Vec<ListedSubscriber>,
    /// The handset of every subscriber who is not listed.
    pub default_handset: Handset,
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
            msc_number: Msisdn::from_digits("15550108802"),
            subscribers: Vec::new(),
            default_handset: Handset { state: State::Idle, answers: [Text::from("1")].into() },
        }
    }
}

/// A 2G subscriber who has settings of their own.
#[derive(Clone, Debug)]
pub struct ListedSubscriber {
    pub number: Msisdn,
    pub imsi: Option<Imsi>,
    pub handset: Handset,
}

/// How a simulated 2G handset takes a push.
#[derive(Clone, Debug)]
pub struct Handset {
    pub state: State,
    /// The answers to the requests of each dialogue, in order. The subscriber hangs up at a further request.
    pub answers: Arc<[Text]>,
}

/// Whether a push can reach a simulated 2G subscriber.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    /// The handset is attached, and takes pushes.
    Idle,
    /// The handset is in another USSD dialogue.
    Busy,
    /// The handset is switched off.
    Absent,
    /// The HLR has no such subscriber.
    Unknown,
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
    section.set("msc_number", &mut node.msc_number, msc_number)?;
    section.set("answers", &mut node.default_handset.answers, answers)?;
    for listed in section.sections("subscriber", SUBSCRIBER_KEYS)? {
        node.subscribers.push(subscriber(&listed, &node)?);
    }
    Ok(node)
}

/// Reads the MSC's number, which is written as a global title is.
fn msc_number(value: &Value<'_>) -> Result<Option<Msisdn>, SettingError> {
    let number = Msisdn::from_digits(value.parse::<GlobalTitle>()?.digits());
    number.map(Some).ok_or_else(|| value.error("write an international number, such as \"15550108802\""))
}

/// Reads a list of answers, each of which must fit in a USSD string.
fn answers(value: &Value<'_>) -> Result<Arc<[Text]>, SettingError> {
    let answers = value.each(|answer| {
        let typed: String = answer.string().map(str::to_owned).or_else(|_| answer.parse())?;
        if dcs::encode(&typed, None).octets.len() > MAX_STRING {
            return Err(answer.error("shorten it: MAP carries 182 GSM characters, or 80 others"));
        }
        Ok(Text::new(typed, None))
    })?;
    Ok(answers.into())
}

/// Reads one `[[node.subscriber]]` section. `node` holds the defaults, and the subscribers read so far.
fn subscriber(section: &Section<'_>, node: &Settings) -> Result<ListedSubscriber, SettingError> {
    let number = section.required("number", "\"+15550100009\"")?.parse()?;
    if node.subscribers.iter().any(|earlier| earlier.number == number) {
        return Err(section.error("number", "an earlier [[node.subscriber]] has this number: keep only one"));
    }
    let imsi = section.optional("imsi", |value| {
        Imsi::from_digits(value.string()?)
            .ok_or_else(|| value.error("write its digits, such as \"001010000000009\""))
    })?;
    if imsi.is_some() && node.subscribers.iter().any(|earlier| earlier.imsi == imsi) {
        return Err(section.error("imsi", "an earlier [[node.subscriber]] has this IMSI: give each its own"));
    }
    let states = [
        ("idle", State::Idle),
        ("busy", State::Busy),
        ("absent", State::Absent),
        ("unknown", State::Unknown),
    ];
    let mut handset = node.default_handset.clone();
    section.set("state", &mut handset.state, |value| value.choice(&states))?;
    section.set("answers", &mut handset.answers, answers)?;
    Ok(ListedSubscriber { number, imsi, handset })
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
