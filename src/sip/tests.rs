//! Tests of parsing and writing SIP messages.

use super::*;

const DIALSTRING: &str = "sip:*135%23;phone-context=home1.net@home1.net;user=dialstring";

/// Writes an OPTIONS request to `uri`, with `headers` as further header lines.
fn request(uri: &str, headers: &str) -> String {
    format!(
        "OPTIONS {uri} SIP/2.0\r\nVia: SIP/2.0/UDP [::1]:5070;branch=z9hG4bK1\r\nFrom: <tel:+15550100001>;tag=1\r\n\
         To: <{uri}>\r\nCall-ID: c\r\nCSeq: 1 OPTIONS\r\n{headers}\r\n"
    )
}

#[test]
fn odd_but_legal_spellings_are_read() {
    let text = "INVITE sip:a@b SIP/2.0\r\nTO :\r\n sip:a@b ; tag = one\r\nf: \"x \\\"<;tag=no>\\\\\" <sip:c@d;tag=no>\r\n\t;tag=two\r\n\
                i: id\r\ncseq: 007\r\n INVITE\r\nv : SIP / 2.0\r\n / UDP\r\n host : 5070 ; branch = b , SIP/2.0/TCP [::1]\r\n\
                X-Odd: ;;,,\"\r\nl: 2\r\n\r\nbody and more";
    let message = Message::parse(text.as_bytes()).unwrap();
    assert_eq!(message.defect(), None);
    assert_eq!(
        (message.recipient_tag(), message.sender_tag(), message.call_id(), message.cseq()),
        ("one", "two", "id", 7)
    );
    let via = message.top_via().unwrap();
    assert_eq!((via.host, via.port, via.branch()), ("host", Some(5070), "b"));
    assert_eq!((message.list(Header::Via).count(), message.body()), (2, &b"bo"[..]));
}

#[test]
fn a_dialstring_uri_is_taken_apart() {
    let uri = Uri::parse(DIALSTRING).unwrap();
    assert_eq!((&*uri.bare_user(), uri.host), ("*135#", "home1.net"));
    assert_eq!(
        (uri.user_params().get("phone-context"), uri.params.get("user")),
        (Some("home1.net"), Some("dialstring"))
    );
}

#[test]
fn a_line_break_in_a_value_cannot_add_a_header() {
    let draft = Draft::default().with(Header::Warning, "a\r\nRoute: b\nc");
    assert_eq!(draft.headers, "Warning: a  Route: b c\r\n");
    let message = Message::parse(request("sip:a", "Contact: a\rRoute: b\r\n").as_bytes()).unwrap();
    assert_eq!(message.header(Header::Contact), Some("a Route: b"));
}

#[test]
fn multipart_bodies_keep_their_parts_apart() {
    let parts =
        ["--part-0\r\ntext", "two"].map(|text| Draft::default().with_body("text/plain", text.to_owned()));
    let draft = body::with_parts(Draft::default(), &parts);
    let message = Message::parse((request("sip:a", &draft.headers) + &draft.body).as_bytes()).unwrap();
    let contents: Vec<&[u8]> = body::parts(&message).unwrap().iter().map(|part| part.content).collect();
    assert_eq!(contents, [&b"--part-0\r\ntext"[..], b"two"]);
}

/// Checks the reasons that docs/architecture.md gives for ussid having its own SIP parser. If an assertion
/// fails, that crate has improved and is worth evaluating again.
#[test]
fn other_parsers_refuse_what_handsets_send() {
    let sipx = |text: String| sipx_sip::parse_datagram(text.into(), &sipx_sip::Limits::datagram()).is_ok();
    assert!(rsip::SipMessage::try_from(request("sip:a@b", "")).is_ok() && sipx(request(DIALSTRING, "")));
    assert!(rsip::SipMessage::try_from(request(DIALSTRING, "")).is_err());
    assert!(!sipx(request("sip:*135#@home1.net", "")));
    assert!(!sipx(request("tel:*135%23", "")));
}

/// Compares ussid's parser with `sipx-sip` on every file in the folder that the environment variable
/// `SIP_SAMPLES` names. The valid messages of RFC 4475 are suitable samples.
#[test]
#[ignore = "needs messages that are not ours to ship"]
fn sample_messages_are_read_as_sipx_reads_them() {
    let files: Vec<_> = std::fs::read_dir(std::env::var("SIP_SAMPLES").unwrap()).unwrap().collect();
    assert!(!files.is_empty());
    for path in files.into_iter().map(|file| file.unwrap().path()) {
        let data = std::fs::read(&path).unwrap();
        let ours = Message::parse(&data).unwrap();
        let theirs = sipx_sip::parse_datagram(data.into(), &sipx_sip::Limits::datagram()).unwrap();
        assert_eq!(ours.defect(), None, "{path:?}");
        assert!(ours.top_via().is_some() && body::parts(&ours).is_ok(), "{path:?}");
        assert_eq!(ours.body(), theirs.body(), "{path:?}");
        assert_eq!(
            ours.call_id().as_bytes(),
            &*theirs.headers().value(&sipx_sip::HeaderName::CallId).unwrap()
        );
        println!("{}: {} {:?}", path.display(), ours.method(), ours.status());
    }
}
