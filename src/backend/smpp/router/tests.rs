//! Tests of how the router tells turns, late replies and pushes apart.

use super::*;
use crate::backend::smpp::coding::Charset;
use crate::backend::smpp::session::SessionInfoMode;
use crate::backend::smpp::submit::UserData;

#[derive(Debug, PartialEq)]
enum Outcome {
    Accepted,
    Push,
    Refused(u32),
}

/// The outcome of a late reply, which is refused with ESME_RSUBMITFAIL.
const LATE: Outcome = Outcome::Refused(0x45);

/// An ESME that sends messages for one subscriber, with the router that receives them.
struct Application {
    router: Router,
    now: Instant,
    key: DialogueKey,
    its_session_info: u16,
}

impl Application {
    fn new() -> Self {
        let key = DialogueKey { backend: "bank".into(), msisdn: "+15550100001".parse().unwrap() };
        Self { router: Router::new(), now: Instant::now(), key, its_session_info: 0 }
    }

    /// Returns an ESME that has sent one prompt in a dialogue, which has then ended as `closing` says.
    fn after_dialogue(closing: Closing, its_session_info: u16) -> Self {
        let mut app = Self { its_session_info, ..Self::new() };
        let (session, _events) = app.router.open(app.now, &app.key, None);
        assert_eq!(app.submit(2, None), Outcome::Accepted);
        app.router.close(app.now, &app.key, session, closing);
        app
    }

    /// Sends a whole text if `number` is `None`, and otherwise that part of a two-part text.
    fn submit(&mut self, op: u8, number: Option<u8>) -> Outcome {
        let mut envelope = Envelope { op: Some(op), ..Envelope::default() };
        envelope.session.set_info(self.its_session_info, SessionInfoMode::Counting);
        let part = number.map(|number| Part { reference: 1, total: 2, number });
        let data = Ok(UserData { charset: Charset::Gsm, octets: b"Hi".to_vec(), part });
        let destination = Destination { msisdn: self.key.msisdn, as_echo: None, is_inferred: false };
        let submission = Submission { destination, envelope, data };
        match self.router.handle_submission(self.now, &self.key, &Account::example(), submission) {
            Ok(Routed::Accepted) => Outcome::Accepted,
            Ok(Routed::Push(_)) => Outcome::Push,
            Err(status) => Outcome::Refused(status.into()),
        }
    }
}

#[test]
fn sixteen_submit_sm_wait_in_a_dialogue() {
    let mut app = Application::new();
    let _unread = app.router.open(app.now, &app.key, None);
    for n in 0..100 {
        assert_eq!(app.submit(2, None), if n < 16 { Outcome::Accepted } else { Outcome::Refused(0x58) });
    }
}

#[test]
fn the_first_prompt_after_our_release_is_no_push() {
    for its_session_info in [0, 0x0100] {
        let mut app = Application::after_dialogue(Closing::Released, its_session_info);
        assert_eq!([app.submit(2, None), app.submit(2, None)], [LATE, Outcome::Push]);
    }
    let mut app = Application::after_dialogue(Closing::Released, 0);
    assert_eq!([app.submit(2, Some(2)), app.submit(2, Some(1))], [LATE, LATE]);
}

#[test]
fn a_slow_application_may_send_its_reply_and_then_answer_our_release() {
    let mut app = Application::after_dialogue(Closing::ReleasedOwingReply, 0);
    app.now += Duration::from_secs(30);
    assert_eq!(
        [Some(1), Some(2), None, None].map(|part| app.submit(2, part)),
        [LATE, LATE, LATE, Outcome::Push]
    );
}

#[test]
fn what_is_no_answer_to_our_release_is_a_push() {
    assert_eq!(Application::after_dialogue(Closing::Settled, 0).submit(2, None), Outcome::Push);
    assert_eq!(Application::after_dialogue(Closing::Released, 0).submit(3, None), Outcome::Push);

    let mut app = Application::after_dialogue(Closing::Released, 0x0100);
    app.its_session_info = 0x0200;
    assert_eq!(app.submit(2, None), Outcome::Push);

    let mut app = Application::after_dialogue(Closing::Released, 0);
    app.now += Duration::from_secs(5);
    assert_eq!(app.submit(2, None), Outcome::Push);
}

#[test]
fn parts_that_come_again_are_shown_again_only_when_a_new_text_is_due() {
    let mut app = Application::new();
    let (_, events) = app.router.open(app.now, &app.key, None);
    for shown in 1..=2 {
        for number in [1, 2, 2, 1, 2] {
            assert_eq!(app.submit(2, Some(number)), Outcome::Accepted);
        }
        assert_eq!(events.len(), shown);
        app.router.expect_new_text(app.now, &app.key);
    }
    app.router.handle_timeout(app.now + Duration::from_secs(5));
    assert_eq!(events.len(), 2, "the duplicates began no text");
}

#[test]
fn missing_parts_are_reported_to_their_own_dialogue_only() {
    let mut app = Application::new();
    let _superseded = app.router.open(app.now, &app.key, None);
    app.submit(2, Some(1));
    let (_, mut events) = app.router.open(app.now, &app.key, None);
    app.now += Duration::from_secs(1);
    app.submit(2, Some(2));
    app.router.handle_timeout(app.now + Duration::from_secs(5));
    assert_eq!(events.try_recv(), Ok(DialogueEvent::PartsMissing(app.now)));
    assert!(events.is_empty());
}
