//! Tests of end events, in paused time and with real checkpoints.

use std::path::Path;

use super::*;

fn open(folder: &Path) -> (Outbox, Checkpoints) {
    let (checkpoints, _) = Checkpoints::open(folder).unwrap();
    let outbox = Outbox::new(checkpoints.clone());
    tokio::spawn(outbox.clone().write_old_events());
    (outbox, checkpoints)
}

/// Returns the entries that the next start finds.
async fn left_behind(folder: &Path, checkpoints: Checkpoints) -> String {
    tokio::time::resume();
    checkpoints.close().await;
    Checkpoints::open(folder).unwrap().1.saved.text()
}

#[tokio::test(start_paused = true)]
async fn only_an_event_that_lasts_or_fails_is_written_and_a_delivered_one_is_removed() {
    let folder = tempfile::tempdir().unwrap();
    let (outbox, checkpoints) = open(folder.path());
    let [old, delivered, young, failed] =
        [1, 2, 3, 4].map(|n| outbox.end_event(Uuid::from_u128(n), "bank".into()));
    old.set(&"first");
    delivered.set(&"delivered");
    sleep(Duration::from_millis(180)).await;
    old.set(&"second");
    delivered.deliver(&"delivered", async { Ok(()) }).await;
    young.set(&"young");
    failed.set(&"failed");
    let failing = failed.deliver(&"failed, with a PIN", async { Err(String::new()) });
    tokio::time::timeout(Duration::from_millis(1), failing).await.unwrap_err();
    assert_eq!(
        left_behind(folder.path(), checkpoints).await,
        "{\"backend\":\"bank\",\"event\":\"second\"}\n{\"backend\":\"bank\",\"event\":\"failed\"}\n"
    );
}

#[tokio::test]
async fn a_task_that_panics_or_is_dropped_with_the_server_still_owes_its_event() {
    tokio::time::pause();
    let folder = tempfile::tempdir().unwrap();
    let (outbox, checkpoints) = open(folder.path());
    let [panicking, dropped] = [1, 2].map(|n| outbox.end_event(Uuid::from_u128(n), "bank".into()));
    panicking.set(&1);
    dropped.set(&2);
    let task = std::thread::spawn(move || {
        let _event = panicking;
        panic!("a fault in a back end");
    });
    task.join().unwrap_err();
    outbox.close();
    drop(dropped);
    assert_eq!(left_behind(folder.path(), checkpoints).await.lines().count(), 2);
}

/// Gives the back end `bank` a sender that notes the time of each attempt. An attempt fails, or never ends.
fn watch_attempts(outbox: &Outbox, ends: bool) -> Arc<Mutex<Vec<u64>>> {
    let start = Instant::now();
    let attempts = Arc::new(Mutex::new(Vec::new()));
    let noted = attempts.clone();
    let sender: Sender = Arc::new(move |_| {
        noted.lock().unwrap().push(start.elapsed().as_secs());
        Box::pin(async move { if ends { Err(String::new()) } else { std::future::pending().await } })
    });
    outbox.configure(HashMap::from_iter([("bank".into(), sender)]));
    attempts
}

#[tokio::test(start_paused = true)]
async fn an_event_is_tried_again_with_back_off_for_a_day() {
    let outbox = Outbox::default();
    let attempts = watch_attempts(&outbox, true);
    outbox.end_event(Uuid::nil(), "bank".into()).deliver(&(), async { Err(String::new()) }).await;
    let attempts = attempts.lock().unwrap();
    assert_eq!(attempts[..11], [1, 3, 7, 15, 31, 63, 127, 255, 511, 811, 1111]);
    assert!((86400..86700).contains(attempts.last().unwrap()));
    assert_eq!((outbox.waiting(), outbox.lost()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn past_the_events_that_may_wait_the_rest_are_given_up_and_16_are_tried_at_once() {
    let outbox = Outbox::default();
    let attempts = watch_attempts(&outbox, false);
    for n in 0..60 {
        let event = outbox.end_event(Uuid::from_u128(n), "bank".into());
        tokio::spawn(async move { event.retry(Duration::ZERO, Value::Null).await });
    }
    sleep(Duration::from_secs(1)).await;
    assert_eq!((outbox.waiting(), outbox.lost(), attempts.lock().unwrap().len()), (50, 10, 16));
}
