use super::Uri;
use super::syntax::{Params, find_unquoted};

/// One value of From, To, Contact, Route and their like. The URI is checked only when it is asked
/// for, because handsets send some that do not parse in fields that we only echo.
#[derive(Clone, Copy, Debug)]
pub struct Address<'a> {
    pub text: &'a str,
    pub params: Params<'a>,
}

impl<'a> Address<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        // A `<` after the first `;` belongs to a parameter of a URI without brackets.
        let params_at = find_unquoted(value, b';').unwrap_or(value.len());
        let (address, params) = value.split_at(params_at);
        let text = match find_unquoted(address, b'<') {
            Some(open) => address[open + 1..].trim_ascii_end().strip_suffix('>')?,
            None => address,
        };
        Some(Self { text: text.trim_ascii(), params: Params(params) })
    }

    pub fn uri(&self) -> Option<Uri<'a>> {
        Uri::parse(self.text)
    }
}
