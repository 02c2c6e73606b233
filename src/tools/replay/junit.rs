//! Writes the results of replays as JUnit XML, which CI systems read.

use std::time::Duration;

use quick_xml::escape::escape;

use crate::util::printable::printable;

/// The result of replaying one trace, in JUnit's terms.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Outcome {
    /// The server behaved as in the trace.
    Passed,
    /// The server behaved differently.
    Failed,
    /// The trace could not be replayed.
    Error,
}

/// One JUnit test case, which is the replay of one trace.
pub struct Case {
    pub name: String,
    pub duration: Duration,
    pub outcome: Outcome,
    /// The description of the outcome. It is written to the XML only for a failure or an error.
    pub detail: String,
}

/// Escapes `text` for XML, and replaces the characters that XML does not allow.
fn xml_text(text: &str) -> String {
    escape(printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")).into_owned()
}

/// Returns a `failure` or `error` element that contains `text`, and has the first line of `text` as its
/// message.
fn problem_element(element: &str, text: &str) -> String {
    let message = xml_text(text.lines().next().unwrap_or_default());
    format!("<{element} message=\"{message}\">{}</{element}>", xml_text(text))
}

/// Returns an XML document with one test suite that holds all of `cases`.
pub fn write(cases: &[Case]) -> String {
    let mut failures = 0;
    let mut errors = 0;
    let mut elements = String::new();
    for Case { name, duration, outcome, detail } in cases {
        let inner = match outcome {
            Outcome::Passed => String::new(),
            Outcome::Failed => {
                failures += 1;
                problem_element("failure", detail)
            }
            Outcome::Error => {
                errors += 1;
                problem_element("error", detail)
            }
        };
        let name = xml_text(name);
        let seconds = duration.as_secs_f64();
        elements += &format!(
            "    <testcase classname=\"ussid.replay\" name=\"{name}\" time=\"{seconds:.3}\">{inner}</testcase>\n"
        );
    }
    let counts = format!("tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\"", cases.len());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"ussid replay\" {counts}>\n{elements}  </testsuite>\n</testsuites>\n"
    )
}
