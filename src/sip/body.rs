//! Message bodies: one part, or RFC 2046 multipart.

use super::message::{find_blank_line, unfold};
use super::syntax::{cut, lines, value_and_params};
use super::{Draft, Header, Message, Refusal};

const MAX_PARTS: usize = 16;
const MAX_NESTING: usize = 3;

pub struct Part<'a> {
    /// In lower case, and without parameters.
    media_type: String,
    pub charset: Option<String>,
    pub content: &'a [u8],
}

impl Part<'_> {
    pub fn is(&self, media_type: &str) -> bool {
        self.media_type == media_type
    }
}

/// The body's parts, with nested multiparts flattened. No body has no parts.
pub fn parts(message: &Message) -> Result<Vec<Part<'_>>, Refusal> {
    let mut parts = Vec::new();
    if message.body().trim_ascii().is_empty() {
        return Ok(parts);
    }
    if message.list(Header::ContentEncoding).any(|coding| !coding.eq_ignore_ascii_case("identity")) {
        return Err(
            Refusal::new(415, "Content-Encoding is not supported").with(Header::AcceptEncoding, "identity")
        );
    }
    let content_type =
        message.header(Header::ContentType).ok_or(Refusal::new(400, "a body needs a Content-Type"))?;
    collect(content_type, message.body(), 0, &mut parts).map_err(|cause| Refusal::new(400, cause))?;
    Ok(parts)
}

fn collect<'a>(
    content_type: &str,
    content: &'a [u8],
    depth: usize,
    parts: &mut Vec<Part<'a>>,
) -> Result<(), &'static str> {
    // SIP allows white space around parameters, which the mime crate refuses.
    let (essence, params) = value_and_params(content_type);
    let is_plain =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || matches!(byte, b'.' | b'+' | b'-');
    let media_type = match cut(essence, b'/') {
        Some(("application" | "multipart", rest)) if !rest.is_empty() && rest.bytes().all(is_plain) => {
            essence.to_owned()
        }
        _ => essence.parse::<mime::Mime>().map_err(|_| "malformed Content-Type")?.essence_str().to_owned(),
    };
    if depth > MAX_NESTING || parts.len() == MAX_PARTS {
        return Err("the multipart body has too many parts or levels");
    }
    if !media_type.starts_with("multipart/") {
        parts.push(Part { media_type, charset: params.get("charset").map(str::to_owned), content });
        return Ok(());
    }
    let boundary = params.get("boundary").filter(|boundary| !boundary.is_empty());
    let sections = sections(content, boundary.ok_or("the multipart body names no boundary")?);
    if sections.is_empty() {
        return Err("the multipart body does not contain its boundary");
    }
    for section in sections {
        let (head, content) = match section {
            [b'\r', b'\n', content @ ..] | [b'\n', content @ ..] => (String::new(), content),
            _ => find_blank_line(section).map_or_else(
                || (unfold(section), &[][..]),
                |(head_end, start)| (unfold(&section[..head_end]), &section[start..]),
            ),
        };
        let mut fields = lines(&head).filter_map(|line| cut(line, b':'));
        let declared =
            fields.find(|(name, _)| Header::from_name(name.trim_ascii()) == Some(Header::ContentType));
        collect(declared.map_or("text/plain", |(_, value)| value), content, depth + 1, parts)?;
    }
    Ok(())
}

/// What lies between the delimiter lines. The closing one may be missing, or a dash short as in
/// the examples of TS 24.390.
fn sections<'a>(content: &'a [u8], boundary: &str) -> Vec<&'a [u8]> {
    let (mut sections, mut start, mut line_start) = (Vec::new(), None, 0);
    for line_end in memchr::memchr_iter(b'\n', content).map(|at| at + 1).chain([content.len()]) {
        let line = content[line_start..line_end].trim_ascii_end();
        let after_boundary = line.strip_prefix(b"--").and_then(|rest| rest.strip_prefix(boundary.as_bytes()));
        if let Some(tail @ (b"" | b"-" | b"--")) = after_boundary {
            if let Some(start) = start {
                let section: &[u8] = &content[start..line_start];
                sections
                    .push(section.strip_suffix(b"\r\n").or(section.strip_suffix(b"\n")).unwrap_or(section));
            }
            if !tail.is_empty() {
                return sections;
            }
            start = Some(line_end);
        }
        line_start = line_end;
    }
    sections.extend(start.map(|start| &content[start..]).filter(|rest| !rest.trim_ascii().is_empty()));
    sections
}

/// Gives `draft` a multipart/mixed body. Each part is a draft with its own header fields.
pub fn with_parts(draft: Draft, parts: &[Draft]) -> Draft {
    let occurs = |boundary: &str| parts.iter().any(|part| part.body.contains(boundary));
    let boundary =
        (0u32..).map(|n| format!("part-{n}")).find(|boundary| !occurs(boundary)).unwrap_or_default();
    let mut body = String::new();
    for part in parts {
        body.extend(["--", &boundary, "\r\n", &part.headers, "\r\n", &part.body, "\r\n"]);
    }
    body.extend(["--", &boundary, "--\r\n"]);
    draft.with_body(&format!("multipart/mixed;boundary={boundary}"), body)
}
