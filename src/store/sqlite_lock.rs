//! Keeps a second server off a SQLite file. Servers on one file would not see each other's registrations.

use std::fs::{File, OpenOptions, TryLockError};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::{Duration, Instant};

use super::error::Error;

/// How long a server that has just been killed is given to let go of the lock.
const GRACE: Duration = Duration::from_secs(1);

/// Locks a file beside `database` until the returned file is dropped. This function blocks.
///
/// The database's own file is not used, because closing it would release SQLite's locks on it.
pub fn lock(database: &Path) -> Result<File, Error> {
    // A symbolic link must lead to the same lock as the file that it names.
    let path = database.canonicalize().unwrap_or_else(|_| database.to_owned()).with_added_extension("lock");
    let failed = |error| Error::Lock(path.clone(), error);
    let file = OpenOptions::new().append(true).create(true).mode(0o640).open(&path).map_err(failed)?;
    let deadline = Instant::now() + GRACE;
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(file),
            Err(TryLockError::WouldBlock) if Instant::now() < deadline => std::thread::sleep(GRACE / 20),
            Err(TryLockError::WouldBlock) => return Err(Error::InUse),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
    }
}
