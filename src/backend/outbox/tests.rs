//! Tests of end events, in paused time and with real checkpoints.

use std::cell::RefCell;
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
    delivered.deliver(|| async { Ok(()) }).await;
    drop(delivered);
    young.set(&"young");
    failed.set(&"failed");
    let failing = failed.deliver(|| async { Err(String::new()) });
    tokio::time::timeout(Duration::from_millis(1), failing).await.unwrap_err();
    assert_eq!(
        left_behind(folder.path(), checkpoints).await,
        "{\"backend\":\"bank\",\"event\":\"second\"}\n{\"backend\":\"bank\",\"event\":\"failed\"}\n"
    );
}

#[tokio::test(start_paused = true)]
async fn an_event_is_tried_again_with_back_off_for_a_day() {
    let outbox = Outbox::default();
    let start = Instant::now();
    let attempts = RefCell::new(Vec::new());
    let attempt = || async {
        attempts.borrow_mut().push(start.elapsed().as_secs());
        Err(String::new())
    };
    outbox.end_event(Uuid::nil(), "bank".into()).deliver(attempt).await;
    let attempts = attempts.into_inner();
    assert_eq!(attempts[..12], [0, 1, 3, 7, 15, 31, 63, 127, 255, 511, 811, 1111]);
    assert!((86400..86700).contains(attempts.last().unwrap()));
    assert_eq!((outbox.waiting(), outbox.lost()), (0, 1));
}

#[tokio::test(start_paused = true)]
async fn past_the_events_that_may_wait_the_rest_are_given_up_and_16_are_tried_at_once() {
    let outbox = Outbox::default();
    let started = Arc::new(AtomicU64::new(0));
    for n in 0..60 {
        let event = outbox.end_event(Uuid::from_u128(n), "bank".into());
        let started = started.clone();
        let attempt = move || {
            started.fetch_add(1, Ordering::Relaxed);
            std::future::pending()
        };
        tokio::spawn(async move { event.retry(Duration::ZERO, attempt).await });
    }
    sleep(Duration::from_secs(1)).await;
    assert_eq!((outbox.waiting(), outbox.lost(), started.load(Ordering::Relaxed)), (50, 10, 16));
}
