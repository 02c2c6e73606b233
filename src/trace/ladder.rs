//! Draws a trace as a ladder: a message sequence chart in plain text.
//!
//! Each party has a vertical line. Each message is an arrow between two lines, with its USSD text
//! underneath.

use std::collections::HashMap;

use super::describe::describe;
use super::legs::Legs;
use super::roles::Roles;
use super::{Content, Step};
use crate::net::tap::PacketDirection;
use crate::util::printable::printable;

/// The distance in characters from one party's vertical line to the next.
const SPACING: usize = 34;
/// The most parties that get a line of their own. Any further parties share a line named "others".
const MAX_PARTIES: usize = 12;
/// The label of the application server's line.
const SERVER: &str = "server";

/// Groups the steps by subscriber, and returns each subscriber's name with their steps. The groups are
/// in the order of their first steps.
pub fn by_subscriber(steps: &[Step]) -> Vec<(String, Vec<&Step>)> {
    let legs = Legs::find(steps);
    let mut groups = Vec::new();
    let mut index_by_name = HashMap::new();
    for (step, leg) in steps.iter().zip(legs.of_each_step()) {
        let name = leg.map(|leg| leg.opening.subscriber.name()).filter(|name| !name.is_empty());
        let index = *index_by_name.entry(name.clone()).or_insert_with(|| {
            groups.push((name.unwrap_or_else(|| "No subscriber".to_owned()), Vec::new()));
            groups.len() - 1
        });
        groups[index].1.push(step);
    }
    groups
}

/// Draws a ladder with the subscriber's side on the server's left: the SIP parties, the HLR and the MSC. The
/// applications are on its right.
pub fn around_server(steps: &[&Step], roles: &Roles) -> String {
    let legs = Legs::find(steps.iter().copied());
    let mut labelled = Vec::new();
    let mut left = Vec::new();
    for (step, leg) in steps.iter().zip(legs.of_each_step()) {
        let core_node = leg.and_then(|leg| leg.core_node(roles)).filter(|_| roles.direction(step).is_some());
        let labels = party_labels(roles, step, core_node);
        for party in &labels {
            let is_left = party.starts_with("SIP") || Some(&**party) == core_node;
            if is_left && !left.contains(party) && left.len() < MAX_PARTIES {
                left.push(party.clone());
            }
        }
        labelled.push((*step, labels));
    }
    let leftmost: Vec<&str> = left.iter().map(String::as_str).chain([SERVER]).collect();
    draw(labelled.into_iter(), &leftmost)
}

/// Returns the labels of a step's sender and recipient, in that order. `core_node` names the server's peer if that
/// is a node of the 2G or 3G core.
fn party_labels(roles: &Roles, step: &Step, core_node: Option<&str>) -> [String; 2] {
    let [from, to] = match &step.content {
        Content::Sip(_) => [step.from, step.to].map(|address| format!("SIP {}", address.ip())),
        Content::Ss7(signal) => [&signal.from, &signal.to]
            .map(|party| core_node.map_or_else(|| format!("SS7 {}", party.point_code.0), str::to_owned)),
        Content::ApiRequest { .. } | Content::ApiResponse { .. } => ["API client"; 2].map(str::to_owned),
        Content::Application(message) => {
            [(); 2].map(|()| format!("backend.{}", printable(&message.label.backend)))
        }
    };
    match roles.direction(step) {
        Some(PacketDirection::Sent) => [SERVER.to_owned(), to],
        Some(PacketDirection::Received) => [from, SERVER.to_owned()],
        // Two parties with the same label are told apart by their full socket addresses.
        None if from == to => [step.from, step.to].map(|address| address.to_string()),
        None => [from, to],
    }
}

/// Returns the column of a party's vertical line. A party that is new is added to `parties`.
fn column_of(parties: &mut Vec<String>, party: String) -> usize {
    let has_own_line = parties.len() < MAX_PARTIES || parties.contains(&party);
    let party = if has_own_line { party } else { "others".to_owned() };
    let index = parties.iter().position(|known| *known == party).unwrap_or_else(|| {
        parties.push(party);
        parties.len() - 1
    });
    SPACING * index
}

/// Draws the steps as a ladder. `labels` names each step's sender and recipient. The parties in
/// `leftmost` stand first, and the others follow in the order in which they appear.
pub fn render(steps: &[&Step], leftmost: &[&str], labels: impl Fn(&Step) -> [String; 2]) -> String {
    draw(steps.iter().map(|step| (*step, labels(step))), leftmost)
}

/// Does what [`render`] does, for steps that come with their labels.
fn draw<'a>(steps: impl Iterator<Item = (&'a Step, [String; 2])>, leftmost: &[&str]) -> String {
    let mut arrows = Vec::new();
    let mut parties: Vec<String> = leftmost.iter().map(|party| (*party).to_owned()).collect();
    for (step, labels) in steps {
        let [from, to] = labels.map(|party| column_of(&mut parties, party));
        arrows.push((from, to, describe(&step.content)));
    }
    let empty_row: Vec<char> = (0..=SPACING * parties.len().saturating_sub(1))
        .map(|column| if column % SPACING == 0 { '|' } else { ' ' })
        .collect();
    // Makes a row of vertical lines with `text` written over it, starting at `column`.
    let row = |column: usize, text: &str| {
        let mut row = empty_row.clone();
        row.splice(column.min(row.len())..(column + text.chars().count()).min(row.len()), text.chars());
        row.into_iter().chain(['\n']).collect::<String>()
    };
    let heading: String = parties.iter().map(|party| format!("{party:SPACING$}")).collect();
    let mut chart = heading.trim_end().to_owned() + "\n";
    for (from, to, description) in arrows {
        let left = from.min(to);
        let width = from.abs_diff(to).max(SPACING) - 3;
        let title = format!(" {} ", printable(&description.title));
        let arrow = if from <= to { format!("-{title:-<width$}>") } else { format!("<{title:-<width$}-") };
        chart += &row(left + 1, &arrow);
        for line in description.text.iter().flat_map(|text| text.lines()) {
            let line: Vec<char> = printable(line).chars().collect();
            for piece in line.chunks(width - 4) {
                chart += &row(left + 5, &piece.iter().collect::<String>());
            }
        }
    }
    chart
}
