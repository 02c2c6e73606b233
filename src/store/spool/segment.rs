//! One file of the spool, and how it is created, taken over and removed. All three operations wait for
//! the disk.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::format::{EXTENSION, HEADER, is_unknown_header};
use crate::store::entry::Entry;
use crate::util::clock::Clock;

/// A spool file that this process has locked.
pub struct Segment {
    pub path: PathBuf,
    pub file: Arc<File>,
    /// How many bytes of the file are on the disk.
    pub written: u64,
    /// How many bytes from the start of the file the database has taken.
    pub applied: u64,
    /// True once nothing more will be appended to the file.
    pub is_sealed: bool,
    /// True if a line could not be parsed or was refused by the database.
    pub is_damaged: bool,
    /// True if an earlier process wrote the file.
    pub is_inherited: bool,
    pub cache: Option<Cache>,
}

/// Recently appended entries, which are kept in memory while the database keeps up, so that they need
/// not be read back and parsed.
pub struct Cache {
    /// The bytes of the file that hold `entries`.
    pub range: Range<u64>,
    pub entries: Vec<Entry>,
}

impl Segment {
    /// Creates and locks a new file in `folder`, and writes its header.
    pub fn create(folder: &Path) -> io::Result<Self> {
        // The file gets its spool name only after it is locked. Otherwise a server that is starting
        // could take it over as the file of a dead server.
        let unnamed = tempfile::NamedTempFile::new_in(folder)?;
        unnamed.as_file().lock()?;
        unnamed.as_file().write_all_at(HEADER, 0)?;
        let path =
            folder.join(format!("{:017}-{:08x}.{EXTENSION}", Clock::now().micros(), rand::random::<u32>()));
        let file = Arc::new(unnamed.persist(&path)?);
        File::open(folder)?.sync_all()?;
        let written = HEADER.len() as u64;
        Ok(Self {
            path,
            file,
            written,
            applied: written,
            is_sealed: false,
            is_damaged: false,
            is_inherited: false,
            cache: None,
        })
    }

    /// Takes over a file that an earlier process left behind. Returns `None` if the file cannot be
    /// opened or a running process has locked it. Fails if the file is in a newer format.
    pub fn take_over(path: PathBuf) -> io::Result<Option<Self>> {
        let Some(file) = File::open(&path).ok().filter(|file| file.try_lock().is_ok()) else {
            return Ok(None);
        };
        let mut first_line = Vec::new();
        BufReader::new(io::Read::take(&file, 64)).read_until(b'\n', &mut first_line)?;
        if is_unknown_header(&first_line) {
            return Err(io::Error::other(format!(
                "{} was written by a newer ussid: upgrade ussid",
                path.display()
            )));
        }
        let written = file.metadata()?.len();
        let file = Arc::new(file);
        Ok(Some(Self {
            path,
            file,
            written,
            applied: 0,
            is_sealed: true,
            is_damaged: false,
            is_inherited: true,
            cache: None,
        }))
    }

    /// Returns true if the file is sealed and the database has taken all of it.
    pub fn is_finished(&self) -> bool {
        self.is_sealed && self.applied == self.written
    }

    /// Deletes a finished file. A damaged file is renamed instead, so that an operator can inspect it.
    pub fn remove(self) {
        let removed = if self.is_damaged {
            let kept = self.path.with_extension("damaged");
            tracing::error!(file = %kept.display(), "some lines of the spool could not be applied, so the file is kept");
            fs::rename(&self.path, kept)
        } else {
            fs::remove_file(&self.path)
        };
        if let Err(error) = removed {
            tracing::warn!(%error, file = %self.path.display(), "cannot remove a spool file that has been applied");
        }
    }
}
