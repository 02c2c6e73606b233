//! Tests of the checkpoints' files. Dropping a [`Log`] without closing it is what a crash does.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use proptest::prelude::*;
use uuid::Uuid;

use super::format::{HEADER, Key};
use super::log::{Log, SEGMENT_SIZE};
use super::writer::MAX_QUEUED;
use super::{Changes, Checkpoints, Part};

fn key(number: u8) -> Key {
    Part::Dialogue.of(Uuid::from_u128(number.into()))
}

fn write(log: &mut Log, number: u8, value: Option<&str>) {
    let mut changes = Changes::default();
    match value {
        Some(value) => changes.put(key(number), &value),
        None => changes.remove(key(number)),
    }
    log.append(&changes.0).unwrap();
    log.compact().unwrap();
}

fn segments(parent: &Path) -> Vec<PathBuf> {
    let list =
        |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect::<Vec<_>>();
    list(parent)
        .iter()
        .flat_map(|folder| list(folder))
        .filter(|path| path.extension().is_some_and(|end| end == "log"))
        .collect()
}

/// Opens the folder as the next server would, and returns the entries' values.
fn recovered(parent: &Path) -> String {
    Log::open(parent).unwrap().1.text()
}

proptest! {
    #![proptest_config(ProptestConfig::with_cases(24))]
    #[test]
    fn whatever_is_written_the_next_start_finds_the_latest_values(
        changes in prop::collection::vec((0..12u8, prop::option::of("[a\n é]{0,2000}")), 0..300),
    ) {
        let parent = tempfile::tempdir().unwrap();
        let mut log = Log::open(parent.path()).unwrap().0;
        let mut expected = BTreeMap::new();
        for (number, value) in changes {
            write(&mut log, number, value.as_deref());
            expected.insert(number, value);
        }
        drop(log);
        let expected: String = expected.values().flatten().map(|value| serde_json::to_string(value).unwrap() + "\n").collect();
        prop_assert_eq!(recovered(parent.path()), expected);
    }
}

#[test]
fn the_files_stay_small_although_one_entry_lasts() {
    let parent = tempfile::tempdir().unwrap();
    let mut log = Log::open(parent.path()).unwrap().0;
    write(&mut log, 0, Some("lasting"));
    for _ in 0..500 {
        write(&mut log, 1, Some(&"x".repeat(1000)));
        write(&mut log, 1, None);
    }
    let size = || {
        segments(parent.path())
            .iter()
            .filter_map(|path| fs::metadata(path).ok())
            .map(|file| file.len())
            .sum::<u64>()
    };
    let has_shrunk = (0..1000).any(|_| {
        std::thread::sleep(Duration::from_millis(10));
        size() <= 3 * SEGMENT_SIZE
    });
    assert!(has_shrunk, "{} bytes", size());
    drop(log);
    assert_eq!(recovered(parent.path()), "\"lasting\"\n");
}

#[test]
fn copying_one_lasting_entry_does_not_load_its_whole_segment() {
    let parent = tempfile::tempdir().unwrap();
    let mut log = Log::open(parent.path()).unwrap().0;
    // A batch is never split, so this one makes a segment of the real size.
    let mut changes = Changes::default();
    while changes.0.len() < 2 << 20 {
        changes.put(key(1), &"x".repeat(1000));
        changes.remove(key(1));
    }
    changes.put(key(0), &"lasting");
    log.append(&changes.0).unwrap();
    let oldest = segments(parent.path()).remove(0);
    let held = allocation_counter::measure(|| write(&mut log, 1, None)).bytes_max;
    assert!(held < 64 << 10, "{held} bytes");
    drop(log);
    fs::remove_file(oldest).unwrap();
    assert_eq!(recovered(parent.path()), "\"lasting\"\n");
}

#[test]
fn a_running_servers_checkpoints_are_left_alone_and_dead_servers_are_all_taken_over() {
    let parent = tempfile::tempdir().unwrap();
    let mut logs = [(); 3].map(|()| Log::open(parent.path()).unwrap().0);
    for (log, number) in logs.iter_mut().zip(0..) {
        write(log, number, Some(&number.to_string()));
    }
    let [mut running, first, second] = logs;
    drop([first, second]);
    assert_eq!(recovered(parent.path()), "\"1\"\n\"2\"\n");
    assert_eq!(recovered(parent.path()), "\"1\"\n\"2\"\n", "a second crash loses nothing");
    write(&mut running, 0, None);
    running.close().unwrap();
    assert_eq!(fs::read_dir(parent.path()).unwrap().count(), 1);
}

#[test]
fn a_torn_or_damaged_line_costs_only_itself_and_a_newer_format_is_refused() {
    let parent = tempfile::tempdir().unwrap();
    let mut log = Log::open(parent.path()).unwrap().0;
    write(&mut log, 1, Some("kept"));
    drop(log);
    let path = segments(parent.path()).remove(0);
    let line = &fs::read(&path).unwrap()[HEADER.len()..];
    fs::write(&path, [HEADER, b"\0\0\xff junk\n", line, &line[..45]].concat()).unwrap();
    assert_eq!(recovered(parent.path()), "\"kept\"\n");
    fs::write(&path, "ussid-checkpoints 2\n").unwrap();
    assert!(Log::open(parent.path()).err().unwrap().to_string().contains("written by a newer ussid"));
}

#[tokio::test]
async fn checkpoints_from_before_a_reboot_may_be_stale() {
    let parent = tempfile::tempdir().unwrap();
    let (checkpoints, _) = Checkpoints::open(parent.path()).unwrap();
    for revision in [1, 2] {
        let mut changes = Changes::default();
        changes.put(key(1), &"value");
        checkpoints.submit_revision(&mut changes, revision);
        checkpoints.written().wait_for(|written| *written == revision).await.unwrap();
    }
    checkpoints.close().await;
    assert!(Log::open(parent.path()).unwrap().2);
    let folder = segments(parent.path())[0].parent().unwrap().to_owned();
    let mut files = fs::read_dir(&folder).unwrap().map(|file| file.unwrap().path());
    let marker = files.find(|path| path.extension().is_none()).unwrap();
    fs::rename(marker, folder.join("current-another-boot")).unwrap();
    // The doubt lasts through further crashes, until the stale entry has been removed.
    for (number, expected) in [(2, false), (1, false), (2, true)] {
        let (mut log, _, is_current) = Log::open(parent.path()).unwrap();
        assert_eq!(is_current, expected);
        write(&mut log, number, None);
        log.set_current(true);
    }
}

#[test]
fn past_the_changes_that_may_wait_for_the_disk_the_rest_are_dropped_and_counted() {
    let checkpoints = Checkpoints::default();
    crate::util::bound::within_mib(4, || {
        for _ in 0..1000 {
            let mut changes = Changes::default();
            changes.put(key(1), &"x".repeat(MAX_QUEUED / 100 - 100));
            checkpoints.submit(&mut changes);
        }
    });
    assert_eq!(checkpoints.lost(), 900);
}
