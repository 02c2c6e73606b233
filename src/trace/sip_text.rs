//! A SIP message as lines that can be edited, with every header that our parser would pass over.

use crate::sip::{Header, find_blank_line};

pub struct SipText {
    pub start_line: String,
    /// Unfolded, and without Content-Length.
    pub fields: Vec<String>,
    pub body: Vec<u8>,
}

fn header_of(field: &str) -> Option<Header> {
    Header::from_name(field.split_once(':')?.0.trim())
}

impl SipText {
    pub fn new(data: &[u8]) -> Self {
        let data = data.trim_ascii_start();
        let (head_end, body_start) = find_blank_line(data).unwrap_or((data.len(), data.len()));
        let (head, mut fields) = (String::from_utf8_lossy(&data[..head_end]), Vec::<String>::new());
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

    pub fn remove(&mut self, header: Header) {
        self.fields.retain(|field| header_of(field) != Some(header));
    }

    /// In place of all that the header had.
    pub fn set<'a>(&mut self, header: Header, values: impl IntoIterator<Item = &'a str>) {
        let place = self.fields.iter().position(|field| header_of(field) == Some(header)).unwrap_or(0);
        self.remove(header);
        self.fields
            .splice(place..place, values.into_iter().map(|value| format!("{}: {value}", header.name())));
    }

    pub fn edit_head(&mut self, edit: impl Fn(&str) -> String) {
        self.fields.iter_mut().chain([&mut self.start_line]).for_each(|line| *line = edit(line));
    }

    pub fn to_bytes(&self) -> Vec<u8> {
        let fields: String = self.fields.iter().flat_map(|field| [field, "\r\n"]).collect();
        let head = format!("{}\r\n{fields}Content-Length: {}\r\n\r\n", self.start_line, self.body.len());
        [head.as_bytes(), &self.body].concat()
    }
}
