//! A message sequence chart in plain text.

use std::time::Instant;

use super::describe::describe;
use super::roles::Roles;
use super::{Content, Follower, Step};
use crate::net::tap::Way;
use crate::util::printable::printable;

/// From one party's line to the next.
const SPACING: usize = 34;
const MAX_PARTIES: usize = 12;
const SERVER: &str = "server";

/// Each subscriber's steps under their name, in the order of their first.
pub fn by_subscriber(steps: &[Step]) -> Vec<(String, Vec<&Step>)> {
    let (now, mut follower) = (Instant::now(), Follower::default());
    let (mut groups, mut places) = (Vec::new(), std::collections::HashMap::new());
    for step in steps {
        let name = follower.follow(now, step, crate::ussd::Numbering::NONE, |opening| {
            Some(opening.subscriber.name()).filter(|name| !name.is_empty())
        });
        let place = *places.entry(name.clone()).or_insert_with(|| {
            groups.push((name.unwrap_or_else(|| "No subscriber".to_owned()), Vec::new()));
            groups.len() - 1
        });
        groups[place].1.push(step);
    }
    groups
}

/// With the SIP side on the left.
pub fn around_server(steps: &[&Step], roles: &Roles) -> String {
    let mut first = Vec::new();
    for party in steps.iter().flat_map(|step| parties(roles, step)) {
        if party.starts_with("SIP") && !first.contains(&party) && first.len() < MAX_PARTIES {
            first.push(party);
        }
    }
    let first: Vec<&str> = first.iter().map(String::as_str).chain([SERVER]).collect();
    render(steps, &first, |step| parties(roles, step))
}

/// Who sent it and who got it.
fn parties(roles: &Roles, step: &Step) -> [String; 2] {
    let [from, to] = match &step.content {
        Content::Sip(_) => [step.from, step.to].map(|address| format!("SIP {}", address.ip())),
        Content::Ss7(signal) => [&signal.from, &signal.to].map(|party| format!("SS7 {}", party.point_code.0)),
        Content::Call { .. } | Content::Reply { .. } => ["API client"; 2].map(str::to_owned),
    };
    match roles.way(step) {
        Some(Way::Sent) => [SERVER.to_owned(), to],
        Some(Way::Received) => [from, SERVER.to_owned()],
        None if from == to => [step.from, step.to].map(|address| address.to_string()),
        None => [from, to],
    }
}

/// Parties stand in the order of `first`, then as they appear.
pub fn render(shown: &[&Step], first: &[&str], name: impl Fn(&Step) -> [String; 2]) -> String {
    let mut steps = Vec::new();
    let mut parties: Vec<String> = first.iter().map(|party| (*party).to_owned()).collect();
    for step in shown {
        let [from, to] = name(step).map(|party| {
            let party = if parties.len() < MAX_PARTIES || parties.contains(&party) {
                party
            } else {
                "others".to_owned()
            };
            SPACING
                * parties.iter().position(|known| *known == party).unwrap_or_else(|| {
                    parties.push(party);
                    parties.len() - 1
                })
        });
        steps.push((from, to, describe(&step.content)));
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
