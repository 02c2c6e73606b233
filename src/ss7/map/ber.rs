//! Just enough BER for MAP parameters. Vendors add elements of their own to them, so these are
//! read as a list of tagged values, and unknown tags are passed over.

pub const OCTET_STRING: u8 = 0x04;
pub const SEQUENCE: u8 = 0x30;
const MAX_DEPTH: usize = 16;

/// Tag and content. A tag of several octets is known by its first.
pub type Element<'a> = (u8, &'a [u8]);

pub fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    let length = content.len().to_be_bytes();
    let length = &length[length.iter().take_while(|octet| **octet == 0).count()..];
    match content.len() {
        short @ ..0x80 => [&[tag, short as u8], content].concat(),
        _ => [&[tag, 0x80 | length.len() as u8], length, content].concat(),
    }
}

/// `None` unless `data` is whole elements from end to end.
pub fn elements(mut data: &[u8]) -> Option<Vec<Element<'_>>> {
    let mut found = Vec::new();
    while !data.is_empty() {
        let (element, rest) = split_first(data, 0)?;
        found.push(element);
        data = rest;
    }
    Some(found)
}

pub fn first(data: &[u8]) -> Option<Element<'_>> {
    split_first(data, 0).map(|(element, _)| element)
}

/// The members of the SEQUENCE that `data` is.
pub fn sequence(data: &[u8]) -> Option<Vec<Element<'_>>> {
    elements(first(data).filter(|(tag, _)| *tag == SEQUENCE)?.1)
}

pub fn find<'a>(elements: &[Element<'a>], tag: u8) -> Option<&'a [u8]> {
    elements.iter().find(|(found, _)| *found == tag).map(|(_, content)| *content)
}

fn split_first(data: &[u8], depth: usize) -> Option<(Element<'_>, &[u8])> {
    let (&tag, mut rest) = data.split_first().filter(|_| depth < MAX_DEPTH)?;
    if tag & 0x1f == 0x1f {
        rest = &rest[rest.iter().position(|octet| octet & 0x80 == 0)? + 1..];
    }
    let (&form, rest) = rest.split_first()?;
    let (length, rest) = match form {
        ..0x80 => (usize::from(form), rest),
        0x80 => {
            // Indefinite: the content runs up to two zero octets at its own level.
            let mut unread = rest;
            while !unread.starts_with(&[0, 0]) {
                unread = split_first(unread, depth + 1)?.1;
            }
            return Some(((tag, &rest[..rest.len() - unread.len()]), &unread[2..]));
        }
        0x81..=0x84 => {
            let (octets, rest) = rest.split_at_checked(usize::from(form & 0x7f))?;
            (octets.iter().fold(0, |length, octet| length << 8 | usize::from(*octet)), rest)
        }
        _ => return None,
    };
    let (content, rest) = rest.split_at_checked(length)?;
    Some(((tag, content), rest))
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
}
