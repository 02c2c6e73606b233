//! A message sequence chart in plain text.

use std::net::SocketAddr;

use super::describe::Describer;
use crate::tap::{Packet, Protocol};

/// From one party's line to the next.
const SPACING: usize = 34;

/// `name` says who is at an address. Parties stand in the order of `first`, then as they appear.
pub fn render(packets: &[Packet], first: &[&str], name: impl Fn(Protocol, SocketAddr) -> String) -> String {
    let (mut describer, mut steps) = (Describer::default(), Vec::new());
    let mut parties: Vec<String> = first.iter().map(|party| (*party).to_owned()).collect();
    for packet in packets {
        let Some(description) = describer.describe(packet) else { continue };
        let [from, to] = [packet.from, packet.to].map(|address| {
            let party = name(packet.protocol, address);
            SPACING
                * parties.iter().position(|known| *known == party).unwrap_or_else(|| {
                    parties.push(party);
                    parties.len() - 1
                })
        });
        steps.push((from, to, description));
    }
    let blank: Vec<char> = (0..=SPACING * parties.len().saturating_sub(1))
        .map(|at| if at % SPACING == 0 { '|' } else { ' ' })
        .collect();
    let row = |at: usize, text: &str| {
        let mut row = blank.clone();
        row.splice(at.min(row.len())..(at + text.chars().count()).min(row.len()), text.chars());
        row.into_iter().chain(['\n']).collect::<String>()
    };
    let mut chart =
        parties.iter().map(|party| format!("{party:SPACING$}")).collect::<String>().trim_end().to_owned()
            + "\n";
    for (from, to, description) in steps {
        let (left, width) = (from.min(to), from.abs_diff(to).max(SPACING) - 3);
        let title = format!(" {} ", printable(&description.title));
        chart += &row(
            left + 1,
            &if from <= to { format!("-{title:-<width$}>") } else { format!("<{title:-<width$}-") },
        );
        for line in description.text.iter().flat_map(|text| text.lines()) {
            let line: Vec<char> = printable(line).chars().collect();
            chart
                .extend(line.chunks(width - 4).map(|piece| row(left + 5, &piece.iter().collect::<String>())));
        }
    }
    chart
}

/// Keeps a peer's text from steering the terminal.
pub fn printable(text: &str) -> String {
    text.chars()
        .map(|c| if c.is_control() && !matches!(c, '\n' | '\t') { char::REPLACEMENT_CHARACTER } else { c })
        .collect()
}
