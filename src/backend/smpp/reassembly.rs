//! Joins a text that an application sends in parts.
//!
//! Parts may come in any order, more than once and on different binds. They are joined as octets and
//! then decoded, because a sender may cut in the middle of a character.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::account::Key;
use super::message::{Envelope, Message, Refusal};
use super::session::Session;
use super::submit::{Part, UserData};
use crate::ussd::Text;
use crate::util::cache::Cache;

/// How long a text may take from its first part, and how long its parts are then known as duplicates.
const TIMEOUT: Duration = Duration::from_secs(5);
const MAX_OCTETS: usize = 8192;
/// How many incomplete texts one application may have.
const MAX_TEXTS: usize = 1024;

#[derive(Clone, PartialEq, Eq, Hash)]
pub struct TextId {
    pub key: Key,
    /// The dialogue that was open when the part came. Parts from two dialogues are never joined.
    pub dialogue: Option<Session>,
    pub part_reference: u16,
}

/// A text whose parts did not all come in time.
pub struct Expired {
    pub id: TextId,
    pub began: Instant,
}

struct Incomplete {
    began: Instant,
    total: u8,
    parts: BTreeMap<u8, (Envelope, UserData)>,
}

/// A subscriber's last complete text.
#[derive(Clone, Default)]
struct Joined {
    /// One for each part.
    hashes: Arc<[u64]>,
    /// False once the application may send a new text, which can have some of the same parts.
    is_current: bool,
}

pub struct Reassembly {
    /// By application, so that one cannot take another's room.
    incomplete: HashMap<Arc<str>, HashMap<TextId, Incomplete>>,
    joined: Cache<Key, Joined>,
    hasher: RandomState,
}

impl Reassembly {
    pub fn new() -> Self {
        Self { incomplete: HashMap::new(), joined: Cache::new(TIMEOUT), hasher: RandomState::new() }
    }

    /// Whether this is a part of the text that was just completed for the subscriber.
    pub fn is_duplicate(&self, now: Instant, key: &Key, envelope: &Envelope, data: &UserData) -> bool {
        let has_it =
            |last: Joined| last.is_current && last.hashes.contains(&self.hasher.hash_one((envelope, data)));
        data.part.is_some() && self.joined.get(now, key.clone()).is_some_and(has_it)
    }

    /// Lets the last text be sent again. Some applications give every text the same reference.
    pub fn expect_new_text(&mut self, now: Instant, key: &Key) {
        if let Some(last) = self.joined.get(now, key.clone()).filter(|last| last.is_current) {
            self.joined.insert(now, key.clone(), Joined { is_current: false, ..last });
        }
    }

    /// Returns the whole message, or `None` while parts are missing.
    pub fn handle(
        &mut self,
        now: Instant,
        key: &Key,
        dialogue: Option<Session>,
        envelope: Envelope,
        data: UserData,
    ) -> Result<Option<Message>, Refusal> {
        let Some(Part { reference, total, number }) = data.part else {
            return join(vec![(envelope, data)]).map(Some);
        };
        let id = TextId { key: key.clone(), dialogue, part_reference: reference };
        let texts = self.incomplete.entry(key.0.clone()).or_default();
        // A part that contradicts those before it belongs to a new text with the same reference.
        let fits = |text: &Incomplete| {
            text.total == total && text.parts.get(&number).is_none_or(|(_, held)| *held == data)
        };
        let earlier = texts.remove(&id).filter(fits);
        if texts.len() >= MAX_TEXTS {
            return Err(Refusal::TooManyTexts);
        }
        let mut text = earlier.unwrap_or(Incomplete { began: now, total, parts: BTreeMap::new() });
        let part = (envelope, data);
        let last = self.joined.get(now, key.clone()).unwrap_or_default();
        let is_repeated = |part: &(Envelope, UserData)| last.hashes.contains(&self.hasher.hash_one(part));
        if !is_repeated(&part) {
            // A part of the last text that came ahead of its turn is a late duplicate, and no part of this one.
            text.parts.retain(|place, held| *place < number || !is_repeated(held));
        }
        text.parts.insert(number, part);
        if text.parts.values().map(|(_, data)| data.octets.len()).sum::<usize>() > MAX_OCTETS {
            return Err(Refusal::TooLong);
        }
        if text.parts.len() < total.into() {
            texts.insert(id, text);
            return Ok(None);
        }
        let hashes = text.parts.values().map(|part| self.hasher.hash_one(part)).collect();
        self.joined.insert(now, id.key, Joined { hashes, is_current: true });
        join(text.parts.into_values().collect()).map(Some)
    }

    /// Removes the texts that have had their time.
    pub fn poll_expired(&mut self, now: Instant) -> Vec<Expired> {
        let mut expired = Vec::new();
        for texts in self.incomplete.values_mut() {
            for (id, text) in texts.extract_if(|_, text| text.began + TIMEOUT <= now) {
                expired.push(Expired { id, began: text.began });
            }
        }
        expired
    }
}

/// Each part has a data_coding of its own, so each run of parts in one character set is decoded apart.
fn join(parts: Vec<(Envelope, UserData)>) -> Result<Message, Refusal> {
    let mut text = Text::default();
    for run in parts.chunk_by(|(_, one), (_, next)| one.charset == next.charset) {
        // Some applications end every part with a NUL, and so split no character between parts.
        let apart = |(_, data): &(Envelope, UserData)| {
            data.charset.decode(&data.octets).filter(|_| data.octets.ends_with(&[0]))
        };
        if let Some(decoded) = run.iter().map(apart).collect::<Option<String>>() {
            text.string += &decoded;
            continue;
        }
        let octets: Vec<u8> = run.iter().flat_map(|(_, data)| &data.octets).copied().collect();
        let decoded = run.first().and_then(|(_, data)| data.charset.decode(&octets));
        text.string += &decoded.ok_or(Refusal::NotText)?;
    }
    let envelopes = parts.into_iter().map(|(envelope, _)| envelope);
    let envelope = envelopes.reduce(|earlier, later| earlier.followed_by(&later)).unwrap_or_default();
    Ok(Message { envelope, text })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backend::smpp::coding::Charset;
    use crate::util::bound::within_mib;

    #[test]
    fn a_nul_after_every_part_is_dropped() {
        for (charset, parts) in
            [(Charset::Latin1, [&b"A\0"[..], b"B\0"]), (Charset::Ucs2, [b"\0A\0", b"\0B\0"])]
        {
            let part = |octets: &[u8]| {
                (Envelope::default(), UserData { charset, octets: octets.to_vec(), part: None })
            };
            assert_eq!(join(parts.map(part).into()).ok().unwrap().text.string, "AB");
        }
    }

    struct Sender {
        reassembly: Reassembly,
        now: Instant,
        key: Key,
        dialogue: Option<Session>,
        charset: Charset,
        reference: u16,
    }

    impl Sender {
        fn new() -> Self {
            Self {
                reassembly: Reassembly::new(),
                now: Instant::now(),
                key: ("bank".into(), "+15550100001".parse().unwrap()),
                dialogue: None,
                charset: Charset::Utf8,
                reference: 0,
            }
        }

        fn send(&mut self, number: u8, total: u8, octets: &[u8]) -> Result<Option<String>, Refusal> {
            let part = Some(Part { reference: self.reference, total, number });
            let data = UserData { charset: self.charset, octets: octets.to_vec(), part };
            let whole =
                self.reassembly.handle(self.now, &self.key, self.dialogue, Envelope::default(), data)?;
            Ok(whole.map(|message| message.text.string))
        }
    }

    #[test]
    fn parts_are_joined_in_any_order_before_they_are_decoded() {
        let parts = [b"a\xe2", b"\x82\xac", b"bc"];
        for order in [[1, 1, 2, 3], [3, 2, 3, 1], [1, 3, 3, 2], [2, 1, 2, 3]] {
            let mut sender = Sender::new();
            let texts = order.map(|number| sender.send(number, 3, parts[usize::from(number) - 1]).unwrap());
            assert_eq!(texts, [None, None, None, Some("a€bc".to_owned())]);
        }
    }

    #[test]
    fn each_part_may_have_its_own_data_coding() {
        let mut sender = Sender::new();
        sender.send(1, 2, b"a").unwrap();
        sender.charset = Charset::Ucs2;
        assert_eq!(sender.send(2, 2, b"\x04\x36"), Ok(Some("aж".to_owned())));
    }

    #[test]
    fn parts_of_different_texts_are_not_joined() {
        let changes: [fn(&mut Sender); 4] = [
            |sender| sender.reference = 1,
            |sender| sender.key.0 = "shop".into(),
            |sender| sender.key.1 = "+15550100002".parse().unwrap(),
            |sender| sender.dialogue = Some(Session::after(None, 0)),
        ];
        for change in changes {
            let mut sender = Sender::new();
            sender.send(1, 2, b"a").unwrap();
            change(&mut sender);
            assert_eq!(sender.send(2, 2, b"b"), Ok(None));
        }
        let mut sender = Sender::new();
        for (number, octets) in [(1, b"a"), (2, b"b"), (1, b"A"), (3, b"C")] {
            assert_eq!(sender.send(number, 3, octets), Ok(None));
        }
        assert_eq!(sender.send(2, 3, b"B"), Ok(Some("ABC".to_owned())));
    }

    #[test]
    fn a_late_duplicate_does_not_enter_the_next_text_with_its_reference() {
        let mut sender = Sender::new();
        for (number, octets) in [(1, b"a"), (2, b"b"), (2, b"b")] {
            sender.send(number, 2, octets).unwrap();
        }
        assert_eq!(sender.send(1, 2, b"A"), Ok(None));
        assert_eq!(sender.send(2, 2, b"B"), Ok(Some("AB".to_owned())));
        assert_eq!(sender.send(1, 2, b"A"), Ok(None));
        assert_eq!(sender.send(2, 2, b"C"), Ok(Some("AC".to_owned())));
    }

    #[test]
    fn a_text_in_parts_has_8_kib_and_5_seconds() {
        let mut sender = Sender::new();
        sender.send(1, 2, &[b'a'; 8191]).unwrap();
        assert_eq!(sender.send(2, 2, b"b").unwrap().unwrap().len(), 8192);
        sender.send(1, 2, &[b'a'; 8192]).unwrap();
        assert_eq!(sender.send(2, 2, b"b"), Err(Refusal::TooLong));

        sender.send(1, 2, b"a").unwrap();
        assert_eq!(sender.reassembly.poll_expired(sender.now + Duration::from_millis(4999)).len(), 0);
        assert_eq!(sender.reassembly.poll_expired(sender.now + Duration::from_secs(5)).len(), 1);
        assert_eq!(sender.send(2, 2, b"b"), Ok(None));
    }

    #[test]
    fn an_application_has_1024_incomplete_texts() {
        within_mib(12, || {
            let mut sender = Sender::new();
            for reference in 0..5000 {
                sender.reference = reference;
                let refusal = (reference >= 1024).then_some(Refusal::TooManyTexts);
                assert_eq!(sender.send(1, 2, &[b'a'; 8000]).err(), refusal);
            }
            sender.key.0 = "shop".into();
            assert_eq!(sender.send(1, 2, b"a"), Ok(None));
            sender.key.0 = "bank".into();
            sender.reference = 0;
            assert!(sender.send(2, 2, b"b").unwrap().is_some(), "a text that has begun can still end");
        });
    }
}
