//! The GSM 7-bit default alphabet and its USSD packing (TS 23.038 6.2.1 and 6.1.2.3).

/// The septet that makes the next septet a code in the extension table.
const ESCAPE: u8 = 0x1b;
const CR: u8 = 0x0d;

/// The default alphabet, indexed by septet. The entry for [`ESCAPE`] is a space, which is how a lone or
/// repeated escape is displayed.
#[rustfmt::skip]
const BASIC: [char; 128] = [
    '@', '£', '$', '¥', 'è', 'é', 'ù', 'ì', 'ò', 'Ç', '\n', 'Ø', 'ø', '\r', 'Å', 'å',
    'Δ', '_', 'Φ', 'Γ', 'Λ', 'Ω', 'Π', 'Ψ', 'Σ', 'Θ', 'Ξ', ' ', 'Æ', 'æ', 'ß', 'É',
    ' ', '!', '"', '#', '¤', '%', '&', '\'', '(', ')', '*', '+', ',', '-', '.', '/',
    '0', '1', '2', '3', '4', '5', '6', '7', '8', '9', ':', ';', '<', '=', '>', '?',
    '¡', 'A', 'B', 'C', 'D', 'E', 'F', 'G', 'H', 'I', 'J', 'K', 'L', 'M', 'N', 'O',
    'P', 'Q', 'R', 'S', 'T', 'U', 'V', 'W', 'X', 'Y', 'Z', 'Ä', 'Ö', 'Ñ', 'Ü', '§',
    '¿', 'a', 'b', 'c', 'd', 'e', 'f', 'g', 'h', 'i', 'j', 'k', 'l', 'm', 'n', 'o',
    'p', 'q', 'r', 's', 't', 'u', 'v', 'w', 'x', 'y', 'z', 'ä', 'ö', 'ñ', 'ü', 'à',
];

/// The extension table (TS 23.038 6.2.1.1). Each entry is a septet that follows [`ESCAPE`], and its
/// character.
#[rustfmt::skip]
const EXTENSION: [(u8, char); 10] = [
    (0x0a, '\u{c}'), (0x14, '^'), (0x28, '{'), (0x29, '}'), (0x2f, '\\'),
    (0x3c, '['), (0x3d, '~'), (0x3e, ']'), (0x40, '|'), (0x65, '€'),
];

/// Converts text to unpacked septets. Returns `None` if the alphabet lacks any of the characters.
pub fn to_septets(text: &str) -> Option<Vec<u8>> {
    let mut septets = Vec::with_capacity(text.len() + 1);
    for c in text.chars() {
        if BASIC.get(c as usize) == Some(&c) {
            septets.push(c as u8);
        } else if let Some(index) = BASIC.iter().position(|basic| *basic == c) {
            septets.push(index as u8);
        } else {
            let (septet, _) = EXTENSION.iter().find(|(_, extended)| *extended == c)?;
            septets.extend([ESCAPE, *septet]);
        }
    }
    Some(septets)
}

/// Converts unpacked septets to text. An escaped septet that is not in the extension table is read from the
/// default alphabet.
pub fn from_septets(septets: &[u8]) -> String {
    let mut text = String::with_capacity(septets.len());
    let mut septets = septets.iter().map(|septet| septet & 0x7f);
    while let Some(septet) = septets.next() {
        let escaped = if septet == ESCAPE { septets.next() } else { None };
        let extended = EXTENSION.iter().find(|(code, _)| Some(*code) == escaped);
        text.push(extended.map_or(BASIC[usize::from(escaped.unwrap_or(septet))], |(_, c)| *c));
    }
    text
}

/// Packs septets into octets.
///
/// Seven spare bits at the end would be read as `@`, so they are filled with a CR, which the receiver
/// removes. If the text itself ends with a CR on an octet boundary, a second CR is added so that the first is
/// not removed.
pub fn pack(septets: &[u8]) -> Vec<u8> {
    let padded = septets.len() % 8 == 7 || (septets.len().is_multiple_of(8) && septets.last() == Some(&CR));
    let mut octets = Vec::with_capacity(septets.len() + 1);
    let mut bits = 0u16;
    let mut bit_count = 0;
    for septet in septets.iter().chain(padded.then_some(&CR)) {
        bits |= u16::from(*septet) << bit_count;
        bit_count += 7;
        if bit_count >= 8 {
            octets.push(bits as u8);
            bits >>= 8;
            bit_count -= 8;
        }
    }
    if bit_count > 0 {
        octets.push(bits as u8);
    }
    octets
}

/// Unpacks octets into septets. A final CR that ends on an octet boundary is padding, and is removed.
pub fn unpack(octets: &[u8]) -> Vec<u8> {
    let mut septets = Vec::with_capacity(octets.len() * 8 / 7);
    let mut bits = 0u16;
    let mut bit_count = 0;
    for octet in octets {
        bits |= u16::from(*octet) << bit_count;
        bit_count += 8;
        while bit_count >= 7 {
            septets.push(bits as u8 & 0x7f);
            bits >>= 7;
            bit_count -= 7;
        }
    }
    if septets.len().is_multiple_of(8) && septets.last() == Some(&CR) {
        septets.pop();
    }
    septets
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn padding_follows_ts_23_038() {
        for (text, packed, read_back) in [
            ("1234567", "31d98c56b3dd1a", "1234567"),
            ("1234567@", "31d98c56b3dd00", "1234567@"),
            ("1234567\r", "31d98c56b3dd1a0d", "1234567\r\r"),
            ("abcde€", "61f1985cde941b", "abcde€"),
        ] {
            let octets = pack(&to_septets(text).unwrap());
            assert_eq!(hex::encode(&octets), packed);
            assert_eq!(from_septets(&unpack(&octets)), read_back);
        }
    }

    #[test]
    fn an_unknown_escape_shows_the_basic_character() {
        assert_eq!(from_septets(&[ESCAPE, 0x41, ESCAPE, ESCAPE, 0x42, ESCAPE]), "A B ");
    }

    #[test]
    fn characters_outside_the_alphabet_are_refused() {
        for text in ["`", "\u{1b}", "ç", "ж"] {
            assert_eq!(to_septets(text), None, "{text}");
        }
    }
}
