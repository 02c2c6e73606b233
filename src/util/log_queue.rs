//! A bounded queue between the threads that log and the one thread that writes the log.
//!
//! A write to a pipe blocks for as long as its reader does not read. Only the queue's own thread writes, so
//! no other thread ever waits for the reader. Lines that find the queue full are dropped and counted, and a
//! notice takes their place in the log.

use std::collections::VecDeque;
use std::io::{self, Write};
use std::sync::{Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

/// The queue of the lines that are on their way to standard error.
pub static STANDARD_ERROR: LogQueue = LogQueue::new(1 << 20);

/// How long [`LogQueue::flush`] waits for the reader to take one more line.
const FLUSH_STALL_TIMEOUT: Duration = Duration::from_secs(1);
/// How long [`LogQueue::flush`] waits in all.
const FLUSH_TIMEOUT: Duration = Duration::from_secs(5);
/// How soon a write is tried again if the output is full and in non-blocking mode.
const RETRY_INTERVAL: Duration = Duration::from_millis(10);

/// Log lines that wait to be written, oldest first.
pub struct LogQueue {
    /// How many bytes may wait.
    capacity: usize,
    state: Mutex<State>,
    /// Notified when a line is queued or dropped.
    has_work: Condvar,
    /// Notified when the writing thread has finished with a line.
    has_written: Condvar,
}

struct State {
    lines: VecDeque<Line>,
    /// The total length of `lines`.
    bytes: usize,
    /// How many lines have been dropped since the last one that was queued.
    gap: u64,
    dropped: u64,
    /// True while the writing thread holds a line that it has taken from `lines`.
    is_writing: bool,
}

struct Line {
    /// How many lines were dropped just before this one.
    gap: u64,
    /// The line with its line feed. It is empty if only the gap is to be reported.
    text: Vec<u8>,
}

impl LogQueue {
    pub const fn new(capacity: usize) -> Self {
        let state = State { lines: VecDeque::new(), bytes: 0, gap: 0, dropped: 0, is_writing: false };
        Self { capacity, state: Mutex::new(state), has_work: Condvar::new(), has_written: Condvar::new() }
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// How many lines have been dropped, because the queue was full or the write failed.
    pub fn dropped(&self) -> u64 {
        self.state().dropped
    }

    /// Queues a line, or drops it if the queue is full.
    ///
    /// A queue that has overflowed takes no line until it is half empty. A slow reader therefore gets runs of
    /// consecutive lines, and not a notice after every line.
    pub fn push(&self, text: &[u8]) {
        let mut state = self.state();
        let room = if state.gap == 0 { self.capacity } else { self.capacity / 2 };
        if state.bytes + text.len() <= room {
            state.append(text);
        } else {
            state.gap += 1;
            state.dropped += 1;
        }
        self.has_work.notify_one();
    }

    /// Queues a line even if the queue is full. It is for the message with which the process ends.
    pub fn push_last(&self, text: &[u8]) {
        self.state().append(text);
        self.has_work.notify_one();
    }

    /// Waits until every line has been written. It gives up on a reader that has stopped or is too slow.
    pub fn flush(&self) {
        let deadline = Instant::now() + FLUSH_TIMEOUT;
        let mut state = self.state();
        while state.is_writing || !state.is_empty() {
            let timeout = deadline.saturating_duration_since(Instant::now()).min(FLUSH_STALL_TIMEOUT);
            let (woken, wait) =
                self.has_written.wait_timeout(state, timeout).unwrap_or_else(PoisonError::into_inner);
            if wait.timed_out() {
                return;
            }
            state = woken;
        }
    }

    /// Writes the lines to `output` for ever. `notice` makes the line that stands for a number of dropped
    /// lines.
    pub fn write_to(&self, mut output: impl Write, notice: impl Fn(u64) -> String) -> ! {
        let mut unreported = 0;
        loop {
            let Line { gap, text } = self.take();
            unreported += gap;
            if unreported > 0 && write_line(&mut output, notice(unreported).as_bytes()).is_ok() {
                unreported = 0;
            }
            let failed = u64::from(write_line(&mut output, &text).is_err());
            unreported += failed;
            let mut state = self.state();
            state.dropped += failed;
            state.is_writing = false;
            self.has_written.notify_all();
        }
    }

    /// Waits for the next line, or for a gap that no line follows yet.
    fn take(&self) -> Line {
        let state = self.has_work.wait_while(self.state(), |state| state.is_empty());
        let mut state = state.unwrap_or_else(PoisonError::into_inner);
        let line = state.lines.pop_front();
        let line = line.unwrap_or_else(|| Line { gap: std::mem::take(&mut state.gap), text: Vec::new() });
        state.bytes -= line.text.len();
        state.is_writing = true;
        line
    }
}

impl State {
    fn is_empty(&self) -> bool {
        self.lines.is_empty() && self.gap == 0
    }

    fn append(&mut self, text: &[u8]) {
        self.bytes += text.len();
        self.lines.push_back(Line { gap: std::mem::take(&mut self.gap), text: text.to_vec() });
    }
}

/// Each call of `write` is one line, which is how `tracing_subscriber` writes an event.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line);
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes the whole of `line`. Unlike `write_all`, it waits for an output that the parent process has left in
/// non-blocking mode.
fn write_line(output: &mut impl Write, mut line: &[u8]) -> io::Result<()> {
    while !line.is_empty() {
        match output.write(line) {
            Ok(0) => return Err(io::ErrorKind::WriteZero.into()),
            Ok(written) => line = &line[written..],
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => std::thread::sleep(RETRY_INTERVAL),
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// An output that fails with each of `errors` in turn, and then passes on what is written to it.
    struct Output {
        errors: VecDeque<io::ErrorKind>,
        written: mpsc::Sender<String>,
    }

    impl Write for Output {
        fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
            if let Some(error) = self.errors.pop_front() {
                return Err(error.into());
            }
            self.written.send(String::from_utf8_lossy(bytes).into_owned()).unwrap();
            Ok(bytes.len())
        }

        fn flush(&mut self) -> io::Result<()> {
            Ok(())
        }
    }

    /// Starts the queue's thread, and returns the first `count` lines that it writes.
    fn first_lines(queue: &'static LogQueue, errors: &[io::ErrorKind], count: usize) -> Vec<String> {
        let (written, lines) = mpsc::channel();
        let output = Output { errors: errors.iter().copied().collect(), written };
        std::thread::spawn(move || queue.write_to(output, |count| format!("{count} dropped")));
        (0..count).map(|_| lines.recv_timeout(Duration::from_secs(20)).unwrap()).collect()
    }

    #[test]
    fn a_notice_takes_the_place_of_the_lines_that_found_the_queue_full() {
        static QUEUE: LogQueue = LogQueue::new(8);
        for line in ["one", "two", "three", "4"] {
            QUEUE.push(line.as_bytes());
        }
        QUEUE.push_last(b"fatal");
        QUEUE.push(b"late");
        assert_eq!(first_lines(&QUEUE, &[], 5), ["one", "two", "2 dropped", "fatal", "1 dropped"]);
        assert_eq!(QUEUE.dropped(), 3);
    }

    #[test]
    fn a_failed_write_is_counted_and_a_full_non_blocking_output_is_awaited() {
        static QUEUE: LogQueue = LogQueue::new(100);
        QUEUE.push(b"lost");
        QUEUE.push(b"kept");
        let errors = [io::ErrorKind::StorageFull, io::ErrorKind::WouldBlock];
        assert_eq!(first_lines(&QUEUE, &errors, 2), ["1 dropped", "kept"]);
        assert_eq!(QUEUE.dropped(), 1);
    }
}
