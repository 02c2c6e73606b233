//! The keys that give an SCCP address, in `[ss7]`, `[ss7.hlr]` and the back ends that are nodes.

use super::addressing::{Addressing, Called, MobileTitle};
use super::node::{Naming, Node, Origination};
use crate::backend::BackendConfig;
use crate::ss7::map::SSN_GSM_SCF;
use crate::ss7::{GlobalTitle, TitleFormat};
use crate::ussd::{Msisdn, Numbering};
use crate::util::toml::{Section, SettingError, Value};

/// The nature of address of a number without its area code.
const SUBSCRIBER_NUMBER: u8 = 1;

pub const FORMAT_KEYS: &[&str] = &["translation_type", "numbering_plan", "nature_of_address"];
const NODE_KEYS: &[&str] = &["e214", "subscriber", "origination_reference", "vlr_number", "learn_imsi"];
pub const ADDRESS_KEYS: &[&str] = &["global_title", "point_code", "ssn", "called"];

/// 0 means unknown, and 1 is SCCP management.
pub fn ssn(value: &Value<'_>) -> Result<u8, SettingError> {
    value.number(2..=254)
}

/// One of `names`, or any value of the field up to `most`.
fn named_or_number(value: &Value<'_>, names: &[(&str, u8)], most: u8) -> Result<u8, SettingError> {
    value.number(0..=most).or_else(|_| value.choice(names)).map_err(|fault| {
        value.fault(format_args!("{}, or the number from Q.713 3.4.2.3, up to {most}", fault.remedy))
    })
}

pub fn title_format(section: &Section<'_>) -> Result<TitleFormat, SettingError> {
    let plans = [("e164", TitleFormat::E164), ("e212", TitleFormat::E212), ("e214", TitleFormat::E214)];
    let natures = [
        ("international", TitleFormat::INTERNATIONAL),
        ("national", TitleFormat::NATIONAL),
        ("subscriber", SUBSCRIBER_NUMBER),
        ("unknown", 0),
    ];
    let mut format = TitleFormat::default();
    section.set("translation_type", &mut format.translation_type, |value| value.number(0..=255))?;
    section.set("numbering_plan", &mut format.numbering_plan, |value| named_or_number(value, &plans, 15))?;
    section.set("nature_of_address", &mut format.nature_of_address, |value| {
        named_or_number(value, &natures, 127)
    })?;
    Ok(format)
}

/// What a section's keys stand for when they are left out.
pub struct Defaults {
    pub ssn: u8,
    pub calls_subscriber: bool,
}

pub fn addressing(
    section: &Section<'_>,
    defaults: Defaults,
    numbering: &Numbering,
) -> Result<Addressing, SettingError> {
    let format = title_format(section)?;
    let calls_subscriber =
        section.optional("called", |value| value.choice(&[("node", false), ("subscriber", true)]))?;
    let called = match calls_subscriber.unwrap_or(defaults.calls_subscriber) {
        true => subscribers_title(section, format, numbering)?,
        false => Called::Node,
    };
    if section.get("e214").is_some() && !matches!(called, Called::MobileTitle(_)) {
        return Err(section
            .fault("e214", "it is used only with called = \"subscriber\" and numbering_plan = \"e214\""));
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

/// Which of the subscriber's numbers a title of this format has.
fn subscribers_title(
    section: &Section<'_>,
    format: TitleFormat,
    numbering: &Numbering,
) -> Result<Called, SettingError> {
    Ok(match (format.numbering_plan, format.nature_of_address) {
        (TitleFormat::E212, _) => Called::Imsi,
        (TitleFormat::E214, _) => {
            Called::MobileTitle(mobile_titles(&section.required("e214", "{ 00101 = \"15550\" }")?)?)
        }
        (_, TitleFormat::NATIONAL) => {
            let missing = || {
                section
                    .fault("nature_of_address", "a national number needs [numbering] with its country_code")
            };
            Called::NationalMsisdn(numbering.0.as_ref().ok_or_else(missing)?.country_code.clone())
        }
        (_, SUBSCRIBER_NUMBER) => {
            return Err(section.fault(
                "nature_of_address",
                "we do not know a subscriber's number without its area code: write \"national\"",
            ));
        }
        _ => Called::Msisdn,
    })
}

fn mobile_titles(table: &Value<'_>) -> Result<Vec<MobileTitle>, SettingError> {
    let row = |(network, value): (&str, Value<'_>)| {
        if !(5..=6).contains(&network.len()) || !network.bytes().all(|byte| byte.is_ascii_digit()) {
            return Err(value.fault("the key is an MCC and an MNC, five or six digits together"));
        }
        Ok(MobileTitle {
            network: network.to_owned(),
            prefix: value.parse::<GlobalTitle>()?.digits().to_owned(),
        })
    };
    let rows: Vec<MobileTitle> = table.open_section()?.entries().map(row).collect::<Result<_, _>>()?;
    if rows.is_empty() {
        Err(table.fault("list at least one network, such as { 00101 = \"15550\" }"))
    } else {
        Ok(rows)
    }
}

/// The keys that every back end on a legacy node takes, followed by `own`.
pub fn node_keys(own: &[&'static str]) -> Vec<&'static str> {
    [ADDRESS_KEYS, FORMAT_KEYS, NODE_KEYS, own].concat()
}

/// Reads the keys that every back end on a legacy node takes.
pub fn node(config: &BackendConfig<'_>) -> Result<Node, SettingError> {
    let section = config.section;
    let namings = [
        ("auto", Naming::Either),
        ("imsi", Naming::Imsi),
        ("msisdn", Naming::Msisdn),
        ("ericsson", Naming::Ericsson),
        ("ericsson-typed", Naming::EricssonTyped),
    ];
    let origination = |value: &Value<'_>| match value.string() {
        Ok("none") => Ok(Origination::Absent),
        _ => node_number(value)
            .map(Origination::Number)
            .map_err(|fault| value.fault(format_args!("{}, or \"none\"", fault.remedy))),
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
    if node.vlr_number.is_some() && !matches!(node.naming, Naming::Ericsson | Naming::EricssonTyped) {
        return Err(section
            .fault("vlr_number", "only Ericsson's MAP-OPEN has it: set subscriber = \"ericsson-typed\""));
    }
    config.require_section("ss7", "this kind needs an [ss7] section with an [[ss7.link]]")?;
    Ok(node)
}

/// A node's number in MAP, which like a global title is written with or without its `+`.
fn node_number(value: &Value<'_>) -> Result<Msisdn, SettingError> {
    let number = Msisdn::from_digits(value.parse::<String>()?.trim_start_matches('+'));
    number.ok_or_else(|| value.fault("write an international number, such as \"15550109005\""))
}
