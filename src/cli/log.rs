//! Sets up the log on standard error.
//!
//! A server logs through a queue, so that a reader that has stopped cannot stall it. Every other command
//! writes directly, which keeps its log in order with the rest of its output.

use std::backtrace::{Backtrace, BacktraceStatus};
use std::io::{self, Write};
use std::panic::PanicHookInfo;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::writer::BoxMakeWriter;
use tracing_subscriber::prelude::*;

use crate::util::log_queue::STANDARD_ERROR;

/// The message of the line that stands for dropped lines.
const DROPPED: &str = "log lines were dropped, because standard error did not take them";

/// The way in which lines reach standard error. Dropping the value waits briefly for any queued lines.
pub enum Log {
    Direct,
    Queued,
}

impl Log {
    /// Starts the thread that writes queued lines, and sends the messages of panics through the queue too.
    pub fn queued(is_json: bool) -> io::Result<Self> {
        std::thread::Builder::new()
            .name("log".to_owned())
            .spawn(move || STANDARD_ERROR.write_to(io::stderr(), |count| dropped_notice(is_json, count)))?;
        std::panic::set_hook(Box::new(queue_panic));
        Ok(Self::Queued)
    }

    /// Starts logging. `level` applies to ussid's own messages. Libraries log nothing but errors, because at
    /// other levels they may log the data that passes through them.
    pub fn start(&self, is_json: bool, level: LevelFilter) {
        let writer = match self {
            Self::Direct => BoxMakeWriter::new(io::stderr),
            Self::Queued => BoxMakeWriter::new(|| &STANDARD_ERROR),
        };
        let filter = Targets::new().with_target("ussid", level).with_default(level.min(LevelFilter::ERROR));
        let layer = tracing_subscriber::fmt::layer()
            .with_writer(writer)
            .with_target(false)
            .log_internal_errors(false);
        let layer = if is_json { layer.json().flatten_event(true).boxed() } else { layer.boxed() };
        let _ = tracing_subscriber::registry().with(layer).with(filter).try_init();
    }

    /// Writes the error with which the command ends, after every line that was logged before it.
    pub fn write_fatal(&self, message: &str) {
        let line = format!("ussid: {message}\n");
        match self {
            Self::Direct => drop(io::stderr().write_all(line.as_bytes())),
            Self::Queued => STANDARD_ERROR.push_last(line.as_bytes()),
        }
    }
}

impl Drop for Log {
    fn drop(&mut self) {
        match self {
            Self::Direct => {}
            Self::Queued => STANDARD_ERROR.flush(),
        }
    }
}

/// Formats the warning that `count` lines were dropped. It does not go through `tracing`, because it must
/// appear where the lines are missing, and at every log level.
fn dropped_notice(is_json: bool, count: u64) -> String {
    let time = format!("{:.6}", jiff::Timestamp::now());
    if is_json {
        format!(r#"{{"timestamp":"{time}","level":"WARN","message":"{DROPPED}","dropped":{count}}}"#) + "\n"
    } else {
        format!("{time}  WARN {DROPPED} dropped={count}\n")
    }
}

/// Queues the message of a panic. The standard hook would write it directly, and could block the thread.
fn queue_panic(panic: &PanicHookInfo<'_>) {
    let mut text = format!("thread '{}' {panic}\n", std::thread::current().name().unwrap_or("<unnamed>"));
    let backtrace = Backtrace::capture();
    if backtrace.status() == BacktraceStatus::Captured {
        text += &format!("stack backtrace:\n{backtrace}");
    }
    // Without unwinding, the process ends as soon as this function returns.
    if cfg!(panic = "abort") {
        STANDARD_ERROR.push_last(text.as_bytes());
        STANDARD_ERROR.flush();
    } else {
        STANDARD_ERROR.push(text.as_bytes());
    }
}
