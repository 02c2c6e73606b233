//! Tests the initial filter criterion for INVITE that `ussid ifc` prints.
//!
//! The criterion is evaluated as TS 29.228 annex B describes. A RequestURI trigger can be read as matching
//! either the whole URI or only the part in table F.1, so both readings are tested.

use regex_lite::Regex;

use crate::support::{run, template};

/// Returns the part of a URI that table F.1 matches against: a SIP URI's host and port, or a tel URI's
/// number.
fn as_in_table_f1(uri: &str) -> &str {
    let rest = uri.strip_prefix("tel:").unwrap_or_else(|| uri.split_once('@').unwrap().1);
    rest.split(';').next().unwrap()
}

/// Returns the content of the first XML element with this name.
fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    Some(xml.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
}

/// Returns whether an originating INVITE matches the criterion, which requires at least one service point
/// trigger (SPT) to hold in each group.
fn matches(criterion: &str, tested_uri: &str, headers: &[(&str, &str)]) -> bool {
    let is_match = |pattern, text| Regex::new(pattern).unwrap().is_match(text);
    let holds = |trigger| match (element(trigger, "RequestURI"), element(trigger, "Header")) {
        (Some(pattern), _) => is_match(pattern, tested_uri),
        (_, Some(wanted)) => headers
            .iter()
            .any(|(name, value)| *name == wanted && is_match(element(trigger, "Content").unwrap(), value)),
        _ => element(trigger, "Method") == Some("INVITE") || element(trigger, "SessionCase") == Some("0"),
    };
    let triggers = || criterion.lines().filter(|line| line.contains("<SPT>"));
    triggers().all(|trigger| {
        triggers().any(|other| element(other, "Group") == element(trigger, "Group") && holds(other))
    })
}

#[test]
fn the_criterion_takes_ussd_and_nothing_else_under_both_readings() {
    let config = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&config, template()).unwrap();
    let (_, criteria, _) = run(&["ifc", "--config", config.path().to_str().unwrap()], "");
    let criterion = criteria.split("<InitialFilterCriteria>").nth(2).unwrap();
    for (uri, offers_ussd, expected) in [
        ("sip:*135%23;phone-context=home1.net@home1.net;user=dialstring", true, true),
        ("sip:*999%23;phone-context=home1.net@home1.net;user=dialstring", true, true),
        ("sip:77;phone-context=home1.net@home1.net;user=dialstring", true, true),
        ("sip:%2A135*1%23@home1.net", false, true),
        ("tel:*135%23", false, true),
        ("tel:*999%23;phone-context=home1.net", true, true),
        ("sip:*21*123%23;phone-context=home1.net@home1.net;user=dialstring", false, false),
        ("sip:*1350%23@home1.net", false, false),
        ("sip:+15550100002@home1.net;user=phone", true, false),
        ("tel:+15550100002", true, false),
    ] {
        let to = format!("<{uri}>");
        let headers = [("To", &*to), ("Recv-Info", if offers_ussd { "g.3gpp.ussd" } else { "" })];
        assert_eq!(matches(criterion, as_in_table_f1(uri), &headers), expected, "table F.1: {uri}");
        assert_eq!(matches(criterion, uri, &headers[1..]), expected, "the whole URI: {uri}");
    }
}
