//! Joins the parts of a concatenated text, which an ESME marks with a UDH or with the SAR TLVs.
//!
//! Parts may arrive in any order, more than once and on different binds. They are joined as octets and only
//! then decoded, because an ESME may split a text in the middle of a character.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::message::{Envelope, EsmeMessage, Refusal};
use super::session::{DialogueKey, SessionId};
use super::submit::{Part, UserData};
use crate::ussd::Text;
use crate::util::cache::Cache;

/// How long the rest of a text may take to arrive after its first part. It is also how long the parts of a
/// completed text are remembered, to recognise duplicates.
const TIMEOUT: Duration = Duration::from_secs(5);
/// How many octets the parts of one text may have in total.
const MAX_OCTETS: usize = 8192;
/// How many incomplete texts one application may have.
const MAX_TEXTS: usize = 1024;

/// Identifies the concatenated text to which a part belongs.
#[derive(Clone, PartialEq, Eq, Hash)]
pub struct TextId {
    pub key: DialogueKey,
    /// The session of the dialogue that was open when the part arrived. Parts from two dialogues are never
    /// joined.
    pub dialogue: Option<SessionId>,
    /// The reference number from the UDH or from sar_msg_ref_num.
    pub part_reference: u16,
}

/// A text whose parts did not all come in time.
pub struct ExpiredText {
    pub id: TextId,
    /// When the first part arrived.
    pub began: Instant,
}

/// A text of which some parts are still missing.
struct IncompleteText {
    /// When the first part arrived.
    began: Instant,
    total: u8,
    /// The parts that have arrived, by part number.
    parts: BTreeMap<u8, (Envelope, UserData)>,
}

/// The last concatenated text that was completed for a subscriber. It is kept to recognise duplicate parts.
#[derive(Clone, Default)]
struct CompletedText {
    /// The hash of each part.
    hashes: Arc<[u64]>,
    /// True while a repeated part must be a duplicate. It becomes false once the ESME may send a new text,
    /// because the new text can have some of the same parts.
    is_current: bool,
}

/// The concatenated texts that all ESMEs are sending, or have just sent.
pub struct Reassembly {
    /// The incomplete texts, grouped by back end so that [`MAX_TEXTS`] applies to each ESME separately.
    incomplete: HashMap<Arc<str>, HashMap<TextId, IncompleteText>>,
    completed: Cache<DialogueKey, CompletedText>,
    hasher: RandomState,
}

impl Reassembly {
    pub fn new() -> Self {
        Self { incomplete: HashMap::new(), completed: Cache::new(TIMEOUT), hasher: RandomState::new() }
    }

    /// Whether `data` repeats a part of the text that was just completed for the subscriber.
    pub fn is_duplicate(
        &self,
        now: Instant,
        key: &DialogueKey,
        envelope: &Envelope,
        data: &UserData,
    ) -> bool {
        let is_in_text = |last: CompletedText| {
            last.is_current && last.hashes.contains(&self.hasher.hash_one((envelope, data)))
        };
        data.part.is_some() && self.completed.get(now, key.clone()).is_some_and(is_in_text)
    }

    /// Stops treating the parts of the subscriber's last text as duplicates, so that the same text can be
    /// sent again. A new reference cannot be relied on, because some ESMEs give every text the same
    /// reference.
    pub fn expect_new_text(&mut self, now: Instant, key: &DialogueKey) {
        if let Some(last) = self.completed.get(now, key.clone()).filter(|last| last.is_current) {
            self.completed.insert(now, key.clone(), CompletedText { is_current: false, ..last });
        }
    }

    /// Takes the text of one PDU, which may be a whole text or a part. Returns the complete message, or
    /// `None` while parts are missing.
    pub fn handle_user_data(
        &mut self,
        now: Instant,
        key: &DialogueKey,
        dialogue: Option<SessionId>,
        envelope: Envelope,
        data: UserData,
    ) -> Result<Option<EsmeMessage>, Refusal> {
        let Some(Part { reference, total, number }) = data.part else {
            return join(vec![(envelope, data)]).map(Some);
        };
        let id = TextId { key: key.clone(), dialogue, part_reference: reference };
        let texts = self.incomplete.entry(key.backend.clone()).or_default();
        // A part that contradicts the stored parts begins a new text with the same reference, and the stored
        // parts are dropped.
        let fits = |text: &IncompleteText| {
            text.total == total && text.parts.get(&number).is_none_or(|(_, held)| *held == data)
        };
        let earlier = texts.remove(&id).filter(fits);
        if texts.len() >= MAX_TEXTS {
            return Err(Refusal::TooManyTexts);
        }
        let mut text = earlier.unwrap_or(IncompleteText { began: now, total, parts: BTreeMap::new() });
        let part = (envelope, data);
        let last = self.completed.get(now, key.clone()).unwrap_or_default();
        let is_repeated = |part: &(Envelope, UserData)| last.hashes.contains(&self.hasher.hash_one(part));
        if !is_repeated(&part) {
            // This part is new. A stored part with a higher number that repeats the previous text is
            // therefore taken as a late duplicate, and dropped.
            text.parts.retain(|held_number, held| *held_number < number || !is_repeated(held));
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
        self.completed.insert(now, id.key, CompletedText { hashes, is_current: true });
        join(text.parts.into_values().collect()).map(Some)
    }

    /// Removes and returns the texts that are still incomplete after [`TIMEOUT`].
    pub fn poll_expired(&mut self, now: Instant) -> Vec<ExpiredText> {
        let mut expired = Vec::new();
        for texts in self.incomplete.values_mut() {
            for (id, text) in texts.extract_if(|_, text| text.began + TIMEOUT <= now) {
                expired.push(ExpiredText { id, began: text.began });
            }
        }
        expired
    }
}

/// Joins and decodes the parts of a text, which must be in order. Each part has its own data_coding, so each
/// run of parts in the same character set is decoded separately.
fn join(parts: Vec<(Envelope, UserData)>) -> Result<EsmeMessage, Refusal> {
    let mut text = Text::default();
    for run in parts.chunk_by(|(_, part), (_, next)| part.charset == next.charset) {
        // Some ESMEs end every part with a NUL. They split no character between parts, so each part is
        // decoded alone, which drops its NUL.
        let decode_alone = |(_, data): &(Envelope, UserData)| {
            data.charset.decode(&data.octets).filter(|_| data.octets.ends_with(&[0]))
        };
        if let Some(decoded) = run.iter().map(decode_alone).collect::<Option<String>>() {
            text.string += &decoded;
            continue;
        }
        let octets: Vec<u8> = run.iter().flat_map(|(_, data)| &data.octets).copied().collect();
        let decoded = run.first().and_then(|(_, data)| data.charset.decode(&octets));
        text.string += &decoded.ok_or(Refusal::NotText)?;
    }
    let envelopes = parts.into_iter().map(|(envelope, _)| envelope);
    let envelope = envelopes.reduce(|earlier, later| earlier.merge(&later)).unwrap_or_default();
    Ok(EsmeMessage { envelope, text })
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

    /// An ESME that sends parts. Tests change its fields between parts.
    struct Sender {
        reassembly: Reassembly,
        now: Instant,
        key: DialogueKey,
        dialogue: Option<SessionId>,
        charset: Charset,
        reference: u16,
    }

    impl Sender {
        fn new() -> Self {
            Self {
                reassembly: Reassembly::new(),
                now: Instant::now(),
                key: DialogueKey { backend: "bank".into(), msisdn: "+15550100001".parse().unwrap() },
                dialogue: None,
                charset: Charset::Utf8,
                reference: 0,
            }
        }

        fn send(&mut self, number: u8, total: u8, octets: &[u8]) -> Result<Option<String>, Refusal> {
            let part = Some(Part { reference: self.reference, total, number });
            let data = UserData { charset: self.charset, octets: octets.to_vec(), part };
            let whole = self.reassembly.handle_user_data(
                self.now,
                &self.key,
                self.dialogue,
                Envelope::default(),
                data,
            )?;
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
            |sender| sender.key.backend = "shop".into(),
            |sender| sender.key.msisdn = "+15550100002".parse().unwrap(),
            |sender| sender.dialogue = Some(SessionId::next_after(None, 0)),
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
            sender.key.backend = "shop".into();
            assert_eq!(sender.send(1, 2, b"a"), Ok(None));
            sender.key.backend = "bank".into();
            sender.reference = 0;
            assert!(sender.send(2, 2, b"b").unwrap().is_some(), "a text that has begun can still end");
        });
    }
}
