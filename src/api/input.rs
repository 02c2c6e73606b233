//! Reads the body, query string and path of a request. Bad input becomes a [`Problem`], which names the field
//! at fault where there is one.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::http::Uri;
use percent_encoding::percent_decode_str;
use serde::de::DeserializeOwned;

use super::problem::Problem;

/// The size of the largest request body, in bytes.
const MAX_BODY: usize = 64 * 1024;
const BODY_TIMEOUT: Duration = Duration::from_secs(10);

/// Reads a whole body, within [`MAX_BODY`] and [`BODY_TIMEOUT`].
pub async fn bytes(body: Body) -> Result<Bytes, Problem> {
    let read = tokio::time::timeout(BODY_TIMEOUT, axum::body::to_bytes(body, MAX_BODY)).await;
    let read = read.map_err(|_| Problem::new(408, "timeout", "the body did not arrive within 10 seconds"))?;
    read.map_err(|_| Problem::new(413, "too-large", "the body is larger than 64 KiB, or was cut short"))
}

/// Reads a body as a JSON object, regardless of its Content-Type. The body must be UTF-8, or UTF-16 with a
/// byte order mark.
pub async fn json<T: DeserializeOwned>(body: Body) -> Result<T, Problem> {
    let bytes = bytes(body).await?;
    let (text, _, false) = encoding_rs::UTF_8.decode(&bytes) else {
        return Err(Problem::new(400, "invalid", "the body is not UTF-8"));
    };
    let value: serde_json::Value = serde_json::from_str(&text)
        .map_err(|error| Problem::new(400, "invalid", format!("the body is not JSON: {error}")))?;
    if !value.is_object() {
        return Err(Problem::new(400, "invalid", "the body must be a JSON object"));
    }
    serde_path_to_error::deserialize(value).map_err(|error| {
        let message = error.inner().to_string();
        match message.strip_prefix("missing field `") {
            Some(field) => Problem::invalid(field.trim_end_matches('`'), "is required"),
            None => Problem::invalid(&error.path().to_string(), format_args!("is wrong: {message}")),
        }
    })
}

/// The parameters of a query string, as names and values. A parameter with an empty value counts as absent.
pub struct Parameters(Vec<(String, String)>);

impl Parameters {
    /// Parses the query string, and refuses any parameter that is not in `known`.
    ///
    /// A `+` is not decoded as a space, because it starts telephone numbers and time zone offsets, and people
    /// do not escape it.
    pub fn read(uri: &Uri, known: &[&str]) -> Result<Self, Problem> {
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let pairs = uri.query().unwrap_or_default().split('&').filter(|pair| !pair.is_empty());
        let pairs: Vec<_> = pairs
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
            .map(|(name, value)| (decode(name), decode(value)))
            .collect();
        match pairs.iter().find(|(name, _)| !known.contains(&&**name)) {
            Some((name, _)) if known.is_empty() => {
                Err(Problem::invalid(name, "is not a parameter here: leave it out"))
            }
            Some((name, _)) => {
                Err(Problem::invalid(name, format_args!("is not a parameter here: use {}", known.join(", "))))
            }
            None => Ok(Self(pairs)),
        }
    }

    /// Parses the parameter called `name`. Returns `None` if it is absent.
    pub fn get<T>(
        &self,
        name: &str,
        parse: impl FnOnce(&str) -> Result<T, &'static str>,
    ) -> Result<Option<T>, Problem> {
        let value = self.0.iter().find(|(found, value)| found == name && !value.is_empty());
        value.map(|(_, value)| parse(value).map_err(|remedy| Problem::invalid(name, remedy))).transpose()
    }

    /// Returns the `limit` parameter of a listing, which is 100 by default.
    pub fn limit(&self) -> Result<u32, Problem> {
        let parse = |text: &str| {
            text.parse().ok().filter(|limit| (1..=10_000).contains(limit)).ok_or("must be from 1 to 10000")
        };
        Ok(self.get("limit", parse)?.unwrap_or(100))
    }
}

/// Returns the rest of the path after its first `skip` segments, percent-decoded.
pub fn path_from(uri: &Uri, skip: usize) -> String {
    percent_decode_str(uri.path().splitn(skip + 2, '/').last().unwrap_or_default())
        .decode_utf8_lossy()
        .into_owned()
}
