//! The file's text, however it was saved, and errors that point into it.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

use super::error::SettingError;

const MAX_SIZE: u64 = 16 << 20;

#[derive(Debug)]
pub struct Error {
    path: PathBuf,
    line: Option<usize>,
    message: String,
}

impl Error {
    pub fn at(path: &Path, text: &str, fault: SettingError) -> Self {
        let separator = if fault.key.is_empty() { "" } else { ": " };
        let line = 1 + text.bytes().take(fault.offset).filter(|byte| *byte == b'\n').count();
        Self {
            path: path.to_owned(),
            line: Some(line),
            message: [&fault.key, separator, &fault.remedy].concat(),
        }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let line = self.line.map(|line| format!(":{line}")).unwrap_or_default();
        write!(f, "{}{line}: {}", self.path.display(), self.message)
    }
}

impl std::error::Error for Error {}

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

pub fn decode(path: &Path, bytes: &[u8]) -> Result<String, Error> {
    // A byte order mark overrules this. Without one, a zero beside the first letter shows UTF-16.
    let encoding: &Encoding = match bytes {
        [0, 1..=255, ..] => UTF_16BE,
        [1..=255, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, _, is_malformed) = encoding.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n");
    match text.find([char::REPLACEMENT_CHARACTER, '\0']) {
        Some(offset) if is_malformed || text.contains('\0') => {
            // Guessing the code page would put wrong letters on subscribers' screens.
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
