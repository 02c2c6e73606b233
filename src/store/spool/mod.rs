//! The spool: a bounded queue on disk of the entries that are waiting for the database.
//!
//! The queue is a series of files, called segments. The `spool` thread appends to the newest segment.
//! The applier reads from the oldest, which is deleted once the database has taken all of it.
//!
//! A process locks the segments that it has yet to apply. Servers can therefore share a folder, and
//! the next server to start takes over the segments of a server that has died.
//!
//! [`Spool::open`], [`Spool::append`], [`Spool::peek`] and [`read_all`] wait for the disk, and must not
//! be called on the I/O runtime. The other methods use only memory, and answer even if the disk stalls.

mod format;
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

pub use self::format::{files_in, parse, read_all};
use self::segment::{Cache, Segment};
use super::entry::Entry;

/// The size at which a segment is sealed and a new segment is started. A 128th of the spool's limit
/// is used if that is larger, so that few files are ever open.
const SEGMENT_SIZE: u64 = 1 << 20;
/// The most bytes that are read from a segment at a time. This is far more than any entry needs.
const CHUNK_SIZE: u64 = 512 * 1024;
/// The depth of the spool above which appended entries are no longer cached in memory.
const MAX_CACHED: u64 = 4 * CHUNK_SIZE;
/// A length that few lines exceed. It sizes the buffer for an append, which then seldom grows.
const LONG_LINE: usize = 400;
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
    lost: AtomicU64,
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
    /// Creates `folder` if necessary, checks that it is writable, and takes over the segments in it
    /// that no running process has locked.
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        let with_path =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", folder.display()));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(with_path)?;
        tempfile::tempfile_in(folder).map_err(with_path)?;
        let mut segments = VecDeque::new();
        for path in format::files_in(folder).map_err(with_path)? {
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
            lost: 0.into(),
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
        self.lost.load(Ordering::Relaxed)
    }

    pub(super) fn add_lost(&self, count: usize) {
        self.lost.fetch_add(count as u64, Ordering::Relaxed);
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
            segment.is_sealed = synced.is_err() || segment.written >= SEGMENT_SIZE.max(self.limit / 128);
        }
        self.appended.fetch_add(written, Ordering::SeqCst);
        self.entry_added.notify_one();
        if has_bindings {
            self.binding_added.notify_one();
        }
        synced.map(|()| dropped)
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
