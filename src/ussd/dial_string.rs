//! Splits a dial string into its service code and the input that follows the code.
//!
//! A stem is a code without its final `#`, such as `*135`. Routes match dial strings by their stems.

/// The string that opens a dialogue, such as `*135*1*4#`. Everything after the service code is the
/// subscriber's input.
#[derive(Clone, Copy)]
pub struct DialString<'a>(pub &'a str);

/// The network that handles a code, according to the cases in GSM 02.90 4.1.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CodeClass {
    /// The code is reserved for the home network (cases a and c).
    Home,
    /// The code is reserved for the visited network (case b).
    Visited,
    /// The string has any other form (case d).
    Other,
}

impl<'a> DialString<'a> {
    /// Turns a stem into the code as people write it, so that `*135` becomes `*135#`. A short code that is
    /// only digits gets no `#`.
    pub fn to_code(self) -> String {
        [self.0, if self.0.starts_with(['*', '#']) { "#" } else { "" }].concat()
    }

    /// Splits the string into its leading `*` and `#` signs, the digits after them, and the rest.
    fn parts(self) -> (&'a str, &'a str, &'a str) {
        let (signs, rest) = self.0.split_at(self.0.bytes().take_while(|b| matches!(b, b'*' | b'#')).count());
        let (digits, rest) = rest.split_at(rest.bytes().take_while(u8::is_ascii_digit).count());
        (signs, digits, rest)
    }

    /// Returns the leading signs and the digits after them, such as `*135` for `*135*1*4#`.
    pub fn stem(self) -> &'a str {
        &self.0[..self.0.len() - self.parts().2.len()]
    }

    pub fn class(self) -> CodeClass {
        let (signs, digits, rest) = self.parts();
        let is_code = (1..=3).contains(&signs.len()) && (matches!(rest, "" | "#") || rest.starts_with('*'));
        match digits.as_bytes() {
            [b'1', b'0'..=b'4'] | [b'1', b'0'..=b'4', _] if is_code => CodeClass::Home,
            [b'1', _] | [b'1', _, _] if is_code => CodeClass::Visited,
            [b'7'] | [b'7', _] if signs.is_empty() && rest.is_empty() => CodeClass::Home,
            _ => CodeClass::Other,
        }
    }

    /// Returns the service code, which is the part that is safe to log, or `other` if the string has no code.
    ///
    /// A service code has at most three digits (GSM 02.90 4.1.4). Further digits may be a voucher number that
    /// was typed without its separator, so they are replaced with `...`.
    pub fn service_code(self) -> String {
        match self.parts() {
            ("", digits, "") if (1..=2).contains(&digits.len()) => digits.to_owned(),
            (signs, digits, _) if !(1..=3).contains(&signs.len()) || digits.is_empty() => "other".to_owned(),
            (signs, digits, _) if digits.len() > 3 => [signs, &digits[..3], "..."].concat(),
            (signs, digits, _) => [signs, digits, "#"].concat(),
        }
    }

    /// Whether the string starts with `stem`, and then either ends or continues with `*` or `#`.
    pub fn has_stem(self, stem: &str) -> bool {
        self.0.strip_prefix(stem).is_some_and(|rest| rest.is_empty() || rest.starts_with(['*', '#']))
    }

    /// Returns the inputs that were dialled after `stem`, such as `1` and `4` for `*135*1*4#` and the stem
    /// `*135`.
    pub fn inputs_after(self, stem: &str) -> impl Iterator<Item = &'a str> + use<'a> {
        let rest = self.0.strip_prefix(stem).and_then(|rest| rest.strip_prefix('*'));
        rest.map(|rest| rest.strip_suffix('#').unwrap_or(rest)).into_iter().flat_map(|rest| rest.split('*'))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn classes_follow_gsm_02_90() {
        for (class, codes) in [
            (
                CodeClass::Home,
                &["*100#", "*149#", "*10#", "#*#14#", "*135*any thing#", "*135", "7", "79"][..],
            ),
            (CodeClass::Visited, &["*150#", "*199*1#", "##15#"]),
            (CodeClass::Other, &["*200#", "*1#", "*1000#", "****100#", "100#", "8", "700", "*100x#", ""]),
        ] {
            for code in codes {
                assert_eq!(DialString(code).class(), class, "{code}");
            }
        }
    }

    #[test]
    fn the_service_code_holds_nothing_typed_after_it() {
        for (dialled, code) in [
            ("*135*4711#", "*135#"),
            ("*135#4711", "*135#"),
            ("*#100#", "*#100#"),
            ("*1354711#", "*135..."),
            ("4711", "other"),
            ("*secret#", "other"),
            ("77", "77"),
        ] {
            assert_eq!(DialString(dialled).service_code(), code);
        }
    }

    #[test]
    fn inputs_dialled_ahead_are_split_at_stars() {
        assert_eq!(DialString("*135*1*4#").inputs_after("*135").collect::<Vec<_>>(), ["1", "4"]);
        assert_eq!(DialString("*135#").inputs_after("*135").count(), 0);
    }
}
