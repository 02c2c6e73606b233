//! The conditions by which the API and `ussid records` select records.

use uuid::Uuid;

use crate::ussd::Access;

/// Selects the records that match every field that is set.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub subscriber: Option<String>,
    pub service_code: Option<String>,
    pub outcome: Option<String>,
    pub in_doubt: Option<bool>,
    /// The `name` of the API token that began the dialogue.
    pub client: Option<String>,
    pub access: Option<Access>,
    /// The earliest start time to include, in microseconds since 1970.
    pub since: Option<i64>,
    /// The earliest start time to leave out, in microseconds since 1970.
    pub until: Option<i64>,
    /// The identifier of the last record on the previous page. Pages run from newest to oldest, so
    /// only older records are selected.
    pub after: Option<Uuid>,
    /// The identifier of the first record on the following page. Only newer records are selected, and a limit
    /// keeps the oldest of them.
    pub before: Option<Uuid>,
}

impl Filter {
    /// Converts a service code that a user typed to the form in which records hold it. The final `#` is
    /// added if it is missing, because an unescaped `#` in a URL never reaches the server.
    pub fn service_code(typed: &str) -> String {
        let lacks_hash = typed.starts_with(['*', '#']) && typed.ends_with(|c: char| c.is_ascii_digit());
        [typed, if lacks_hash { "#" } else { "" }].concat()
    }
}

/// Parses an RFC 3339 time into microseconds since 1970. A date without a time means midnight in UTC.
pub fn parse_time(text: &str) -> Result<i64, &'static str> {
    let text = text.trim();
    // People write this day to mean "no end", and jiff's times stop just before it.
    if text.starts_with("9999-12-31") {
        return Ok(jiff::Timestamp::MAX.as_microsecond());
    }
    let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
    time.map(jiff::Timestamp::as_microsecond)
        .map_err(|_| "is not a date, or a time with its zone such as 2026-01-31T09:00:00Z")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_last_day_of_the_calendar_is_a_time() {
        for last in ["9999-12-31", "9999-12-31T23:59:59Z"] {
            assert!(parse_time(last).unwrap() > parse_time("9999-12-30").unwrap());
        }
    }
}
