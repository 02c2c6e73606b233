//! Warns an application's developer of a screen that a 2G handset cannot show whole.

use crate::ss7::map::MAX_STRING;
use crate::ussd::gsm7;

/// How many characters a 2G screen holds in the GSM alphabet, and in UCS2.
const MAX_SEPTETS: usize = MAX_STRING * 8 / 7;
const MAX_UCS2: usize = MAX_STRING / 2;

/// Says why a screen is at risk on 2G. Returns `None` if it fits in the GSM alphabet.
pub fn warning_for(text: &str) -> Option<String> {
    if let Some(septets) = gsm7::to_septets(text) {
        let counting =
            if septets.len() > text.chars().count() { ", counting each of ^{}\\[~]|€ twice" } else { "" };
        return (septets.len() > MAX_SEPTETS).then(|| {
            format!("this screen will not fit a 2G handset: it has {} characters{counting}, and {MAX_SEPTETS} fit", septets.len())
        });
    }
    let foreign = text.chars().find(|c| gsm7::to_septets(c.encode_utf8(&mut [0; 4])).is_none())?;
    let cause = format!("{foreign:?} (U+{:04X}) forces UCS2, in which {MAX_UCS2} fit", u32::from(foreign));
    let length = text.encode_utf16().count();
    let counting = if length > text.chars().count() { ", counting each emoji twice" } else { "" };
    Some(match length {
        length if length > MAX_UCS2 => {
            format!(
                "this screen will not fit a 2G handset: it has {length} characters{counting}, and {cause}"
            )
        }
        length => format!("this screen has {length} characters{counting}, and {cause} on a 2G handset"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_screen_is_measured_in_the_alphabet_that_it_needs() {
        assert_eq!(warning_for(&"é".repeat(182)), None);
        for (text, warning) in [
            ("a".repeat(183), "will not fit a 2G handset: it has 183 characters, and 182 fit"),
            ("€".repeat(92), "it has 184 characters, counting each of"),
            ("Hi 😀".to_owned(), "has 5 characters, counting each emoji twice, and"),
            ("It’s".to_owned(), "has 4 characters, and '’' (U+2019) forces UCS2"),
            (
                format!("{}ê", "a".repeat(80)),
                "will not fit a 2G handset: it has 81 characters, and 'ê' (U+00EA) forces UCS2, in which 80 fit",
            ),
        ] {
            assert!(warning_for(&text).unwrap().contains(warning), "{:?}", warning_for(&text));
        }
    }
}
