//! Tests that a stalled disk does not stop the other tasks on the store's runtime.

use std::sync::mpsc;
use std::time::{Duration, Instant};
use std::{fs, thread};

use tokio::sync::oneshot;

use super::fixture::{fixture, recent_records};

/// How long a stall lasts if the test cannot end it because its runtime is blocked.
const MAX_STALL: Duration = Duration::from_secs(20);

#[tokio::test]
async fn other_tasks_run_while_opening_a_spool_file_blocks() {
    let fixture = fixture().await;
    drop(fixture.spool());
    // Opening a FIFO for reading blocks until another thread opens it for writing.
    let fifo = fixture.settings.spool_folder().join("1.jsonl");
    assert!(std::process::Command::new("mkfifo").arg(&fifo).status().unwrap().success());
    let (end_stall, stall_ended) = mpsc::channel();
    let disk = thread::spawn(move || {
        let other_task_ran = stall_ended.recv_timeout(MAX_STALL).is_ok();
        let _write_end = fs::OpenOptions::new().write(true).open(&fifo).unwrap();
        fs::remove_file(&fifo).unwrap();
        other_task_ran
    });
    tokio::spawn(async move {
        tokio::time::sleep(Duration::from_millis(200)).await;
        end_stall.send(())
    });
    let (store, _) = fixture.open().await.unwrap();
    assert!(disk.join().unwrap(), "the runtime was blocked");
    store.close().await;
}

#[tokio::test]
async fn a_stalled_read_of_the_spool_blocks_neither_other_tasks_nor_closing() {
    let fixture = fixture().await;
    let (mut store, _) = fixture.open().await.unwrap();
    // Holding the reader's lock blocks `Spool::peek`, as a read or an unlink on a stalled disk would.
    let (stall_started, has_stalled) = oneshot::channel();
    let (end_stall, stall_ended) = mpsc::channel();
    let spool = store.spool.clone();
    let disk = thread::spawn(move || {
        let _reader = spool.lock_reader();
        stall_started.send(()).unwrap();
        stall_ended.recv_timeout(MAX_STALL).is_ok()
    });
    has_stalled.await.unwrap();
    for entry in recent_records(3) {
        store.writer.add(Instant::now(), entry);
    }
    store.writer.flush(Instant::now() + Duration::from_secs(1));
    // The API's status and metrics make this call.
    while store.spool.depth() == 0 {
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    store.close().await;
    let _ = end_stall.send(());
    assert!(disk.join().unwrap(), "the runtime or closing waited for the disk");
    // The records are still in the spool for the next start.
    let mut spooled = 0;
    crate::store::spool::read_all(&fixture.settings.spool_folder(), |entries| spooled += entries.len())
        .unwrap();
    assert_eq!(spooled, 3);
}
