//! Masks what a subscriber has typed, because it may be a PIN.
//!
//! An application may repeat an input in a later screen, so the inputs are remembered and masked there too.

use std::ops::Range;

use super::DialString;

/// The text that is shown in place of an input.
pub const MASK: &str = "xxxx";
/// The fewest bytes in an input that is masked in screens. A shorter input is a menu choice, and masking it
/// would leave the screens unreadable.
const MIN_INPUT_LEN: usize = 3;
/// The most bytes of one input that are remembered.
const MAX_INPUT_LEN: usize = 256;
/// The most inputs that are remembered. The oldest input is forgotten first.
const MAX_INPUTS: usize = 32;

/// A subscriber's latest inputs, oldest first. They are kept only in memory.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Typed(Vec<Box<str>>);

/// Says at which ends a segment was cut from a longer text.
#[derive(Clone, Copy, Default)]
pub struct Cuts {
    pub start: bool,
    pub end: bool,
}

/// Masks everything in a dial string that follows the service code.
///
/// `stems` are the codes that routes name, without their final `#`. Such a code is shown whole, even a shared
/// code such as `*384*70421#` that looks as if it held input.
pub fn masked_dial_string(text: &str, stems: &[impl AsRef<str>]) -> String {
    let matching = stems.iter().map(AsRef::as_ref).filter(|stem| DialString(text.trim()).has_stem(stem));
    if let Some(stem) = matching.max_by_key(|stem| stem.len()) {
        let has_input = !matches!(&text.trim()[stem.len()..], "" | "#");
        return if has_input { format!("{stem}*{MASK}#") } else { text.trim().to_owned() };
    }
    let code = DialString(text.trim()).service_code();
    match code.strip_suffix("...") {
        _ if code == text.trim() => code,
        Some(start) => format!("{start}{MASK}#"),
        None if code.ends_with('#') => format!("{}*{MASK}#", DialString(text.trim()).stem()),
        None => MASK.to_owned(),
    }
}

impl Typed {
    /// Remembers the inputs in a dial string, and returns the dial string as [`masked_dial_string`] masks it.
    pub fn record_dial_string(&mut self, text: &str, stems: &[impl AsRef<str>]) -> String {
        let masked = masked_dial_string(text, stems);
        if let Some((shown, _)) = masked.split_once(MASK) {
            for input in text.trim().strip_prefix(shown).unwrap_or(text).split(['*', '#']) {
                self.record_input(input);
            }
        }
        masked
    }

    /// Remembers one input as the latest, unless it is too short.
    pub fn record_input(&mut self, input: &str) {
        let input = input.trim();
        let input = &input[..input.floor_char_boundary(MAX_INPUT_LEN)];
        if input.len() >= MIN_INPUT_LEN {
            self.0.retain(|known| **known != *input);
            self.0.push(input.into());
            self.0.drain(..self.0.len().saturating_sub(MAX_INPUTS));
        }
    }

    /// Remembers the inputs of `later` as the latest.
    pub fn record_all(&mut self, later: &Self) {
        for input in &later.0 {
            self.record_input(input);
        }
    }

    /// Returns the inputs of several lists together. It may hold more inputs than one list remembers.
    pub fn union<'a>(lists: impl IntoIterator<Item = &'a Self>) -> Self {
        let mut inputs: Vec<_> = lists.into_iter().flat_map(|list| list.0.iter().cloned()).collect();
        inputs.sort_unstable();
        inputs.dedup();
        Self(inputs)
    }

    /// Whether the end of `segment` could be the start of an input, whose rest would be in the next segment.
    pub fn is_begun_at_end_of(&self, segment: &str) -> bool {
        let folded = Folded::new(segment).text;
        self.0.iter().flat_map(|input| parts(input)).any(|part| {
            let wanted: String = part.chars().filter_map(fold).collect();
            wanted.char_indices().skip(1).any(|(at, _)| folded.ends_with(&wanted[..at]))
        })
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Returns `screen` with every remembered input masked. If `keep_length` is true, each mask has as many
    /// bytes as the text that it replaces.
    ///
    /// An input is also found in another case and with other separators, so `4711` is masked in `4,711.00`.
    pub fn mask_in(&self, screen: &str, keep_length: bool) -> String {
        self.mask_in_segment(screen, Cuts::default(), keep_length)
    }

    /// Does what [`Self::mask_in`] does, for a segment of a screen. Text at a cut is also masked if it could be
    /// part of an input that continues in the neighbouring segment.
    pub fn mask_in_segment(&self, segment: &str, cuts: Cuts, keep_length: bool) -> String {
        if self.is_empty() {
            return segment.to_owned();
        }
        let folded = Folded::new(segment);
        let mut is_hidden = vec![false; segment.len()];
        for part in self.0.iter().flat_map(|input| parts(input)) {
            let wanted: String = part.chars().filter_map(fold).collect();
            let exact = segment.match_indices(part).map(|(at, _)| at..at + part.len());
            for range in exact.chain(folded.find(&wanted, cuts)) {
                is_hidden[range].fill(true);
            }
        }
        let mut masked = String::with_capacity(segment.len());
        for (at, c) in segment.char_indices() {
            if !is_hidden[at] {
                masked.push(c);
            } else if keep_length {
                masked.push_str(&MASK[..c.len_utf8()]);
            } else if at == 0 || !is_hidden[at - 1] {
                masked.push_str(MASK);
            }
        }
        masked
    }
}

/// Returns the parts of an input that an application may repeat on their own: the whole input, its fields
/// between `*` and `#`, and each word that has a digit.
fn parts(input: &str) -> impl Iterator<Item = &str> {
    let words = input.split(|c: char| !c.is_alphanumeric()).filter(|word| word.contains(char::is_numeric));
    let shorter = input
        .split(['*', '#'])
        .chain(words)
        .filter(|part| (MIN_INPUT_LEN..input.len()).contains(&part.len()));
    [input].into_iter().chain(shorter)
}

/// Returns a letter in lower case, a digit in ASCII, and `None` for a separator.
fn fold(c: char) -> Option<char> {
    if c.is_ascii() {
        return c.is_ascii_alphanumeric().then(|| c.to_ascii_lowercase());
    }
    // These are the zeros of the Arabic-Indic, Persian, Devanagari, Bengali and full-width digits.
    let mut zeros = [0x660, 0x6f0, 0x966, 0x9e6, 0xff10].into_iter();
    let digit = zeros.find_map(|zero| char::from_digit(u32::from(c).checked_sub(zero)?, 10));
    digit.or_else(|| c.to_lowercase().next().filter(|_| c.is_alphanumeric()))
}

/// A screen as [`fold`] leaves it.
struct Folded {
    text: String,
    /// For each byte of `text`, the range in the screen of the character that it came from.
    sources: Vec<Range<usize>>,
}

impl Folded {
    fn new(screen: &str) -> Self {
        let mut text = String::with_capacity(screen.len());
        let mut sources = Vec::with_capacity(screen.len());
        for (at, c) in screen.char_indices() {
            text.extend(fold(c));
            sources.resize(text.len(), at..at + c.len_utf8());
        }
        Self { text, sources }
    }

    /// Returns the ranges of the screen that have the folded text `wanted`, or a part of it at a cut.
    fn find(&self, wanted: &str, cuts: Cuts) -> Vec<Range<usize>> {
        let text = &*self.text;
        if wanted.len() < MIN_INPUT_LEN || text.is_empty() {
            return Vec::new();
        }
        let mut found: Vec<_> = text.match_indices(wanted).map(|(at, _)| at..at + wanted.len()).collect();
        for (before, after) in wanted.char_indices().skip(1).map(|(at, _)| wanted.split_at(at)) {
            if cuts.start && (text.starts_with(after) || (cuts.end && after.starts_with(text))) {
                found.push(0..after.len().min(text.len()));
            }
            if cuts.end && text.ends_with(before) {
                found.push(text.len() - before.len()..text.len());
            }
        }
        found
            .into_iter()
            .map(|range| self.sources[range.start].start..self.sources[range.end - 1].end)
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn the_latest_32_inputs_are_hidden_from_3_up_to_256_bytes() {
        within_mib(1, || {
            let mut typed = Typed::default();
            let long = "y".repeat(300);
            for input in (100..200).map(|n| n.to_string()).chain(["12".to_owned(), long.clone()]) {
                typed.record_input(&input);
            }
            assert_eq!(typed.mask_in("168 169 12", false), "168 xxxx 12");
            assert_eq!(typed.mask_in(&long, false), [MASK, &long[256..]].concat());
        });
    }

    fn having(input: &str) -> Typed {
        let mut typed = Typed::default();
        typed.record_input(input);
        typed
    }

    #[test]
    fn a_repeated_input_is_remembered_once_as_the_latest_however_long_it_is() {
        let mut typed = having("4711");
        for _ in 0..MAX_INPUTS {
            typed.record_input(&"y".repeat(300));
        }
        assert_eq!(typed.mask_in("4711", false), MASK);
        for input in (100..130).chain([4711, 130]) {
            typed.record_input(&input.to_string());
        }
        assert_eq!(typed.mask_in("4711", false), MASK);
    }

    #[test]
    fn an_input_is_found_in_another_form() {
        for (input, screen, masked) in [
            ("4711", "Pay 4,711.00 to 47 11?", "Pay xxxx.00 to xxxx?"),
            ("4711", "رمز ٤٧١١", "رمز xxxx"),
            ("Пароль", "ПАРОЛЬ!", "xxxx!"),
            ("pay 4711", "To pay: 4711 (PIN 4711), pay now", "To xxxx (PIN xxxx), pay now"),
            ("1*secret", "secret", "xxxx"),
            ("+!?", "You typed +!?", "You typed xxxx"),
        ] {
            assert_eq!(having(input).mask_in(screen, false), masked);
        }
    }

    #[test]
    fn a_piece_of_an_input_is_masked_only_at_a_cut() {
        let typed = having("4711é");
        let mask = |segment, start, end| typed.mask_in_segment(segment, Cuts { start, end }, true);
        assert_eq!(mask("11é and 47", false, false), "11é and 47");
        assert_eq!(mask("11é and 47", true, false), "xxxx and 47");
        assert_eq!(mask("11é and 47", false, true), "11é and xx");
        assert_eq!(mask("71", true, true), "xx");
    }
}
