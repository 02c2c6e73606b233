//! Reads the keys that give an SCCP address, in `[ss7]`, `[ss7.hlr]` and the back ends on legacy nodes.

use super::node::{Node, OriginationReference, SubscriberNaming};
use crate::backend::BackendConfig;
use crate::ss7::addressing::{Addressing, Called, MobileTitle};
use crate::ss7::map::SSN_GSM_SCF;
use crate::ss7::{GlobalTitle, GlobalTitleFormat};
use crate::ussd::{Msisdn, Numbering};
use crate::util::toml::{Section, SettingError, Value};

/// The nature of address of a number without its area code.
const SUBSCRIBER_NUMBER: u8 = 1;

/// The keys that [`title_format`] reads.
pub const FORMAT_KEYS: &[&str] = &["translation_type", "numbering_plan", "nature_of_address"];
/// The keys that a back end on a legacy node takes, besides [`ADDRESS_KEYS`] and [`FORMAT_KEYS`].
const NODE_KEYS: &[&str] = &["e214", "subscriber", "origination_reference", "vlr_number", "learn_imsi"];
/// The keys that give the address of a node or an HLR.
pub const ADDRESS_KEYS: &[&str] = &["global_title", "point_code", "ssn", "called"];

/// Reads a subsystem number. It starts at 2, because 0 means unknown and 1 is SCCP management.
pub fn ssn(value: &Value<'_>) -> Result<u8, SettingError> {
    value.number(2..=254)
}

/// Reads a field of a global title, given either as one of `names` or as a number up to `max`.
fn named_or_number(value: &Value<'_>, names: &[(&str, u8)], max: u8) -> Result<u8, SettingError> {
    value.number(0..=max).or_else(|_| value.choice(names)).map_err(|error| {
        value.error(format_args!("{}, or the number from Q.713 3.4.2.3, up to {max}", error.remedy))
    })
}

/// Reads the translation type, numbering plan and nature of address of a global title.
pub fn title_format(section: &Section<'_>) -> Result<GlobalTitleFormat, SettingError> {
    let plans = [
        ("e164", GlobalTitleFormat::E164),
        ("e212", GlobalTitleFormat::E212),
        ("e214", GlobalTitleFormat::E214),
    ];
    let natures = [
        ("international", GlobalTitleFormat::INTERNATIONAL),
        ("national", GlobalTitleFormat::NATIONAL),
        ("subscriber", SUBSCRIBER_NUMBER),
        ("unknown", 0),
    ];
    let mut format = GlobalTitleFormat::default();
    section.set("translation_type", &mut format.translation_type, |value| value.number(0..=255))?;
    section.set("numbering_plan", &mut format.numbering_plan, |value| named_or_number(value, &plans, 15))?;
    section.set("nature_of_address", &mut format.nature_of_address, |value| {
        named_or_number(value, &natures, 127)
    })?;
    Ok(format)
}

/// The values that [`addressing`] uses for keys that a section leaves out.
pub struct Defaults {
    pub ssn: u8,
    /// Whether `called` defaults to `"subscriber"` rather than `"node"`.
    pub calls_subscriber: bool,
}

/// Reads the address of a node or an HLR. A node that is called by its own address needs a global title or a
/// point code.
pub fn addressing(
    section: &Section<'_>,
    defaults: Defaults,
    numbering: &Numbering,
) -> Result<Addressing, SettingError> {
    let format = title_format(section)?;
    let calls_subscriber =
        section.optional("called", |value| value.choice(&[("node", false), ("subscriber", true)]))?;
    let called = if calls_subscriber.unwrap_or(defaults.calls_subscriber) {
        called_subscriber(section, format, numbering)?
    } else {
        Called::Node
    };
    if section.get("e214").is_some() && !matches!(called, Called::MobileTitle(_)) {
        return Err(section
            .error("e214", "it is used only with called = \"subscriber\" and numbering_plan = \"e214\""));
    }
    let addressing = Addressing {
        global_title: section.optional("global_title", Value::parse)?,
        point_code: section.optional("point_code", Value::parse)?,
        ssn: section.optional("ssn", ssn)?.unwrap_or(defaults.ssn),
        format,
        called,
    };
    if addressing.point_code.is_none() && !addressing.calls_subscriber() {
        section.required("global_title", "\"15550109002\"")?;
    }
    Ok(addressing)
}

/// Decides which of the subscriber's identities goes in a called global title of this `format`.
fn called_subscriber(
    section: &Section<'_>,
    format: GlobalTitleFormat,
    numbering: &Numbering,
) -> Result<Called, SettingError> {
    Ok(match (format.numbering_plan, format.nature_of_address) {
        (GlobalTitleFormat::E212, _) => Called::Imsi,
        (GlobalTitleFormat::E214, _) => {
            Called::MobileTitle(mobile_titles(&section.required("e214", "{ 00101 = \"15550\" }")?)?)
        }
        (_, GlobalTitleFormat::NATIONAL) => {
            let missing = || {
                section
                    .error("nature_of_address", "a national number needs [numbering] with its country_code")
            };
            Called::NationalMsisdn(numbering.0.as_ref().ok_or_else(missing)?.country_code.clone())
        }
        (_, SUBSCRIBER_NUMBER) => {
            return Err(section.error(
                "nature_of_address",
                "we do not know a subscriber's number without its area code: write \"national\"",
            ));
        }
        _ => Called::Msisdn,
    })
}

/// Reads the `e214` table, which must have at least one row.
fn mobile_titles(table: &Value<'_>) -> Result<Vec<MobileTitle>, SettingError> {
    let row = |(network, value): (&str, Value<'_>)| {
        if !(5..=6).contains(&network.len()) || !network.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(value.error("the key is an MCC and an MNC, five or six digits together"));
        }
        Ok(MobileTitle {
            network: network.to_owned(),
            prefix: value.parse::<GlobalTitle>()?.digits().to_owned(),
        })
    };
    let rows: Vec<MobileTitle> = table.unchecked_section()?.entries().map(row).collect::<Result<_, _>>()?;
    if rows.is_empty() {
        Err(table.error("list at least one network, such as { 00101 = \"15550\" }"))
    } else {
        Ok(rows)
    }
}

/// Returns the keys that every back end on a legacy node takes, followed by the kind's `own` keys.
pub fn node_keys(own: &[&'static str]) -> Vec<&'static str> {
    [ADDRESS_KEYS, FORMAT_KEYS, NODE_KEYS, own].concat()
}

/// Reads the keys that every back end on a legacy node takes.
pub fn node(config: &BackendConfig<'_>) -> Result<Node, SettingError> {
    let section = config.section;
    let namings = [
        ("auto", SubscriberNaming::Either),
        ("imsi", SubscriberNaming::Imsi),
        ("msisdn", SubscriberNaming::Msisdn),
        ("ericsson", SubscriberNaming::Ericsson),
        ("ericsson-typed", SubscriberNaming::EricssonTyped),
    ];
    let origination = |value: &Value<'_>| match value.string() {
        Ok("none") => Ok(OriginationReference::Absent),
        _ => node_number(value)
            .map(OriginationReference::Number)
            .map_err(|error| value.error(format_args!("{}, or \"none\"", error.remedy))),
    };
    let node = Node {
        addressing: addressing(
            section,
            Defaults { ssn: SSN_GSM_SCF, calls_subscriber: false },
            config.context.numbering,
        )?,
        naming: section.optional("subscriber", |value| value.choice(&namings))?.unwrap_or_default(),
        origination: section.optional("origination_reference", origination)?.unwrap_or_default(),
        vlr_number: section.optional("vlr_number", node_number)?,
        learns_imsi: section.optional("learn_imsi", Value::boolean)?.unwrap_or(false),
    };
    if node.vlr_number.is_some()
        && !matches!(node.naming, SubscriberNaming::Ericsson | SubscriberNaming::EricssonTyped)
    {
        return Err(section
            .error("vlr_number", "only Ericsson's MAP-OPEN has it: set subscriber = \"ericsson-typed\""));
    }
    config.require_section("ss7", "this kind needs an [ss7] section with an [[ss7.link]]")?;
    Ok(node)
}

/// Reads a node's E.164 number for use in MAP. Like a global title, it may be written with or without `+`.
fn node_number(value: &Value<'_>) -> Result<Msisdn, SettingError> {
    let number = Msisdn::from_digits(value.parse::<String>()?.trim_start_matches('+'));
    number.ok_or_else(|| value.error("write an international number, such as \"15550109005\""))
}
