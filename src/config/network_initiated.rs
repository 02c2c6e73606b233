//! Reads the settings that govern registrations and pushes: `[registrations]`, `[network_initiated]` and
//! `[data_off]`, and the related keys of `[sip]` and `[limits]`.

use crate::sip::{Query, Uri};
use crate::ussd::Numbering;
use crate::ussi::registration::{DataOff, Policy};
use crate::util::toml::{Section, SettingError, Value};

pub fn policy(root: &Section<'_>, domain: &str, numbering: &Numbering) -> Result<Policy, SettingError> {
    // The readers of `[sip]` and `[limits]` check those sections for unknown keys.
    let sip = root.unchecked_section("sip")?;
    let limits = root.unchecked_section("limits")?;
    let section = root.section("network_initiated", &["require_feature_tag", "from"])?;
    let registrations = root.section("registrations", &["max_lifetime", "newest_contact_only"])?;
    Ok(Policy {
        require_feature_tag: section.optional("require_feature_tag", Value::boolean)?.unwrap_or(true),
        identity: section.optional("from", identity)?.unwrap_or_else(|| format!("sip:ussi@{domain}")),
        scscf: sip.optional("scscf", scscf)?,
        reg_event: sip.optional("reg_event", Value::boolean)?.unwrap_or(false),
        max_contacts: limits
            .optional("registrations", |value| value.number(1..=1_000_000_000))?
            .unwrap_or(10_000_000),
        max_lifetime: registrations.optional("max_lifetime", Value::duration)?,
        newest_contact_only: registrations.optional("newest_contact_only", Value::boolean)?.unwrap_or(false),
        numbering: numbering.clone(),
        domain: domain.to_owned(),
        data_off: data_off(root, domain)?,
    })
}

/// Reads `network_initiated.from`, the URI from which ussid sends its own requests.
fn identity(value: &Value<'_>) -> Result<String, SettingError> {
    let uri = value.string()?;
    Uri::parse(uri)
        .map(|_| uri.to_owned())
        .ok_or_else(|| value.error("write a URI such as \"sip:ussi@ims.example.org\""))
}

/// Reads `sip.scscf`, the URI of the S-CSCF for subscribers whose registration names no S-CSCF.
fn scscf(value: &Value<'_>) -> Result<String, SettingError> {
    let uri = value.string()?;
    Query::for_uri(uri)
        .map(|_| uri.to_owned())
        .ok_or_else(|| value.error("write a SIP URI such as \"sip:192.0.2.10:6060\""))
}

/// Reads `[data_off]`. By default, the only home network is the SIP `domain`.
fn data_off(root: &Section<'_>, domain: &str) -> Result<DataOff, SettingError> {
    let section = root
        .section("data_off", &["exempt_home", "exempt_roaming", "home_networks", "trust_handset_access"])?;
    let home_networks = section.optional("home_networks", |value| value.each(Value::parse))?;
    Ok(DataOff {
        exempt_home: section.optional("exempt_home", Value::boolean)?.unwrap_or(false),
        exempt_roaming: section.optional("exempt_roaming", Value::boolean)?,
        home_networks: home_networks.unwrap_or_else(|| vec![domain.to_owned()]),
        trust_handset_access: section.optional("trust_handset_access", Value::boolean)?.unwrap_or(false),
    })
}
