//! Property tests of masking. Each plants a secret in generated messages, damages some of them, passes them
//! through the recorder, and searches the file that it wrote.

mod applications;
mod cs;
mod nodes;
mod search;
mod selection;
mod sip;
mod ss7;

use std::time::{Duration, Instant, SystemTime};

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use serde_json::json;

use super::{Recorder, Selection, Settings};
use crate::net::tap::PacketDirection::{self, Received, Sent};
use crate::net::tap::{Packet, Protocol, Tap};
use crate::ss7::{ber, tcap};
use crate::trace::tests::{shown, steps};
use crate::trace::text;
use crate::ussd::Numbering;

/// One message as a socket reports it to the tap.
#[derive(Clone)]
struct Observed {
    protocol: Protocol,
    direction: PacketDirection,
    data: Vec<u8>,
}

/// Starts a recorder that records and masks everything.
fn start(folder: &tempfile::TempDir, tap: Tap) -> Recorder {
    start_with(folder, tap, Selection { everything: true, ..Selection::default() })
}

fn start_with(folder: &tempfile::TempDir, tap: Tap, selection: Selection) -> Recorder {
    let settings = Settings {
        hep: None,
        selection,
        folder: folder.path().into(),
        file_size: 1 << 20,
        files: 1,
        route_stems: ["*135".to_owned(), "*138".to_owned()].into(),
        page_footers: ["\n98 More".to_owned()].into(),
    };
    Recorder::start(settings, tap).unwrap()
}

/// Gives the recorder a message that was seen at the time `at`.
fn feed(recorder: &mut Recorder, at: Duration, Observed { protocol, direction, data }: &Observed) {
    let server = "192.0.2.2:5060".parse().unwrap();
    let peer = "192.0.2.1:5060".parse().unwrap();
    let [from, to] = if *direction == Sent { [server, peer] } else { [peer, server] };
    let packet = Packet { protocol: *protocol, at, from, to, data: data.clone(), draft: None };
    recorder.handle_packet(Instant::now(), *direction, packet, Numbering::NONE, Clone::clone);
}

/// Closes the recorder and returns its file, which is empty if nothing was recorded.
fn finish(recorder: Recorder, folder: &tempfile::TempDir) -> Vec<u8> {
    recorder.close();
    let files = std::fs::read_dir(folder.path()).unwrap();
    files.flat_map(|file| std::fs::read(file.unwrap().path()).unwrap()).collect()
}

/// Returns the masked recording of these messages.
fn record(messages: &[Observed]) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let mut recorder = start(&folder, Tap::default());
    for message in messages {
        feed(&mut recorder, Duration::ZERO, message);
    }
    finish(recorder, &folder)
}

/// Checks that the recording of the messages that `plant` makes does not have the secret.
fn check(secret: &str, plant: impl Fn(&str) -> Vec<Observed>) -> Result<(), TestCaseError> {
    let messages = plant(secret);
    let file = record(&messages);
    let Some(encoding) = search::find(&file, secret) else { return Ok(()) };
    // Four digits can occur by chance. They then also occur when another secret is planted.
    let other = secret.replace(|c: char| c.is_ascii_digit(), "0");
    prop_assume!(search::find(&record(&plant(&other)), secret).is_none());
    let planted: Vec<_> = messages.iter().map(|message| message.data.escape_ascii().to_string()).collect();
    let recorded = text::write(&steps(file).unwrap_or_default());
    Err(TestCaseError::fail(format!("{secret} is there as {encoding}:\n{recorded}\nfrom {planted:#?}")))
}

/// Generates a PIN, a voucher number or a password.
fn secret() -> impl Strategy<Value = String> {
    prop_oneof!["[3-9]{4}", "[3-9]{5,14}", "[k-w][3-9][K-W]{2,5}[3-9]{2}"]
}

/// Writes a secret in one of the ways in which an application may repeat it.
fn repeated(secret: &str, style: usize) -> String {
    let joined = |separator| secret.chars().map(String::from).collect::<Vec<_>>().join(separator);
    match style % 5 {
        0 => secret.to_owned(),
        1 => joined(" "),
        2 => format!("{}-{}", &secret[..2], &secret[2..]),
        3 => secret.to_uppercase(),
        _ => format!("{},{}.00", &secret[..1], &secret[1..]),
    }
}

/// Returns the calls of a push whose answer is the secret, and a later call that has the secret in it.
fn api_calls(secret: &str, place: usize, style: usize) -> Vec<Observed> {
    const ID: &str = "01020102-0102-7102-8102-010201020102";
    let http = |direction, line: &str, body: serde_json::Value| Observed {
        protocol: Protocol::Http,
        direction,
        data: format!("{line}\n\n{body}").into(),
    };
    let next = format!("POST /v1/dialogues/{ID}/messages");
    let (line, body) = match place % 9 {
        0 => (next, json!({"kind": "notify", "text": format!("Got {}", repeated(secret, style))})),
        1 => (next, json!({"kind": "notify", "text": "Paid", "pin": secret})),
        2 => (next, json!({"kind": "notify", "text": "Paid", secret: true})),
        3 => (next, json!({"kind": secret, "text": "Paid", "language": format!("en-{secret}")})),
        4 => (next, json!({"kind": "notify", "text": [secret], "keep_open": {"text": secret}})),
        5 => (next, json!([secret])),
        6 => (next, json!({"to": format!("sip:*135*{secret}%23@home.example"), "alerting_pattern": secret})),
        7 => (format!("POST /v1/dialogues/{ID}/{secret}"), json!(secret)),
        _ => (format!("DELETE /v1/dialogues/{secret}?pin={secret}"), json!(null)),
    };
    let problem =
        json!({"code": "invalid", "detail": format!("unknown variant `{secret}`"), "field": secret});
    vec![
        http(
            Received,
            "POST /v1/dialogues",
            json!({"to": "+12120100001", "kind": "request", "text": "PIN?"}),
        ),
        http(Sent, "HTTP/1.1 200", json!({"id": ID, "outcome": "answered", "text": secret, "open": true})),
        http(Received, &line, body),
        http(Sent, "HTTP/1.1 400", problem),
    ]
}

/// The seed is fixed, so that a run can be repeated. `PROPTEST_CASES` and `PROPTEST_RNG_SEED` override it.
fn config() -> ProptestConfig {
    ProptestConfig {
        cases: 400,
        rng_seed: RngSeed::Fixed(24_390),
        failure_persistence: None,
        ..ProptestConfig::default()
    }
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_secret_in_a_sip_head_is_recorded(secret in secret(), case in sip::head_case()) {
        check(&secret, |secret| case.messages(secret))?;
    }

    #[test]
    fn no_secret_in_a_sip_body_is_recorded(secret in secret(), case in sip::body_case()) {
        check(&secret, |secret| case.messages(secret))?;
    }

    #[test]
    fn no_secret_that_a_sip_screen_repeats_is_recorded(secret in secret(), place in 0..5usize, style in 0..5usize) {
        check(&secret, |secret| sip::echo(secret, place, style))?;
    }

    #[test]
    fn no_secret_in_an_ss7_message_is_recorded(secret in secret(), case in ss7::case()) {
        check(&secret, |secret| case.messages(secret))?;
    }

    #[test]
    fn no_secret_that_an_ss7_screen_repeats_is_recorded(secret in secret(), echo in ss7::echo()) {
        check(&secret, |secret| echo.messages(secret))?;
    }

    #[test]
    fn no_secret_from_2g_is_recorded_nor_any_screen_that_repeats_it(secret in secret(), case in cs::case()) {
        check(&secret, |secret| case.messages(secret))?;
    }

    #[test]
    fn no_secret_in_a_damaged_message_from_2g_is_recorded(secret in secret(), case in cs::damaged()) {
        check(&secret, |secret| case.messages(secret))?;
    }

    #[test]
    fn no_secret_in_an_api_call_is_recorded(secret in secret(), place in 0..9usize, style in 0..5usize) {
        check(&secret, |secret| api_calls(secret, place, style))?;
    }
}

#[test]
fn a_screen_is_masked_whole_if_the_recorder_may_have_missed_an_input() {
    let switch = |recorder: &Recorder, selection| {
        let before = recorder.control.get();
        recorder.control.set(selection);
        recorder.control.set((*before).clone());
    };
    let gaps: [&dyn Fn(&Recorder); 4] = [
        &|_| {},
        &|recorder| recorder.control.tap.count_missed(),
        &|recorder| switch(recorder, Selection::default()),
        &|recorder| {
            switch(recorder, Selection { everything: true, keeps_input: true, ..Selection::default() })
        },
    ];
    let last_lines = gaps.map(|gap| {
        let folder = tempfile::tempdir().unwrap();
        let mut recorder = start(&folder, Tap::new().0);
        let now = || SystemTime::UNIX_EPOCH.elapsed().unwrap();
        let [invite, _answer, bye] = &sip::echo("4711", 2, 0)[..] else {
            panic!("three messages are expected")
        };
        feed(&mut recorder, now(), invite);
        std::thread::sleep(Duration::from_millis(1));
        gap(&recorder);
        feed(&mut recorder, now(), bye);
        shown(&steps(finish(recorder, &folder)).unwrap()).pop().unwrap()
    });
    assert_eq!(last_lines, ["BYE Got 4711", "BYE xxxx", "BYE xxxx", "BYE xxxx"]);
}

#[test]
fn a_message_whose_only_component_is_unknown_is_recorded_with_a_comment_and_reads_back() {
    let unknown = ss7::begin(ss7::invoke(99, ber::element(ber::OCTET_STRING, b"4711")));
    let file = record(&ss7::packets(Received, unknown, None));
    assert!(
        String::from_utf8_lossy(&file).contains("left out parameters of unknown or malformed operations: 1")
    );
    assert_eq!(shown(&steps(text::write(&steps(file).unwrap())).unwrap()), ["BEGIN unknown"]);
}

#[test]
fn a_result_with_an_operation_code_but_no_parameter_is_recorded_and_reads_back() {
    let message = "640f4901016c0aa208020101300302013d";
    assert_eq!(tcap::encode(&tcap::decode(&hex::decode(message).unwrap()).unwrap()), None);
    let trace =
        format!("=== 0 ss7 10.0.0.1:1 -> 10.0.0.2:1\nFrom: pc=1 ssn=6\nTo: pc=2 ssn=6\nTCAP: {message}\n");
    let read = steps(text::write(&steps(trace).unwrap())).unwrap();
    let file = record(&ss7::packets(Received, read[0].content.signal().unwrap().tcap.clone(), None));
    assert_eq!(shown(&steps(file).unwrap()), ["END result"]);
}
