//! Tests of dialect files. The interoperability suite reads the presets' requests with other programs' parsers.

use std::path::Path;
use std::sync::Arc;

use reqwest::header::HeaderMap;

use super::*;
use crate::backend::DialogueEnd;
use crate::backend::http::client::{Reply, Request};
use crate::backend::http::fuzz::dial;
use crate::backend::http::session::{Detail, DialectSession, EndReport};
use crate::ussd::{FromApplication, FromSubscriber, Outcome};

const REPLY: &str = "[reply]\ntext = 'body'\nif_missing = 'prompt'\n";
const URL: &str = "http://app.example/ussd/?key=1";

fn definition(text: &str) -> Arc<Definition> {
    Arc::new(read(Path::new("ours.toml"), preset(text).unwrap_or(text)).unwrap())
}

/// Starts a dialogue in a preset, or in the dialect with this text.
fn session(text: &str) -> Session {
    let mut session = Session::new(definition(text), dial(), URL.parse().unwrap());
    session.write_request(None).ok().unwrap();
    session
}

fn answer(session: &mut Session, text: &str) -> Result<Request, FromApplication> {
    session.write_request(Some(&FromSubscriber::Answer(text.into())))
}

/// Describes the turn that a reply with this body gives.
fn turn(session: &mut Session, body: &str) -> String {
    let reply = Reply { text: body.to_owned(), is_malformed: false, headers: HeaderMap::new() };
    match session.read_reply(&reply).map(|mut turns| turns.turns.remove(0)) {
        Ok(FromApplication::Show(screen)) => format!("{:?} {}", screen.kind, screen.text.string),
        Ok(FromApplication::Final(text)) => format!("Final {}", text.string),
        Ok(FromApplication::Failed { reason, .. }) | Err(reason) => reason,
        Ok(other) => panic!("{other:?}"),
    }
}

fn ended(outcome: Outcome) -> EndReport {
    EndReport { end: Some(DialogueEnd { turn: FromSubscriber::Released, outcome }), error: None }
}

#[test]
fn a_mistake_in_a_dialect_is_named_by_file_line_and_remedy() {
    for (text, expected) in [
        (
            "[dial]\nquery.a = '{{ msidn }}'",
            "2: dial.query.a: there is no variable `msidn`: did you mean `msisdn`?",
        ),
        (
            "[dial]\nxml = '''\n<a>\n{{ settings.pasword }}'''\n[settings]\npassword = ''",
            "4: dial.xml: [settings] has no `pasword`: did you mean `password`?",
        ),
        ("[dial]\nxml = '''\n<a>\n<b>\n{{ input </b>'''", "5: dial.xml: "),
        ("[dial]\nxml = '<a>{{ input | safe }}</a>'", "ussid escapes each value itself"),
        ("[dial]\nxml = '<![CDATA[{{ input }}]]>'", "2: dial.xml: leave out CDATA"),
        ("[dial]\njson.a = '{{ carried.x }}'", "2: dial.json.a: [reply.carry] has no `x`"),
        ("[dial]\njson = '{\"a\": 1}'", "2: dial.json: write it as a table"),
        ("[dial]\npath = 'http://other.example/'", "2: dial.path: write what follows the path of `url`"),
        ("[dial]\nheaders.Host = '{{ input }}'", "2: dial.headers.Host: this name or value cannot stand"),
        ("[dial]\nmethod = 'GET'\nform.a = 'b'", "1: dial.method: a GET has no body"),
        ("[dial]\nform.a = 'b'\njson.a = 'b'", "3: dial.json: a request has one body"),
        ("[dial]\nform.a = \"{{ now('%!') }}\"", "2: dial.form.a: the format of `now` is not valid"),
        ("[dial]\nxml = '{% include \"/etc/passwd\" %}'", "2: dial.xml: unknown statement include"),
        ("[dail]", "1: dail: unknown key: did you mean `dial`?"),
        ("", "1: dial: missing: add a [dial] section"),
    ] {
        let error = read(Path::new("ours.toml"), &format!("{text}\n{REPLY}")).err().unwrap().to_string();
        assert!(error.starts_with("ours.toml:") && error.contains(expected), "{error}");
    }
    for (text, expected) in [
        ("text = { json = 'message' }", "3: reply.text.json: write a JSON pointer"),
        ("text = { xml = 'a[1]' }", "3: reply.text.xml: write up to 8 names"),
        ("text = { regex = '(' }", "3: reply.text.regex: correct this regular expression"),
        ("text = '/message'", "3: reply.text: write \"body\", or a table"),
        ("text = 'body'", "2: reply.state: missing"),
        (
            "text = 'body'\nstate = 'body'\nprompt = [1]\nfinal = ['1']",
            "6: reply.final: this value is listed twice",
        ),
        ("text = 'body'\nif_missing = 'notify'", "2: reply.notify: add an [acknowledged] section"),
    ] {
        let error =
            read(Path::new("ours.toml"), &format!("[dial]\n[reply]\n{text}")).err().unwrap().to_string();
        assert!(error.contains(expected), "{error}");
    }
}

#[test]
fn a_template_has_10_000_instructions_and_64_kib() {
    for template in [
        "{% for n in range(20000) %}{% endfor %}",
        "{{ 'x' * 70000 }}",
        "a{{ 'x' * 70000 }}",
        "{{ range(99999) | map('string') | join }}",
    ] {
        let error = read(Path::new(""), &format!("[dial]\nform.a = \"{template}\"\n{REPLY}")).err().unwrap();
        assert!(error.to_string().ends_with("10,000 instructions and 64 KiB"), "{error}");
    }
    let mut session = session(&format!("[dial]\nform.a = \"{{{{ 'x' * (input or '1') | int }}}}\"\n{REPLY}"));
    for (typed, kind) in [("70000", "failed to write output"), ("secret", "invalid operation")] {
        assert_eq!(
            answer(&mut session, typed).err(),
            Some(FromApplication::failed(format!("a template of [answer] failed: {kind}")))
        );
    }
}

#[test]
fn typed_text_is_escaped_for_its_place_and_never_read_as_a_template() {
    let text = "[dial]\npath = '/{{ input }}/x'\nquery.q = '{{ input }}'\nheaders.X-In = 'a {{ input }}'\nxml = '<a b=\"{{ input }}\"/>'\n";
    let request = answer(&mut session(&format!("{text}{REPLY}")), "{{ 7*7 }}/@h?#%\r\n\"<é").ok().unwrap();
    let encoded = "%7B%7B%207%2A7%20%7D%7D%2F%40h%3F%23%25%0D%0A%22%3C%C3%A9";
    assert_eq!(request.url.as_str(), format!("http://app.example/ussd/{encoded}/x?key=1&q={encoded}"));
    assert_eq!(request.headers["x-in"], "a {{ 7*7 }}/@h?#%25%0D%0A\"<%C3%A9");
    assert_eq!(request.body, "<a b=\"{{ 7*7 }}/@h?#%&#13;&#10;&quot;&lt;é\"/>");
}

#[test]
fn input_that_its_place_cannot_carry_is_declined_and_the_end_is_still_reported() {
    for (request, typed) in [("path = '/a/{{ inputs }}'", ".."), ("xml = '<a>{{ inputs }}</a>'", "1\u{c}")] {
        let text = format!("[dial]\n{request}\n[release]\n{REPLY}");
        let mut session = session(&text);
        assert!(matches!(answer(&mut session, typed), Err(FromApplication::Declined { .. })));
        let end = session.write_end_request(&ended(Outcome::BackendFailed), Detail::Full).unwrap();
        assert!(definition(&text).end_request(&URL.parse().unwrap(), &end.body).is_some());
    }
}

#[test]
fn json_keeps_the_type_of_a_lone_expression_and_leaves_none_out() {
    let fields = "a = '{{ step }}'\nb = '{{ step | string }}'\nc = '{{ roaming }}'\nd = '{{ imsi or none }}'\ne = '{{ input }}'\nf = [1.5, { g = 'n{{ step }} {{ roaming }}' }]\n";
    let request = answer(&mut session(&format!("[dial.json]\n{fields}{REPLY}")), "null").ok().unwrap();
    assert_eq!(request.body, r#"{"a":2,"b":"2","c":false,"e":"null","f":[1.5,{"g":"n2 false"}]}"#);
}

#[test]
fn each_form_of_the_code_and_the_input_is_a_variable() {
    let text = format!(
        "[dial]\nxml = '{{{{ [code, code_digits, dial_string, dial_digits, input, inputs, e164] | join(\" \") }}}}'\n{REPLY}"
    );
    let mut dialled = dial();
    dialled.text = "*135*2*5#".into();
    let mut session = Session::new(definition(&text), dialled, URL.parse().unwrap());
    assert_eq!(
        session.write_request(None).ok().unwrap().body,
        "*135# 135 *135*2*5# 135*2*5  2*5 +15550100001"
    );
    assert_eq!(
        answer(&mut session, "7").ok().unwrap().body,
        "*135# 135 *135*2*5# 135*2*5 7 2*5*7 +15550100001"
    );
    assert_eq!(answer(&mut session, &"1".repeat(8190)).err(), Some(FromApplication::InputTooLong));
}

#[test]
fn a_subscriber_without_a_number_is_served_only_by_a_dialect_that_needs_none() {
    for (variable, is_served) in [("msisdn", false), ("subscriber", true)] {
        let mut dialled = dial();
        dialled.subscriber.msisdn = None;
        let definition = definition(&format!("[dial]\nform.a = '{{{{ {variable} }}}}'\n{REPLY}"));
        assert_eq!(
            Session::new(definition, dialled, URL.parse().unwrap()).write_request(None).is_ok(),
            is_served
        );
    }
}

#[test]
fn real_replies_are_read_leniently_and_a_misfit_names_what_was_looked_for() {
    for (preset, body, expected) in [
        ("hubtel", "{\"type\":\"response\",\"message\":\"1 \\\"a\\\"\n2 b\"}", "Request 1 \"a\"\n2 b"),
        ("hubtel", r#"{"Type":"Release","Message":null}"#, "Final "),
        (
            "hubtel",
            r#"{"Type":"4711","Message":"4711"}"#,
            "the reply's state (json /Type) is none of: Response, Release, AddToCart",
        ),
        ("hubtel", r#"{"Type":"Response"}"#, "the reply has no text (json /Message)"),
        ("hubtel", "<html>4711", "the reply is not JSON, and so has no state (json /Type)"),
        ("nalo", r#"{"MSG":"Bye","MSGTYPE":"False"}"#, "Final Bye"),
        (
            "infobip",
            r#"{"responseExitCode":400}"#,
            "the application reported a failure (json /responseExitCode)",
        ),
        ("safaricom", "\nCON 1 a\n2 b\n", "Request 1 a\n2 b"),
        ("safaricom", "END", "Final "),
        ("safaricom", "CONFIRMED 4711", r"the reply has no state (regex ^\s*(CON|END)(?:\s|$))"),
        ("flares-get", "4711", "the reply has no state (header Freeflow)"),
        (
            "flares-xml",
            "<response><applicationResponse>A & B</applicationResponse></response>",
            "Request A & B",
        ),
        ("flares-xml", "<html>4711</html>", "the reply has no text (xml applicationResponse)"),
        (
            "xmlrpc",
            "<methodResponse><fault><value><struct/></value></fault></methodResponse>",
            "the application reported a failure (xml fault/value)",
        ),
    ] {
        assert_eq!(turn(&mut session(preset), body), expected);
    }
}

#[test]
fn a_carried_value_of_up_to_4_kib_is_sent_back_and_never_stored() {
    let mut session = session("hubtel");
    turn(&mut session, r#"{"Type":"Response","Message":"PIN?","ClientState":"pin=4711"}"#);
    assert!(
        answer(&mut session, "4711").ok().unwrap().body.contains(r#""Sequence":2,"ClientState":"pin=4711""#)
    );
    let sent = |session: &Session, outcome, detail| {
        let end = session.write_end_request(&ended(outcome), detail).unwrap();
        assert_eq!(end.body.contains("4711"), detail == Detail::Full);
        definition("hubtel").end_request(&URL.parse().unwrap(), &end.body).unwrap().body
    };
    let timeout = sent(&session, Outcome::UserTimeout, Detail::Full);
    assert!(timeout.starts_with(r#"{"Type":"Timeout""#) && timeout.contains("pin=4711"), "{timeout}");
    let release = sent(&session, Outcome::Interrupted, Detail::Storable);
    assert!(
        release.starts_with(r#"{"Type":"Release""#) && release.contains(r#""ClientState":"""#),
        "{release}"
    );
    assert!(session.write_end_request(&EndReport { end: None, error: None }, Detail::Full).is_none());

    let body = format!(r#"{{"Type":"Response","Message":"","ClientState":"{}"}}"#, "x".repeat(4097));
    assert_eq!(
        turn(&mut session, &body),
        "the reply's client_state (json /ClientState) is larger than 4 KiB"
    );
}
