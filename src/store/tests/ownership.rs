//! Tests that a spool serves one database, and that a SQLite file serves one server.

use std::fs;

use super::fixture::{Fixture, eventually, fixture, recent_records, write_records};
use crate::store::{Error, Location, open_for_export};

/// Returns two databases that are configured with the same spool.
async fn two_with_one_spool() -> (Fixture, Fixture) {
    let first = fixture().await;
    let mut second = fixture().await;
    second.settings.spool = Some(first.settings.spool_folder());
    (first, second)
}

/// Marks the fixture's spool, and leaves three records in it as a killed server would.
async fn leave_entries(fixture: &Fixture) {
    fixture.open().await.unwrap().0.close().await;
    fixture.spool().append(&mut recent_records(3)).unwrap();
}

#[tokio::test]
async fn entries_for_another_database_are_refused_until_the_marker_is_deleted() {
    let (first, second) = two_with_one_spool().await;
    leave_entries(&first).await;
    open_for_export(&second.settings).await.unwrap();
    let error = second.open().await.err().unwrap().to_string();
    assert_eq!((second.records().await.len(), first.spool_files().len()), (0, 1));
    fs::remove_file(error.split_once("delete the file ").unwrap().1).unwrap();
    let _store = second.open().await.unwrap();
    eventually(async || second.records().await.len() == 3).await;
}

#[tokio::test]
async fn an_empty_spool_passes_to_another_database_once_its_server_has_stopped() {
    let (first, second) = two_with_one_spool().await;
    let (mut store, _) = first.open().await.unwrap();
    // A quiet server removes the file that it has applied.
    write_records(&mut store, 1);
    eventually(async || first.records().await.len() == 1 && first.spool_files().is_empty()).await;
    assert!(matches!(second.open().await, Err(Error::SpoolInUse(_))));
    store.close().await;
    leave_entries(&second).await;
    assert!(matches!(first.open().await, Err(Error::ForeignSpool { .. })));
}

#[tokio::test]
async fn a_spool_with_an_interrupted_dialogue_is_not_empty() {
    let (first, second) = two_with_one_spool().await;
    first.open().await.unwrap().0.close().await;
    let checkpoints = first.settings.spool_folder().join("1.open");
    fs::create_dir(&checkpoints).unwrap();
    let key = "01a2919f-0000-7000-8000-000000000001 dialogue";
    fs::write(checkpoints.join("0000000001.log"), format!("{key} {{}}\n")).unwrap();
    assert!(matches!(second.open().await, Err(Error::ForeignSpool { .. })));
    // A later segment removes the entry.
    fs::write(checkpoints.join("0000000002.log"), format!("{key}\n")).unwrap();
    second.open().await.unwrap();
}

#[tokio::test]
async fn a_copy_of_the_database_under_another_name_keeps_its_spool() {
    let mut fixture = fixture().await;
    leave_entries(&fixture).await;
    fixture.settings.spool = Some(fixture.settings.spool_folder());
    // The interoperability tests cover a PostgreSQL database that has moved.
    let Location::Sqlite(file) = &fixture.settings.location else { return };
    let copy = file.with_file_name("copy.db");
    fixture.database.execute(format!("VACUUM INTO '{}'", copy.display())).await;
    fixture.settings.location = Location::Sqlite(copy);
    let (store, _) = fixture.open().await.unwrap();
    eventually(async || store.database.records(&Default::default(), 10).await.unwrap().len() == 3).await;
}

#[tokio::test]
async fn only_postgresql_takes_a_second_server() {
    let mut fixture = fixture().await;
    let _store = fixture.open().await.unwrap();
    open_for_export(&fixture.settings).await.unwrap();
    let Location::Sqlite(file) = fixture.settings.location.clone() else {
        fixture.open().await.unwrap();
        return;
    };
    // The second server has a spool of its own, and reaches the file by another name.
    let link = file.with_file_name("link.db");
    std::os::unix::fs::symlink(file, &link).unwrap();
    fixture.settings.location = Location::Sqlite(link);
    assert!(matches!(fixture.open().await, Err(Error::InUse)));
}
