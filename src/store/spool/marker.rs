//! The file in the spool's folder that names the database to which the spool's entries belong.
//!
//! A server holds a lock on the marker while it runs. The marker may name another database only when
//! no server holds it and the folder holds no entries.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use crate::store::error::{Error, with_path};
use crate::util::printable::printable;

const FILE_NAME: &str = "database";
/// The most bytes that are read from a marker. This is more than any identity needs.
const MAX_LENGTH: u64 = 200;

/// The marker of one folder. All of its methods but [`Self::new`] wait for the disk.
pub struct Marker {
    folder: PathBuf,
    /// True if the folder held entries when this process opened it.
    had_entries: bool,
}

impl Marker {
    pub fn new(folder: &Path, had_entries: bool) -> Self {
        Self { folder: folder.to_owned(), had_entries }
    }

    /// Fails if the folder held entries for another database than `identity`. It changes no file.
    pub fn check(&self, identity: &str) -> Result<(), Error> {
        let path = self.folder.join(FILE_NAME);
        let owner = match File::open(&path) {
            Ok(file) => read(&file)?,
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
            Err(error) => return Err(with_path(&path, &error).into()),
        };
        if self.had_entries && !owner.is_empty() && owner != identity {
            return Err(Error::ForeignSpool { marker: path, owner, identity: identity.to_owned() });
        }
        Ok(())
    }

    /// Makes the marker name the database `identity`, and holds it until the returned file is dropped.
    /// If the database `is_shared`, its other servers may hold the marker too.
    ///
    /// Returns `None` if the disk is full, because a server must still start then.
    pub fn claim(&self, identity: &str, is_shared: bool) -> Result<Option<File>, Error> {
        // Servers that start together take turns. A file system that cannot lock a folder does without.
        let folder = File::open(&self.folder).map_err(|error| with_path(&self.folder, &error))?;
        let _ = folder.lock();
        self.check(identity)?;
        let path = self.folder.join(FILE_NAME);
        match hold(&path, identity, is_shared).and_then(|held| folder.sync_all().map(|()| held)) {
            Ok(Some(file)) => Ok(Some(file)),
            Ok(None) => Err(Error::SpoolInUse(self.folder.clone())),
            Err(error)
                if matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded) =>
            {
                tracing::warn!(%error, file = %path.display(), "cannot mark the spool with its database");
                Ok(None)
            }
            Err(error) => Err(with_path(&path, &error).into()),
        }
    }
}

/// Writes and locks the marker. Returns `None` if a server of another database holds it.
fn hold(path: &Path, identity: &str, is_shared: bool) -> io::Result<Option<File>> {
    let file =
        OpenOptions::new().read(true).write(true).create(true).truncate(false).mode(0o600).open(path)?;
    if read(&file)? != identity {
        if !is_locked(file.try_lock())? {
            return Ok(None);
        }
        // The marker is emptied first, so that a failure leaves it naming no database.
        file.set_len(0)?;
        file.write_all_at(format!("{identity}\n").as_bytes(), 0)?;
        file.sync_data()?;
        file.unlock()?;
    }
    Ok(is_locked(if is_shared { file.try_lock_shared() } else { file.try_lock() })?.then_some(file))
}

fn is_locked(attempt: Result<(), fs::TryLockError>) -> io::Result<bool> {
    match attempt {
        Ok(()) => Ok(true),
        Err(fs::TryLockError::WouldBlock) => Ok(false),
        Err(fs::TryLockError::Error(error)) => Err(error),
    }
}

fn read(file: &File) -> io::Result<String> {
    let mut bytes = Vec::new();
    file.take(MAX_LENGTH).read_to_end(&mut bytes)?;
    Ok(printable(String::from_utf8_lossy(&bytes).trim()))
}
