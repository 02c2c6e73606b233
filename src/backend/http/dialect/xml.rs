//! Finds a text in an XML reply, which need not be well-formed.
//!
//! Many applications paste their text into XML without escaping it, so a menu with `&` or `<` breaks any real
//! parser. This reader looks only for the tags that its path names, and takes whatever lies between them as text.
//! It never expands an entity that the document defines.

use std::str::FromStr;

/// The most steps that a path may have.
const MAX_STEPS: usize = 8;

/// A path such as `member[name='action']/value`. Each step finds elements at any depth within those of the step
/// before it. Namespace prefixes are ignored.
pub struct XmlPath(Vec<Step>);

struct Step {
    name: String,
    /// The name and the text of an element that this element must contain.
    condition: Option<(String, String)>,
}

fn read_step(step: &str) -> Option<Step> {
    let name_in = |text: &str| {
        let local = text.trim().rsplit(':').next()?;
        let is_name =
            !local.is_empty() && local.chars().all(|c| c.is_alphanumeric() || matches!(c, '_' | '-' | '.'));
        is_name.then(|| local.to_owned())
    };
    let Some((name, condition)) = step.split_once('[') else {
        return Some(Step { name: name_in(step)?, condition: None });
    };
    let (child, quoted) = condition.strip_suffix(']')?.split_once('=')?;
    let unquote = |quote| quoted.trim().strip_prefix(quote)?.strip_suffix(quote);
    let text = unquote('\'').or_else(|| unquote('"'))?;
    Some(Step { name: name_in(name)?, condition: Some((name_in(child)?, text.to_owned())) })
}

impl FromStr for XmlPath {
    type Err = &'static str;

    fn from_str(path: &str) -> Result<Self, Self::Err> {
        let steps: Option<Vec<Step>> =
            path.split('/').filter(|step| !step.is_empty()).map(read_step).collect();
        let steps = steps.filter(|steps| (1..=MAX_STEPS).contains(&steps.len()));
        steps.map(Self).ok_or(
            "write up to 8 names of elements, such as \"response/text\" or \"member[name='action']/value\"",
        )
    }
}

impl XmlPath {
    /// Lists the steps: each one's name, and the name and text of the element that it must contain.
    pub fn steps(&self) -> impl Iterator<Item = (&str, Option<&(String, String)>)> {
        self.0.iter().map(|step| (&*step.name, step.condition.as_ref()))
    }

    /// Returns the text of the first element that the path leads to.
    pub fn find(&self, document: &str) -> Option<String> {
        find(document, &self.0).map(text_of)
    }
}

fn find<'a>(content: &'a str, steps: &[Step]) -> Option<&'a str> {
    let Some((step, rest)) = steps.split_first() else { return Some(content) };
    let meets_condition = |inner: &&str| {
        step.condition
            .as_ref()
            .is_none_or(|(child, text)| elements(inner, child).any(|found| text_of(found).trim() == text))
    };
    elements(content, &step.name).filter(meets_condition).find_map(|inner| find(inner, rest))
}

#[derive(PartialEq, Eq)]
enum TagKind {
    Start,
    End,
    Empty,
}

/// A tag, with the offsets of its `<` and of the byte after its `>`.
struct Tag {
    kind: TagKind,
    start: usize,
    end: usize,
}

/// Finds the next tag with this local name at or after `from`. It passes over comments and CDATA sections.
fn next_tag(content: &str, name: &str, mut from: usize) -> Option<Tag> {
    loop {
        let start = from + content[from..].find('<')?;
        let rest = &content[start + 1..];
        from = start + 1;
        if let Some((_, closing)) =
            [("!--", "-->"), ("![CDATA[", "]]>")].iter().find(|(opening, _)| rest.starts_with(opening))
        {
            from += rest.find(closing)?;
            continue;
        }
        let unslashed = rest.strip_prefix('/').unwrap_or(rest);
        let (found, after) =
            unslashed.split_at(unslashed.find(|c: char| c.is_whitespace() || matches!(c, '<' | '>' | '/'))?);
        if found.rsplit(':').next() != Some(name) {
            continue;
        }
        // An attribute's value may hold `>`, but not `<`.
        let mut quote = None;
        let is_tag_end = |c: char| {
            match quote {
                Some(open) if open == c => quote = None,
                None if matches!(c, '"' | '\'') => quote = Some(c),
                Some(_) | None => {}
            }
            c == '<' || (c == '>' && quote.is_none())
        };
        let (attributes, tail) = after.split_at(after.find(is_tag_end)?);
        if tail.starts_with('>') {
            let kind = match (rest.starts_with('/'), attributes.ends_with('/')) {
                (true, _) => TagKind::End,
                (false, true) => TagKind::Empty,
                (false, false) => TagKind::Start,
            };
            return Some(Tag { kind, start, end: content.len() - tail.len() + 1 });
        }
    }
}

/// Iterates over the contents of the outermost elements with this local name.
fn elements<'a>(content: &'a str, name: &str) -> impl Iterator<Item = &'a str> {
    let mut from = 0;
    std::iter::from_fn(move || {
        let mut depth = 0;
        let mut inner_start = 0;
        loop {
            let tag = next_tag(content, name, from)?;
            from = tag.end;
            match (tag.kind, depth) {
                (TagKind::Empty, 0) => return Some(""),
                (TagKind::Empty, _) | (TagKind::End, 0) => {}
                (TagKind::End, 1) => return Some(&content[inner_start..tag.start]),
                (TagKind::End, _) => depth -= 1,
                (TagKind::Start, _) => {
                    if depth == 0 {
                        inner_start = tag.end;
                    }
                    depth += 1;
                }
            }
        }
    })
}

/// Returns what is inside `content` if it is one element of an XML-RPC type, as the content of `<value>` is.
fn unwrap_type(content: &str) -> Option<&str> {
    let trimmed = content.trim();
    let name = ["string", "int", "i4", "boolean"]
        .into_iter()
        .find(|name| trimmed.strip_prefix('<').is_some_and(|rest| rest.starts_with(name)))?;
    elements(trimmed, name).next()
}

/// Removes white space at either end if it holds a line break, because that only lays the document out.
fn without_layout(text: &str) -> &str {
    let trimmed = text.trim_ascii_start();
    let text = if text[..text.len() - trimmed.len()].contains('\n') { trimmed } else { text };
    let trimmed = text.trim_ascii_end();
    if text[trimmed.len()..].contains('\n') { trimmed } else { text }
}

/// Reads the character that a reference such as `amp` or `#10` stands for.
fn character_for(reference: &str) -> Option<char> {
    let code = match reference.strip_prefix('#') {
        Some(number) => match number.strip_prefix(['x', 'X']) {
            Some(hex) => u32::from_str_radix(hex, 16).ok()?,
            None => number.parse().ok()?,
        },
        None => return quick_xml::escape::resolve_xml_entity(reference)?.chars().next(),
    };
    char::from_u32(code).filter(|c| *c != '\0')
}

/// Reads an element's content as text. An `&` or a `<` that starts nothing that XML knows stands for itself.
fn text_of(content: &str) -> String {
    let content = without_layout(unwrap_type(content).unwrap_or(content)).replace("\r\n", "\n");
    let mut rest = content.as_str();
    let mut text = String::with_capacity(rest.len());
    while let Some(at) = rest.find(['&', '<']) {
        text.push_str(&rest[..at]);
        rest = &rest[at..];
        // No reference is longer than `&#x0010FFFF;`.
        let reference =
            rest[..rest.floor_char_boundary(12)].strip_prefix('&').and_then(|near| near.split_once(';'));
        if let Some(section) = rest.strip_prefix("<![CDATA[") {
            let (literal, after) = section.split_once("]]>").unwrap_or((section, ""));
            text.push_str(literal);
            rest = after;
        } else if let Some(comment) = rest.strip_prefix("<!--") {
            rest = comment.split_once("-->").map_or("", |(_, after)| after);
        } else if let Some((name, c)) = reference.and_then(|(name, _)| Some((name, character_for(name)?))) {
            text.push(c);
            rest = &rest[name.len() + 2..];
        } else {
            text.push_str(&rest[..1]);
            rest = &rest[1..];
        }
    }
    text + rest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn find(path: &str, document: &str) -> Option<String> {
        path.parse::<XmlPath>().unwrap().find(document)
    }

    #[test]
    fn a_text_is_found_however_the_application_wrote_it() {
        for (document, text) in [
            ("<r><m>a &amp; b &lt; c&#10;&#x41;</m></r>", "a & b < c\nA"),
            (
                "<r><m>Airtime & data <new> if x < 5, it's R&D;</m></r>",
                "Airtime & data <new> if x < 5, it's R&D;",
            ),
            ("<s:r xmlns:s='x'><s:m a='>'>\r\n  1\r\n2\r\n</s:m></s:r>", "1\n2"),
            ("<r><!-- <m>no</m> --><msg>no</msg><m><![CDATA[</m> &amp;]]> </m></r>", "</m> &amp; "),
            ("Notice: undefined index<br/><r><m/></r>", ""),
            ("<!DOCTYPE r [<!ENTITY e 'x'>]><r><m>&e;</m></r>", "&e;"),
        ] {
            assert_eq!(find("r/m", document).as_deref(), Some(text), "{document}");
        }
        assert_eq!(find("r/m", "<m>outside</m><r></r>"), None);
        assert_eq!(find("r/m", "<r><m>cut short"), None);
    }

    #[test]
    fn a_member_of_an_xml_rpc_struct_is_found_by_its_name() {
        let document = "<value><struct>
            <member><name>a</name><value>bare</value></member>
            <member><value>\n<string> typed</string>\n</value><name>b</name></member>
            <member><name>c</name><value><string/></value></member></struct></value>";
        let member = |name: &str| find(&format!("member[name='{name}']/value"), document);
        assert_eq!(
            ["a", "b", "c", "d"].map(member),
            [Some("bare".into()), Some(" typed".into()), Some(String::new()), None]
        );
    }

    proptest::proptest! {
        #[test]
        fn any_text_that_quick_xml_escapes_is_read_back(text in "x[^\0\r]{0,40}x|x[<>&;#m/!'\"-]{0,40}x") {
            let document = format!("<r><m>{}</m></r>", quick_xml::escape::escape(&text));
            assert_eq!(find("r/m", &document), Some(text));
        }

        #[test]
        fn no_document_causes_a_panic(document in "(<|>|/|m|r|!--|-->|!\\[CDATA\\[|]]>|&|#|;|é|'| |\n){0,40}") {
            find("r[m='é']/m", &document);
            find("m", &format!("<m>{document}</m>"));
        }
    }
}
