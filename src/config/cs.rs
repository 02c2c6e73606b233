//! Reads `[cs]`, `[cs.msc]` and `[cs.euse]`: how subscribers on 2G and 3G are served.

use std::net::SocketAddr;
use std::sync::Arc;

use super::ss7::has_link;
use crate::backend::signalling;
use crate::backend::signalling::config::{Defaults, addressing, ssn};
use crate::cs::{EuseSettings, PushRoute, PushSettings, Settings};
use crate::ss7::map::{SSN_GSM_SCF, SSN_MSC};
use crate::ussd::Numbering;
use crate::util::toml::{Section, SettingError, Value};

/// The keys of `[cs]`. The last two are read with the bridge's settings.
const KEYS: &[&str] = &["dial_from", "push", "ssn", "open_first", "msc", "euse", "more_key", "more_label"];
const MSC_KEYS: &[&str] = &["point_code", "ssn", "translation_type", "nature_of_address"];
/// The port of osmo-hlr's control interface.
const CTRL_PORT: u16 = 4259;

/// The values of `cs.push`.
#[derive(Clone, Copy)]
enum Push {
    Off,
    Msc,
    Hlr,
}

/// Reads `[cs]`, and gives the SS7 stack its part of the settings.
pub fn settings(
    root: &Section<'_>,
    signalling: Option<&mut signalling::Settings>,
    numbering: &Numbering,
) -> Result<Settings, SettingError> {
    let section = root.section("cs", KEYS)?;
    let dial_from: Vec<_> =
        section.optional("dial_from", |value| value.each(Value::parse))?.unwrap_or_default();
    let modes = [("off", Push::Off), ("msc", Push::Msc), ("hlr", Push::Hlr)];
    let mode = section.optional("push", |value| value.choice(&modes))?.unwrap_or(Push::Off);
    let needs_ss7 = |key| section.error(key, "this needs an [ss7] section with an [[ss7.link]]");
    let push = match signalling {
        Some(signalling) => {
            let push = push(&section, mode, signalling)?;
            signalling.dial_from = dial_from;
            signalling.push_ssn = push.as_ref().map(|push| push.ssn);
            push.map(Arc::new)
        }
        None if !dial_from.is_empty() => return Err(needs_ss7("dial_from")),
        None if !matches!(mode, Push::Off) => return Err(needs_ss7("push")),
        None => None,
    };
    let euse = section.optional("euse", |value| euse(&value.section(&["address", "name", "ctrl"])?))?;
    Ok(Settings { push, euse, numbering: numbering.clone() })
}

/// Reads the keys for pushes, and checks that links lead to the nodes that they need.
fn push(
    section: &Section<'_>,
    mode: Push,
    signalling: &signalling::Settings,
) -> Result<Option<PushSettings>, SettingError> {
    let defaults = Defaults { ssn: SSN_MSC, calls_subscriber: true };
    let msc = addressing(&section.section("msc", MSC_KEYS)?, defaults, &signalling.numbering)?;
    let own_ssn = section.optional("ssn", ssn)?;
    let opens_first = section.optional("open_first", Value::boolean)?.unwrap_or(false);
    let no_link = |table: &str| {
        let remedy = "give it the point_code of a link's far end, or add a link to a transfer point";
        section.error("push", format_args!("no link leads to [{table}]: {remedy}"))
    };
    // An MSC expects a push from an HLR, and an HLR expects one from a gsmSCF (TS 29.002 11.10.1).
    let (route, default_ssn) = match mode {
        Push::Off => return Ok(None),
        _ if !has_link(&signalling.ss7, &signalling.hlr) => return Err(no_link("ss7.hlr")),
        Push::Msc if !has_link(&signalling.ss7, &msc) => return Err(no_link("cs.msc")),
        Push::Msc => (
            PushRoute::Msc { addressing: msc, sms_routers: signalling.sms_routers.clone() },
            signalling.ss7.ssn,
        ),
        Push::Hlr => (PushRoute::Hlr, SSN_GSM_SCF),
    };
    Ok(Some(PushSettings {
        route,
        hlr: signalling.hlr.clone(),
        ssn: own_ssn.unwrap_or(default_ssn),
        opens_first,
        own_number: signalling.own_number(),
    }))
}

fn euse(section: &Section<'_>) -> Result<EuseSettings, SettingError> {
    let address = section.required("address", "\"127.0.0.1:4222\"")?.socket_address()?;
    let name = section.optional("name", |value| match value.string()? {
        name if name.starts_with("EUSE-") => {
            Err(value.error("leave out \"EUSE-\": write the name after `euse` in the HLR's configuration"))
        }
        name if (1..=55).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic()) => {
            Ok(name.to_owned())
        }
        _ => Err(value.error("write up to 55 ASCII characters without spaces, such as \"ussid\"")),
    })?;
    let ctrl = section.optional("ctrl", Value::socket_address)?;
    Ok(EuseSettings {
        address,
        name: name.unwrap_or("ussid".to_owned()),
        ctrl: ctrl.unwrap_or(SocketAddr::new(address.ip(), CTRL_PORT)),
    })
}
