//! Reads a text file in UTF-8 or UTF-16, and reports errors with the file's name and the line.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::error::SettingError;

/// The size of the largest file that is read, in bytes.
const MAX_SIZE: u64 = 16 << 20;

/// An error in a file, which is displayed as `path:line: message`.
#[derive(Debug)]
pub struct Error {
    path: PathBuf,
    /// The line number, counted from 1. It is `None` if the error concerns the whole file.
    line: Option<usize>,
    message: String,
}

impl Error {
    /// Converts a [`SettingError`] into an error with a line number. `text` is the content of the file at
    /// `path`.
    pub fn at(path: &Path, text: &str, error: SettingError) -> Self {
        let separator = if error.key.is_empty() { "" } else { ": " };
        let line = 1 + text.bytes().take(error.offset).filter(|byte| *byte == b'\n').count();
        Self {
            path: path.to_owned(),
            line: Some(line),
            message: [&error.key, separator, &error.remedy].concat(),
        }
    }

    /// The key and the remedy, without the file and the line.
    pub fn message(&self) -> &str {
        &self.message
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.path.display(), self.message)
    }
}

impl std::error::Error for Error {}

/// Reads a file of at most [`MAX_SIZE`] bytes, and decodes it with [`decode`].
pub fn read_text(path: &Path) -> Result<String, Error> {
    let error = |message| Error { path: path.to_owned(), line: None, message };
    let mut bytes = Vec::new();
    std::fs::File::open(path)
        .and_then(|file| file.take(MAX_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|cause| error(cause.to_string()))?;
    if bytes.len() as u64 > MAX_SIZE {
        return Err(error("it is larger than 16 MiB".to_owned()));
    }
    decode(path, &bytes)
}

/// Decodes UTF-8 or UTF-16, removes any byte order mark, and converts every line ending to `\n`. `path` is
/// used only in the error.
pub fn decode(path: &Path, bytes: &[u8]) -> Result<String, Error> {
    // A zero byte in the first character indicates UTF-16. If the file has a byte order mark,
    // `Encoding::decode` follows the mark and ignores this guess.
    let encoding: &Encoding = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, _, is_malformed) = encoding.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find([char::REPLACEMENT_CHARACTER, '\0']) {
        Some(offset) if is_malformed || text.contains('\0') => {
            // The file is refused, because a wrong guess at its code page would put wrong letters on
            // subscribers' screens.
            Err(Error::at(
                path,
                &text,
                SettingError {
                    offset,
                    key: String::new(),
                    remedy: "this is not UTF-8 or UTF-16: save the file as UTF-8".to_owned(),
                },
            ))
        }
        _ => Ok(text),
    }
}
