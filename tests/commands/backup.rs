//! Tests of `ussid backup`, and of restoring its copy.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::server::Server;
use crate::support::{eventually, run, template, ussid};

fn back_up(config: &Path, target: &Path) -> (i32, String, String) {
    run(&["backup", "--config", config.to_str().unwrap(), target.to_str().unwrap()], "")
}

fn record_ids(server: &Server) -> BTreeSet<String> {
    let page = server.get("/v1/records?limit=10000").1;
    page["records"].as_array().unwrap().iter().map(|record| record["id"].to_string()).collect()
}

fn names_in(folder: &Path) -> Vec<String> {
    let names = fs::read_dir(folder).unwrap().map(|file| file.unwrap().file_name().into_string().unwrap());
    names.collect::<BTreeSet<_>>().into_iter().collect()
}

/// Copies the released store into `folder`, and returns the path of its configuration. Its database holds one
/// record, and its spool holds another.
fn released_store(folder: &Path) -> PathBuf {
    let originals = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/data/format-1");
    fs::create_dir(folder.join("ussid.db.spool")).unwrap();
    for name in ["ussid.toml", "ussid.db", "ussid.db.spool/1.jsonl"] {
        fs::copy(format!("{originals}/{name}"), folder.join(name)).unwrap();
    }
    folder.join("ussid.toml")
}

#[test]
fn a_backup_made_under_load_restores_the_records_and_the_registrations() {
    let server = Server::new(&template());
    let mut handset = server.handset(&["--from", "+15550200001"]);
    let arguments = ["load", "*135#", "1", "--server", &server.sip, "--rate", "300", "--duration", "60s"];
    let mut load = ussid(&arguments).spawn().unwrap();
    eventually(|| record_ids(&server).len() > 300);
    let before = record_ids(&server);
    let folder = tempfile::tempdir().unwrap();
    let copy = folder.path().join("copy.db");
    let (status, _, errors) = back_up(&server.daemon.config, &copy);
    let was_under_load = load.try_wait().unwrap().is_none();
    for child in [&mut load, &mut handset] {
        child.kill().unwrap();
        child.wait().unwrap();
    }
    assert_eq!((status, &*errors, was_under_load), (0, "", true));
    assert_eq!(names_in(folder.path()), ["copy.db"]);
    assert_eq!(fs::metadata(&copy).unwrap().permissions().mode() & 0o137, 0);

    let url = format!("[store]\nurl = 'sqlite://{}'", copy.display());
    let restored = Server::new(&template().replace("[store]", &url));
    assert!(record_ids(&restored).is_superset(&before));
    assert_eq!(restored.get("/v1/subscribers/+15550200001").1["reachable"], Value::Bool(true));
}

#[test]
fn a_backup_includes_the_entries_in_the_spool_and_leaves_them_there() {
    let folder = tempfile::tempdir().unwrap();
    let config = released_store(folder.path());
    let spooled = folder.path().join("ussid.db.spool/1.jsonl");
    let lines = fs::read_to_string(&spooled).unwrap();
    // The export migrates the database, and must not find the spool's entries yet.
    fs::remove_file(&spooled).unwrap();
    assert_eq!(run(&["records", "--json", "--config", config.to_str().unwrap()], "").1.lines().count(), 1);
    fs::write(&spooled, lines + "{\"record\":{\"id").unwrap();
    let (status, output, errors) = back_up(&config, &folder.path().join("copy.db"));
    assert_eq!((status, &*errors), (0, ""));
    assert!(output.ends_with("holds 2 records\n") && spooled.exists(), "{output}");
}

#[test]
fn a_backup_of_an_older_database_migrates_nothing_and_says_what_it_may_lack() {
    let folder = tempfile::tempdir().unwrap();
    let config = released_store(folder.path());
    let original = fs::read(folder.path().join("ussid.db")).unwrap();
    let (status, _, errors) = back_up(&config, &folder.path().join("copy.db"));
    assert!(status == 0 && errors.contains("the copy may lack the spool's entries"), "{errors}");
    assert!(fs::read(folder.path().join("ussid.db")).unwrap() == original);
    assert!(!String::from_utf8_lossy(&fs::read(folder.path().join("copy.db")).unwrap()).contains("in_doubt"));
}

#[test]
fn a_backup_that_is_refused_or_fails_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let config = released_store(folder.path());
    fs::write(folder.path().join("old.db-wal"), "").unwrap();
    fs::write(folder.path().join("broken.db"), "This is not a database.".repeat(100)).unwrap();
    let names = names_in(folder.path());
    for (url, target, expected_status, expected) in [
        ("sqlite://ussid.db", "ussid.toml", 2, "it exists already"),
        ("sqlite://ussid.db", "ussid.db", 2, "belongs to the live store"),
        ("sqlite://ussid.db", "ussid.db.spool/../ussid.db-wal", 2, "belongs to the live store"),
        ("sqlite://ussid.db", "ussid.db.spool/2.jsonl", 2, "belongs to the live store"),
        ("sqlite://ussid.db", "old.db", 2, "choose another name"),
        ("sqlite://ussid.db", "absent/copy.db", 2, "its folder cannot be used"),
        ("sqlite://absent.db", "copy.db", 2, "Check `store.url`"),
        ("sqlite::memory:", "copy.db", 2, "temporary"),
        ("postgres://127.0.0.1/ussid", "copy.db", 2, "pg_dump"),
        ("sqlite://broken.db", "copy.db", 1, "no backup was made"),
    ] {
        fs::write(&config, format!("store.url = '{url}'")).unwrap();
        let (status, _, errors) = back_up(&config, &folder.path().join(target));
        assert!(status == expected_status && errors.contains(expected), "{url} {target}: {status} {errors}");
        assert_eq!(names_in(folder.path()), names);
    }
}
