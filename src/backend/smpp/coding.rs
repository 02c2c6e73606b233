//! Encodes and decodes text according to data_coding (SMPP 3.4 5.2.19, and TS 23.038 clause 4 for the GSM
//! coding groups).

use encoding_rs::{
    EUC_JP, EUC_KR, Encoding, ISO_2022_JP, ISO_8859_5, ISO_8859_8, SHIFT_JIS, UTF_8, UTF_16BE, UTF_16LE,
};

use crate::ussd::gsm7;

// The values of data_coding that ussid sends.
const DEFAULT: u8 = 0;
const LATIN1: u8 = 3;
const UCS2: u8 = 8;
/// The octet that begins an ISO-2022-JP escape sequence.
const ESCAPE: u8 = 0x1b;
/// In EUC-JP, this octet comes before each character of JIS X 0212.
const SINGLE_SHIFT_3: u8 = 0x8f;

/// The alphabet that data_coding 0, the "SMSC default alphabet", stands for in one ESME's account.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Alphabet {
    /// The GSM 7-bit default alphabet, unpacked, with one septet in each octet.
    Gsm,
    Latin1,
    Ascii,
    Utf8,
}

impl Alphabet {
    /// Encodes a text, and returns the data_coding with the octets. A text that the alphabet cannot represent
    /// is encoded as UCS2.
    pub(super) fn encode(self, text: &str) -> (u8, Vec<u8>) {
        let octets = match self {
            Self::Gsm => gsm7::to_septets(text),
            Self::Latin1 => text.chars().map(|c| u8::try_from(c).ok()).collect(),
            Self::Ascii => text.is_ascii().then(|| text.into()),
            Self::Utf8 => Some(text.into()),
        };
        match octets {
            Some(octets) if self == Self::Latin1 => (LATIN1, octets),
            Some(octets) => (DEFAULT, octets),
            None => (UCS2, text.encode_utf16().flat_map(u16::to_be_bytes).collect()),
        }
    }
}

/// A character set that a data_coding can name.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Charset {
    Gsm,
    Latin1,
    Utf8,
    Ucs2,
    Cyrillic,
    Hebrew,
    JisX0208,
    JisX0212,
    Iso2022Jp,
    KsC5601,
    /// The data_coding names binary data or pictograms, or is a reserved value.
    NotText,
}

impl Charset {
    /// Returns the character set that `data_coding` names. `alphabet` is the account's default alphabet.
    pub fn from_data_coding(data_coding: u8, alphabet: Alphabet) -> Self {
        match data_coding {
            // 0x0F and 0x48 (below) are the data coding schemes that MAP uses. Some ESMEs use them in SMPP
            // too.
            DEFAULT | 0x0f | 0x10..=0x13 | 0xc0..=0xdf | 0xf0..=0xf3 => match alphabet {
                Alphabet::Gsm => Self::Gsm,
                Alphabet::Latin1 | Alphabet::Ascii => Self::Latin1,
                Alphabet::Utf8 => Self::Utf8,
            },
            1 | LATIN1 => Self::Latin1,
            5 => Self::JisX0208,
            6 => Self::Cyrillic,
            7 => Self::Hebrew,
            UCS2 | 0x18..=0x1b | 0x48 | 0xe0..=0xef => Self::Ucs2,
            0x0a => Self::Iso2022Jp,
            0x0d => Self::JisX0212,
            0x0e => Self::KsC5601,
            _ => Self::NotText,
        }
    }

    /// Decodes `octets`, and drops any terminating NULs. Returns `None` if the octets are not valid text in
    /// this character set.
    pub fn decode(self, octets: &[u8]) -> Option<String> {
        let trimmed = trim_nuls(octets);
        match self {
            // In the GSM alphabet 0x00 is the character @, so trailing zeros are kept.
            Self::Gsm if octets.is_ascii() => Some(gsm7::from_septets(octets)),
            Self::Gsm | Self::Latin1 => Some(trimmed.iter().copied().map(char::from).collect()),
            Self::Utf8 => decode_strictly(UTF_8, trimmed),
            // The last UCS2 character may itself end in 0x00, so the trimmed length is rounded up to an even
            // number.
            Self::Ucs2 => match octets.get(..trimmed.len().next_multiple_of(2))? {
                [0xff, 0xfe, rest @ ..] => decode_strictly(UTF_16LE, rest),
                [0xfe, 0xff, rest @ ..] | rest => decode_strictly(UTF_16BE, rest),
            },
            Self::Cyrillic => decode_strictly(ISO_8859_5, trimmed),
            Self::Hebrew => decode_strictly(ISO_8859_8, trimmed),
            Self::Iso2022Jp => decode_strictly(ISO_2022_JP, trimmed),
            Self::JisX0208 => decode_bare_pairs(EUC_JP, None, trimmed).or_else(|| decode_japanese(trimmed)),
            Self::JisX0212 => {
                decode_bare_pairs(EUC_JP, Some(SINGLE_SHIFT_3), trimmed).or_else(|| decode_japanese(trimmed))
            }
            Self::KsC5601 => {
                decode_bare_pairs(EUC_KR, None, trimmed).or_else(|| decode_strictly(EUC_KR, trimmed))
            }
            Self::NotText => octets.is_empty().then(String::new),
        }
    }
}

/// Returns `octets` without its trailing NULs.
pub fn trim_nuls(mut octets: &[u8]) -> &[u8] {
    while let [rest @ .., 0] = octets {
        octets = rest;
    }
    octets
}

/// Decodes `octets`. Returns `None` if they are malformed, and never substitutes a replacement character.
fn decode_strictly(encoding: &'static Encoding, octets: &[u8]) -> Option<String> {
    encoding.decode_without_bom_handling_and_without_replacement(octets).map(Into::into)
}

/// Decodes Japanese text by trying each usual encoding, because SMPP names the character sets but not their
/// encoding.
///
/// EUC-JP is tried before Shift_JIS, because most EUC-JP text is also valid Shift_JIS, and the reverse is
/// rare.
fn decode_japanese(octets: &[u8]) -> Option<String> {
    if octets.contains(&ESCAPE) {
        return decode_strictly(ISO_2022_JP, octets);
    }
    decode_strictly(EUC_JP, octets).or_else(|| decode_strictly(SHIFT_JIS, octets))
}

/// Decodes a two-octet character set that is sent as the bare 7-bit pairs of its code table. It converts the
/// pairs to the encoding `euc`, by setting their high bits and putting `prefix` before each pair.
///
/// Returns `None` if the octets are not such pairs. It also returns `None` for an ASCII word such as "Done",
/// which could be mistaken for pairs, so that the caller decodes the word as ASCII.
fn decode_bare_pairs(euc: &'static Encoding, prefix: Option<u8>, octets: &[u8]) -> Option<String> {
    let is_word =
        octets.iter().all(|octet| octet.is_ascii_alphanumeric() || b".,:!?-%*#+/()".contains(octet));
    if is_word || !octets.len().is_multiple_of(2) || !octets.iter().all(u8::is_ascii_graphic) {
        return None;
    }
    let mut shifted = Vec::new();
    for pair in octets.chunks(2) {
        shifted.extend(prefix);
        shifted.extend(pair.iter().map(|octet| octet | 0x80));
    }
    decode_strictly(euc, &shifted)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn decode(data_coding: u8, octets: &[u8]) -> Option<String> {
        Charset::from_data_coding(data_coding, Alphabet::Gsm).decode(octets)
    }

    #[test]
    fn each_data_coding_for_text_is_read_with_or_without_a_terminating_nul() {
        let cases: [(u8, &[u8], &str); 19] = [
            (1, b"a@b_$", "a@b_$"),
            (3, b"caf\xe9", "café"),
            (5, b"\x46\x7c\x4b\x5c", "日本"),
            (5, b"1 \xc6\xfc\xcb\xdc", "1 日本"),
            (5, b"1 \x93\xfa\x96\x7b", "1 日本"),
            (5, b"\x1b$B\x46\x7c\x4b\x5c\x1b(B", "日本"),
            (5, b"Done", "Done"),
            (6, b"\xb4\xd0", "Да"),
            (7, b"\xeb\xef", "כן"),
            (8, b"\x04\x36\x4e\x00", "ж一"),
            (8, b"\xd8\x3d\xde\x00", "😀"),
            (8, b"\xff\xfe\x36\x04", "ж"),
            (0x0e, b"100%", "100%"),
            (0x0a, b"1 \x1b$B\x46\x7c\x4b\x5c\x1b(B", "1 日本"),
            (0x0d, b"\x8f\xb0\xa1\xc6\xfc", "丂日"),
            (0x0d, b"\x30\x21\x30\x22", "丂丄"),
            (0x0e, b"1 \xc7\xd1\xb1\xdb", "1 한글"),
            (0x0e, b"\x47\x51\x31\x5b", "한글"),
            (0xe8, b"\x04\x36", "ж"),
        ];
        for (data_coding, octets, text) in cases {
            for nuls in [&b""[..], b"\0", b"\0\0"] {
                assert_eq!(decode(data_coding, &[octets, nuls].concat()).as_deref(), Some(text));
            }
        }
    }

    #[test]
    fn the_default_alphabet_and_the_gsm_groups_follow_the_setting() {
        for data_coding in [0, 0x0f, 0x10, 0xc0, 0xd8, 0xf0, 0xf3] {
            let read =
                |alphabet, octets| Charset::from_data_coding(data_coding, alphabet).decode(octets).unwrap();
            assert_eq!(read(Alphabet::Gsm, b"$\x1b\x65\0"), "¤€@");
            assert_eq!(read(Alphabet::Ascii, b"$_@\0"), "$_@");
            assert_eq!(read(Alphabet::Latin1, b"\xe9\0"), "é");
            assert_eq!(read(Alphabet::Utf8, b"\xe2\x82\xac\0"), "€");
        }
    }

    #[test]
    fn binary_reserved_and_broken_text_is_not_read() {
        for data_coding in [2, 4, 9, 0x0b, 0x0c, 0x14, 0x20, 0x80, 0xf4, 0xf7] {
            assert_eq!(decode(data_coding, b"ab"), None, "{data_coding:#x}");
        }
        assert_eq!(decode(8, b"\0a\x04"), None);
        assert_eq!(decode(8, b"\xd8\x3d"), None);
        assert_eq!(decode(7, b"\xc0"), None);
        assert_eq!(decode(0x0e, b"\xc7"), None);
        assert_eq!(Charset::Utf8.decode(b"caf\xe9"), None);
    }

    #[test]
    fn text_is_sent_in_the_alphabet_where_it_fits_and_else_as_ucs2() {
        assert_eq!(Alphabet::Gsm.encode("@é"), (0, vec![0, 5]));
        assert_eq!(Alphabet::Latin1.encode("@é"), (3, vec![0x40, 0xe9]));
        assert_eq!(Alphabet::Ascii.encode("@_"), (0, vec![0x40, 0x5f]));
        assert_eq!(Alphabet::Ascii.encode("é"), (8, vec![0, 0xe9]));
        assert_eq!(Alphabet::Utf8.encode("@é"), (0, vec![0x40, 0xc3, 0xa9]));
    }
}
