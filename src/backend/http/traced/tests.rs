//! Tests of rebuilt replies, and the helper with which the recorder's property tests trace an HTTP leg.

use super::*;
use crate::backend::DialogueEnd;
use crate::backend::http::{dialect_names, fuzz};
use crate::backend::traced::Protocol;
use crate::net::tap::Tap;
use crate::ussd::Outcome;

/// Traces a dialogue that is dialled, answered once and released. `reply` makes the application's reply from the
/// least that its dialect needs for a prompt with the text `screen`, and from the request.
pub fn trace_dialogue(
    tap: &Tap,
    settings: &Arc<Settings>,
    dial: Dial,
    [answer, screen]: [&str; 2],
    reply: impl Fn(Reply, &Request) -> Reply,
) {
    let trace = LegTrace::of_dial(tap, &settings.name, Protocol::Http, &dial).unwrap();
    let mut transcript = Transcript::new(trace, settings, &dial, false);
    let mut session = settings.dialect.new_session(dial, settings.url.clone());
    for (turn, screen) in [(None, "PIN?"), (Some(FromSubscriber::Answer(answer.into())), screen)] {
        let request = session.write_request(turn.as_ref()).ok().unwrap();
        transcript.request(turn.as_ref());
        let reply =
            reply(reply::rebuild(&settings.dialect, &[Turn::Prompt(screen.to_owned())]).unwrap(), &request);
        transcript.reply(Some(&reply), session.read_reply(&reply).ok().as_ref());
    }
    let end = Some(DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Released });
    transcript.end(&EndReport { end, error: None });
}

fn settings(dialect: &str) -> Arc<Settings> {
    let text = format!("backend.a = {{ kind = 'http', dialect = '{dialect}', url = 'http://127.0.0.1:9' }}");
    crate::sim::rig::config(&text).backends.all[0].of_kind().unwrap()
}

#[test]
fn every_dialect_reads_its_rebuilt_replies() {
    for name in dialect_names() {
        let dialect = &settings(name).dialect;
        for turn in [Turn::Prompt, Turn::Final].map(|turn| turn("A & <b>\n\"é\"".to_owned())) {
            let reply = reply::rebuild(dialect, std::slice::from_ref(&turn)).unwrap();
            let read = dialect.new_session(fuzz::dial(), URL.clone()).read_reply(&reply).unwrap();
            assert_eq!(Vec::from_iter(read.turns.iter().map(Turn::from)), [turn], "{name}");
        }
    }
}

#[test]
fn past_512_pieces_every_reply_is_taken_to_have_a_credential() {
    let mut credentials = Credentials::default();
    for number in 1000..1512 {
        assert!(!credentials.are_in("Hello"));
        credentials.add(&number.to_string());
    }
    assert!(credentials.are_in("Hello"));
}

#[test]
fn only_the_first_64_requests_of_a_leg_are_written_out() {
    let (tap, mut packets) = Tap::new();
    tap.set_on(true);
    let settings = settings("json");
    let trace = LegTrace::of_dial(&tap, &settings.name, Protocol::Http, &fuzz::dial()).unwrap();
    let mut transcript = Transcript::new(trace, &settings, &fuzz::dial(), false);
    for step in 1..100 {
        transcript.request(Some(&FromSubscriber::Acknowledged));
        transcript.reply(None, None);
        let draft = packets.try_recv().unwrap().1.draft.unwrap();
        packets.try_recv().unwrap();
        let mut message: Message = Arc::unwrap_or_clone(draft.downcast().ok().unwrap());
        message.finish();
        assert_eq!(message.wire.is_empty(), step > 64);
    }
    assert_eq!(transcript.history.events.len(), MAX_EVENTS + 1);
}
