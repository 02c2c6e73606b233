//! The cookies that an application has set in one dialogue.

use reqwest::header::{HeaderMap, SET_COOKIE};

use super::session::Detail;

/// How many cookies one dialogue keeps. Further cookies are ignored.
const MAX_COOKIES: usize = 32;
/// The most bytes in a cookie's `name=value`. A longer cookie is ignored.
const MAX_COOKIE_LEN: usize = 4096;

/// Each cookie as `name=value`. Paths and domains are not kept, because every request goes to one application.
#[derive(Default)]
pub struct Cookies(Vec<String>);

impl Cookies {
    /// Applies the Set-Cookie headers of a reply.
    pub fn update(&mut self, headers: &HeaderMap) {
        for set_cookie in headers.get_all(SET_COOKIE).iter().filter_map(|value| value.to_str().ok()) {
            self.store(set_cookie);
        }
    }

    /// Applies one Set-Cookie header, which adds or replaces a cookie, or removes it with `Max-Age=0`.
    fn store(&mut self, set_cookie: &str) {
        let (pair, attributes) = set_cookie.split_once(';').unwrap_or((set_cookie, ""));
        let Some((name, _)) = pair.trim().split_once('=') else { return };
        self.0.retain(|kept| kept.split('=').next() != Some(name));
        let is_removal =
            attributes.split(';').any(|attribute| attribute.trim().eq_ignore_ascii_case("max-age=0"));
        if !is_removal && pair.len() <= MAX_COOKIE_LEN && self.0.len() < MAX_COOKIES {
            self.0.push(pair.trim().to_owned());
        }
    }

    /// Writes the value of the Cookie header. An application may keep what was typed in any cookie other than
    /// its session's, so no other is stored.
    pub fn header(&self, detail: Detail) -> String {
        let cookies =
            self.0.iter().filter(|cookie| detail == Detail::Full || cookie.starts_with("JSESSIONID="));
        cookies.map(String::as_str).collect::<Vec<_>>().join("; ")
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::util::bound::within_mib;

    #[test]
    fn a_dialogue_keeps_32_cookies_of_4_kib() {
        within_mib(1, || {
            let mut cookies = Cookies::default();
            cookies.store(&format!("a={}", "x".repeat(4095)));
            for n in 0..1000 {
                cookies.store(&format!("{n}={}", "x".repeat(4000)));
            }
            let names: Vec<_> =
                cookies.0.iter().map(|cookie| cookie.split('=').next().unwrap().parse().ok()).collect();
            assert_eq!(names, Vec::from_iter((0..32).map(Some)));
        });
    }
}
