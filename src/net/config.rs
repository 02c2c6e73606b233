//! Reads the settings that several protocols share: TLS sections, certificates and allow-lists.

use std::net::IpAddr;
use std::path::Path;

use ipnet::IpNet;

use crate::net::tls::{self, Chain, Tls};
use crate::util::toml::{SettingError, Value};

/// Loads the certificates from the PEM file that `value` names. A relative path is resolved against `folder`.
pub fn certificates(value: &Value<'_>, folder: &Path) -> Result<Chain, SettingError> {
    tls::read_certificates(&folder.join(value.string()?)).map_err(|cause| value.error(cause))
}

/// Reads `[sip.tls]` or `[smpp.tls]`.
pub fn tls(value: &Value<'_>, folder: &Path) -> Result<Tls, SettingError> {
    let section = value.section(&["certificate", "key", "ca", "require_client_certificate"])?;
    let chain = certificates(&section.required("certificate", "\"ussid.crt\"")?, folder)?;
    let key = section.required("key", "\"ussid.key\"")?;
    let verifies_clients = section.optional("require_client_certificate", Value::boolean)?.unwrap_or(false);
    if verifies_clients {
        // Clients must be verified against the operator's own CA, because anyone can get a certificate from
        // the public authorities that the system trusts.
        section.required("ca", "\"core-ca.crt\"")?;
    }
    let private_key = tls::read_key(&folder.join(key.string()?)).map_err(|cause| key.error(cause))?;
    Tls::new(
        chain,
        private_key,
        section.optional("ca", |value| certificates(value, folder))?,
        verifies_clients,
    )
    .map_err(|cause| key.error(format_args!("it cannot be used with these certificates: {cause}")))
}

/// Reads one entry of an allow-list, which is an IP address or a network.
pub fn network(value: &Value<'_>) -> Result<IpNet, SettingError> {
    let text = value.string()?.trim();
    let network = text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from));
    network.ok_or_else(|| value.error("write an IP address or a network, such as \"192.0.2.0/24\""))
}
