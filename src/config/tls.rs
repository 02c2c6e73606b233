//! `[sip.tls]` and `[smpp.tls]`.

use std::path::Path;

use super::reader::{Fault, Value};
use crate::net::tls::{self, Chain, Tls};

pub fn certificates(value: &Value<'_>, folder: &Path) -> Result<Chain, Fault> {
    tls::read_certificates(&folder.join(value.string()?)).map_err(|cause| value.fault(cause))
}

pub fn settings(value: &Value<'_>, folder: &Path) -> Result<Tls, Fault> {
    let section = value.section(&["certificate", "key", "ca", "require_client_certificate"])?;
    let chain = certificates(&section.required("certificate", "\"ussid.crt\"")?, folder)?;
    let key = section.required("key", "\"ussid.key\"")?;
    let verifies_clients = section.optional("require_client_certificate", Value::boolean)?.unwrap_or(false);
    if verifies_clients {
        // Anyone can get a certificate from the system's authorities.
        section.required("ca", "\"core-ca.crt\"")?;
    }
    let private = tls::read_key(&folder.join(key.string()?)).map_err(|cause| key.fault(cause))?;
    Tls::new(chain, private, section.optional("ca", |value| certificates(value, folder))?, verifies_clients)
        .map_err(|cause| key.fault(format_args!("it cannot be used with these certificates: {cause}")))
}
