//! What sipp writes with `-trace_msg`. It names no addresses, so the two ends are given some.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use super::{Fault, add};
use crate::trace::text::{joined, read_sip};
use crate::trace::{Place, Step};

pub const MARK: &str = "-----------------------------------------------";

pub fn read(text: &str, steps: &mut Vec<Step>) -> Result<(), Fault> {
    let [sipp, peer] = [1, 2].map(|host| SocketAddr::from((Ipv4Addr::new(192, 0, 2, host), 5060)));
    let (mut lines, mut at) = ((1..).zip(text.lines()).peekable(), Duration::ZERO);
    while let Some((number, heading)) = lines.next() {
        if !heading.starts_with(MARK) {
            continue;
        }
        at = time_of_day(heading).unwrap_or(at).max(at);
        let place = Place::Line(number);
        let mut entry =
            std::iter::from_fn(|| lines.next_if(|(_, line)| !line.starts_with(MARK))).map(|(_, line)| line);
        let title = entry.next().ok_or(Fault::new(place, "the entry is empty: is the file cut off?"))?;
        // Other entries repeat a message, as "Unexpected UDP message received" does.
        let (from, to) = match title.split_whitespace().take(3).collect::<Vec<_>>()[..] {
            [_, "message", "sent", ..] => (sipp, peer),
            [_, "message", "received", ..] => (peer, sipp),
            _ => continue,
        };
        let message =
            joined(entry.skip_while(|line| line.is_empty())).map_err(|cause| Fault::new(place, cause))?;
        let length =
            title.split(|c: char| !c.is_ascii_digit()).find_map(|digits| digits.parse().ok()).unwrap_or(0);
        if lines.peek().is_none() && message.len() < length {
            return Err(Fault::new(
                place,
                format_args!("the message has less than its {length} bytes: is the file cut off?"),
            ));
        }
        if !message.trim().is_empty() {
            let message = message.strip_suffix("\r\n").unwrap_or(&message);
            let content = read_sip(message, false).map_err(|cause| Fault::new(place, cause))?;
            add(steps, Step { place, at, from, to, content })?;
        }
    }
    Ok(())
}

fn time_of_day(heading: &str) -> Option<Duration> {
    let time = heading.split([' ', '\t', 'T', '+', 'Z']).find(|word| word.matches(':').count() == 2)?;
    let seconds =
        time.split(':').try_fold(0.0, |total, part| Some(total * 60.0 + part.parse::<f64>().ok()?))?;
    Duration::try_from_secs_f64(seconds).ok()
}
