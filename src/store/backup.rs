//! Copies a SQLite store, with the entries that wait in its spool, while a server may be writing to both.
//!
//! `VACUUM INTO` reads the database in one transaction. Writers neither delay it nor make it start again, as
//! they do with SQLite's backup API. The copy is built in a temporary folder beside the target, and gets the
//! target's name only when it is complete and on the disk.

use std::fs::{self, File, OpenOptions, Permissions};
use std::io::{self, BufRead, BufReader, Read};
use std::os::unix::fs::{OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use sqlx::sqlite::{SqliteConnectOptions, SqliteJournalMode};
use sqlx::{ConnectOptions, Connection};

use super::database::Database;
use super::error::Error;
use super::migrations;
use super::settings::{Location, Settings};
use super::spool;

/// The endings of the files that SQLite keeps beside a database.
const COMPANIONS: [&str; 3] = ["-wal", "-shm", "-journal"];
/// How many bytes of a spool file are added to the copy at a time.
const CHUNK_SIZE: u64 = 1 << 20;

/// Why there is no backup.
#[derive(Debug, thiserror::Error)]
pub enum BackupError {
    /// The configuration or the target is unsuitable. The text includes the remedy.
    #[error("{0}")]
    Refused(String),
    #[error("no backup was made: {0}")]
    Store(#[from] Error),
    #[error("no backup was made: {0}")]
    Database(#[from] sqlx::Error),
    #[error("no backup was made: {0}")]
    Io(#[from] io::Error),
}

/// What a finished backup holds.
#[derive(Default)]
pub struct Backup {
    pub records: i64,
    /// How many of the spool's entries could not be added, because the database has the schema of another
    /// version of ussid. The database may have taken some or all of them already.
    pub entries_left_out: usize,
    /// True if the spool has lines that cannot be read, which the copy therefore lacks.
    pub is_spool_damaged: bool,
}

/// Writes a copy of the store to the new file `target`. The store itself is only read. This function blocks
/// its thread, on which the command runs nothing else.
pub async fn back_up(settings: &Settings, target: &Path) -> Result<Backup, BackupError> {
    let source = source_file(&settings.location)?;
    let target = checked_target(target, &source, &settings.spool_folder())?;
    let folder = target.parent().unwrap_or(&target);
    let workspace = tempfile::Builder::new()
        .prefix(".ussid-backup-")
        .permissions(Permissions::from_mode(0o700))
        .tempdir_in(folder)?;
    let copy = workspace.path().join("copy.db");
    OpenOptions::new().write(true).create_new(true).mode(0o600).open(&copy)?;

    // The spool's files are opened before the snapshot, and stay readable if the server deletes them. Every
    // entry that is on the disk now is therefore in one of them, or in the snapshot.
    let spooled = open_spool(&settings.spool_folder())?;
    let mut reader = SqliteConnectOptions::new()
        .filename(&source)
        .read_only(true)
        .disable_statement_logging()
        .connect()
        .await?;
    let name = copy.to_str().ok_or(BackupError::Refused("choose a folder whose name is UTF-8".to_owned()))?;
    sqlx::query("VACUUM INTO $1").bind(name).execute(&mut reader).await?;
    reader.close().await?;
    let backup = complete(&copy, spooled).await?;

    // The copy is never more readable than the database, and never readable by everyone.
    fs::set_permissions(&copy, Permissions::from_mode(fs::metadata(&source)?.permissions().mode() & 0o660))?;
    File::open(&copy)?.sync_all()?;
    tempfile::TempPath::try_from_path(copy)?.persist_noclobber(&target).map_err(io::Error::from)?;
    File::open(folder)?.sync_all()?;
    Ok(backup)
}

fn source_file(location: &Location) -> Result<PathBuf, BackupError> {
    let remedy = match location {
        Location::Sqlite(file) => match file.canonicalize() {
            Ok(file) => return Ok(file),
            Err(error) => format!("{}: {error}. Check `store.url`", file.display()),
        },
        Location::Postgres(_) => {
            "this store is in PostgreSQL: back it up with pg_dump, or with continuous archiving".to_owned()
        }
        Location::Temporary => "this store is temporary: give `store.url` a file to keep its data".to_owned(),
    };
    Err(BackupError::Refused(remedy))
}

/// Returns the absolute path of `target`, if creating that file can harm nothing.
fn checked_target(target: &Path, source: &Path, spool: &Path) -> Result<PathBuf, BackupError> {
    let refuse = |reason: &str| BackupError::Refused(format!("{}: {reason}", target.display()));
    let companions = |file: &Path| {
        COMPANIONS
            .map(|ending| PathBuf::from([file.as_os_str(), ending.as_ref()].join(std::ffi::OsStr::new(""))))
    };
    let absolute = std::path::absolute(target).map_err(|_| refuse("name a new file"))?;
    let (folder, name) =
        absolute.parent().zip(absolute.file_name()).ok_or_else(|| refuse("name a new file"))?;
    let folder =
        folder.canonicalize().map_err(|error| refuse(&format!("its folder cannot be used: {error}")))?;
    let file = folder.join(name);
    if file == source
        || companions(source).contains(&file)
        || spool.canonicalize().is_ok_and(|spool| spool == folder)
    {
        Err(refuse("this belongs to the live store: name a new file elsewhere"))
    } else if file.symlink_metadata().is_ok() {
        Err(refuse("it exists already: name a new file"))
    } else if companions(&file).iter().any(|companion| companion.exists()) {
        Err(refuse(
            "another database has left a -wal, -shm or -journal file of this name: choose another name",
        ))
    } else {
        Ok(file)
    }
}

fn open_spool(folder: &Path) -> io::Result<Vec<File>> {
    let is_gone = |error: &io::Error| error.kind() == io::ErrorKind::NotFound;
    let opened = match spool::files_in(folder) {
        Ok(paths) => paths.iter().map(File::open).filter(|file| !file.as_ref().is_err_and(is_gone)).collect(),
        Err(error) if is_gone(&error) => Ok(Vec::new()),
        Err(error) => Err(error),
    };
    opened.map_err(|error| io::Error::new(error.kind(), format!("{}: {error}", folder.display())))
}

/// Adds the spool's entries to the copy, and leaves the copy as a single file.
async fn complete(copy: &Path, spooled: Vec<File>) -> Result<Backup, BackupError> {
    let options = SqliteConnectOptions::new()
        .filename(copy)
        .journal_mode(SqliteJournalMode::Delete)
        .disable_statement_logging();
    let mut connection = options.connect().await?;
    let version: Option<i64> =
        sqlx::query_scalar("SELECT max(version) FROM _sqlx_migrations").fetch_one(&mut connection).await?;
    connection.close().await?;
    // The copy is not migrated, because a backup from before an upgrade must suit the older ussid.
    let is_current = version == migrations::sqlite().iter().map(|migration| migration.version).max();

    let mut backup = Backup::default();
    let database = Database::new(&Location::Sqlite(copy.to_owned()), false)?;
    for file in spooled {
        let length = file.metadata()?.len();
        let mut file = BufReader::new(file.take(length));
        while let Some(lines) = next_lines(&mut file)? {
            let (entries, is_damaged) = spool::parse(&lines);
            backup.is_spool_damaged |= is_damaged;
            if is_current {
                database.apply(&entries).await?;
            } else {
                backup.entries_left_out += entries.len();
            }
        }
    }
    database.close().await;

    // Opening the copy without a write-ahead log moves all of that log into the file.
    let mut connection = options.connect().await?;
    backup.records = sqlx::query_scalar("SELECT count(*) FROM records").fetch_one(&mut connection).await?;
    connection.close().await?;
    Ok(backup)
}

/// Reads about [`CHUNK_SIZE`] bytes of whole lines, or returns `None` at the end of the file. An unfinished
/// last line is left out, because its entry has not been confirmed as stored.
fn next_lines(file: &mut impl BufRead) -> io::Result<Option<Vec<u8>>> {
    let mut lines = Vec::new();
    file.by_ref().take(CHUNK_SIZE).read_to_end(&mut lines)?;
    file.by_ref().take(CHUNK_SIZE).read_until(b'\n', &mut lines)?;
    let is_end = lines.is_empty();
    lines.truncate(memchr::memrchr(b'\n', &lines).map_or(0, |last| last + 1));
    Ok((!is_end).then_some(lines))
}
