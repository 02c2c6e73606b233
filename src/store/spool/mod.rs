//! The spool: a bounded queue on disk of the entries that are waiting for the database.
//!
//! The queue is a series of files, called segments. The `spool` thread appends to the newest segment.
//! The applier reads from the oldest, which is deleted once the database has taken all of it.
//!
//! A process locks the segments that it has yet to apply. Servers can therefore share a folder, and
//! the next server to start takes over the segments of a server that has died.
//!
//! [`Spool::open`], [`Spool::append`], [`Spool::peek`], [`Spool::test_disk`], [`read_all`] and the marker
//! wait for the disk, and must not be used on the I/O runtime. The other methods use only memory, and
//! answer even if the disk stalls.

mod condition;
mod format;
mod marker;
mod segment;

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{Notify, watch};

use self::condition::Condition;
pub use self::condition::Disk;
pub use self::format::{files_in, parse, read_all};
use self::marker::Marker;
use self::segment::{Cache, Segment};
use super::entry::Entry;
use super::error::with_path;

/// The size at which a segment is sealed and a new segment is started. A 128th of the spool's limit
/// is used if that is larger, so that few files are ever open.
const SEGMENT_SIZE: u64 = 1 << 20;
/// The most bytes that are read from a segment at a time. This is far more than any entry needs.
const CHUNK_SIZE: u64 = 512 * 1024;
/// The depth of the spool above which appended entries are no longer cached in memory.
const MAX_CACHED: u64 = 4 * CHUNK_SIZE;
/// A length that few lines exceed. It sizes the buffer for an append, which then seldom grows.
const LONG_LINE: usize = 400;
/// How many bytes a disk that has failed must take to count as writable again.
const TEST_SIZE: usize = 64 * 1024;
/// The value of [`Spool::applied`] while the database is down. It is beyond every real position, so
/// nothing waits for a commit during an outage.
const DATABASE_DOWN: u64 = u64::MAX;

/// The queue of entries, shared by the `spool` thread, the applier and the API.
pub struct Spool {
    folder: PathBuf,
    /// The most bytes that may wait for the database.
    limit: u64,
    /// The segments, oldest first. The API takes this lock, so it is never held during a file operation.
    segments: Mutex<VecDeque<Segment>>,
    /// A lock that is held throughout [`Self::peek`]. A peek keeps running on its thread when the task
    /// that awaits it is cancelled, and the next peek must wait for it to finish removing files. If the
    /// cancelled peek runs last instead, it can only discard a cache, whose entries are also on the disk.
    reader: Mutex<()>,
    /// Wakes the applier after each append.
    pub(super) entry_added: Notify,
    /// Wakes the applier after an append that includes a binding.
    pub(super) binding_added: Notify,
    /// The total of the bytes found at opening and appended since. A position in the spool is a value
    /// of this counter.
    appended: AtomicU64,
    /// The position up to which the database has taken the spool, or [`DATABASE_DOWN`].
    pub(super) applied: watch::Sender<u64>,
    pub(super) condition: Condition,
    pub(super) marker: Marker,
}

/// A run of entries from the front of the spool, which are applied in one transaction.
pub struct Chunk {
    pub entries: Vec<Entry>,
    /// True if a line could not be parsed or was refused by the database.
    pub is_damaged: bool,
    /// How many bytes of its segment the chunk covers.
    length: u64,
}

impl Spool {
    /// Creates `folder` and its parents if necessary, and checks that it is writable.
    pub(super) fn create_folder(folder: &Path) -> io::Result<()> {
        let created = fs::DirBuilder::new().recursive(true).mode(0o700).create(folder);
        created
            .and_then(|()| tempfile::tempfile_in(folder))
            .map(drop)
            .map_err(|error| with_path(folder, &error))
    }

    /// Creates `folder` if necessary, and takes over the segments in it that no running process has locked.
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        Self::create_folder(folder)?;
        let mut segments = VecDeque::new();
        // A checkpoint becomes a record, so it belongs to the database as an entry does.
        let mut has_entries = crate::checkpoint::has_entries(folder);
        for path in format::files_in(folder).map_err(|error| with_path(folder, &error))? {
            has_entries |= fs::metadata(&path).is_ok_and(|file| file.len() > format::HEADER.len() as u64);
            segments.extend(Segment::take_over(path)?);
        }
        let appended: u64 = segments.iter().map(|segment| segment.written).sum();
        Ok(Self {
            folder: folder.to_owned(),
            limit,
            segments: Mutex::new(segments),
            reader: Mutex::new(()),
            entry_added: Notify::new(),
            binding_added: Notify::new(),
            appended: appended.into(),
            applied: watch::Sender::new(0),
            condition: Condition::default(),
            marker: Marker::new(folder, has_entries),
        })
    }

    pub fn folder(&self) -> &Path {
        &self.folder
    }

    fn segments(&self) -> MutexGuard<'_, VecDeque<Segment>> {
        self.segments.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Blocks every other call of [`Self::peek`] until the guard is dropped.
    pub(super) fn lock_reader(&self) -> MutexGuard<'_, ()> {
        self.reader.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns how many bytes the database has yet to take.
    pub fn depth(&self) -> u64 {
        self.segments().iter().map(|segment| segment.written - segment.applied).sum()
    }

    /// Returns true if the spool is at or near the depth at which records are dropped.
    pub fn is_full(&self) -> bool {
        self.depth() + CHUNK_SIZE.min(self.limit / 10) >= self.record_limit()
    }

    /// Returns the depth at which records are dropped. The last tenth of the spool is reserved for
    /// registrations.
    fn record_limit(&self) -> u64 {
        self.limit / 10 * 9
    }

    /// Returns true if the applier's latest attempt failed.
    pub fn is_database_down(&self) -> bool {
        *self.applied.borrow() == DATABASE_DOWN
    }

    /// Tells the watchers of [`Self::applied`] that the database is down.
    pub(super) fn publish_outage(&self) {
        self.applied.send_replace(DATABASE_DOWN);
    }

    /// Tells the watchers of [`Self::applied`] how far the database has got.
    pub(super) fn publish_progress(&self) {
        // The end is read before the depth. An append between the two reads then makes the result too
        // low, which is safe, and never too high.
        let end = self.end_position();
        self.applied.send_replace(end.saturating_sub(self.depth()));
    }

    /// Returns the position just after the last entry that was appended.
    pub(super) fn end_position(&self) -> u64 {
        self.appended.load(Ordering::SeqCst)
    }

    /// Returns how many entries were dropped because the spool was full, or the disk slow or faulty.
    pub fn lost(&self) -> u64 {
        self.condition.lost()
    }

    /// Appends `entries` and syncs them to the disk. Returns how many were dropped for lack of room.
    ///
    /// On success the entries may have been moved out of the vector into the cache. On failure the
    /// vector is unchanged, so the call can be repeated. Only one thread may call this method.
    pub fn append(&self, entries: &mut Vec<Entry>) -> io::Result<usize> {
        let depth = self.depth();
        let mut lines = Vec::with_capacity(entries.len() * LONG_LINE);
        let mut dropped = 0;
        for entry in &*entries {
            let start = lines.len();
            serde_json::to_writer(&mut lines, entry)?;
            lines.push(b'\n');
            let limit = match entry {
                Entry::Record(_) => self.record_limit(),
                Entry::Binding(_) => self.limit,
            };
            if depth + lines.len() as u64 > limit {
                lines.truncate(start);
                dropped += 1;
            }
        }
        if lines.is_empty() {
            return Ok(dropped);
        }
        let (file, end) = self.writable_segment()?;
        let synced = file.write_all_at(&lines, end).and_then(|()| file.sync_data());
        if synced.is_err() {
            // A part of the batch would take up the last of a full disk.
            let _ = file.set_len(end);
        }
        let written = if synced.is_ok() { lines.len() as u64 } else { 0 };
        let has_bindings = entries.iter().any(|entry| matches!(entry, Entry::Binding(_)));
        if let Some(segment) = self.segments().back_mut() {
            if synced.is_ok() && dropped == 0 && depth + written <= MAX_CACHED {
                let cache = segment.cache.get_or_insert(Cache { range: end..end, entries: Vec::new() });
                if cache.range.end == end {
                    cache.range.end += written;
                    cache.entries.append(entries);
                }
            }
            segment.written += written;
            // After a failure, a segment with entries is sealed, so that it is removed and frees its space.
            // An empty one is used again, because each retry would otherwise leave another file.
            let size = if synced.is_ok() {
                SEGMENT_SIZE.max(self.limit / 128)
            } else {
                format::HEADER.len() as u64 + 1
            };
            segment.is_sealed = segment.written >= size;
        }
        self.appended.fetch_add(written, Ordering::SeqCst);
        self.entry_added.notify_one();
        if has_bindings {
            self.binding_added.notify_one();
        }
        synced.map(|()| dropped)
    }

    /// Writes and syncs a file that has no name, to learn whether an append would succeed.
    pub(super) fn test_disk(&self) -> io::Result<()> {
        let file = tempfile::tempfile_in(&self.folder)?;
        file.write_all_at(&vec![b'\n'; TEST_SIZE], 0)?;
        file.sync_data()
    }

    /// Returns the file to append to and the offset of its end. Creates a segment if none is unsealed.
    fn writable_segment(&self) -> io::Result<(Arc<File>, u64)> {
        if let Some(segment) = self.segments().back().filter(|segment| !segment.is_sealed) {
            return Ok((segment.file.clone(), segment.written));
        }
        let segment = Segment::create(&self.folder)?;
        let file = segment.file.clone();
        let end = segment.written;
        self.segments().push_back(segment);
        Ok((file, end))
    }

    /// Removes finished segments, and returns the oldest entries that the database has yet to take.
    /// Returns `None` if there are none. The entries stay in the spool until [`Self::advance`].
    pub fn peek(&self) -> io::Result<Option<Chunk>> {
        let _reader = self.lock_reader();
        let mut segments = self.segments();
        while let Some(finished) = segments.pop_front_if(|segment| segment.is_finished()) {
            drop(segments);
            finished.remove();
            segments = self.segments();
        }
        let Some(first) = segments.front_mut().filter(|first| first.applied < first.written) else {
            return Ok(None);
        };
        if let Some(Cache { range, entries }) = first.cache.take()
            && range.start == first.applied
        {
            return Ok(Some(Chunk { entries, is_damaged: false, length: range.end - range.start }));
        }
        let file = first.file.clone();
        let unapplied = first.applied..first.written;
        drop(segments);
        read_chunk(&file, unapplied).map(Some)
    }

    /// Records that the database has taken `chunk`, which the latest [`Self::peek`] returned.
    pub fn advance(&self, chunk: &Chunk) {
        if let Some(first) = self.segments().front_mut() {
            first.applied += chunk.length;
            first.is_damaged |= chunk.is_damaged;
        }
    }

    /// Lets the last segment be removed if the database has taken all of it, so that a quiet server leaves
    /// an empty folder if it is killed. Only the thread that appends may call this method.
    pub(super) fn seal_if_applied(&self) {
        if let Some(last) =
            self.segments().back_mut().filter(|last| !last.is_sealed && last.applied == last.written)
        {
            last.is_sealed = true;
            self.entry_added.notify_one();
        }
    }

    /// Lets go of the segments that were taken over at opening, because they are for another database.
    /// Their files stay on the disk. The caller must not have peeked yet.
    pub(super) fn disown_inherited(&self) {
        self.segments().retain(|segment| !segment.is_inherited);
        self.condition.set_foreign();
    }

    /// Declares that nothing more will be appended, so that the last segment can be removed too.
    pub fn seal(&self) {
        for segment in self.segments().iter_mut() {
            segment.is_sealed = true;
        }
    }
}

/// Reads whole lines from the start of `range`, up to [`CHUNK_SIZE`] bytes of them.
fn read_chunk(file: &File, range: Range<u64>) -> io::Result<Chunk> {
    let available = range.end - range.start;
    let mut lines = vec![0; available.min(CHUNK_SIZE) as usize];
    file.read_exact_at(&mut lines, range.start)?;
    let Some(last_newline) = memchr::memrchr(b'\n', &lines) else {
        // A line longer than a chunk counts as damage. A last line that a crash cut short does not,
        // because its entry was never confirmed as stored.
        let is_damaged = available > CHUNK_SIZE;
        return Ok(Chunk { entries: Vec::new(), is_damaged, length: lines.len() as u64 });
    };
    let (entries, is_damaged) = parse(&lines[..=last_newline]);
    Ok(Chunk { entries, is_damaged, length: last_newline as u64 + 1 })
}
