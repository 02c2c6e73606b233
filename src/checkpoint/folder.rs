//! The folder that holds one server's checkpoints.
//!
//! Each server has its own folder within the spool's, and locks it for as long as it runs. A folder that
//! nobody has locked therefore belongs to a server that has died or stopped.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::format::Saved;

const FOLDER_EXTENSION: &str = "open";
const SEGMENT_EXTENSION: &str = "log";

/// A folder of checkpoints that this process has locked.
pub struct Folder {
    pub path: PathBuf,
    _lock: File,
    /// The path of an empty file, which exists only while the folder has every change that was submitted.
    ///
    /// Its name includes the kernel's boot identifier. After a power failure the file is therefore not found,
    /// which is right, because the last writes may not have been synced.
    marker: PathBuf,
}

impl Folder {
    pub fn create(parent: &Path) -> io::Result<Self> {
        let path = parent.join(format!("{:016x}.{FOLDER_EXTENSION}", rand::random::<u64>()));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
        Self::lock(path)
    }

    fn lock(path: PathBuf) -> io::Result<Self> {
        let lock = File::open(&path)?;
        lock.try_lock()?;
        let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        Ok(Self { marker: path.join(format!("current-{}", boot.trim())), path, _lock: lock })
    }

    /// Locks and returns each folder in `parent` that no running server has locked.
    pub fn take_over_all(parent: &Path) -> io::Result<Vec<Self>> {
        // `has_abandoned_folder` holds a folder's lock for a moment, so a folder is tried twice.
        let lock = |path: PathBuf| {
            Self::lock(path.clone()).or_else(|_| {
                std::thread::sleep(Duration::from_millis(50));
                Self::lock(path)
            })
        };
        Ok(folders_in(parent)?.into_iter().filter_map(|path| lock(path).ok()).collect())
    }

    /// Whether the folder has every change that its server submitted, apart from the last moment's.
    pub fn is_current(&self) -> bool {
        self.marker.exists()
    }

    /// Creates or removes the marker. Removing it works on a full disk, which is when it matters most.
    pub fn set_current(&self, is_current: bool) {
        let _ = if is_current { fs::write(&self.marker, "") } else { fs::remove_file(&self.marker) };
    }

    /// The numbers of the folder's segments, oldest first.
    pub fn segment_numbers(&self) -> io::Result<Vec<u64>> {
        let number = |path: &PathBuf| {
            let number = path.file_stem()?.to_str()?.parse().ok()?;
            (*path == self.segment_path(number)).then_some(number)
        };
        let mut numbers: Vec<u64> = list(&self.path)?.iter().filter_map(number).collect();
        numbers.sort_unstable();
        Ok(numbers)
    }

    pub fn segment_path(&self, number: u64) -> PathBuf {
        self.path.join(format!("{number:010}.{SEGMENT_EXTENSION}"))
    }

    /// Creates an empty segment, which only the server's own user can read.
    pub fn create_segment(&self, number: u64) -> io::Result<File> {
        File::options().write(true).create(true).truncate(true).mode(0o600).open(self.segment_path(number))
    }

    /// Deletes the folder. The oldest segment goes first, so that a crash cannot revive a removed entry.
    pub fn remove(self) -> io::Result<()> {
        for number in self.segment_numbers()? {
            // The `checkpoint-sync` thread may be deleting the same segment.
            let _ = fs::remove_file(self.segment_path(number));
        }
        fs::remove_dir_all(&self.path)
    }
}

/// Returns true if any server's folder in `parent` has an entry. It takes no lock, and waits for the disk.
pub fn has_entries(parent: &Path) -> bool {
    // A folder or a segment that cannot be read is skipped, because its server may have just removed it.
    let with_extension = |folder: &Path, wanted: &str| {
        let mut paths = list(folder).unwrap_or_default();
        paths.retain(|path| path.extension().is_some_and(|extension| extension == wanted));
        paths.sort();
        paths
    };
    with_extension(parent, FOLDER_EXTENSION).iter().any(|folder| {
        let mut saved = Saved::default();
        for segment in with_extension(folder, SEGMENT_EXTENSION) {
            saved.read(&fs::read(segment).unwrap_or_default());
        }
        saved.first_key().is_some()
    })
}

/// Returns true if `parent` has the folder of a server that died, or that stopped with work left.
pub fn has_abandoned_folder(parent: &Path) -> bool {
    let is_unlocked = |path: &PathBuf| File::open(path).is_ok_and(|folder| folder.try_lock().is_ok());
    folders_in(parent).unwrap_or_default().iter().any(is_unlocked)
}

fn folders_in(parent: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = list(parent)?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == FOLDER_EXTENSION));
    Ok(paths)
}

fn list(folder: &Path) -> io::Result<Vec<PathBuf>> {
    fs::read_dir(folder)?.map(|entry| Ok(entry?.path())).collect()
}
