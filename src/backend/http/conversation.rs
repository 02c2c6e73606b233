//! What each dialect must supply: how it writes requests and reads replies.

use std::time::Duration;

use reqwest::Url;
use reqwest::header::HeaderMap;

use super::client::{Post, Reply};
use crate::backend::DialogueEnd;
use crate::ussd::{FromApplication, FromSubscriber};

/// What the application says in one reply.
#[derive(Default)]
pub struct Said {
    /// All but the last are notifications.
    pub turns: Vec<FromApplication>,
    pub timeout: Option<Duration>,
}

impl From<FromApplication> for Said {
    fn from(turn: FromApplication) -> Self {
        Self { turns: vec![turn], timeout: None }
    }
}

/// How a dialogue ended.
pub struct Ending {
    /// `None` where the application ended it itself.
    pub end: Option<DialogueEnd>,
    /// Why its reply could not be used.
    pub fault: Option<String>,
}

/// One dialogue in one dialect.
pub trait Conversation: Send {
    /// `None` is the dial string. The error ends the dialogue with nothing sent.
    fn step(&mut self, turn: Option<&FromSubscriber>) -> Result<Post, FromApplication>;
    /// The error is for the operator, and quotes nothing of the reply.
    fn read(&mut self, reply: &Reply) -> Result<Said, String>;
    fn farewell(&mut self, ending: &Ending) -> Option<Post>;
}

pub fn post(url: &Url, content_type: &'static str, body: String) -> Post {
    let headers = HeaderMap::from_iter([(
        reqwest::header::CONTENT_TYPE,
        reqwest::header::HeaderValue::from_static(content_type),
    )]);
    Post { url: url.clone(), headers, body, may_repeat: false }
}
