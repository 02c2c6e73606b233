//! The patterns of global titles in `ss7.push_from`, `ss7.sms_routers` and `cs.dial_from`.

use std::str::FromStr;

use super::GlobalTitle;

/// A pattern that matches one global title. If it ends in `*`, it matches every title that starts with its
/// digits.
#[derive(Clone, Debug)]
pub struct TitlePattern {
    pub digits: GlobalTitle,
    is_prefix: bool,
}

impl TitlePattern {
    pub fn matches(&self, digits: &str) -> bool {
        digits.strip_prefix(self.digits.digits()).is_some_and(|rest| self.is_prefix || rest.is_empty())
    }
}

impl FromStr for TitlePattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits = text.strip_suffix('*').unwrap_or(text).parse();
        let digits = digits
            .map_err(|_| "write up to 15 digits, with a final * for a prefix, such as \"155501090*\"")?;
        Ok(Self { digits, is_prefix: text.ends_with('*') })
    }
}
