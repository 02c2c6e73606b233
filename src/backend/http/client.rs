//! POSTs that are never sent twice unless they say that they may be.

use std::error::Error;
use std::time::Duration;

use encoding_rs::{Encoding, UTF_8};
use reqwest::Url;
use reqwest::header::{CONTENT_TYPE, HeaderMap, SET_COOKIE};
use tokio::sync::Semaphore;

use crate::sip::syntax::value_and_params;

const MAX_REPLY: usize = 64 * 1024;
/// Leaves time to try another back end.
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
/// Under the five seconds after which many servers close an idle connection. A step that is sent
/// just as they do is lost.
const IDLE_TIMEOUT: Duration = Duration::from_secs(4);
const RETRIES: u32 = 6;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const MAX_ANNOUNCEMENTS: usize = 10_000;

pub struct Post {
    pub url: Url,
    pub headers: HeaderMap,
    pub body: String,
    pub may_repeat: bool,
}

pub struct Reply {
    /// Decoded, and without a byte order mark.
    pub text: String,
    /// Whether `text` has replacement characters for bytes that were not valid in its charset.
    pub is_malformed: bool,
    /// The values of Set-Cookie.
    pub cookies: Vec<String>,
}

/// A body as text.
pub struct Decoded {
    pub text: String,
    /// Whether `text` has replacement characters for bytes that were not valid in its charset.
    pub is_malformed: bool,
}

pub struct Fault {
    pub reason: String,
    /// The application cannot have acted on it.
    pub is_unsent: bool,
}

pub struct Client {
    http: reqwest::Client,
    /// A request outlives a subscriber who hangs up, so the cap on dialogues does not bound these.
    requests: Semaphore,
    announcements: Semaphore,
}

impl From<reqwest::Error> for Fault {
    fn from(error: reqwest::Error) -> Self {
        let (is_unsent, error) = (error.is_connect(), error.without_url());
        let cause = std::iter::successors(Some(&error as &dyn Error), |error| (*error).source()).last();
        let what = if is_unsent { "cannot connect" } else { "no HTTP reply" };
        Self { reason: format!("{what}: {}", cause.unwrap_or(&error)), is_unsent }
    }
}

fn fault(reason: impl Into<String>) -> Fault {
    Fault { reason: reason.into(), is_unsent: false }
}

impl Client {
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
        Ok(Self { http: builder.build()?, requests, announcements: Semaphore::new(MAX_ANNOUNCEMENTS) })
    }

    pub async fn send(&self, post: &Post, timeout: Duration) -> Result<Reply, Fault> {
        let busy = |_| Fault { is_unsent: true, ..fault("too many requests to it are under way") };
        let _slot = self.requests.try_acquire().map_err(busy)?;
        let request = self.http.post(post.url.clone()).headers(post.headers.clone()).body(post.body.clone());
        let (mut response, mut body) = (request.timeout(timeout).send().await?, Vec::new());
        if !response.status().is_success() {
            return Err(fault(format!("HTTP status {}", response.status().as_u16())));
        }
        while let Some(chunk) = response.chunk().await? {
            if body.len() + chunk.len() > MAX_REPLY {
                return Err(fault("the reply is larger than 64 KiB"));
            }
            body.extend(chunk);
        }
        let values =
            |name| response.headers().get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        let Decoded { text, is_malformed } = decode(values(CONTENT_TYPE).next().unwrap_or_default(), &body);
        Ok(Reply { text, is_malformed, cookies: values(SET_COOKIE).map(str::to_owned).collect() })
    }

    /// For a message whose reply does not matter.
    pub async fn announce(&self, post: &Post, timeout: Duration) -> Result<(), Fault> {
        let _slot =
            self.announcements.try_acquire().map_err(|_| fault("too many such messages are waiting"))?;
        for retry in 0..if post.may_repeat { RETRIES } else { 0 } {
            if self.send(post, timeout).await.is_ok() {
                return Ok(());
            }
            tokio::time::sleep(FIRST_RETRY * 2u32.pow(retry)).await;
        }
        self.send(post, timeout).await.map(drop)
    }
}

/// Decodes by the byte order mark, else the charset, else the XML declaration, else as UTF-8.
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
            // The Encoding Standard would make one replacement character of this whole body.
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
        let (client, timeout) = (Client::new(tls, HeaderMap::new(), 100).unwrap(), Duration::from_secs(1));
        let _under_way =
            [client.requests.try_acquire_many(200), client.announcements.try_acquire_many(10_000)]
                .map(Result::unwrap);
        let post = super::super::conversation::post(
            &"http://127.0.0.1:9/".parse().unwrap(),
            "text/plain",
            String::new(),
        );
        assert!(
            client
                .send(&post, timeout)
                .await
                .is_err_and(|fault| fault.is_unsent && fault.reason.contains("too many requests"))
        );
        assert!(
            client.announce(&post, timeout).await.is_err_and(|fault| fault.reason.contains("too many such"))
        );
    }
}
