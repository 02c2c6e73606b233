//! The spool's format on disk: a folder of JSON Lines files whose names sort by age. The first line of
//! each file gives the format's version, and every other line is an [`Entry`].

use std::path::{Path, PathBuf};
use std::{fs, io};

use crate::store::entry::Entry;

/// The first line of every file that this version writes.
pub const HEADER: &[u8] = b"{\"ussid_spool\":2}\n";
/// The first line of each format that this version reads. Format 1 lacks only fields that have defaults.
const KNOWN_HEADERS: [&[u8]; 2] = [b"{\"ussid_spool\":1}\n", HEADER];
pub const EXTENSION: &str = "jsonl";
/// A length that few lines fall below. It sizes the list of parsed entries, which then seldom grows.
const SHORT_LINE: usize = 256;

/// Returns true if `line` is the complete header of a format that this version cannot read.
pub fn is_unknown_header(line: &[u8]) -> bool {
    line.starts_with(b"{\"ussid_spool\":") && line.ends_with(b"\n") && !KNOWN_HEADERS.contains(&line)
}

/// Lists the spool files in `folder`, oldest first.
pub fn files_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut paths = fs::read_dir(folder)?.map(|file| Ok(file?.path())).collect::<io::Result<Vec<_>>>()?;
    paths.retain(|path| path.extension().is_some_and(|extension| extension == EXTENSION));
    paths.sort();
    Ok(paths)
}

/// Parses lines of a spool file. Returns the entries, and whether any line was unreadable.
pub fn parse(lines: &[u8]) -> (Vec<Entry>, bool) {
    let mut entries = Vec::with_capacity(lines.len() / SHORT_LINE);
    let ends = memchr::memchr_iter(b'\n', lines).map(|at| at + 1).chain([lines.len()]);
    let lines = ends.scan(0, |start, end| Some(&lines[std::mem::replace(start, end)..end]));
    let mut is_damaged = false;
    for line in lines.filter(|line| !line.is_empty() && !KNOWN_HEADERS.contains(line)) {
        // Checking the whole line for UTF-8 here is faster than letting serde check each string.
        let entry = str::from_utf8(line).ok().and_then(|line| serde_json::from_str(line).ok());
        is_damaged |= entry.is_none();
        entries.extend(entry);
    }
    (entries, is_damaged)
}

/// Calls `on_file` with the entries of each spool file in `folder`, including the files that another
/// server has locked. This function blocks.
pub fn read_all(folder: &Path, mut on_file: impl FnMut(Vec<Entry>)) -> io::Result<()> {
    // A file that cannot be read is skipped, because another server may have just removed it.
    for lines in files_in(folder)?.iter().filter_map(|path| fs::read(path).ok()) {
        on_file(parse(&lines).0);
    }
    Ok(())
}
