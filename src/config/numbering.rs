//! Reads `[numbering]`, the plan by which numbers without a `+` are converted to E.164.

use crate::ussd::{Numbering, Plan};
use crate::util::toml::{Section, SettingError, Value};

const KEYS: &[&str] =
    &["country_code", "trunk_prefix", "international_prefix", "bare_digits", "sip_user_is_number"];

/// Reads `[numbering]`. If the section is absent, the result has no plan.
pub fn settings(root: &Section<'_>, domain: &str) -> Result<Numbering, SettingError> {
    let Some(section) = root.optional("numbering", |value| value.section(KEYS))? else {
        return Ok(Numbering::default());
    };
    let natures = [("international", false), ("national", true)];
    let plan = Plan {
        domain: domain.to_owned(),
        country_code: country_code(&section.required("country_code", "\"44\"")?)?,
        trunk_prefix: section.optional("trunk_prefix", prefix)?.unwrap_or("0".to_owned()),
        international_prefix: section.optional("international_prefix", prefix)?.unwrap_or("00".to_owned()),
        bare_digits_are_national: section
            .optional("bare_digits", |value| value.choice(&natures))?
            .unwrap_or(false),
        sip_user_is_number: section.optional("sip_user_is_number", Value::boolean)?.unwrap_or(false),
    };
    if !plan.international_prefix.is_empty() && plan.trunk_prefix.starts_with(&plan.international_prefix) {
        let remedy = "it starts with international_prefix, so national numbers would be read as foreign";
        return Err(section.error("trunk_prefix", remedy));
    }
    Ok(Numbering(Some(plan)))
}

/// Reads a country code, and returns its digits without any `+`.
fn country_code(value: &Value<'_>) -> Result<String, SettingError> {
    let code = value.parse::<String>()?;
    let digits = code.strip_prefix('+').unwrap_or(&code);
    if !(1..=3).contains(&digits.len())
        || digits.starts_with('0')
        || !digits.bytes().all(|byte| byte.is_ascii_digit())
    {
        return Err(value.error("write the one to three digits that follow the +, such as \"44\""));
    }
    Ok(digits.to_owned())
}

/// Reads a trunk prefix or an international prefix. It must be written as a string, because a TOML number
/// cannot keep leading zeros.
fn prefix(value: &Value<'_>) -> Result<String, SettingError> {
    let digits = value.string()?.trim();
    if digits.len() > 6 || !digits.bytes().all(|byte| byte.is_ascii_digit()) {
        return Err(value.error("write up to six digits, such as \"0\", or \"\" if there is no such prefix"));
    }
    Ok(digits.to_owned())
}
