//! Property tests of the legs to HTTP, SMPP and GSUP applications. Each passes a dialogue through the back end's own
//! tracing and the recorder.

use std::sync::{Arc, LazyLock};

use base64::Engine;
use reqwest::header::SET_COOKIE;

use super::*;
use crate::backend::http::{self, Reply, Request, dialect_names, fuzz, trace_dialogue};
use crate::backend::traced::{self, LegTrace, Turn};
use crate::backend::{ConfiguredBackend, Dial, gsup, smpp};
use crate::ussd::Imsi;

/// A dialect that puts input and a setting in every place, also in forms that no search would find.
const EVERYWHERE: &str = r#"
settings.password = ""
[dial]
path = "/{{ inputs }}/{{ settings.password }}/a"
query = { a = "{{ dial_string }}", b = "{{ inputs | reverse }}", c = "{{ settings.password | reverse }}", d = "{{ code }}" }
headers = { X-In = "{{ input | list | join('%') }}", X-Old = "{{ carried.state }}", X-Api-Key = "Kq7Zr9Vw" }
xml = "<a b='{{ dial_digits }}'>{{ inputs | upper }}{{ settings.password | list | join(' ') }}{{ carried.text }}</a>"
[release]
[reply]
text = "body"
if_missing = "prompt"
carry = { state = { header = "X-State" }, text = { header = "X-Text" } }
"#;
/// Every credential of the back ends. The last is a cookie.
const CREDENTIALS: [&str; 9] =
    ["Us3rNm", "Pw5xQz", "Qy8kWm", "Pt4hT0k3nXyZ9", "Hd6rVv", "St2gKq", "Sg9nKy", "Kq7Zr9Vw", "Ck3eWz"];

/// An `http` back end in each dialect.
static HTTP: LazyLock<Vec<Arc<http::Settings>>> = LazyLock::new(|| {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, EVERYWHERE).unwrap();
    let own = format!("file:{}", file.path().display());
    let url = "http://Us3rNm:Pw5xQz@127.0.0.1:9/Pt4hT0k3nXyZ9?key=Qy8kWm";
    let read = |dialect: &str| {
        let more = match dialect {
            "africastalking" => format!("events_url = '{url}'"),
            "json" => "secret = 'Sg9nKy'".to_owned(),
            "arkesel" | "nalo" => "settings.user_id = 'St2gKq'".to_owned(),
            _ if dialect == "flares-get" || dialect == own => "settings.password = 'St2gKq'".to_owned(),
            _ => String::new(),
        };
        let keys =
            format!("kind = 'http'\ndialect = '{dialect}'\nurl = '{url}'\nheaders.X-Id = 'Hd6rVv'\n{more}");
        backend(&keys).of_kind().unwrap()
    };
    dialect_names().map(read).chain([read(&own)]).collect()
});

fn backend(keys: &str) -> Arc<ConfiguredBackend> {
    crate::sim::rig::config(&format!("[smpp]\n[backend.a]\n{keys}")).backends.all[0].clone()
}

/// Makes a dial with the secret after the code, run into the code, or not at all.
fn dial(secret: &str, place: usize) -> Dial {
    let mut dial = fuzz::dial();
    dial.subscriber.imsi = Imsi::from_digits("001010000000001");
    match place % 3 {
        0 => dial.text = format!("*135*1*{secret}#").as_str().into(),
        1 if secret.bytes().all(|byte| byte.is_ascii_digit()) => {
            dial.text = format!("*200{secret}#").as_str().into();
            dial.stem = format!("*200{secret}");
            dial.storable_code = "*200...".to_owned();
        }
        _ => {}
    }
    dial
}

/// Returns the recording of what `play` reports to the tap.
fn record_leg(keeps_input: bool, play: impl FnOnce(&Tap)) -> Vec<u8> {
    let folder = tempfile::tempdir().unwrap();
    let (tap, mut packets) = Tap::new();
    let selection = Selection { everything: true, keeps_input, ..Selection::default() };
    let mut recorder = start_with(&folder, tap.clone(), selection);
    play(&tap);
    while let Ok((direction, packet)) = packets.try_recv() {
        recorder.handle_packet(Instant::now(), direction, packet, Numbering::NONE, Clone::clone);
    }
    finish(recorder, &folder)
}

/// Checks that the secret is in an unmasked recording, and that a masked one is the same whatever the secret is.
fn check_leg(secret: &str, play: impl Fn(&Tap, &str)) -> Result<(), TestCaseError> {
    prop_assert!(search::find(&record_leg(true, |tap| play(tap, secret)), secret).is_some());
    let other: String = secret.chars().map(|c| if c.is_ascii_digit() { '2' } else { 'Z' }).collect();
    let [one, other] = [secret, &other].map(|secret| {
        let mut steps = steps(record_leg(false, |tap| play(tap, secret))).unwrap();
        steps.iter_mut().for_each(|step| step.at = Duration::ZERO);
        text::write(&steps)
    });
    prop_assert!(one.contains("Got xxxx"), "{one}");
    prop_assert_eq!(one, other);
    Ok(())
}

/// Adds `state` to a reply wherever an application could keep it without changing the screen.
fn with_state(mut reply: Reply, state: &str) -> Reply {
    let encoded = base64::engine::general_purpose::STANDARD.encode(state);
    reply.headers.insert(SET_COOKIE, format!("JSESSIONID=Ck3eWz{encoded}").parse().unwrap());
    for name in ["x-state", "x-other"] {
        reply.headers.insert(name, hex::encode(state).parse().unwrap());
    }
    reply.text = match reply.text.split_at(1) {
        ("{", rest) => format!(r#"{{"{encoded}":{},{rest}"#, json!(state))
            .replace(r#""ClientState":"xxxx""#, &format!(r#""ClientState":"{encoded}""#)),
        ("<", _) => format!(
            "{}<!-- {encoded} -->",
            reply.text.replace("<dialog ", &format!("<dialog userObject=\"{encoded}\" "))
        ),
        _ => reply.text,
    };
    reply
}

proptest! {
    #![proptest_config(config())]

    #[test]
    fn no_secret_on_an_http_leg_is_recorded(secret in secret(), dialect in 0..13usize, place in 0..3usize, style in 0..5usize) {
        check_leg(&secret, |tap, secret| {
            let screen = format!("Got {}", repeated(secret, style));
            let reply = |reply, _: &Request| with_state(reply, secret);
            trace_dialogue(tap, &HTTP[dialect], dial(secret, place), [secret, &screen], reply);
        })?;
    }

    #[test]
    fn no_secret_on_an_smpp_or_gsup_leg_is_recorded(secret in secret(), is_smpp: bool, place in 0..3usize, style in 0..5usize) {
        let (protocol, writer) = if is_smpp {
            let application = backend("kind = 'smpp'\nsystem_id = 'a'\npassword = 'b'");
            (traced::Protocol::Smpp, application.of_kind::<smpp::Application>().unwrap().writer_for_replay())
        } else {
            (traced::Protocol::Gsup, gsup::traced::writer(1))
        };
        check_leg(&secret, |tap, secret| {
            let dial = dial(secret, place);
            let mut trace = LegTrace::of_dial(tap, &"a".into(), protocol, &dial).unwrap();
            trace.writer = writer.clone();
            trace.sent(Turn::Dial(dial.text.string));
            trace.received(vec![Turn::Prompt("PIN?".to_owned())], false);
            trace.sent(Turn::Answer(secret.to_owned()));
            trace.received(vec![Turn::Final(format!("Got {}", repeated(secret, style)))], false);
        })?;
    }
}

#[test]
fn no_credential_is_recorded_even_unmasked_and_even_if_a_reply_repeats_the_request() {
    assert_eq!(HTTP.len(), 13);
    for (settings, repeats) in HTTP.iter().flat_map(|settings| [(settings, false), (settings, true)]) {
        let reply = |reply: Reply, request: &Request| {
            let mut reply = with_state(reply, "state");
            if repeats && let Some(rest) = reply.text.strip_prefix('{') {
                let echo = json!([request.url.as_str(), format!("{:?}", request.headers), request.body]);
                reply.text = format!("{{\"echo\":{echo},{rest}");
            }
            reply
        };
        let file =
            record_leg(true, |tap| trace_dialogue(tap, settings, dial("", 2), ["4711", "Got it"], reply));
        let written = text::write(&steps(&file).unwrap());
        assert!(written.contains("4711") && !written.contains("signature"), "{written}");
        assert!(repeats || !written.contains("ussid-body"), "{written}");
        for credential in CREDENTIALS {
            for form in [credential.to_owned(), credential.chars().rev().collect()] {
                assert_eq!(search::find(&file, &form), None, "{form} in {written}");
            }
        }
        assert_eq!(text::write(&steps(&written).unwrap()), written);
    }
}

#[test]
fn a_message_too_large_for_a_packet_keeps_only_its_turns_if_those_fit() {
    let file = record_leg(true, |tap| {
        let mut trace = LegTrace::of_dial(tap, &"a".into(), traced::Protocol::Smpp, &fuzz::dial()).unwrap();
        trace.writer = Arc::new(|_| vec![0; 65_001]);
        trace.sent(Turn::Dial("*135#".to_owned()));
        trace.received(vec![Turn::Final("a".repeat(70_000))], false);
    });
    let steps = steps(file).unwrap();
    assert_eq!(shown(&steps), ["SMPP dial *135#"]);
    assert!(steps[0].content.application().unwrap().wire.is_empty());
}
