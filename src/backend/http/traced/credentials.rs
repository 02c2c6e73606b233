//! Recognises a back end's credentials in a reply that an unmasked trace would otherwise keep whole.

use base64::Engine;
use percent_encoding::percent_decode_str;
use reqwest::Url;
use reqwest::header::{HeaderMap, HeaderValue, SET_COOKIE};

use crate::ussd::typed::MASK;

/// The fewest letters and digits in a row by which a credential is recognised.
const MIN_RUN: usize = 4;
/// The fewest characters in a segment of a URL's path that is taken for a token.
const MIN_PATH_TOKEN: usize = 12;
/// The most pieces that are remembered. With more, every reply is taken to have a credential.
const MAX_PIECES: usize = 512;
/// A header with one of these in its name is taken to hold a credential, whatever its value.
const SECRET_NAMES: [&str; 7] = ["auth", "cookie", "key", "pass", "secret", "sign", "token"];

/// The pieces of a back end's credentials that no escaping changes, in lower case.
#[derive(Clone, Default)]
pub struct Credentials(Vec<String>);

impl Credentials {
    pub fn add(&mut self, value: &str) {
        let runs = value.split(|c: char| !c.is_ascii_alphanumeric()).filter(|run| run.len() >= MIN_RUN);
        let whole = Some(value).filter(|value| value.len() >= MIN_RUN - 1);
        for piece in runs.chain(whole).map(str::to_lowercase) {
            if self.0.len() < MAX_PIECES && !self.0.contains(&piece) {
                self.0.push(piece);
            }
        }
    }

    pub fn add_url(&mut self, url: &Url) {
        let [user, password] = [url.username(), url.password().unwrap_or_default()]
            .map(|part| percent_decode_str(part).decode_utf8_lossy());
        if !user.is_empty() || !password.is_empty() {
            self.add(&base64::engine::general_purpose::STANDARD.encode(format!("{user}:{password}")));
        }
        self.add(&user);
        self.add(&password);
        for (name, value) in url.query_pairs() {
            self.add(if value.is_empty() { &name } else { &value });
        }
        url.path()
            .split('/')
            .filter(|segment| segment.len() >= MIN_PATH_TOKEN)
            .for_each(|token| self.add(token));
    }

    pub fn add_cookies(&mut self, headers: &HeaderMap) {
        for cookie in headers.get_all(SET_COOKIE) {
            let cookie = String::from_utf8_lossy(cookie.as_bytes());
            let pair = cookie.split(';').next().unwrap_or_default();
            self.add(pair.split_once('=').map_or(pair, |(_, value)| value));
        }
    }

    pub fn are_in(&self, text: &str) -> bool {
        let text = text.to_lowercase();
        self.0.len() >= MAX_PIECES || self.0.iter().any(|piece| text.contains(piece))
    }
}

/// Masks the headers whose names suggest a credential, which a dialect file may have as a constant.
pub fn mask_by_name(headers: &mut HeaderMap) {
    for (name, value) in headers {
        if SECRET_NAMES.iter().any(|word| name.as_str().contains(word)) {
            *value = HeaderValue::from_static(MASK);
        }
    }
}
