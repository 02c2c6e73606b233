//! Standard input and output, and the signals that stop a command.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read, Write};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::Error;
use crate::util::printable::printable;

const MAX_LINE: u64 = 64 * 1024;

/// Unlike `println!`, it does not panic on a closed pipe.
pub fn print(text: &str) -> Result<(), Error> {
    Ok(writeln!(io::stdout(), "{}", printable(text))?)
}

/// Lines of standard input. They are read on a thread, which starts when the first is wanted.
#[derive(Default)]
pub struct Keyboard(Option<mpsc::Receiver<String>>);

impl Keyboard {
    /// `None` at the end of input. Cancelling it loses nothing.
    pub async fn line(&mut self) -> Option<String> {
        self.0.get_or_insert_with(read_lines).recv().await
    }

    /// The next of `given`, and a typed line once those are used up.
    pub async fn after(&mut self, given: &mut VecDeque<String>) -> Option<String> {
        if given.is_empty() { self.line().await } else { given.pop_front() }
    }
}

fn read_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut line = Vec::new();
        while io::stdin().lock().take(MAX_LINE).read_until(b'\n', &mut line).is_ok_and(|length| length > 0) {
            let text = String::from_utf8_lossy(&line);
            if sender
                .blocking_send(text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']).to_owned())
                .is_err()
            {
                return;
            }
            line.clear();
        }
    });
    lines
}

/// Resolves on SIGINT or SIGTERM, which are caught from this call on.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
