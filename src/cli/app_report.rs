//! What `--app` tells a developer on standard error: each request and reply, and screens that 2G cannot show.

use std::io::{self, Write};

use reqwest::header::HeaderMap;

use crate::backend::http::{Observed, Reply, Request};
use crate::tools::screen_size::warning_for;
use crate::util::printable::printable;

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
