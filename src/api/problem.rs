//! The API's error responses, which are problem details as in RFC 9457.

use axum::Json;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use serde::Serialize;

use crate::access::Status;
use crate::bridge::{Cause, Failed};
use crate::ussd::{Access, Outcome};

/// An error response, which says why a request failed (RFC 9457).
#[derive(Debug, Serialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
pub struct Problem {
    /// The reason phrase of the HTTP status.
    title: &'static str,
    status: u16,
    /// A stable name for the kind of failure, for programs to match on.
    code: &'static str,
    /// An explanation for people to read.
    detail: Box<str>,
    /// The field or parameter that is wrong.
    #[serde(skip_serializing_if = "Option::is_none")]
    field: Option<Box<str>>,
    /// The identifier of the dialogue that failed, which is also the identifier of its record.
    #[serde(skip_serializing_if = "Option::is_none")]
    id: Option<Box<str>>,
    /// The error code that the handset sent (TS 24.390 5.1.3.3).
    #[serde(skip_serializing_if = "Option::is_none")]
    error_code: Option<u8>,
    /// The SIP status code that caused the failure.
    #[serde(skip_serializing_if = "Option::is_none")]
    sip_status: Option<u16>,
    /// The MAP error code that caused the failure (TS 29.002 17.6.6).
    #[serde(skip_serializing_if = "Option::is_none")]
    map_error: Option<i16>,
    /// The network that was tried last. It is left out unless the server has `cs.push`.
    #[serde(skip_serializing_if = "Option::is_none")]
    access: Option<Access>,
}

impl Problem {
    pub fn new(status: u16, code: &'static str, detail: impl Into<Box<str>>) -> Self {
        let title = StatusCode::from_u16(status)
            .ok()
            .and_then(|status| status.canonical_reason())
            .unwrap_or_default();
        Self {
            title,
            status,
            code,
            detail: detail.into(),
            field: None,
            id: None,
            error_code: None,
            sip_status: None,
            map_error: None,
            access: None,
        }
    }

    /// Makes a 400 response about one field. `remedy` follows the field's name to form a sentence, as in
    /// "`to` is required".
    pub fn invalid(field: &str, remedy: impl std::fmt::Display) -> Self {
        Self { field: Some(field.into()), ..Self::new(400, "invalid", format!("`{field}` {remedy}")) }
    }

    pub fn code(&self) -> &'static str {
        self.code
    }

    pub fn detail(&self) -> &str {
        &self.detail
    }
}

impl From<&Cause> for Problem {
    /// Explains why a push was refused, or why it ended before the handset replied.
    fn from(cause: &Cause) -> Self {
        let (status, code, detail) = match cause.outcome() {
            Outcome::NotRegistered if matches!(cause, Cause::PushFailed(_)) => {
                (404, "not-registered", "the subscriber is not attached to 2G or 3G")
            }
            Outcome::NotRegistered => (404, "not-registered", "the subscriber is not registered in IMS"),
            Outcome::NotCapable => {
                (409, "not-capable", "the handset does not support network-initiated USSD")
            }
            Outcome::DataOff => {
                (409, "data-off", "the subscriber has switched mobile data off, and USSD is not exempt")
            }
            Outcome::Busy => (409, "busy", "the subscriber is in another dialogue"),
            Outcome::Overloaded => (429, "overloaded", "the server has no room for another dialogue"),
            Outcome::Shutdown | Outcome::Interrupted => (503, "unavailable", "the server is stopping"),
            Outcome::Rejected => (502, "rejected", "the handset or the core refused the message"),
            Outcome::NoAnswer => (504, "timeout", "the handset did not take the message in time"),
            Outcome::Unreachable if matches!(cause, Cause::PushFailed(_) | Cause::Unreachable(_)) => {
                (502, "unreachable", "the message could not be sent to the core")
            }
            Outcome::UserTimeout | Outcome::DialogueTimeout | Outcome::Unreachable => {
                (504, "timeout", "the handset did not reply in time")
            }
            Outcome::Released => (502, "released", "the subscriber hung up"),
            Outcome::Completed
            | Outcome::Superseded
            | Outcome::Cancelled
            | Outcome::BackendTimeout
            | Outcome::BackendReleased
            | Outcome::BackendFailed
            | Outcome::BackendDown
            | Outcome::InputTooLong
            | Outcome::Invalid
            | Outcome::NoRoute => (502, "released", "the dialogue was released before the handset replied"),
        };
        let detail = cause.transport_error().unwrap_or(detail);
        let error_code = if let Cause::Rejected(failure) = cause { Some(failure.error_code()) } else { None };
        let problem = Self { error_code, ..Self::new(status, code, detail) };
        match cause.status() {
            Some(Status::Sip(status)) => Self { sip_status: Some(status), ..problem },
            Some(Status::Map { code, .. }) => Self { map_error: code.try_into().ok(), ..problem },
            None => problem,
        }
    }
}

impl From<Failed> for Problem {
    fn from(failed: Failed) -> Self {
        match failed {
            Failed::Ended(id, access, cause) => {
                Self { id: Some(id.to_string().into()), access, ..Self::from(&cause) }
            }
            Failed::Unknown => Self::new(404, "unknown-dialogue", "no such dialogue is open"),
            Failed::OutOfTurn => {
                Self::new(409, "busy", "the last message in this dialogue has not had its reply")
            }
        }
    }
}

impl IntoResponse for Problem {
    fn into_response(self) -> Response {
        let status = StatusCode::from_u16(self.status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR);
        let mut response =
            (status, [(header::CONTENT_TYPE, "application/problem+json")], Json(self)).into_response();
        match status {
            StatusCode::UNAUTHORIZED => {
                response.headers_mut().insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            StatusCode::TOO_MANY_REQUESTS => {
                response.headers_mut().insert(header::RETRY_AFTER, HeaderValue::from_static("1"))
            }
            _ => None,
        };
        response
    }
}
