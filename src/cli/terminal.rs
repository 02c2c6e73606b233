//! Helpers for a command that runs in a terminal: printing, reading typed lines, and waiting for a stop
//! signal.

use std::collections::VecDeque;
use std::io::{self, BufRead, Read, Write};

use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::error::Error;
use crate::util::printable::printable;

/// The most bytes that are read as one line of input. The rest of a longer line counts as the next line.
const MAX_LINE_LEN: u64 = 64 * 1024;

/// Prints `text` and a newline on standard output, after making its control characters safe for a terminal.
/// If the pipe is closed, this function returns an error where `println!` would panic.
pub fn print(text: &str) -> Result<(), Error> {
    Ok(writeln!(io::stdout(), "{}", printable(text))?)
}

/// Reads lines from standard input without blocking the runtime. The reading is done by a thread, which
/// starts when the first line is requested.
#[derive(Default)]
pub struct Keyboard(Option<mpsc::Receiver<String>>);

impl Keyboard {
    /// Returns the next line, or `None` at the end of input. This method is cancel safe.
    pub async fn read_line(&mut self) -> Option<String> {
        self.0.get_or_insert_with(spawn_reader).recv().await
    }

    /// Returns the next answer from `given`, or reads a line from standard input if `given` is empty.
    pub async fn next_answer(&mut self, given: &mut VecDeque<String>) -> Option<String> {
        if given.is_empty() { self.read_line().await } else { given.pop_front() }
    }
}

/// Starts the thread that reads standard input. It sends each line without its line ending or byte order
/// mark.
fn spawn_reader() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(1);
    std::thread::spawn(move || {
        let mut line = Vec::new();
        while io::stdin()
            .lock()
            .take(MAX_LINE_LEN)
            .read_until(b'\n', &mut line)
            .is_ok_and(|length| length > 0)
        {
            let text = String::from_utf8_lossy(&line);
            let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\r', '\n']);
            if sender.blocking_send(text.to_owned()).is_err() {
                return;
            }
            line.clear();
        }
    });
    lines
}

/// Does what [`stop_signal`] does, and also completes when the terminal is closed. A command with a temporary server
/// uses it, so that the server's files are removed.
pub fn stop_or_hang_up_signal() -> io::Result<impl Future<Output = ()>> {
    let stop = stop_signal()?;
    let mut hang_up = signal(SignalKind::hangup())?;
    Ok(async move {
        tokio::select! {
            () = stop => {}
            _ = hang_up.recv() => {}
        }
    })
}

/// Returns a future that completes on SIGINT or SIGTERM. The signals are caught from the time of this call,
/// even before the future is first polled.
pub fn stop_signal() -> io::Result<impl Future<Output = ()>> {
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
