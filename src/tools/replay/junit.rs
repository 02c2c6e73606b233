//! Results in the JUnit XML that CI systems read.

use std::time::Duration;

use quick_xml::escape::escape;

use crate::util::printable::printable;

pub enum Outcome {
    Passed,
    Failed(String),
    Unusable(String),
}

pub struct Case {
    pub name: String,
    pub took: Duration,
    pub outcome: Outcome,
}

fn xml_text(text: &str) -> String {
    escape(printable(text).replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}")).into_owned()
}

pub fn write(cases: &[Case]) -> String {
    let (mut failures, mut errors, mut elements) = (0, 0, String::new());
    for Case { name, took, outcome } in cases {
        let problem = |element, text: &str| {
            format!(
                "<{element} message=\"{}\">{}</{element}>",
                xml_text(text.lines().next().unwrap_or_default()),
                xml_text(text)
            )
        };
        let (inner, count) = match outcome {
            Outcome::Passed => (String::new(), &mut 0),
            Outcome::Failed(text) => (problem("failure", text), &mut failures),
            Outcome::Unusable(text) => (problem("error", text), &mut errors),
        };
        *count += 1;
        let (name, seconds) = (xml_text(name), took.as_secs_f64());
        elements += &format!(
            "    <testcase classname=\"ussid.replay\" name=\"{name}\" time=\"{seconds:.3}\">{inner}</testcase>\n"
        );
    }
    let counts = format!("tests=\"{}\" failures=\"{failures}\" errors=\"{errors}\"", cases.len());
    format!(
        "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n<testsuites {counts}>\n  <testsuite name=\"ussid replay\" {counts}>\n{elements}  </testsuite>\n</testsuites>\n"
    )
}
