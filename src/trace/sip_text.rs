//! Holds a SIP message as lines of text that can be edited. Unlike `sip::Message`, it gives access to every
//! header field, including the fields that our parser ignores.

use crate::sip::{Header, find_blank_line};

/// A SIP message split into its start line, its header fields and its body.
pub struct SipText {
    pub start_line: String,
    /// The header fields, each unfolded into one line. Content-Length is left out, because
    /// [`Self::to_bytes`] works it out.
    pub fields: Vec<String>,
    pub body: Vec<u8>,
}

/// Returns the header that a field's name stands for, if our parser knows the name.
fn header_of(field: &str) -> Option<Header> {
    Header::from_name(field.split_once(':')?.0.trim())
}

impl SipText {
    /// Splits a message. It accepts any bytes, and treats them all as the head if there is no blank line.
    pub fn new(data: &[u8]) -> Self {
        let data = data.trim_ascii_start();
        let (head_end, body_start) = find_blank_line(data).unwrap_or((data.len(), data.len()));
        let head = String::from_utf8_lossy(&data[..head_end]);
        let mut fields = Vec::<String>::new();
        let mut lines = head.lines().map(str::trim_end).filter(|line| !line.is_empty());
        let start_line = lines.next().unwrap_or_default().to_owned();
        for line in lines {
            match fields.last_mut().filter(|_| line.starts_with([' ', '\t'])) {
                Some(folded) => folded.extend([" ", line.trim_start()]),
                None => fields.push(line.to_owned()),
            }
        }
        let mut text = Self { start_line, fields, body: data[body_start..].to_vec() };
        text.remove(Header::ContentLength);
        text
    }

    /// Removes every field of this header.
    pub fn remove(&mut self, header: Header) {
        self.fields.retain(|field| header_of(field) != Some(header));
    }

    /// Replaces all fields of this header with one field for each value. The new fields go where the first
    /// old field was, or at the top if there was none.
    pub fn set<'a>(&mut self, header: Header, values: impl IntoIterator<Item = &'a str>) {
        let index = self.fields.iter().position(|field| header_of(field) == Some(header)).unwrap_or(0);
        self.remove(header);
        self.fields
            .splice(index..index, values.into_iter().map(|value| format!("{}: {value}", header.name())));
    }

    /// Writes the message as it would be on the wire, with a correct Content-Length.
    pub fn to_bytes(&self) -> Vec<u8> {
        let fields: String = self.fields.iter().flat_map(|field| [field, "\r\n"]).collect();
        let head = format!("{}\r\n{fields}Content-Length: {}\r\n\r\n", self.start_line, self.body.len());
        [head.as_bytes(), &self.body].concat()
    }
}
