//! The format of checkpoints on the disk.
//!
//! A file starts with [`HEADER`]. Each further line is `ID PART JSON`, which sets an entry, or `ID PART`,
//! which removes it. A later line overrides an earlier line with the same key.

use std::collections::BTreeMap;

use serde::Serialize;
use serde::de::DeserializeOwned;
use uuid::Uuid;

/// The first line of every file that this version writes.
pub const HEADER: &[u8] = b"ussid-checkpoints 1\n";

/// Returns true if `file` starts with the complete header of a format that this version cannot read.
pub fn has_unknown_header(file: &[u8]) -> bool {
    let first = lines(file).next();
    first.is_some_and(|line| line.starts_with(b"ussid-checkpoints ") && line != HEADER)
}

/// What an entry says about its dialogue.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Part {
    /// The record as it began, and the addresses of both legs. It is large and seldom changes.
    Dialogue,
    /// The fields of the record that change with each turn.
    Progress,
    /// The end event that the application is owed.
    EndEvent,
}

impl Part {
    fn name(self) -> &'static str {
        match self {
            Self::Dialogue => "dialogue",
            Self::Progress => "progress",
            Self::EndEvent => "end-event",
        }
    }

    /// The key of this part of the dialogue whose record has the identifier `id`.
    pub fn of(self, id: Uuid) -> Key {
        Key { id, part: self }
    }
}

/// Names one entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Key {
    /// The identifier of the dialogue's record.
    pub id: Uuid,
    pub part: Part,
}

/// Splits bytes into lines, each with its newline. A last line that a crash cut short is left out.
pub fn lines(bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    memchr::memchr_iter(b'\n', bytes)
        .scan(0, |start, end| Some(&bytes[std::mem::replace(start, end + 1)..=end]))
}

/// Reads a line's key and its JSON, which is `None` for a removal. Returns `None` for any other line.
pub fn parse_line(line: &[u8]) -> Option<(Key, Option<&[u8]>)> {
    let mut fields = line.strip_suffix(b"\n")?.splitn(3, |byte| *byte == b' ');
    let id = Uuid::try_parse_ascii(fields.next()?).ok()?;
    let name = fields.next()?;
    let part = [Part::Dialogue, Part::Progress, Part::EndEvent]
        .into_iter()
        .find(|part| part.name().as_bytes() == name)?;
    Some((part.of(id), fields.next()))
}

/// Lines that have yet to be written.
#[derive(Default)]
pub struct Changes(pub(super) Vec<u8>);

impl Changes {
    /// Sets the entry with this key.
    pub fn put(&mut self, key: Key, value: &impl Serialize) {
        let start = self.0.len();
        self.push_key(key);
        self.0.push(b' ');
        match serde_json::to_writer(&mut self.0, value) {
            Ok(()) => self.0.push(b'\n'),
            Err(_) => self.0.truncate(start),
        }
    }

    pub fn remove(&mut self, key: Key) {
        self.push_key(key);
        self.0.push(b'\n');
    }

    fn push_key(&mut self, key: Key) {
        self.0.extend_from_slice(key.id.hyphenated().encode_lower(&mut Uuid::encode_buffer()).as_bytes());
        self.0.push(b' ');
        self.0.extend_from_slice(key.part.name().as_bytes());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

/// The entries that a series of lines leaves, in the order in which their dialogues began.
#[derive(Clone, Debug, Default)]
pub struct Saved(BTreeMap<Key, Box<[u8]>>);

impl Saved {
    pub(super) fn read(&mut self, bytes: &[u8]) {
        for (key, json) in lines(bytes).filter_map(parse_line) {
            match json {
                Some(json) => self.0.insert(key, json.into()),
                None => self.0.remove(&key),
            };
        }
    }

    /// Applies and empties `changes`, as if they had been written and read back.
    #[cfg(test)]
    pub fn apply(&mut self, changes: &mut Changes) {
        self.read(&std::mem::take(&mut changes.0));
    }

    /// The JSON of all entries, a line for each.
    #[cfg(test)]
    pub fn text(&self) -> String {
        self.0.values().map(|json| String::from_utf8_lossy(json) + "\n").collect()
    }

    pub(super) fn keys(&self) -> impl Iterator<Item = Key> {
        self.0.keys().copied()
    }

    /// The key of the first entry.
    pub fn first_key(&self) -> Option<Key> {
        self.keys().next()
    }

    /// Takes an entry out, and parses it. Returns `None` if it is missing or damaged.
    pub fn take<T: DeserializeOwned>(&mut self, key: Key) -> Option<T> {
        serde_json::from_slice(&self.0.remove(&key)?).ok()
    }

    /// Takes out all entries of one part.
    pub fn split_off(&mut self, part: Part) -> Self {
        Self(self.0.extract_if(.., |key, _| key.part == part).collect())
    }

    pub(super) fn append(&mut self, other: &mut Self) {
        self.0.append(&mut other.0);
    }
}
