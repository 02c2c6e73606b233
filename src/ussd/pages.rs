//! Splits a text that is too long for one screen.

use super::dcs;

/// How much one screen can hold.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScreenLimit {
    Unlimited,
    Characters(usize),
    /// This many octets, in whichever alphabet the screen needs: GSM 7-bit, or else UCS2.
    Octets(usize),
}

impl ScreenLimit {
    pub fn fits(self, text: &str) -> bool {
        match self {
            Self::Unlimited => true,
            Self::Characters(most) => text.chars().nth(most).is_none(),
            // A byte of UTF-8 never takes more than two octets, and an octet never holds more than three bytes.
            Self::Octets(most) if text.len() * 2 <= most => true,
            Self::Octets(most) => text.len() <= most * 3 && dcs::encode(text, None).octets.len() <= most,
        }
    }
}

/// Splits `text` into pages that `fits` accepts. Each page but the last ends with `footer`.
///
/// Pages break between lines. A line that is longer than a page is broken at a space, if it has a space.
pub fn split(text: &str, footer: &str, fits: impl Fn(&str) -> bool) -> Vec<String> {
    let mut left = text;
    let mut pages = Vec::new();
    while !fits(left) {
        let limit = longest_start(left, |start| fits(&[start, footer].concat()));
        let last_break = |separator| {
            let near = &left[..left.ceil_char_boundary(limit + 1)];
            near.rfind(separator).filter(|at| *at > 0)
        };
        let (page_end, next_start) =
            last_break('\n').or_else(|| last_break(' ')).map_or((limit, limit), |at| (at, at + 1));
        pages.push([left[..page_end].trim_end(), footer].concat());
        left = &left[next_start..];
    }
    pages.push(left.to_owned());
    pages
}

/// Returns the length in bytes of the longest start of `text` that `fits` accepts. The start has at least one
/// character, so that splitting always ends.
fn longest_start(text: &str, fits: impl Fn(&str) -> bool) -> usize {
    let mut fitting = text.ceil_char_boundary(1);
    let mut too_long = text.len();
    loop {
        let middle =
            text.floor_char_boundary((fitting + too_long) / 2).max(text.ceil_char_boundary(fitting + 1));
        if middle >= too_long {
            return fitting;
        } else if fits(&text[..middle]) {
            fitting = middle;
        } else {
            too_long = middle;
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pages(text: &str, limit: ScreenLimit) -> Vec<String> {
        split(text, "\n0 More", |page| limit.fits(page))
    }

    #[test]
    fn lines_stay_whole_where_they_can() {
        assert_eq!(
            pages("1 Send money\n2 Airtime\n3 Pay a bill", ScreenLimit::Characters(29)),
            ["1 Send money\n2 Airtime\n0 More", "3 Pay a bill"]
        );
        assert_eq!(pages("1 Send money\n2 Airtime\n3 Pay a bill", ScreenLimit::Characters(35)).len(), 1);
        assert_eq!(
            pages("élan vital à tout prix", ScreenLimit::Characters(18)),
            ["élan vital\n0 More", "à tout prix"]
        );
    }

    /// TS 23.038 6.1.2.3 gives 182 characters for 160 octets. A character of the extension table takes two.
    #[test]
    fn map_holds_182_characters_of_gsm_and_80_of_ucs2() {
        for (character, most) in [("a", 182), ("Δ", 182), ("€", 91), ("ж", 80), ("😀", 40)] {
            assert!(ScreenLimit::Octets(160).fits(&character.repeat(most)), "{character}");
            assert!(!ScreenLimit::Octets(160).fits(&character.repeat(most + 1)), "{character}");
        }
    }

    #[test]
    fn only_the_page_that_needs_ucs2_is_short() {
        let lengths: Vec<usize> = pages(&format!("{}ж", "a".repeat(400)), ScreenLimit::Octets(160))
            .iter()
            .map(|page| page.chars().count())
            .collect();
        assert_eq!(lengths, [182, 182, 51]);
    }

    proptest! {
        #[test]
        fn every_page_fits_and_nothing_is_lost(text in "[aé€ \n]{0,300}|[a€ж😀 \n]{0,300}", size in 8..60usize) {
            let by_characters = pages(&text, ScreenLimit::Characters(size));
            prop_assert!(by_characters.iter().all(|page| page.chars().count() <= size));
            let by_octets = pages(&text, ScreenLimit::Octets(size + 12));
            prop_assert!(by_octets.iter().all(|page| dcs::encode(page, None).octets.len() <= size + 12));
            let letters = |text: &str| text.replace("0 More", "").split_whitespace().collect::<String>();
            prop_assert_eq!(letters(&by_characters.concat()), letters(&text));
            prop_assert_eq!(letters(&by_octets.concat()), letters(&text));
        }
    }
}
