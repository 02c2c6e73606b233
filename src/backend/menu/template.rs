//! A screen's text, with the placeholders `{msisdn}` and `{input}`. A doubled brace stands for a literal
//! brace.

use std::str::FromStr;

/// A text with placeholders. It is parsed only once, so a subscriber's input is never searched for
/// placeholders.
#[derive(Debug)]
pub struct Template(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Literal(String),
    Msisdn,
    Input,
}

impl Template {
    /// Returns the text with each placeholder replaced by its value.
    pub fn fill(&self, msisdn: &str, input: &str) -> String {
        let texts = self.0.iter().map(|piece| match piece {
            Piece::Literal(literal) => literal.as_str(),
            Piece::Msisdn => msisdn,
            Piece::Input => input,
        });
        let mut text = String::with_capacity(texts.clone().map(str::len).sum());
        text.extend(texts);
        text
    }
}

impl FromStr for Template {
    type Err = String;

    fn from_str(mut rest: &str) -> Result<Self, Self::Err> {
        let mut pieces = Vec::new();
        let mut literal = String::new();
        while let Some(c) = rest.chars().next() {
            let name = rest.strip_prefix('{').and_then(|after| after.split_once('}')).map(|(name, _)| name);
            let is_word =
                |name: &&str| !name.is_empty() && name.chars().all(|c| c.is_ascii_alphabetic() || c == '_');
            if let Some(name) = name.filter(is_word) {
                let placeholder = match name {
                    "msisdn" => Piece::Msisdn,
                    "input" => Piece::Input,
                    _ => {
                        return Err(format!(
                            "{{{name}}} is no placeholder: use {{msisdn}} or {{input}}, or double a brace to show it"
                        ));
                    }
                };
                pieces.extend([Piece::Literal(std::mem::take(&mut literal)), placeholder]);
                rest = &rest[name.len() + 2..];
            } else {
                literal.push(c);
                rest = rest.strip_prefix("{{").or(rest.strip_prefix("}}")).unwrap_or(&rest[c.len_utf8()..]);
            }
        }
        pieces.push(Piece::Literal(literal));
        Ok(Self(pieces))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_filled_in_is_never_read_as_a_template() {
        let template: Template = "{input} {msisdn} {{input}} {1} é{".parse().unwrap();
        assert_eq!(template.fill("{input}", "{msisdn}"), "{msisdn} {input} {input} {1} é{");
    }
}
