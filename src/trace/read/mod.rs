//! Reads a trace in any of the forms that we know, whatever the file is called.

mod capture;
mod frames;
mod mtp2;
mod sipp;
mod streams;

use std::fs::File;
use std::io::Read;
use std::path::Path;

use super::{Place, Step, text};

const MAX_FILE: u64 = 1 << 30;
pub const MAX_STEPS: usize = crate::util::bound::scaled(1_000_000, 5000);

#[derive(Debug, thiserror::Error)]
#[error("at {place}: {cause}")]
pub struct Fault {
    place: Place,
    cause: String,
}

impl Fault {
    pub(super) fn new(place: Place, cause: impl ToString) -> Self {
        Self { place, cause: cause.to_string() }
    }
}

pub(super) fn add(steps: &mut Vec<Step>, step: Step) -> Result<(), Fault> {
    if steps.len() >= MAX_STEPS {
        return Err(Fault::new(step.place, "there are too many messages: split the file"));
    }
    steps.push(step);
    Ok(())
}

/// The steps up to the first fault, and that fault with the file's name.
pub fn file(path: &Path) -> (Vec<Step>, Result<(), String>) {
    let (mut data, mut steps) = (Vec::new(), Vec::new());
    let load = |file: File| match file.metadata()?.len() {
        // A pipe has no length until it is read.
        ..=MAX_FILE => file.take(MAX_FILE + 1).read_to_end(&mut data).map(|length| length as u64),
        length => Ok(length),
    };
    let read = match File::open(path).and_then(load) {
        Ok(length) if length > MAX_FILE => {
            Err("it is larger than 1 GiB: cut it down with editcap or tshark".to_owned())
        }
        Ok(_) => bytes(&data, &mut steps).map_err(|fault| fault.to_string()),
        Err(error) => Err(error.to_string()),
    };
    (steps, read.map_err(|cause| format!("{}: {cause}", path.display())))
}

pub fn bytes(data: &[u8], steps: &mut Vec<Step>) -> Result<(), Fault> {
    let fault = |cause| Err(Fault::new(Place::Nowhere, cause));
    match data {
        [0x0a, 0x0d, 0x0d, 0x0a, ..] => capture::pcapng(data, steps)?,
        [0xa1, 0xb2, ..] | [_, _, 0xb2, 0xa1, ..] => capture::pcap(data, steps)?,
        [0x1f, 0x8b, ..] => return fault("it is compressed: gunzip it first"),
        _ => {
            let (text, ..) = encoding_rs::UTF_8.decode(data);
            let text = if text.contains('\n') { text } else { text.replace('\r', "\n").into() };
            match text.lines().find(|line| !line.trim().is_empty()) {
                Some(first) if first.starts_with(sipp::MARK) => sipp::read(&text, steps)?,
                Some(first) if first.starts_with('#') || first.starts_with(text::MARK) => {
                    text::read(&text, steps)?
                }
                Some(_) => return fault("this is not pcap, pcapng, a sipp message log or ussid's text form"),
                None => return fault("the file is empty"),
            }
        }
    }
    if steps.is_empty() { fault("there is no SIP, MAP or API message in it") } else { Ok(()) }
}

#[cfg(test)]
mod tests;
