//! Formats records for the API and for `ussid records`, as JSON or CSV.

use std::io::{self, Write};

use serde::Serialize;

use crate::bridge::Record;
use crate::ussd::Access;
use crate::util::clock::rfc3339;

/// One dialogue that has ended or was refused.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[cfg_attr(test, schema(as = Record))]
pub struct RecordView {
    id: String,
    /// `user-initiated` or `network-initiated`.
    direction: &'static str,
    /// The number in E.164, or else a URI, or `imsi:` and the IMSI.
    subscriber: String,
    service_code: Option<String>,
    backend: Option<String>,
    /// RFC 3339, in UTC.
    started_at: String,
    duration_ms: i64,
    /// Screens sent to the subscriber.
    steps: u32,
    outcome: String,
    detail: Option<String>,
    call_id: String,
    icid: String,
    /// True if the application may have acted on an input whose result the subscriber may not have seen.
    in_doubt: bool,
    /// The `name` of the token that began the dialogue.
    client: Option<String>,
    access: Access,
}

impl From<Record> for RecordView {
    fn from(record: Record) -> Self {
        Self {
            id: record.id.to_string(),
            direction: record.direction.name(),
            subscriber: record.subscriber.to_string(),
            service_code: record.service_code,
            backend: record.backend.map(|name| name.to_string()),
            started_at: rfc3339(record.started_at),
            duration_ms: record.duration_ms,
            steps: record.steps,
            outcome: record.outcome.into_owned(),
            detail: record.detail,
            call_id: record.call_id,
            icid: record.icid,
            in_doubt: record.in_doubt,
            client: record.client.map(|name| name.to_string()),
            access: record.access,
        }
    }
}

/// The fields of [`RecordView`], in the order of the CSV columns.
const COLUMNS: [&str; 15] = [
    "id",
    "direction",
    "subscriber",
    "service_code",
    "backend",
    "started_at",
    "duration_ms",
    "steps",
    "outcome",
    "detail",
    "call_id",
    "icid",
    "in_doubt",
    "client",
    "access",
];

/// Writes each record as one line of JSON.
pub fn write_json_lines(mut output: impl Write, records: Vec<Record>) -> io::Result<()> {
    for record in records {
        writeln!(output, "{}", serde_json::to_string(&RecordView::from(record))?)?;
    }
    output.flush()
}

/// Writes the records as CSV that is safe to open in a spreadsheet.
pub fn write_csv(mut output: impl Write, records: Vec<Record>, with_header: bool) -> io::Result<()> {
    let mut csv = csv::WriterBuilder::new().quote_style(csv::QuoteStyle::NonNumeric).from_writer(Vec::new());
    if with_header {
        output.write_all((COLUMNS.join(",") + "\n").as_bytes())?;
    }
    for record in records {
        let fields = serde_json::to_value(RecordView::from(record))?;
        csv.write_record(COLUMNS.map(|column| match &fields[column] {
            serde_json::Value::String(text) => escape_cell(text),
            serde_json::Value::Null => String::new(),
            number => number.to_string(),
        }))?;
    }
    output.write_all(&csv.into_inner().map_err(|error| error.into_error())?)?;
    output.flush()
}

/// Puts an apostrophe before a leading `=`, `+`, `-` or `@`, and replaces control characters.
///
/// The apostrophe keeps a spreadsheet from running the cell as a formula, or from rounding a telephone
/// number. Text after a semicolon is escaped too, because some locales start a new cell there.
fn escape_cell(text: &str) -> String {
    let mut cell = String::with_capacity(text.len() + 1);
    let mut may_start_cell = true;
    for c in text.chars().map(|c| if c.is_control() { char::REPLACEMENT_CHARACTER } else { c }) {
        if may_start_cell && matches!(c, '=' | '+' | '-' | '@' | '＝' | '＋' | '－' | '＠') {
            cell.push('\'');
        }
        may_start_cell = c == ';' || (may_start_cell && (c.is_whitespace() || c == '"'));
        cell.push(c);
    }
    cell
}
