#![allow(clippy::unwrap_used, reason = "the settings are constant")]

use super::client::{self, Decoded, Reply};
use super::conversation::Ending;
use super::settings::Dialect;
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{FromSubscriber, Msisdn, Outcome};

/// A line each for Content-Type and Set-Cookie, and then the body of an application's reply.
pub fn http(data: &[u8]) {
    let mut parts = data.splitn(3, |byte| *byte == b'\n');
    let [content_type, cookie] = [(); 2].map(|()| String::from_utf8_lossy(parts.next().unwrap_or_default()));
    let Decoded { text, is_malformed } = client::decode(&content_type, parts.next().unwrap_or_default());
    let reply = Reply { text, is_malformed, cookies: vec![cookie.into_owned()] };
    for dialect in [
        Dialect::AfricasTalking { events_url: None, network_code: None },
        Dialect::Restcomm { network_id: 0 },
        Dialect::Json { key: None },
    ] {
        let mut conversation = dialect.begin(dial(), "http://localhost/".parse().unwrap());
        let _ = conversation.step(None);
        let fault = conversation.read(&reply).err();
        let _ = conversation.step(Some(&FromSubscriber::Answer("1".into())));
        conversation.farewell(&Ending {
            end: Some(DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Released }),
            fault,
        });
    }
}

pub(crate) fn dial() -> Dial {
    Dial {
        id: uuid::Uuid::nil(),
        subscriber: "+15550100001".parse::<Msisdn>().unwrap().into(),
        text: "*135#".into(),
        stem: "*135".to_owned(),
        whereabouts: Default::default(),
        timeout: Default::default(),
    }
}
