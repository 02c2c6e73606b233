//! Reads a trace from a pcap or pcapng capture, a sipp message log or ussid's text form. The format is
//! recognised from the content, whatever the file is called.
//!
//! A capture passes through these modules:
//!
//! ```text
//! capture ─► frames (IP, UDP, SCTP) ─► streams (TCP only) ─► mtp2 (M2UA and M2PA only) ─► Assembler
//! ```

mod capture;
mod frames;
mod mtp2;
mod sipp;
mod streams;

use std::fs::File;
use std::io::Read;
use std::path::Path;

pub(super) use self::capture::{INBOUND, OUTBOUND, OWN_INTERFACE};
use super::error::ReadError;
use super::{Position, Step, text};

/// The size in bytes of the largest file that is read. The whole file is loaded into memory.
const MAX_FILE_SIZE: u64 = 1 << 30;

/// Reads a trace file. Returns the steps that came before the first error, and that error's message, which
/// starts with the file's name.
pub fn file(path: &Path) -> (Vec<Step>, Result<(), String>) {
    let mut data = Vec::new();
    let mut steps = Vec::new();
    let load = |file: File| match file.metadata()?.len() {
        // A pipe reports a length of 0, so the limit is applied while reading too.
        ..=MAX_FILE_SIZE => file.take(MAX_FILE_SIZE + 1).read_to_end(&mut data).map(|length| length as u64),
        length => Ok(length),
    };
    let read = match File::open(path).and_then(load) {
        Ok(length) if length > MAX_FILE_SIZE => {
            Err("it is larger than 1 GiB: cut it down with editcap or tshark".to_owned())
        }
        Ok(_) => bytes(&data, &mut steps).map_err(|error| error.to_string()),
        Err(error) => Err(error.to_string()),
    };
    (steps, read.map_err(|cause| format!("{}: {cause}", path.display())))
}

/// Reads a trace from a file's content, and appends its messages to `steps`. After an error, `steps` keeps
/// the messages that came before the error. A trace without any message is an error too.
pub fn bytes(data: &[u8], steps: &mut Vec<Step>) -> Result<(), ReadError> {
    let fail = |cause| Err(ReadError::new(Position::Nowhere, cause));
    // pcapng, pcap in either byte order, and gzip are recognised by their magic numbers.
    match data {
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => capture::pcapng(data, steps)?,
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => capture::pcap(data, steps)?,
        [0x1f, 0x8b, ..] => return fail("it is compressed: gunzip it first"),
        _ => {
            // The decoder switches to UTF-16 if the text starts with that byte order mark.
            let (text, ..) = encoding_rs::UTF_8.decode(data);
            let text = if text.contains('\n') { text } else { text.replace('\r', "\n").into() };
            match text.lines().find(|line| !line.trim().is_empty()) {
                Some(first) if first.starts_with(sipp::MARK) => sipp::read(&text, steps)?,
                Some(first) if first.starts_with('#') || first.starts_with(text::MARK) => {
                    text::read(&text, steps)?
                }
                Some(_) => return fail("this is not pcap, pcapng, a sipp message log or ussid's text form"),
                None => return fail("the file is empty"),
            }
        }
    }
    if steps.is_empty() { fail("there is no SIP, MAP or API message in it") } else { Ok(()) }
}

#[cfg(test)]
mod tests;
