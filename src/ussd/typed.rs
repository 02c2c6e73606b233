//! Hides what a subscriber has typed, wherever it turns up again.

use super::DialString;

pub const MASK: &str = "xxxx";
/// A shorter input is a menu choice, and masking it in screens would leave them unreadable.
const MIN_ECHO: usize = 3;
const MAX_ECHO: usize = 256;
const MAX_INPUTS: usize = 32;

/// The latest inputs, which are only ever in memory.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Typed(Vec<Box<str>>);

/// Hides all that follows the code. `stems` are codes that routes name, without their last `#`. They
/// may be shown whole, though a shared code such as `*384*70421#` looks as if it held input.
pub fn masked_dial_string(text: &str, stems: &[impl AsRef<str>]) -> String {
    let matching = stems.iter().map(AsRef::as_ref).filter(|stem| DialString(text.trim()).is_under(stem));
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
    /// Returns it masked.
    pub fn dialled(&mut self, text: &str, stems: &[impl AsRef<str>]) -> String {
        let masked = masked_dial_string(text, stems);
        if let Some((shown, _)) = masked.split_once(MASK) {
            text.trim()
                .strip_prefix(shown)
                .unwrap_or(text)
                .split(['*', '#'])
                .for_each(|input| self.answered(input));
        }
        masked
    }

    pub fn answered(&mut self, input: &str) {
        let input = input.trim();
        if input.len() >= MIN_ECHO && !self.0.iter().any(|known| **known == *input) {
            self.0.push(input[..input.floor_char_boundary(MAX_ECHO)].into());
            self.0.drain(..self.0.len().saturating_sub(MAX_INPUTS));
        }
    }

    /// `is_fixed` keeps the length in bytes.
    pub fn hide_in(&self, screen: &str, is_fixed: bool) -> String {
        let mut echoes: Vec<&str> = self.0.iter().map(|echo| &**echo).collect();
        echoes.sort_by_key(|echo| usize::MAX - echo.len());
        let hide = |text: String, echo: &&str| {
            text.replace(echo, &if is_fixed { "x".repeat(echo.len()) } else { MASK.to_owned() })
        };
        echoes.iter().fold(screen.to_owned(), hide)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn the_latest_32_inputs_are_hidden_from_3_up_to_256_bytes() {
        within_mib(1, || {
            let (mut typed, long) = (Typed::default(), "y".repeat(300));
            (100..200)
                .map(|n| n.to_string())
                .chain(["12".to_owned(), long.clone()])
                .for_each(|input| typed.answered(&input));
            assert_eq!(typed.hide_in("168 169 12", false), "168 xxxx 12");
            assert_eq!(typed.hide_in(&long, false), [MASK, &long[256..]].concat());
        });
    }
}
