//! The fuzz target for the replies of HTTP applications.

#![allow(clippy::unwrap_used, reason = "the settings are constant")]

use std::path::Path;
use std::sync::{Arc, LazyLock};

use reqwest::header::HeaderName;

use super::client::{self, Decoded, Reply};
use super::dialect::{self, Definition};
use super::session::{Detail, EndReport};
use super::settings::Dialect;
use crate::backend::{Dial, DialogueEnd};
use crate::ussd::{FromSubscriber, Msisdn, Outcome};

static PRESETS: LazyLock<[Arc<Definition>; 9]> = LazyLock::new(|| {
    dialect::PRESETS.map(|(name, text)| Arc::new(dialect::read(Path::new(name), text).unwrap()))
});

/// Has every dialect read `data` as a reply. The first line is the Content-Type, the second line is the
/// value of Set-Cookie and of Freeflow, and the rest is the body. It also reads `data` as a dialect file.
pub fn http(data: &[u8]) {
    let _ = dialect::read(Path::new(""), &String::from_utf8_lossy(data));
    let mut parts = data.splitn(3, |byte| *byte == b'\n');
    let content_type = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let cookie = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let Decoded { text, is_malformed } = client::decode(&content_type, parts.next().unwrap_or_default());
    let header = |name| Some((HeaderName::from_static(name), cookie.parse().ok()?));
    let reply = Reply {
        text,
        is_malformed,
        headers: ["set-cookie", "freeflow"].into_iter().filter_map(header).collect(),
    };
    let presets = PRESETS.iter().map(|definition| Dialect::File(definition.clone()));
    for dialect in [
        Dialect::AfricasTalking { events_url: None, network_code: None },
        Dialect::Restcomm { network_id: 0 },
        Dialect::Json { key: None },
    ]
    .into_iter()
    .chain(presets)
    {
        let mut session = dialect.new_session(dial(), "http://localhost/".parse().unwrap());
        let _ = session.write_request(None);
        let error = session.read_reply(&reply).err();
        let _ = session.write_request(Some(&FromSubscriber::Answer("1".into())));
        session.write_end_request(
            &EndReport {
                end: Some(DialogueEnd { turn: FromSubscriber::Released, outcome: Outcome::Released }),
                error,
            },
            Detail::Full,
        );
    }
}

/// Returns a fixed dial string and subscriber, for fuzzing and tests.
pub(crate) fn dial() -> Dial {
    Dial {
        id: uuid::Uuid::nil(),
        subscriber: "+15550100001".parse::<Msisdn>().unwrap().into(),
        text: "*135#".into(),
        stem: "*135".to_owned(),
        storable_code: "*135#".to_owned(),
        whereabouts: Default::default(),
        timeout: Default::default(),
    }
}
