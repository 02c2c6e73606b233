//! The files that hold the checkpoints: a series of segments, of which only the newest is appended to.
//!
//! Most entries are removed within minutes, after which their segment is deleted whole. An entry that lasts
//! longer is copied to the newest segment when the files have grown to twice the size of their live entries.
//! Every method here waits for the disk.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::{fs, io};

use super::folder::Folder;
use super::format::{self, HEADER, Key, Part, Saved};
use super::sync::{OpenSegment, Syncer};
use crate::util::index::Index;

/// The size at which a new segment is started.
pub const SEGMENT_SIZE: u64 = crate::util::bound::scaled(2 << 20, 16 << 10) as u64;

struct Segment {
    number: u64,
    length: u64,
    /// How many of its bytes are the latest lines of entries that still exist.
    live: u64,
}

/// Where an entry's latest line is.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Place {
    segment: u64,
    offset: u32,
    length: u32,
}

pub struct Log {
    /// It comes before `folder`, so that it is dropped, and stops deleting, before the folder is unlocked.
    syncer: Syncer,
    /// The spool's folder.
    parent: PathBuf,
    /// This server's folder. It is `None` until there is something to write.
    folder: Option<Folder>,
    /// The segments, oldest first.
    segments: VecDeque<Segment>,
    /// The file of the newest segment, or `None` if the next write needs a new segment.
    open: Option<Arc<OpenSegment>>,
    places: Index<Key, Place>,
    /// The dialogues that were taken over from a folder that was not current, and are still here.
    stale: Index<Key, ()>,
    /// What the folder's marker says, or `None` if that is not known.
    is_marked: Option<bool>,
}

impl Log {
    /// Takes over the checkpoints in `parent` that no running server has locked. Returns their entries too,
    /// and whether those entries are [current](Folder::is_current).
    pub fn open(parent: &Path) -> io::Result<(Self, Saved, bool)> {
        let mut log = Self {
            parent: parent.to_owned(),
            folder: None,
            segments: VecDeque::new(),
            open: None,
            places: Index::default(),
            stale: Index::default(),
            is_marked: None,
            syncer: Syncer::start()?,
        };
        let mut all = Saved::default();
        let mut is_current = true;
        for folder in Folder::take_over_all(parent)? {
            is_current &= folder.is_current();
            all.append(&mut log.take_over(folder)?);
        }
        if !is_current {
            for key in all.keys().filter(|key| key.part == Part::Dialogue) {
                log.stale.insert(key, ());
            }
            log.set_current(false);
        }
        Ok((log, all, is_current))
    }

    /// Reads a folder. The first folder becomes this server's own, which needs no room on the disk. Any
    /// further folder is copied into the first.
    fn take_over(&mut self, folder: Folder) -> io::Result<Saved> {
        let mut saved = Saved::default();
        for number in folder.segment_numbers()? {
            let path = folder.segment_path(number);
            let bytes =
                fs::read(&path).map_err(|error| io::Error::other(format!("{}: {error}", path.display())))?;
            if format::has_unknown_header(&bytes) {
                return Err(io::Error::other(format!(
                    "{} was written by a newer ussid: upgrade ussid",
                    path.display()
                )));
            }
            saved.read(&bytes);
            if self.folder.is_none() {
                self.segments.push_back(Segment { number, length: 0, live: 0 });
                self.index(&bytes);
            } else {
                self.append(&format::lines(&bytes).collect::<Vec<_>>().concat())?;
                self.sync()?;
            }
        }
        match self.folder {
            None => self.folder = Some(folder),
            Some(_) => folder.remove()?,
        }
        Ok(saved)
    }

    /// Appends whole lines. After a failure, the call can be repeated.
    pub fn append(&mut self, lines: &[u8]) -> io::Result<()> {
        let open = match &self.open {
            Some(open) => open.clone(),
            None => self.start_segment()?,
        };
        let end = self.segments.back().map_or(0, |segment| segment.length);
        open.file.write_all_at(lines, end).inspect_err(|_| drop(open.file.set_len(end)))?;
        self.syncer.sync(&open);
        self.index(lines);
        if end + lines.len() as u64 >= SEGMENT_SIZE {
            self.open = None;
        }
        Ok(())
    }

    fn start_segment(&mut self) -> io::Result<Arc<OpenSegment>> {
        // If somebody has deleted the folder, the entries in it are gone.
        if self.folder.take_if(|folder| !folder.path.exists()).is_some() {
            self.segments.clear();
            self.places = Index::default();
            self.is_marked = None;
        }
        let folder = match &mut self.folder {
            Some(folder) => folder,
            none => none.insert(Folder::create(&self.parent)?),
        };
        let number = self.segments.back().map_or(1, |segment| segment.number.wrapping_add(1));
        let file = folder.create_segment(number)?;
        file.write_all_at(HEADER, 0)?;
        self.segments.push_back(Segment { number, length: HEADER.len() as u64, live: 0 });
        Ok(self.open.insert(OpenSegment::new(file, folder.path.clone())).clone())
    }

    /// Notes the places of lines that have just been added to the newest segment.
    fn index(&mut self, lines: &[u8]) {
        for line in format::lines(lines) {
            let Some(newest) = self.segments.back_mut() else { return };
            let place =
                Place { segment: newest.number, offset: newest.length as u32, length: line.len() as u32 };
            newest.length += line.len() as u64;
            let replaced = match format::parse_line(line) {
                Some((key, Some(_))) => {
                    newest.live += line.len() as u64;
                    self.places.insert(key, place)
                }
                Some((key, None)) => {
                    self.stale.remove(&key);
                    self.places.remove(&key)
                }
                None => None,
            };
            if let Some(old) = replaced
                && let Ok(at) = self.segments.binary_search_by_key(&old.segment, |segment| segment.number)
            {
                self.segments[at].live -= u64::from(old.length);
            }
        }
    }

    /// Deletes the oldest segments if they are not needed, after copying at most one segment's live entries.
    ///
    /// Segments are deleted only in order, because a later segment may hold the removal of an earlier
    /// segment's entry.
    pub fn compact(&mut self) -> io::Result<()> {
        let Some(folder) = &self.folder else { return Ok(()) };
        while self.segments.len() > 1
            && let Some(oldest) = self.segments.pop_front_if(|oldest| oldest.live == 0)
        {
            self.syncer.remove(folder.segment_path(oldest.number));
        }
        let length: u64 = self.segments.iter().map(|segment| segment.length).sum();
        let live: u64 = self.segments.iter().map(|segment| segment.live).sum();
        let Some(oldest) = self.segments.front().filter(|_| self.segments.len() > 1) else { return Ok(()) };
        if length <= 2 * live + 2 * SEGMENT_SIZE {
            return Ok(());
        }
        let kept = self.live_lines(&folder.segment_path(oldest.number), oldest.number)?;
        self.append(&kept)
    }

    /// Returns the lines of a segment that are the latest of their entries.
    ///
    /// The file is read a line at a time, because one slow dialogue among thousands is enough to have its
    /// segment copied.
    fn live_lines(&self, path: &Path, segment: u64) -> io::Result<Vec<u8>> {
        let mut file = BufReader::new(fs::File::open(path)?);
        let mut kept = Vec::new();
        let mut line = Vec::new();
        let mut offset = 0;
        while file.read_until(b'\n', &mut line)? > 0 {
            let place = Place { segment, offset, length: line.len() as u32 };
            if format::parse_line(&line).is_some_and(|(key, _)| self.places.get(&key) == Some(&place)) {
                kept.extend_from_slice(&line);
            }
            offset += place.length;
            line.clear();
        }
        Ok(kept)
    }

    /// Records whether the files have every change that was submitted.
    /// They do not count as having them while any stale dialogue is left, so that a second crash keeps the doubt.
    pub fn set_current(&mut self, is_current: bool) {
        let is_current = is_current && self.stale.len() == 0;
        if let Some(folder) = &self.folder
            && self.is_marked.replace(is_current) != Some(is_current)
        {
            folder.set_current(is_current);
        }
    }

    /// Syncs the newest segment, and waits for that to finish.
    fn sync(&self) -> io::Result<()> {
        let Some((folder, newest)) = self.folder.as_ref().zip(self.segments.back()) else { return Ok(()) };
        OpenSegment::new(fs::File::open(folder.segment_path(newest.number))?, folder.path.clone()).sync()
    }

    /// Deletes the folder if no entry is left. Otherwise it syncs the entries for the next start.
    pub fn close(mut self) -> io::Result<()> {
        match self.folder.take_if(|_| self.places.len() == 0) {
            Some(folder) => folder.remove(),
            None => self.sync(),
        }
    }
}
