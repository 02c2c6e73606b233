//! A bounded queue on disk: files of JSON Lines, each opening with a line that names the format.
//!
//! A process locks the files that it has yet to apply, so servers can share a folder, and whoever
//! starts next takes over the files of one that has died.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader};
use std::ops::Range;
use std::os::unix::fs::{DirBuilderExt, FileExt};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use tokio::sync::{Notify, watch};

use super::Entry;
use crate::util::clock::Clock;

const HEADER: &[u8] = b"{\"ussid_spool\":1}\n";
const EXTENSION: &str = "jsonl";
/// A file is started anew at this size, or at a 128th of the limit, so that few are ever open.
const SEGMENT: u64 = 1 << 20;
/// Far more than any one entry.
const CHUNK: u64 = 512 * 1024;
const MAX_FRESH: u64 = 4 * CHUNK;
/// Few entries are shorter or longer, so buffers seldom have to grow.
const SHORT_LINE: usize = 256;
const LONG_LINE: usize = 400;

struct Segment {
    path: PathBuf,
    file: Arc<File>,
    /// How much is on the disk, and how much of that is in the database.
    written: u64,
    applied: u64,
    is_sealed: bool,
    is_damaged: bool,
    /// While the database keeps up: what lies between these two places, so that it need not be read back.
    fresh: Option<(Range<u64>, Vec<Entry>)>,
}

pub struct Spool {
    folder: PathBuf,
    limit: u64,
    segments: Mutex<VecDeque<Segment>>,
    pub(super) grew: Notify,
    pub(super) has_bindings: Notify,
    /// How many bytes have ever been appended, and how many of them applied: the most while the database is away.
    appended: AtomicU64,
    pub(super) applied: watch::Sender<u64>,
    lost: AtomicU64,
}

/// The entries that are next to be applied.
pub struct Chunk {
    pub entries: Vec<Entry>,
    pub is_damaged: bool,
    length: u64,
}

fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|file| Ok(file?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == EXTENSION));
    paths.sort();
    Ok(paths)
}

/// Returns the entries, and whether any line was unreadable.
pub fn parse(lines: &[u8]) -> (Vec<Entry>, bool) {
    let mut entries = Vec::with_capacity(lines.len() / SHORT_LINE);
    let ends = memchr::memchr_iter(b'\n', lines).map(|at| at + 1).chain([lines.len()]);
    let lines = ends.scan(0, |start, end| Some(&lines[std::mem::replace(start, end)..end]));
    let mut is_damaged = false;
    for line in lines.filter(|line| !line.is_empty() && *line != HEADER) {
        // Checking the whole line for UTF-8 is faster than serde's checking each string.
        let entry = str::from_utf8(line).ok().and_then(|line| serde_json::from_str(line).ok());
        is_damaged |= entry.is_none();
        entries.extend(entry);
    }
    (entries, is_damaged)
}

/// Every entry in the folder, whoever is to apply it.
pub fn read_all(folder: &Path, mut take: impl FnMut(Vec<Entry>)) -> io::Result<()> {
    // Another server may finish with a file while we look.
    for lines in files_in(folder)?.iter().filter_map(|path| fs::read(path).ok()) {
        take(parse(&lines).0);
    }
    Ok(())
}

impl Spool {
    pub fn open(folder: &Path, limit: u64) -> io::Result<Self> {
        let explain =
            |error: io::Error| io::Error::new(error.kind(), format!("{}: {error}", folder.display()));
        fs::DirBuilder::new().recursive(true).mode(0o700).create(folder).map_err(explain)?;
        tempfile::tempfile_in(folder).map_err(explain)?;
        let mut segments = VecDeque::new();
        for path in files_in(folder).map_err(explain)? {
            let Some(file) = File::open(&path).ok().filter(|file| file.try_lock().is_ok()) else { continue };
            let mut first_line = Vec::new();
            BufReader::new(io::Read::take(&file, 64)).read_until(b'\n', &mut first_line)?;
            if first_line.starts_with(b"{\"ussid_spool\":")
                && first_line.ends_with(b"\n")
                && first_line != HEADER
            {
                return Err(io::Error::other(format!(
                    "{} was written by a newer ussid: upgrade ussid",
                    path.display()
                )));
            }
            let written = file.metadata()?.len();
            segments.push_back(Segment {
                path,
                file: Arc::new(file),
                written,
                applied: 0,
                is_sealed: true,
                is_damaged: false,
                fresh: None,
            });
        }
        let appended: u64 = segments.iter().map(|segment| segment.written).sum();
        Ok(Self {
            folder: folder.to_owned(),
            limit,
            segments: Mutex::new(segments),
            grew: Notify::new(),
            has_bindings: Notify::new(),
            appended: appended.into(),
            applied: watch::Sender::new(0),
            lost: 0.into(),
        })
    }

    fn segments(&self) -> MutexGuard<'_, VecDeque<Segment>> {
        self.segments.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Bytes that the database has yet to take.
    pub fn depth(&self) -> u64 {
        self.segments().iter().map(|segment| segment.written - segment.applied).sum()
    }

    pub fn is_full(&self) -> bool {
        self.depth() + CHUNK.min(self.limit / 10) >= self.limit / 10 * 9
    }

    pub fn is_database_away(&self) -> bool {
        *self.applied.borrow() == u64::MAX
    }

    pub(super) fn note_progress(&self, is_database_away: bool) {
        // In this order, an append in between can only make it too low.
        let mark = self.mark();
        self.applied.send_replace(if is_database_away {
            u64::MAX
        } else {
            mark.saturating_sub(self.depth())
        });
    }

    pub(super) fn mark(&self) -> u64 {
        self.appended.load(Ordering::SeqCst)
    }

    /// Entries that were not stored.
    pub fn lost(&self) -> u64 {
        self.lost.load(Ordering::Relaxed)
    }

    pub(super) fn add_lost(&self, count: usize) {
        self.lost.fetch_add(count as u64, Ordering::Relaxed);
    }

    /// Returns once `entries` are on the disk, with the number that found no room. Records stop at
    /// nine tenths of the limit, which keeps the rest for registrations. One thread may call this.
    /// It may take the entries, unless it fails.
    pub fn append(&self, entries: &mut Vec<Entry>) -> io::Result<usize> {
        let (depth, mut lines, mut dropped) =
            (self.depth(), Vec::with_capacity(entries.len() * LONG_LINE), 0);
        for entry in &*entries {
            let start = lines.len();
            serde_json::to_writer(&mut lines, entry)?;
            lines.push(b'\n');
            let limit = if matches!(entry, Entry::Record(_)) { self.limit / 10 * 9 } else { self.limit };
            if depth + lines.len() as u64 > limit {
                lines.truncate(start);
                dropped += 1;
            }
        }
        if lines.is_empty() {
            return Ok(dropped);
        }
        let (file, end) = self.open_segment()?;
        let synced = file.write_all_at(&lines, end).and_then(|()| file.sync_data());
        let has_bindings = entries.iter().any(|entry| matches!(entry, Entry::Binding(_)));
        if let Some(segment) = self.segments().back_mut() {
            if synced.is_ok() && dropped == 0 && depth + lines.len() as u64 <= MAX_FRESH {
                let (place, fresh) = segment.fresh.get_or_insert((end..end, Vec::new()));
                if place.end == end {
                    place.end += lines.len() as u64;
                    fresh.append(entries);
                }
            }
            segment.written += if synced.is_ok() { lines.len() as u64 } else { 0 };
            segment.is_sealed = synced.is_err() || segment.written >= SEGMENT.max(self.limit / 128);
        }
        self.appended.fetch_add(if synced.is_ok() { lines.len() as u64 } else { 0 }, Ordering::SeqCst);
        self.grew.notify_one();
        if has_bindings {
            self.has_bindings.notify_one();
        }
        synced.map(|()| dropped)
    }

    fn open_segment(&self) -> io::Result<(Arc<File>, u64)> {
        if let Some(segment) = self.segments().back().filter(|segment| !segment.is_sealed) {
            return Ok((segment.file.clone(), segment.written));
        }
        // It gets its name only once it is locked, so that nobody takes it for an orphan.
        let unnamed = tempfile::NamedTempFile::new_in(&self.folder)?;
        unnamed.as_file().lock()?;
        unnamed.as_file().write_all_at(HEADER, 0)?;
        let path = self.folder.join(format!(
            "{:017}-{:08x}.{EXTENSION}",
            Clock::now().micros(),
            rand::random::<u32>()
        ));
        let file = Arc::new(unnamed.persist(&path)?);
        File::open(&self.folder)?.sync_all()?;
        let written = HEADER.len() as u64;
        self.segments().push_back(Segment {
            path,
            file: file.clone(),
            written,
            applied: written,
            is_sealed: false,
            is_damaged: false,
            fresh: None,
        });
        Ok((file, written))
    }

    /// The same again until [`Self::advance`]. `None` when all has been applied.
    pub fn peek(&self) -> io::Result<Option<Chunk>> {
        let (file, from, unread) = {
            let mut segments = self.segments();
            while let Some(done) =
                segments.pop_front_if(|segment| segment.is_sealed && segment.applied == segment.written)
            {
                done.retire();
            }
            let Some(first) = segments.front_mut().filter(|first| first.applied < first.written) else {
                return Ok(None);
            };
            if let Some((place, entries)) =
                first.fresh.take().filter(|(place, _)| place.start == first.applied)
            {
                return Ok(Some(Chunk { entries, is_damaged: false, length: place.end - place.start }));
            }
            (first.file.clone(), first.applied, first.written - first.applied)
        };
        let mut lines = vec![0; unread.min(CHUNK) as usize];
        file.read_exact_at(&mut lines, from)?;
        let Some(last_break) = memchr::memrchr(b'\n', &lines) else {
            // A line that a crash cut short was never confirmed to anyone.
            return Ok(Some(Chunk {
                entries: Vec::new(),
                is_damaged: unread > CHUNK,
                length: lines.len() as u64,
            }));
        };
        let (entries, is_damaged) = parse(&lines[..=last_break]);
        Ok(Some(Chunk { entries, is_damaged, length: last_break as u64 + 1 }))
    }

    pub fn advance(&self, chunk: &Chunk) {
        if let Some(first) = self.segments().front_mut() {
            first.applied += chunk.length;
            first.is_damaged |= chunk.is_damaged;
        }
    }

    /// Nothing more will be appended.
    pub fn seal(&self) {
        self.segments().iter_mut().for_each(|segment| segment.is_sealed = true);
    }
}

impl Segment {
    fn retire(self) {
        let retired = if self.is_damaged {
            let kept = self.path.with_extension("damaged");
            tracing::error!(file = %kept.display(), "some lines of the spool could not be applied, so the file is kept");
            fs::rename(&self.path, kept)
        } else {
            fs::remove_file(&self.path)
        };
        if let Err(error) = retired {
            tracing::warn!(%error, file = %self.path.display(), "cannot remove a spool file that has been applied");
        }
    }
}
