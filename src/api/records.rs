//! `/v1/records`: searches the database for the records of ended dialogues, a page at a time.

use std::time::Duration;

use axum::extract::State;
use axum::http::Uri;
use axum::{Extension, Json};
use serde::Serialize;

use super::caller::Caller;
use super::input::Parameters;
use super::listings::Source;
use super::problem::Problem;
use super::state::Api;
use crate::store::export::RecordView;
use crate::store::{Filter, parse_time};

const QUERY_TIMEOUT: Duration = Duration::from_secs(20);

/// One page of records.
#[derive(Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Page {
    records: Vec<RecordView>,
    /// The value to pass as `after` to get the next page. It is null on the last page.
    next: Option<String>,
    /// The value to pass as `before` to get the newer page. It is null on the first page.
    previous: Option<String>,
}

/// Lists dialogue records, newest first.
///
/// A token with a name sees only its own, unless it has the scope `admin`.
#[cfg_attr(test, utoipa::path(get, path = "/v1/records", operation_id = "listRecords", params(
    ("subscriber" = Option<String>, Query, description = "A number, or a sip: or tel: URI"),
    ("code" = Option<String>, Query, description = "A service code, with its # escaped or left out"),
    ("outcome" = Option<String>, Query),
    ("in_doubt" = Option<bool>, Query, description = "Only the records that are in doubt, or only the others"),
    ("client" = Option<String>, Query, description = "The `name` of the token that began the dialogue"),
    ("access" = Option<String>, Query, description = "`ims`, or `cs` for 2G and 3G"),
    ("since" = Option<String>, Query, description = "The earliest start to include: an RFC 3339 time, or a date"),
    ("until" = Option<String>, Query, description = "The earliest start to leave out: an RFC 3339 time, or a date"),
    ("limit" = Option<u32>, Query, description = "1 to 10000; 100 by default"),
    ("after" = Option<String>, Query, description = "The `next` of the page before"),
    ("before" = Option<String>, Query, description = "The `previous` of the page after. It cannot be used with `after`"),
), responses(
    (status = 200, description = "One page", body = Page),
    (status = "default", description = "See `code`", body = Problem, content_type = "application/problem+json"),
)))]
pub async fn list(
    State(api): State<Api>,
    Extension(caller): Extension<Caller>,
    uri: Uri,
) -> Result<Json<Page>, Problem> {
    let parameters = Parameters::read(
        &uri,
        &[
            "subscriber",
            "code",
            "outcome",
            "in_doubt",
            "client",
            "access",
            "since",
            "until",
            "limit",
            "after",
            "before",
        ],
    )?;
    let mut filter = Filter {
        subscriber: None,
        service_code: parameters.get("code", |code| Ok(Filter::service_code(code)))?,
        outcome: parameters.get("outcome", |outcome| Ok(outcome.to_owned()))?,
        in_doubt: parameters.get("in_doubt", |flag| flag.parse().map_err(|_| "must be true or false"))?,
        client: parameters.get("client", |name| Ok(name.to_owned()))?,
        access: parameters.get("access", str::parse)?,
        since: parameters.get("since", parse_time)?,
        until: parameters.get("until", parse_time)?,
        after: parameters
            .get("after", |id| id.parse().map_err(|_| "must be the `next` of an earlier page"))?,
        before: parameters.get("before", |id| id.parse().map_err(|_| "must be the `previous` of a page"))?,
    };
    if filter.after.is_some() && filter.before.is_some() {
        return Err(Problem::invalid("before", "cannot be used with `after`"));
    }
    // Form encoding turns each space in a number into a `+`. If the text does not parse as it is, try again
    // with only its leading `+`.
    let parse_subscriber = |typed: &str| {
        api.parse_subscriber(typed).or_else(|remedy| {
            api.parse_subscriber(&format!("+{}", typed.strip_prefix('+').ok_or(remedy)?.replace('+', "")))
        })
    };
    if let Some(subscriber) = parameters.get("subscriber", parse_subscriber)? {
        filter.subscriber =
            Some(api.bridge.ask(move |bridge, now| bridge.networks.complete(now, &subscriber).name()).await?);
    }
    let limit = parameters.limit()?;
    if let Some(own) = caller.confined_to() {
        if filter.client.as_ref().is_some_and(|wanted| **wanted != **own) {
            return Ok(Json(Page { records: Vec::new(), next: None, previous: None }));
        }
        filter.client = Some(own.to_string());
    }
    let _turn = api.listings.turn_if_long(Source::Database, limit).await?;
    // Asking for one extra record shows whether there is a further page.
    let Ok(Ok(mut records)) =
        tokio::time::timeout(QUERY_TIMEOUT, api.database.records(&filter, limit + 1)).await
    else {
        return Err(Problem::new(503, "unavailable", "the database does not answer"));
    };
    let has_more = records.len() > limit as usize;
    let (has_newer, has_older) = if filter.before.is_some() {
        records.drain(..usize::from(has_more));
        (has_more, true)
    } else {
        records.truncate(limit as usize);
        (filter.after.is_some(), has_more)
    };
    let next = records.last().filter(|_| has_older).map(|last| last.id.to_string());
    let previous = records.first().filter(|_| has_newer).map(|first| first.id.to_string());
    Ok(Json(Page { records: records.into_iter().map(RecordView::from).collect(), next, previous }))
}
