//! The XML dialog of RestComm's USSD gateway, with its cookies.

pub mod xml;

use reqwest::Url;
use reqwest::header::COOKIE;

use self::xml::{Abnormal, Dialog};
pub use super::client::decode;
use super::{Conversation, Ending, Post, Reply, Said, post};
use crate::backend::map::failed_with;
use crate::backend::outside::{NO_MSISDN, Visit};
use crate::ussd::{FromApplication, FromSubscriber, ScreenKind};

const MAX_COOKIES: usize = 32;
const MAX_COOKIE: usize = 4096;

pub(super) struct Session {
    visit: Visit,
    url: Url,
    dialog: Dialog,
    invoke_id: i8,
    /// As `name=value`. There is one URL, so a cookie's path and domain do not matter.
    cookies: Vec<String>,
}

impl Session {
    pub(super) fn new(visit: Visit, url: Url, network_id: u32) -> Self {
        let dialog = Dialog { network_id, local_id: rand::random_range(1..1 << 31), user_object: None };
        Self { visit, url, dialog, invoke_id: 1, cookies: Vec::new() }
    }

    fn request(&self, body: String) -> Post {
        let mut post = post(&self.url, "text/xml; charset=utf-8", body);
        let cookies = self.cookies.join("; ").parse().ok().filter(|_| !self.cookies.is_empty());
        cookies.map(|cookies| post.headers.insert(COOKIE, cookies));
        post
    }

    fn keep_cookie(&mut self, set_cookie: &str) {
        let (pair, attributes) = set_cookie.split_once(';').unwrap_or((set_cookie, ""));
        let Some((name, _)) = pair.trim().split_once('=') else { return };
        self.cookies.retain(|kept| kept.split('=').next() != Some(name));
        let is_removal =
            attributes.split(';').any(|attribute| attribute.trim().eq_ignore_ascii_case("max-age=0"));
        if !is_removal && pair.len() <= MAX_COOKIE && self.cookies.len() < MAX_COOKIES {
            self.cookies.push(pair.trim().to_owned());
        }
    }
}

impl Conversation for Session {
    fn step(&mut self, turn: Option<&FromSubscriber>) -> Result<Post, FromApplication> {
        let (kind, message) = match turn {
            None => {
                let msisdn = self.visit.subscriber.msisdn.ok_or(FromApplication::failed(NO_MSISDN))?;
                ("Begin", xml::message(xml::DIAL, 1, Some(&self.visit.text), Some(msisdn)))
            }
            Some(FromSubscriber::Answer(text)) => {
                ("Continue", xml::message(xml::ANSWER, self.invoke_id, Some(text), None))
            }
            Some(_) => ("Continue", xml::message(xml::ACKNOWLEDGED, self.invoke_id, None, None)),
        };
        Ok(self.request(self.dialog.with(kind, &message)))
    }

    fn read(&mut self, reply: &Reply) -> Result<Said, String> {
        reply.cookies.iter().for_each(|cookie| self.keep_cookie(cookie));
        let incoming =
            xml::read(&reply.text).map_err(|cause| format!("the reply cannot be used: {cause}"))?;
        self.dialog.user_object = incoming.user_object.or(self.dialog.user_object.take());
        self.invoke_id = incoming.invoke_id.unwrap_or(self.invoke_id.wrapping_add(1));
        let last = match (incoming.error_code, incoming.is_silent_end, incoming.last_text) {
            _ if incoming.is_aborted => {
                return Ok(FromApplication::failed("the application aborted the dialog").into());
            }
            (Some(code), ..) => return Ok(failed_with(code).into()),
            (_, Some(true), _) => return Ok(FromApplication::Released.into()),
            (.., Some(text)) => Some(FromApplication::Final(text)),
            (_, Some(false), _) => Some(FromApplication::Released),
            _ if incoming.screens.len() == 1 => None,
            _ => return Err("the reply has neither one message nor an end".to_owned()),
        };
        // A request that comes with the end can get no answer, so it is shown like a notification.
        let show = |mut screen: crate::ussd::Screen| {
            screen.kind = if last.is_some() { ScreenKind::Notify } else { screen.kind };
            FromApplication::Show(screen)
        };
        let turns = incoming.screens.into_iter().map(show).chain(last.clone()).collect();
        Ok(Said { turns, patience: incoming.invoke_timeout })
    }

    fn farewell(&mut self, ending: &Ending) -> Option<Post> {
        let how = match ending.heard.as_ref()? {
            (_, Some("user-timeout")) => Abnormal::InvokeTimedOut,
            (_, Some("dialogue-timeout" | "backend-timeout")) => Abnormal::DialogTimedOut,
            _ => Abnormal::UserAbort,
        };
        Some(self.request(self.dialog.ended(&how)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::bound::within_mib;

    #[test]
    fn a_reply_has_8_messages_and_a_user_object_of_4_kib() {
        let reply = |object: usize, count: usize| {
            let messages = "<unstructuredSSNotify_Request string='a'/>".repeat(count);
            xml::read(&format!("<dialog userObject='{}'>{messages}</dialog>", "x".repeat(object))).is_ok()
        };
        within_mib(1, || assert_eq!([reply(4096, 8), reply(4097, 8), reply(4096, 9)], [true, false, false]));
    }

    #[test]
    fn a_dialogue_keeps_32_cookies_of_4_kib() {
        within_mib(1, || {
            let mut session =
                Session::new(super::super::fuzz::visit(), "http://localhost/".parse().unwrap(), 0);
            session.keep_cookie(&format!("a={}", "x".repeat(4095)));
            (0..1000).for_each(|n| session.keep_cookie(&format!("{n}={}", "x".repeat(4000))));
            let names: Vec<_> =
                session.cookies.iter().map(|cookie| cookie.split('=').next().unwrap().parse().ok()).collect();
            assert_eq!(names, Vec::from_iter((0..32).map(Some)));
        });
    }
}
