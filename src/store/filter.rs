use uuid::Uuid;

/// Which records to read. They come newest first.
#[derive(Clone, Debug, Default)]
pub struct Filter {
    pub subscriber: Option<String>,
    pub service_code: Option<String>,
    pub outcome: Option<String>,
    /// Started at or after this, in microseconds since 1970.
    pub since: Option<i64>,
    /// The last record of the page before.
    pub after: Option<Uuid>,
}

impl Filter {
    /// The form in which records hold `typed`, whose last `#` a URL would have cut off.
    pub fn service_code(typed: &str) -> String {
        let is_cut = typed.starts_with(['*', '#']) && typed.ends_with(|c: char| c.is_ascii_digit());
        [typed, if is_cut { "#" } else { "" }].concat()
    }
}

/// Microseconds since 1970. A date alone is midnight in UTC.
pub fn parse_time(text: &str) -> Result<i64, &'static str> {
    let text = text.trim();
    let time = text.parse::<jiff::Timestamp>().or_else(|_| format!("{text}T00:00:00Z").parse());
    time.map(jiff::Timestamp::as_microsecond)
        .map_err(|_| "is not a date, or a time with its zone such as 2026-01-31T09:00:00Z")
}
