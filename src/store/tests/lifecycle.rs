//! Tests of a whole store as it opens, runs and closes.

use std::time::{Duration, Instant};

use super::fixture::{binding, fixture, recent_records};
use crate::store::{Entry, StoreEvent};

#[tokio::test]
async fn what_is_written_is_confirmed_and_outlives_the_store() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    let now = Instant::now();
    let binding = binding(1, 1);
    store.writer.add(now, Entry::Binding(binding.clone()));
    store.writer.request_confirmation(now, 7);
    store.writer.flush(now);
    // PostgreSQL notifies every server of a binding, including the server that wrote it.
    let mut event = store.writer.next_event().await;
    if matches!(&event, Some(StoreEvent::Restored(echo)) if *echo == [binding.clone()]) {
        event = store.writer.next_event().await;
    }
    assert!(matches!(event, Some(StoreEvent::Stored(7))));
    for entry in recent_records(3) {
        store.writer.add(now, entry);
    }
    store.close().await;
    assert_eq!((fixture.records().await.len(), fixture.spool_files().len()), (3, 0));
    assert_eq!(fixture.open().await.unwrap().1, [binding]);
}

#[tokio::test]
async fn a_dead_servers_spool_is_replayed_once_and_a_live_ones_is_left_alone() {
    let fixture = fixture().await;
    let spool = fixture.spool();
    let entries = recent_records(9000);
    let binding = binding(1, 1);
    for batch in entries.chunks(3000) {
        assert_eq!(spool.append(&mut batch.to_vec()).unwrap(), 0);
    }
    spool.append(&mut vec![Entry::Binding(binding.clone())]).unwrap();
    assert_eq!(fixture.spool().depth(), 0);
    // The server dies between a commit and advancing the spool, and halfway through writing a line.
    fixture.database.apply(&entries[..100]).await.unwrap();
    drop(spool);
    let last = fixture.spool_files().into_iter().max().unwrap();
    std::fs::write(&last, [std::fs::read(&last).unwrap(), b"{\"record\":{\"id".to_vec()].concat()).unwrap();
    let (store, restored) = fixture.open().await.unwrap();
    assert!(restored.contains(&binding));
    while !fixture.spool_files().is_empty() {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    store.close().await;
    assert_eq!(fixture.records().await.len(), 9000);
}

#[tokio::test]
async fn a_newer_schema_or_spool_is_refused() {
    let fixture = fixture().await;
    drop(fixture.spool());
    let file = fixture.settings.spool_folder().join("1.jsonl");
    std::fs::write(&file, "{\"ussid_spool\":3}\n").unwrap();
    assert!(fixture.open().await.err().unwrap().to_string().contains("written by a newer ussid"));
    std::fs::remove_file(file).unwrap();
    let newer = "INSERT INTO _sqlx_migrations SELECT 9999, description, installed_on, success, checksum, execution_time \
                 FROM _sqlx_migrations WHERE version = 1";
    fixture.database.execute(newer.to_owned()).await;
    assert!(fixture.open().await.err().unwrap().to_string().contains("made by a newer ussid"));
}

#[tokio::test]
async fn a_spool_that_cannot_be_written_for_a_while_loses_nothing() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    std::fs::remove_dir_all(fixture.settings.spool_folder()).unwrap();
    // With the table gone as well, the entries can only wait.
    fixture.database.execute("ALTER TABLE records RENAME TO away".to_owned()).await;
    for entry in recent_records(3) {
        store.writer.add(Instant::now(), entry);
    }
    store.writer.flush(Instant::now() + Duration::from_secs(1));
    tokio::time::sleep(Duration::from_millis(300)).await;
    std::fs::create_dir(fixture.settings.spool_folder()).unwrap();
    while store.writer.written() < 3 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    fixture.database.execute("ALTER TABLE away RENAME TO records".to_owned()).await;
    store.close().await;
    assert_eq!(fixture.records().await.len(), 3);
}

#[tokio::test]
async fn entries_past_those_that_may_wait_for_the_spool_are_counted_as_lost() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    let entry = Entry::Binding(binding(1, 1));
    let spool = store.spool.clone();
    crate::util::bound::within_mib(6, || {
        for _ in 0..30_000 {
            store.writer.add(Instant::now(), entry.clone());
        }
    });
    store.close().await;
    assert_eq!(spool.lost(), 25_000);
}

#[tokio::test]
async fn records_that_come_fast_all_reach_the_database_while_it_runs() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    for count in [1000, 777, 1] {
        for entry in recent_records(count) {
            store.writer.add(Instant::now(), entry);
        }
        store.writer.flush(Instant::now() + Duration::from_secs(1));
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    let all_there = async {
        while fixture.records().await.len() < 1778 {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    };
    tokio::time::timeout(Duration::from_secs(20), all_there).await.unwrap();
}

#[tokio::test]
async fn entries_count_as_written_only_once_they_are_durable() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    for entry in recent_records(3) {
        store.writer.add(Instant::now(), entry);
    }
    assert_eq!((store.writer.added(), store.writer.written()), (3, 0));
    store.writer.flush(Instant::now() + Duration::from_secs(1));
    while store.writer.written() < 3 {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    let mut spooled = 0;
    crate::store::spool::read_all(&fixture.settings.spool_folder(), |read| spooled += read.len()).unwrap();
    assert_eq!((spooled, store.writer.written()), (3, 3));
}
