//! Encodes and decodes USSD strings according to their data coding scheme (DCS). USSD uses the schemes of
//! cell broadcast (TS 23.038 clause 5).

use super::{Language, Text, gsm7};

/// The DCS for the GSM 7-bit alphabet with no language specified.
pub const UNSPECIFIED_LANGUAGE: u8 = 0x0f;
/// The DCS for uncompressed UCS2.
const UCS2: u8 = 0x48;
/// The languages of coding group 0000, indexed by the low four bits of the DCS.
const GROUP_0_LANGUAGES: [&str; 15] =
    ["de", "en", "it", "fr", "es", "nl", "sv", "da", "pt", "fi", "no", "el", "tr", "hu", "pl"];
/// The languages of coding group 0010, indexed by the low four bits of the DCS.
const GROUP_2_LANGUAGES: [&str; 5] = ["cs", "he", "ar", "ru", "is"];

/// An encoded USSD string with its DCS, as MAP carries it. It may be a PIN, so its `Debug` shows only the
/// DCS.
#[derive(Clone, PartialEq, Eq)]
pub struct Coded {
    pub dcs: u8,
    pub octets: Vec<u8>,
}

impl std::fmt::Debug for Coded {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(f, "Coded({:#04x}, ..)", self.dcs)
    }
}

/// Encodes a string in the GSM 7-bit alphabet if that has all its characters, and otherwise in UCS2. A 7-bit
/// string gets the DCS of its language, if the language has a DCS.
pub fn encode(string: &str, language: Option<Language>) -> Coded {
    let Some(septets) = gsm7::to_septets(string) else {
        return Coded { dcs: UCS2, octets: string.encode_utf16().flat_map(u16::to_be_bytes).collect() };
    };
    let index_in =
        |group: &[&str]| group.iter().position(|code| Some(*code) == language.as_ref().map(Language::as_str));
    let dcs = index_in(&GROUP_0_LANGUAGES).or_else(|| index_in(&GROUP_2_LANGUAGES).map(|index| 0x20 + index));
    Coded { dcs: dcs.map_or(UNSPECIFIED_LANGUAGE, |dcs| dcs as u8), octets: gsm7::pack(&septets) }
}

/// Decodes a string, with its language if the DCS gives it. Returns `None` for anything that is not text:
/// 8-bit data, compressed text, WAP, or UCS2 that ends in the middle of a character.
pub fn decode(coded: &Coded) -> Option<Text> {
    let Coded { dcs, octets } = coded;
    let seven_bit = |language| Some(Text::new(gsm7::from_septets(&gsm7::unpack(octets)), language));
    let language_in =
        |group: &[&str]| group.get(usize::from(dcs & 0x0f)).and_then(|code| Language::from_tag(code));
    match dcs {
        0x00..=0x0f => seven_bit(language_in(&GROUP_0_LANGUAGES)),
        0x10 => {
            // The text is preceded by a two-letter language code and a CR.
            let septets = gsm7::unpack(octets);
            let language = Language::from_tag(&gsm7::from_septets(septets.get(..2)?));
            Some(Text::new(gsm7::from_septets(septets.get(3..).unwrap_or_default()), language))
        }
        0x11 => {
            let (letters, rest) = octets.split_at_checked(2)?;
            Some(Text::new(from_ucs2(rest)?, Language::from_tag(&gsm7::from_septets(&gsm7::unpack(letters)))))
        }
        0x20..=0x2f => seven_bit(language_in(&GROUP_2_LANGUAGES)),
        0x60..=0x7f | 0xe0..=0xef => None,
        0x40..=0x5f => decode_by_alphabet_bits(*dcs, octets, 0),
        0x90..=0x9f => decode_by_alphabet_bits(*dcs, octets, 1 + usize::from(*octets.first()?)),
        0xf0..=0xff if dcs & 0x04 != 0 => None,
        _ => seven_bit(None),
    }
}

/// Decodes a string in the alphabet that bits 3 and 2 of the DCS select. It skips `header` octets of user
/// data header, and in 7-bit text also the fill bits that follow the header.
fn decode_by_alphabet_bits(dcs: u8, octets: &[u8], header: usize) -> Option<Text> {
    let string = match (dcs >> 2) & 3 {
        1 => return None,
        2 => from_ucs2(octets.get(header..)?)?,
        _ => gsm7::from_septets(gsm7::unpack(octets).get((header * 8).div_ceil(7)..)?),
    };
    Some(Text::new(string, None))
}

/// Decodes UCS2, or returns `None` if the number of octets is odd. The octets are read as UTF-16, because
/// handsets and nodes send emoji as surrogate pairs.
fn from_ucs2(octets: &[u8]) -> Option<String> {
    let (units, []) = octets.as_chunks::<2>() else { return None };
    let units = units.iter().map(|unit| u16::from_be_bytes(*unit));
    Some(char::decode_utf16(units).map(|c| c.unwrap_or(char::REPLACEMENT_CHARACTER)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(dcs: u8, octets: &str) -> Option<(String, Option<String>)> {
        let text = decode(&Coded { dcs, octets: hex::decode(octets).unwrap() })?;
        Some((text.string, text.language.map(|language| language.as_str().to_owned())))
    }

    #[test]
    fn each_coding_group_is_read_as_ts_23_038_has_it() {
        const HI: &str = "c834";
        for (dcs, octets, language) in [
            (0x00, HI, Some("de")),
            (0x0e, HI, Some("pl")),
            (0x0f, HI, None),
            (0x10, "f37b039906", Some("sw")),
            (0x11, "f33b00480069", Some("sw")),
            (0x20, HI, Some("cs")),
            (0x24, HI, Some("is")),
            (0x25, HI, None),
            (0x40, HI, None),
            (0x48, "00480069", None),
            (0x4c, HI, None),
            (0x59, "00480069", None),
            (0x80, HI, None),
            (0x90, "027000804c03", None),
            (0x98, "02700000480069", None),
            (0xf0, HI, None),
        ] {
            let expected = ("Hi".to_owned(), language.map(str::to_owned));
            assert_eq!(read(dcs, octets), Some(expected), "{dcs:#x}");
        }
    }

    #[test]
    fn what_is_not_text_is_refused() {
        for (dcs, octets) in
            [(0x44, "41"), (0x60, "41"), (0xe4, "41"), (0xf4, "41"), (0x48, "004100"), (0x98, "09")]
        {
            assert_eq!(read(dcs, octets), None, "{dcs:#x}");
        }
    }

    #[test]
    fn the_language_picks_the_scheme_unless_the_text_needs_ucs2() {
        for (text, language, dcs) in
            [("a", "fr", 0x03), ("a", "ar", 0x22), ("a", "sw", 0x0f), ("a", "", 0x0f), ("رصيد", "ar", 0x48)]
        {
            assert_eq!(encode(text, Language::from_tag(language)).dcs, dcs, "{language}");
        }
        assert_eq!(hex::encode(encode("😀", None).octets), "d83dde00");
    }

    proptest::proptest! {
        #[test]
        fn any_text_survives(text in "[^\r]{0,40}|[ -~€\n]{0,40}") {
            assert_eq!(decode(&encode(&text, None)).unwrap().string, text);
        }
    }
}
