//! Tests of a store whose spool cannot be written. The interoperability tests fill a real file system.

use std::fs;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::mpsc;

use super::fixture::{binding, eventually, fixture, write_records};
use crate::store::appender::Appender;
use crate::store::{Entry, Health, Writer};

#[tokio::test]
async fn entries_bypass_a_spool_that_fails_until_it_works_again() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    fs::remove_dir_all(fixture.settings.spool_folder()).unwrap();
    write_records(&mut store, 2500);
    eventually(async || store.writer.written() == 2500).await;
    assert_eq!((fixture.records().await.len(), store.spool.lost()), (2500, 0));
    let health = Health::of(&store.spool, &store.database);
    assert_eq!((health.reason, health.is_spool_writable), (None, false));
    fs::create_dir(fixture.settings.spool_folder()).unwrap();
    eventually(async || Health::of(&store.spool, &store.database).is_spool_writable).await;
}

#[tokio::test]
async fn with_nowhere_to_write_the_server_is_unready_and_stops_without_retrying() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    fs::remove_dir_all(fixture.settings.spool_folder()).unwrap();
    fixture.database.execute("DROP TABLE records".to_owned()).await;
    write_records(&mut store, 3);
    eventually(async || Health::of(&store.spool, &store.database).reason.is_some()).await;
    write_records(&mut store, 4);
    let spool = store.spool.clone();
    let started = Instant::now();
    store.close().await;
    assert!(started.elapsed() < Duration::from_secs(8));
    assert_eq!(spool.lost(), 7);
}

#[tokio::test]
async fn a_stalled_spool_thread_shows_its_losses_and_does_not_block_a_stop() {
    let fixture = fixture().await;
    let spool = Arc::new(fixture.spool());
    // The thread stalls at its second receipt, because nobody takes the first.
    let (receipts, _untaken) = mpsc::channel(1);
    let appender = Appender::new(spool.clone(), fixture.database.clone(), Handle::current(), receipts);
    let mut writer = Writer::start(appender, mpsc::channel(1).1).unwrap();
    let entry = Entry::Binding(binding(1, 1));
    let now = Instant::now();
    for revision in 1..=2 {
        writer.add(now, entry.clone());
        writer.request_confirmation(now, revision);
        writer.flush(now);
        eventually(async || writer.written() == revision).await;
    }
    for _ in 0..6000 {
        writer.add(now, entry.clone());
        writer.flush(now + Duration::from_secs(1));
    }
    assert!(spool.lost() > 0 && Health::of(&spool, &fixture.database).reason.is_some());
    tokio::time::pause();
    tokio::time::timeout(Duration::from_secs(5), writer.close()).await.unwrap();
}
