//! Masks what a subscriber has typed, because it may be a PIN.
//!
//! An application may repeat an input in a later screen, so the inputs are remembered and masked there too.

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

    /// Remembers one input, unless it is too short or is already known.
    pub fn record_input(&mut self, input: &str) {
        let input = input.trim();
        if input.len() >= MIN_INPUT_LEN && !self.0.iter().any(|known| **known == *input) {
            self.0.push(input[..input.floor_char_boundary(MAX_INPUT_LEN)].into());
            self.0.drain(..self.0.len().saturating_sub(MAX_INPUTS));
        }
    }

    /// Returns `screen` with every remembered input masked, the longest input first. If `keep_length` is
    /// true, each mask has as many bytes as the input that it replaces.
    pub fn mask_in(&self, screen: &str, keep_length: bool) -> String {
        let mut inputs: Vec<&str> = self.0.iter().map(|input| &**input).collect();
        inputs.sort_by_key(|input| usize::MAX - input.len());
        let hide = |text: String, input: &&str| {
            text.replace(input, &if keep_length { "x".repeat(input.len()) } else { MASK.to_owned() })
        };
        inputs.iter().fold(screen.to_owned(), hide)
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
}
