//! What `--app` tells a developer on standard error: each request and reply, and screens that 2G cannot show.

use std::io::{self, Write};

use reqwest::header::HeaderMap;

use crate::backend::http::{Observed, Reply, Request};
use crate::ss7::map::MAX_STRING;
use crate::ussd::gsm7;
use crate::util::printable::printable;

/// How many characters a 2G screen holds in the GSM alphabet, and in UCS2.
const MAX_SEPTETS: usize = MAX_STRING * 8 / 7;
const MAX_UCS2: usize = MAX_STRING / 2;

pub fn print(observed: &Observed<'_>, is_verbose: bool) {
    let report = match observed {
        Observed::Request(Request { method, url, headers, body }) if is_verbose => {
            let mut url = url.clone();
            let _ = url.set_password(None);
            message('>', &format!("{method} {url}"), headers, body)
        }
        Observed::Response(status, Reply { text, headers, .. }) if is_verbose => {
            message('<', &status.to_string(), headers, text)
        }
        Observed::Request(_) | Observed::Response(..) => return,
        Observed::Screen(text) => match warning_for(text) {
            Some(warning) => format!("ussid: warning: {warning}"),
            None => return,
        },
    };
    let _ = writeln!(io::stderr(), "{}", printable(&report));
}

/// Writes an HTTP message with `mark` before each line, as curl does.
fn message(mark: char, first_line: &str, headers: &HeaderMap, body: &str) -> String {
    let headers =
        headers.iter().map(|(name, value)| format!("{name}: {}", String::from_utf8_lossy(value.as_bytes())));
    let lines = [first_line.to_owned()]
        .into_iter()
        .chain(headers)
        .chain([String::new()])
        .chain(body.lines().map(str::to_owned));
    lines.map(|line| format!("{mark} {line}").trim_end().to_owned()).collect::<Vec<_>>().join("\n")
}

/// Says why a screen is at risk on 2G. Returns `None` if it fits in the GSM alphabet.
fn warning_for(text: &str) -> Option<String> {
    if let Some(septets) = gsm7::to_septets(text) {
        let counting =
            if septets.len() > text.chars().count() { ", counting each of ^{}\\[~]|€ twice" } else { "" };
        return (septets.len() > MAX_SEPTETS).then(|| {
            format!("this screen will not fit a 2G handset: it has {} characters{counting}, and {MAX_SEPTETS} fit", septets.len())
        });
    }
    let foreign = text.chars().find(|c| gsm7::to_septets(c.encode_utf8(&mut [0; 4])).is_none())?;
    let cause = format!("{foreign:?} (U+{:04X}) forces UCS2, in which {MAX_UCS2} fit", u32::from(foreign));
    Some(match text.encode_utf16().count() {
        length if length > MAX_UCS2 => {
            format!("this screen will not fit a 2G handset: it has {length} characters, and {cause}")
        }
        length => format!("this screen has {length} characters, and {cause} on a 2G handset"),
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
