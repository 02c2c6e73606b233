//! Reads the message log that sipp writes with `-trace_msg`.
//!
//! The log names no addresses, so sipp is given 192.0.2.1 and its peer 192.0.2.2.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use crate::trace::error::{ReadError, push_step};
use crate::trace::text::{join_lines, read_sip};
use crate::trace::{Position, Step};

/// The dashes with which each entry of the log starts. The entry's time follows on the same line.
pub const MARK: &str = "-----------------------------------------------";

/// Reads a log, and appends its messages to `steps`.
pub fn read(text: &str, steps: &mut Vec<Step>) -> Result<(), ReadError> {
    let [sipp, peer] = [1, 2].map(|host| SocketAddr::from((Ipv4Addr::new(192, 0, 2, host), 5060)));
    let mut lines = (1..).zip(text.lines()).peekable();
    let mut at = Duration::ZERO;
    while let Some((number, heading)) = lines.next() {
        if !heading.starts_with(MARK) {
            continue;
        }
        at = time_of_day(heading).unwrap_or(at).max(at);
        let position = Position::Line(number);
        let mut entry =
            std::iter::from_fn(|| lines.next_if(|(_, line)| !line.starts_with(MARK))).map(|(_, line)| line);
        let title =
            entry.next().ok_or(ReadError::new(position, "the entry is empty: is the file cut off?"))?;
        let [from, to] = match title.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            [_, "message", "sent", ..] => [sipp, peer],
            [_, "message", "received", ..] => [peer, sipp],
            // Other entries, such as "Unexpected UDP message received", repeat a message already logged.
            _ => continue,
        };
        let message = join_lines(entry.skip_while(|line| line.is_empty()))
            .map_err(|cause| ReadError::new(position, cause))?;
        // The first number in the title is the message's length in bytes.
        let length =
            title.split(|c: char| !c.is_ascii_digit()).find_map(|digits| digits.parse().ok()).unwrap_or(0);
        if lines.peek().is_none() && message.len() < length {
            return Err(ReadError::new(
                position,
                format_args!("the message has less than its {length} bytes: is the file cut off?"),
            ));
        }
        if !message.trim().is_empty() {
            let message = message.strip_suffix("\r\n").unwrap_or(&message);
            let content = read_sip(message, false).map_err(|cause| ReadError::new(position, cause))?;
            push_step(steps, Step { position, at, from, to, content })?;
        }
    }
    Ok(())
}

/// Finds the `HH:MM:SS` time in an entry's heading, and returns it as the time since midnight.
fn time_of_day(heading: &str) -> Option<Duration> {
    let time = heading.split([' ', '\t', 'T', '+', 'Z']).find(|word| word.matches(':').count() == 2)?;
    let seconds =
        time.split(':').try_fold(0.0, |total, part| Some(total * 60.0 + part.parse::<f64>().ok()?))?;
    Duration::try_from_secs_f64(seconds).ok()
}
