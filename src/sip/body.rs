//! Reads and writes message bodies, which are either a single part or multipart (RFC 2046).

use super::message::{find_blank_line, unfold};
use super::syntax::{lines, split_once, value_and_params};
use super::{Draft, Header, Message, Refusal};

/// The most parts that a body may have, counted over all levels.
const MAX_PARTS: usize = 16;
/// The most levels of multipart that may enclose a part.
const MAX_NESTING: usize = 3;

/// One part of a multipart body, or the whole of any other body.
pub struct Part<'a> {
    /// The part's media type, in lower case and without parameters.
    media_type: String,
    /// The `charset` parameter of the part's Content-Type.
    pub charset: Option<String>,
    pub content: &'a [u8],
}

impl Part<'_> {
    /// Returns true if the part has this media type, which must be given in lower case.
    pub fn has_type(&self, media_type: &str) -> bool {
        self.media_type == media_type
    }
}

/// Splits a message's body into its parts, flattening nested multiparts. An empty body gives no parts. A
/// malformed body is refused with 400, and a body with a Content-Encoding other than `identity` with 415.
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
    collect_parts(content_type, message.body(), 0, &mut parts).map_err(|cause| Refusal::new(400, cause))?;
    Ok(parts)
}

/// Appends `content` to `parts`, or each of its parts if it is multipart. `depth` is the number of
/// multiparts that enclose `content`.
fn collect_parts<'a>(
    content_type: &str,
    content: &'a [u8],
    depth: usize,
    parts: &mut Vec<Part<'a>>,
) -> Result<(), &'static str> {
    // Parameters are parsed here, because SIP allows white space around them and the mime crate does not.
    let (essence, params) = value_and_params(content_type);
    let is_plain =
        |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || matches!(byte, b'.' | b'+' | b'-');
    // The usual types are already in canonical form, and skip the slower mime crate.
    let media_type = match split_once(essence, b'/') {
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
    let sections = split_multipart(content, boundary.ok_or("the multipart body names no boundary")?);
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
        let mut fields = lines(&head).filter_map(|line| split_once(line, b':'));
        let declared =
            fields.find(|(name, _)| Header::from_name(name.trim_ascii()) == Some(Header::ContentType));
        collect_parts(declared.map_or("text/plain", |(_, value)| value), content, depth + 1, parts)?;
    }
    Ok(())
}

/// Returns the sections between the delimiter lines of a multipart body, each with its own header fields.
///
/// The closing delimiter may be missing. It may also end in one dash instead of two, as it does in the
/// examples of TS 24.390.
fn split_multipart<'a>(content: &'a [u8], boundary: &str) -> Vec<&'a [u8]> {
    let mut sections = Vec::new();
    let mut start = None;
    let mut line_start = 0;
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

/// Gives `draft` a multipart/mixed body, with a boundary that occurs in no part's content. Each part is
/// itself a draft with its own header fields.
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
