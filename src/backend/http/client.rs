//! The HTTP client of one back end.
//!
//! An application may act on a request, for example by making a payment, even if its reply is lost. The
//! client therefore follows no redirect, and never sends a request twice.

use std::error::Error;
use std::sync::OnceLock;
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8};
use reqwest::header::{CONTENT_TYPE, COOKIE, HeaderMap, HeaderValue};
use reqwest::{Method, StatusCode, Url};
use tokio::sync::Semaphore;

use crate::sip::syntax::value_and_params;

/// The largest body of a reply, in bytes.
const MAX_REPLY_LEN: usize = 64 * 1024;
/// How long connecting may take. It is short, so that there is still time to try another back end.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// How long an idle connection is kept. Many servers close an idle connection after five seconds, and a
/// request that is sent at that moment is lost, so the client closes first.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);

/// An HTTP request.
pub struct Request {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub body: String,
}

impl Request {
    pub fn post(url: &Url, content_type: &'static str, body: String) -> Self {
        let headers = HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static(content_type))]);
        Self { method: Method::POST, url: url.clone(), headers, body }
    }

    /// Adds a Cookie header, unless `cookies` is empty.
    pub fn with_cookies(mut self, cookies: &str) -> Self {
        if !cookies.is_empty()
            && let Ok(cookies) = cookies.parse()
        {
            self.headers.insert(COOKIE, cookies);
        }
        self
    }
}

/// The content of an HTTP response.
pub struct Reply {
    /// The decoded body, without any byte order mark.
    pub text: String,
    /// Whether `text` has replacement characters for bytes that were not valid in its charset.
    pub is_malformed: bool,
    pub headers: HeaderMap,
}

/// An HTTP body that has been decoded into text.
pub struct Decoded {
    pub text: String,
    /// Whether `text` has replacement characters for bytes that were not valid in its charset.
    pub is_malformed: bool,
}

/// Why a request got no usable reply.
pub struct RequestError {
    /// A description for the operator.
    pub reason: String,
    /// True if the request certainly was not sent, so the application cannot have acted on it.
    pub is_unsent: bool,
    /// The status of the response, if one arrived.
    pub status: Option<StatusCode>,
}

/// Something that a developer who tries an application is shown.
pub enum Observed<'a> {
    Request(&'a Request),
    /// A response with any status.
    Response(StatusCode, &'a Reply),
    /// The text of a screen in a reply.
    Screen(&'a str),
}

pub type Observer = Box<dyn Fn(Observed<'_>) + Send + Sync>;

/// A pool of connections to one application, with limits on the requests in progress.
pub struct Client {
    http: reqwest::Client,
    /// Limits the requests in progress. `max_dialogues` alone does not, because a request continues after its
    /// subscriber has hung up.
    requests: Semaphore,
    /// Only `--app` sets this, because an observer sees what subscribers type.
    pub observer: OnceLock<Observer>,
}

impl From<reqwest::Error> for RequestError {
    fn from(error: reqwest::Error) -> Self {
        let is_unsent = error.is_connect();
        // The URL may hold a secret, so it is kept out of the reason.
        let error = error.without_url();
        let cause = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last();
        let what = if is_unsent { "cannot connect" } else { "no HTTP reply" };
        Self { reason: format!("{what}: {}", cause.unwrap_or(&error)), is_unsent, status: None }
    }
}

impl RequestError {
    /// Makes an error for a request that the application may have received.
    fn new(reason: impl Into<String>) -> Self {
        Self { reason: reason.into(), is_unsent: false, status: None }
    }
}

impl Client {
    /// Builds a client that adds `headers` to every request. It allows twice `max_dialogues` requests at
    /// once, and at least 64.
    pub fn new(tls: rustls::ClientConfig, headers: HeaderMap, max_dialogues: usize) -> reqwest::Result<Self> {
        let builder = reqwest::Client::builder()
            .tls_backend_preconfigured(tls)
            .user_agent(concat!("ussid/", env!("CARGO_PKG_VERSION")))
            .default_headers(headers)
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .retry(reqwest::retry::never())
            .connect_timeout(CONNECT_TIMEOUT)
            .pool_idle_timeout(IDLE_TIMEOUT);
        let requests = Semaphore::new(max_dialogues.saturating_mul(2).clamp(64, Semaphore::MAX_PERMITS));
        Ok(Self { http: builder.build()?, requests, observer: OnceLock::new() })
    }

    pub fn observe(&self, observed: Observed<'_>) {
        if let Some(observer) = self.observer.get() {
            observer(observed);
        }
    }

    /// Sends a request once and reads the reply. Any status other than 2xx is an error.
    pub async fn send(&self, request: &Request, timeout: Duration) -> Result<Reply, RequestError> {
        let busy = |_| RequestError {
            is_unsent: true,
            ..RequestError::new("too many requests to it are under way")
        };
        let _permit = self.requests.try_acquire().map_err(busy)?;
        self.observe(Observed::Request(request));
        let Request { method, url, headers, body } = request;
        let builder = self.http.request(method.clone(), url.clone()).headers(headers.clone());
        let builder = if body.is_empty() { builder } else { builder.body(body.clone()) };
        let mut response = builder.timeout(timeout).send().await?;
        let status = response.status();
        let unusable = |reason: String| RequestError { status: Some(status), ..RequestError::new(reason) };
        let refused = || unusable(format!("HTTP status {}", status.as_u16()));
        // Only an observer has a use for the body of an error.
        if !status.is_success() && self.observer.get().is_none() {
            return Err(refused());
        }
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await? {
            if body.len() + chunk.len() > MAX_REPLY_LEN {
                return Err(unusable("the reply is larger than 64 KiB".to_owned()));
            }
            body.extend(chunk);
        }
        let headers = std::mem::take(response.headers_mut());
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        let Decoded { text, is_malformed } = decode(content_type.unwrap_or_default(), &body);
        let reply = Reply { text, is_malformed, headers };
        self.observe(Observed::Response(status, &reply));
        if status.is_success() { Ok(reply) } else { Err(refused()) }
    }
}

/// Decodes a body into text. The encoding is taken from the byte order mark, the charset in `content_type` or
/// the XML declaration, in that order. The default is UTF-8.
pub fn decode(content_type: &str, body: &[u8]) -> Decoded {
    let head = String::from_utf8_lossy(&body[..body.len().min(100)]);
    let declared =
        head.strip_prefix("<?xml").and_then(|head| head.split_once("encoding=")?.1.split(['"', '\'']).nth(1));
    let label = value_and_params(content_type).1.get("charset").or(declared);
    let encoding = label.and_then(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    let (text, _, is_malformed) = encoding.unwrap_or(UTF_8).decode(body);
    Decoded { text: text.into_owned(), is_malformed }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bad_byte_costs_one_character_in_any_charset() {
        for (content_type, body, expected) in [
            ("text/plain", &b"\"caf\xe9\""[..], "\"caf\u{fffd}\""),
            ("text/plain; charset=Shift_JIS", b"\"\x82\xa0\x82\"", "\"あ\u{fffd}\""),
            ("text/plain", b"\xff\xfea\0\x3d\xd8b\0", "a\u{fffd}b"),
            // The WHATWG Encoding Standard would turn this whole body into one replacement character.
            ("text/plain; charset=ISO-2022-KR", b"END \xff", "END \u{fffd}"),
        ] {
            let decoded = decode(content_type, body);
            assert_eq!((&*decoded.text, decoded.is_malformed), (expected, true));
        }
        assert!(!decode("text/plain", "\u{fffd}".as_bytes()).is_malformed);
    }

    #[tokio::test]
    async fn past_the_requests_that_may_be_under_way_nothing_is_sent() {
        let tls = rustls::ClientConfig::builder_with_provider(crate::net::tls::provider())
            .with_safe_default_protocol_versions()
            .unwrap()
            .with_root_certificates(rustls::RootCertStore::empty())
            .with_no_client_auth();
        let client = Client::new(tls, HeaderMap::new(), 100).unwrap();
        let timeout = Duration::from_secs(1);
        let _under_way = client.requests.try_acquire_many(200).unwrap();
        let post = Request::post(&"http://127.0.0.1:9/".parse().unwrap(), "text/plain", String::new());
        assert!(
            client
                .send(&post, timeout)
                .await
                .is_err_and(|error| error.is_unsent && error.reason.contains("too many requests"))
        );
    }
}
