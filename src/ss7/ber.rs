//! Reads and writes the Basic Encoding Rules (X.690), for TCAP, MAP and the anonymiser.
//!
//! An encoding is a series of elements, each of which has a tag, a length and content. The content of a
//! constructed element is another such series. This module knows no ASN.1 types beyond INTEGER and OBJECT
//! IDENTIFIER: a caller takes the elements that it expects, and can pass over those that a vendor has added.
//!
//! Reading borrows from the input, and accepts short, long and indefinite lengths. Writing always uses the
//! shortest definite length, as Q.773 4.1.1 requires.

use std::fmt;

pub const INTEGER: u8 = 0x02;
pub const OCTET_STRING: u8 = 0x04;
pub const NULL: u8 = 0x05;
pub const OBJECT_IDENTIFIER: u8 = 0x06;
pub const ENUMERATED: u8 = 0x0a;
pub const IA5_STRING: u8 = 0x16;
pub const SEQUENCE: u8 = 0x30;

/// The bit of a tag that marks its element as constructed.
pub const CONSTRUCTED: u8 = 0x20;
/// The bits of a tag that hold its number. If all are set, the number follows in further octets.
const TAG_NUMBER: u8 = 0x1f;
/// The length octet of an element whose content runs up to [`END_OF_CONTENTS`].
const INDEFINITE: u8 = 0x80;
const END_OF_CONTENTS: &[u8] = &[0, 0];

/// What a [`Reader`] accepts. TCAP and MAP differ only on encodings that no working node sends.
pub struct Rules {
    /// How many levels an element may have where indefinite lengths nest. It bounds the reader's recursion.
    max_depth: usize,
    /// How many octets a length in the long form may have.
    max_length_octets: usize,
    /// Whether a primitive element may have an indefinite length, which X.690 8.1.3.2 forbids.
    allows_indefinite_primitive: bool,
    /// Whether the number of a tag of several octets is read. It must then fit 32 bits, and a number below
    /// 31 gives the same tag as its one-octet form.
    reads_long_tags: bool,
}

impl Rules {
    /// The rules for TCAP's own elements.
    pub const TCAP: &Self = &Self {
        max_depth: 65,
        max_length_octets: 8,
        allows_indefinite_primitive: false,
        reads_long_tags: true,
    };
    /// The rules for the MAP values that TCAP carries.
    pub const MAP: &Self = &Self {
        max_depth: 16,
        max_length_octets: 4,
        allows_indefinite_primitive: true,
        reads_long_tags: false,
    };
}

/// One element of an encoding.
#[derive(Clone, Copy)]
pub struct Element<'a> {
    /// The first identifier octet: the class, the form and the number. All numbers above 30 look the same.
    pub tag: u8,
    /// The content, without the end-of-contents octets of an indefinite length.
    pub content: &'a [u8],
    /// The whole element as it was received, from its tag to its last octet.
    pub encoding: &'a [u8],
}

impl Element<'_> {
    pub fn is_constructed(&self) -> bool {
        self.tag & CONSTRUCTED != 0
    }

    /// Whether the element has the class and number of `tag`, be it primitive or constructed.
    pub fn has_tag_in_either_form(&self, tag: u8) -> bool {
        self.tag | CONSTRUCTED == tag | CONSTRUCTED
    }

    pub fn has_indefinite_length(&self) -> bool {
        // Only end-of-contents octets can follow the content.
        self.content.as_ptr_range().end != self.encoding.as_ptr_range().end
    }
}

/// Reads a series of elements from the front.
///
/// Iteration stops at the end of the input or before a malformed element. [`Reader::is_empty`] tells which.
#[derive(Clone)]
pub struct Reader<'a> {
    rest: &'a [u8],
    rules: &'static Rules,
}

impl<'a> Iterator for Reader<'a> {
    type Item = Element<'a>;

    #[inline]
    fn next(&mut self) -> Option<Element<'a>> {
        self.next_if(|_| true)
    }
}

impl<'a> Reader<'a> {
    pub fn new(data: &'a [u8], rules: &'static Rules) -> Self {
        Self { rest: data, rules }
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }

    /// Whether the rest of the input is whole elements from end to end.
    pub fn is_well_formed(&self) -> bool {
        let mut reader = self.clone();
        while reader.next().is_some() {}
        reader.is_empty()
    }

    /// Reads the next element if it is well formed and `is_wanted` accepts it. Otherwise reads nothing.
    #[inline]
    pub fn next_if(&mut self, is_wanted: impl FnOnce(&Element<'a>) -> bool) -> Option<Element<'a>> {
        let element = read_element(self.rest, self.rules, 0).filter(is_wanted)?;
        self.rest = &self.rest[element.encoding.len()..];
        Some(element)
    }

    /// Reads the next element if it has this tag, and returns its content.
    #[inline]
    pub fn content_of(&mut self, tag: u8) -> Option<&'a [u8]> {
        self.next_if(|element| element.tag == tag).map(|element| element.content)
    }

    /// Reads the next element if it has the class and number of `tag`. The caller checks its form.
    #[inline]
    pub fn next_in_either_form(&mut self, tag: u8) -> Option<Element<'a>> {
        self.next_if(|element| element.has_tag_in_either_form(tag))
    }

    /// Reads the only element that is left. Returns `None` if anything follows it.
    #[inline]
    pub fn only(mut self) -> Option<Element<'a>> {
        self.next().filter(|_| self.is_empty())
    }

    /// Returns the next tag and all that follows its length octets, whatever the length says. This reaches
    /// into an element that is cut short or has a wrong length.
    pub fn header(&self) -> Option<(u8, &'a [u8])> {
        let (tag, rest) = split_tag(self.rest, self.rules)?;
        let (&form, rest) = rest.split_first()?;
        Some((tag, rest.get(usize::from(form.saturating_sub(INDEFINITE))..)?))
    }
}

/// Reads the element at the front of `data`, which lies within `depth` elements of indefinite length.
#[inline]
fn read_element<'a>(data: &'a [u8], rules: &Rules, depth: usize) -> Option<Element<'a>> {
    match *data {
        // Nearly every element has a tag of one octet and a length of one octet.
        [tag, length @ ..INDEFINITE, ..] if tag & TAG_NUMBER != TAG_NUMBER => {
            let encoding = data.get(..2 + usize::from(length))?;
            Some(Element { tag, content: &encoding[2..], encoding })
        }
        [] => None,
        _ => read_long_element(data, rules, depth),
    }
}

/// Does the work of [`read_element`] for any form of tag and length.
fn read_long_element<'a>(data: &'a [u8], rules: &Rules, depth: usize) -> Option<Element<'a>> {
    let (tag, rest) = split_tag(data, rules)?;
    let (&form, rest) = rest.split_first()?;
    let (content, rest) = match form {
        ..INDEFINITE => rest.split_at_checked(usize::from(form))?,
        INDEFINITE if tag & CONSTRUCTED == 0 && !rules.allows_indefinite_primitive => return None,
        INDEFINITE => split_indefinite(rest, rules, depth + 1)?,
        _ => {
            let count =
                Some(usize::from(form - INDEFINITE)).filter(|count| *count <= rules.max_length_octets)?;
            let (octets, rest) = rest.split_at_checked(count)?;
            let length = octets.iter().fold(0, |length, octet| length << 8 | u64::from(*octet));
            rest.split_at_checked(usize::try_from(length).ok()?)?
        }
    };
    Some(Element { tag, content, encoding: &data[..data.len() - rest.len()] })
}

/// Splits `data` into the tag at its front and the octets after that tag.
fn split_tag<'a>(data: &'a [u8], rules: &Rules) -> Option<(u8, &'a [u8])> {
    let (&tag, rest) = data.split_first()?;
    if tag & TAG_NUMBER != TAG_NUMBER {
        return Some((tag, rest));
    }
    let (number, rest) = rest.split_at(rest.iter().position(ends_base_128)? + 1);
    if !rules.reads_long_tags {
        return Some((tag, rest));
    }
    let number = base_128(number)?.min(u32::from(TAG_NUMBER));
    Some((tag & !TAG_NUMBER | number as u8, rest))
}

/// Splits `data` at the end-of-contents octets of its own level, into the content and what follows them.
fn split_indefinite<'a>(data: &'a [u8], rules: &Rules, depth: usize) -> Option<(&'a [u8], &'a [u8])> {
    let mut length = 0;
    loop {
        let (content, unread) = data.split_at(length);
        if let Some(rest) = unread.strip_prefix(END_OF_CONTENTS) {
            return Some((content, rest));
        }
        if depth >= rules.max_depth {
            return None;
        }
        length += read_element(unread, rules, depth)?.encoding.len();
    }
}

/// Whether the octet is the last of a number in base 128, as tags and object identifiers write numbers.
fn ends_base_128(octet: &u8) -> bool {
    octet & 0x80 == 0
}

/// Reads a number in base 128. Returns `None` if it does not fit 32 bits.
fn base_128(octets: &[u8]) -> Option<u32> {
    octets.iter().try_fold(0u32, |number, octet| Some(number.checked_mul(128)? | u32::from(octet & 0x7f)))
}

/// Reads the first element of a MAP value, and ignores what follows it.
pub fn first(data: &[u8]) -> Option<Element<'_>> {
    Reader::new(data, Rules::MAP).next()
}

/// Reads all the elements of a MAP value. Returns `None` unless `data` is whole elements from end to end.
pub fn elements(data: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut reader = Reader::new(data, Rules::MAP);
    let elements = reader.by_ref().collect();
    reader.is_empty().then_some(elements)
}

/// Reads the members of a MAP value that is a SEQUENCE.
pub fn sequence(data: &[u8]) -> Option<Vec<Element<'_>>> {
    elements(Reader::new(data, Rules::MAP).content_of(SEQUENCE)?)
}

/// Returns the content of the first element that has this tag.
pub fn find<'a>(elements: &[Element<'a>], tag: u8) -> Option<&'a [u8]> {
    elements.iter().find(|element| element.tag == tag).map(|element| element.content)
}

/// Reads the content of an INTEGER. Returns `None` unless it has one to eight octets.
pub fn integer(content: &[u8]) -> Option<i64> {
    let (first, rest) = content.split_first().filter(|_| content.len() <= 8)?;
    Some(rest.iter().fold(i64::from(first.cast_signed()), |value, octet| value << 8 | i64::from(*octet)))
}

/// Drops the leading octets of an INTEGER's content that only repeat its sign (X.690 8.3.2).
pub fn trim_integer(mut content: &[u8]) -> &[u8] {
    while let [0x00, ..0x80, ..] | [0xff, 0x80..=0xff, ..] = content {
        content = &content[1..];
    }
    content
}

/// An OBJECT IDENTIFIER, held as its content octets so that reading and comparing it allocate nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Oid<'a>(pub &'a [u8]);

impl<'a> Oid<'a> {
    /// Checks the content of an OBJECT IDENTIFIER. Each arc must fit 32 bits, and must not be padded with
    /// leading zeros (X.690 8.19.2).
    pub fn decode(content: &'a [u8]) -> Option<Self> {
        let is_valid = |arc: &[u8]| !arc.starts_with(&[0x80]) && base_128(arc).is_some();
        let is_complete = content.last().is_some_and(ends_base_128);
        (is_complete && content.split_inclusive(ends_base_128).all(is_valid)).then_some(Self(content))
    }

    /// Returns the numbers that the dotted notation shows. The first two share one encoded number.
    pub fn arcs(self) -> Vec<u32> {
        let mut numbers = self.0.split_inclusive(ends_base_128).filter_map(base_128);
        let first_two = numbers.next().unwrap_or(0);
        let root = (first_two / 40).min(2);
        [root, first_two - 40 * root].into_iter().chain(numbers).collect()
    }
}

impl fmt::Display for Oid<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let arcs: Vec<String> = self.arcs().iter().map(u32::to_string).collect();
        formatter.write_str(&arcs.join("."))
    }
}

/// Drops the leading zeros of each arc from the content of an OBJECT IDENTIFIER.
pub fn trim_oid(content: &[u8]) -> Vec<u8> {
    let mut trimmed = Vec::with_capacity(content.len());
    for mut arc in content.split_inclusive(ends_base_128) {
        while let [0x80, _, ..] = arc {
            arc = &arc[1..];
        }
        trimmed.extend_from_slice(arc);
    }
    trimmed
}

/// Appends an element whose content `write_content` appends. The length is filled in afterwards, so nested
/// elements share one buffer.
#[inline]
pub fn write_nested(out: &mut Vec<u8>, tag: u8, write_content: impl FnOnce(&mut Vec<u8>)) {
    out.extend_from_slice(&[tag, 0]);
    let start = out.len();
    write_content(out);
    let length = out.len() - start;
    if length < usize::from(INDEFINITE) {
        out[start - 1] = length as u8;
        return;
    }
    let octets = &length.to_be_bytes()[length.leading_zeros() as usize / 8..];
    out[start - 1] = INDEFINITE | octets.len() as u8;
    for octet in octets.iter().rev() {
        out.insert(start, *octet);
    }
}

/// Appends an element with this content.
pub fn write(out: &mut Vec<u8>, tag: u8, content: &[u8]) {
    write_nested(out, tag, |out| out.extend_from_slice(content));
}

/// Appends an element whose content is an INTEGER in the fewest octets.
#[inline]
pub fn write_integer(out: &mut Vec<u8>, tag: u8, value: i64) {
    match i8::try_from(value) {
        Ok(octet) => out.extend_from_slice(&[tag, 1, octet.cast_unsigned()]),
        Err(_) => write(out, tag, trim_integer(&value.to_be_bytes())),
    }
}

/// Returns the encoding of an element with this content.
pub fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    let mut out = Vec::with_capacity(content.len() + 4);
    write(&mut out, tag, content);
    out
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn indefinite_lengths_nest_16_deep() {
        let nested = |depth: usize| [[SEQUENCE, 0x80].repeat(depth), [0, 0].repeat(depth)].concat();
        within_mib(1, || {
            assert_eq!([16, 17, 30_000].map(|depth| first(&nested(depth)).is_some()), [true, false, false])
        });
    }

    #[test]
    fn a_length_is_written_in_its_shortest_form_and_read_back() {
        for (length, header) in
            [(0, "0400"), (127, "047f"), (128, "048180"), (256, "04820100"), (0x1_0203, "0483010203")]
        {
            let content = vec![7; length];
            let encoding = element(OCTET_STRING, &content);
            assert_eq!(hex::encode(&encoding[..encoding.len() - length]), header);
            assert_eq!(first(&encoding).unwrap().content, content);
        }
    }
}
