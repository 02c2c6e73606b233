//! Reads the keys of a `udcp` back end. The simulated node, `ussid node`, shares some of the keys.

use std::net::SocketAddr;

use super::settings::Settings;
use crate::backend::{BackendConfig, signalling};
use crate::udcp::{Address, Ports};
use crate::ussd::DialString;
use crate::util::toml::{Section, SettingError, Value};

/// The keys that [`provider`] reads, which both ends of UDCP take.
pub const PROVIDER_KEYS: &[&str] = &["service_code", "iei", "idle_timer", "max_rr", "refresh_after"];
/// The keys that only a back end takes.
pub const KEYS: &[&str] = &["external_node", "port", "source_port"];

/// The defaults of `port` and `source_port`: the connectionless WAP session service, and the first dynamic
/// port.
const DEFAULT_PORTS: Ports = Ports { destination: 9200, source: 49152 };

/// Reads the settings of the UDCP state machine.
pub fn provider(section: &Section<'_>) -> Result<crate::udcp::Settings, SettingError> {
    let value = section.required("service_code", "\"*138#\"")?;
    let code = value.string()?;
    if DialString(code).service_code() != code || !code.ends_with('#') {
        return Err(
            value.error("write one to three of * and #, up to three digits and a #, such as \"*138#\"")
        );
    }
    let mut settings = crate::udcp::Settings::new(code.to_owned());
    section.set("iei", &mut settings.iei, |value| match value.number(0..=255)? {
        iei if crate::udcp::Settings::RESERVED_IEIS.contains(&iei) => {
            Err(value.error("WDP uses this identifier: take another, such as 0x80"))
        }
        iei => Ok(iei),
    })?;
    section.set("idle_timer", &mut settings.idle_timer, |value| match value.duration()? {
        idle if idle.as_secs() < 30 => Ok(idle),
        _ => Err(value.error("write less than 30s: the specification recommends 2s to 10s")),
    })?;
    section.set("max_rr", &mut settings.max_rr, |value| value.number(1..=254))?;
    section.set("refresh_after", &mut settings.refresh_after, Value::duration)?;
    Ok(settings)
}

/// Reads a back end's section. The port in `external_node` overrides `port`.
pub fn read(config: &BackendConfig<'_>) -> Result<Settings, SettingError> {
    let section = config.section;
    let mut ports = DEFAULT_PORTS;
    section.set("port", &mut ports.destination, |value| value.number(0..=u16::MAX))?;
    section.set("source_port", &mut ports.source, |value| value.number(0..=u16::MAX))?;
    let external_node = section.optional("external_node", |value| {
        let text = value.string()?;
        let by_number = text.rsplit_once(':').and_then(|(number, port)| {
            Some((Address::from_msisdn(number.parse().ok()?), port.parse().ok()?))
        });
        let by_ip = text.parse().ok().map(|address: SocketAddr| (Address::Ip(address.ip()), address.port()));
        by_ip.or(by_number).ok_or_else(|| {
            value.error("write an IP address or a number, and a port, such as \"192.0.2.9:9200\"")
        })
    })?;
    ports.destination = external_node.as_ref().map_or(ports.destination, |(_, port)| *port);
    Ok(Settings {
        name: config.name.clone(),
        node: signalling::config::node(config)?,
        udcp: provider(section)?,
        external_node: external_node.map(|(address, _)| address),
        ports,
    })
}
