//! Tests of the TCAP codec, most of which give it and the `tcap` crate the same input.

use proptest::prelude::*;
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::*;
use crate::ss7::ber::{self, CONSTRUCTED, SEQUENCE};
use crate::ss7::map::{self, Context, Open, Operation, Reply, UssdArg};
use crate::ss7::vectors;
use crate::ussd::dcs::Coded;
use crate::util::bound::within_mib;

/// Writes random messages by the grammar of Q.773, in every form of tag and length.
struct Generator {
    rng: StdRng,
    /// One element in this many is damaged. Zero damages none.
    damage_odds: usize,
}

impl Generator {
    fn new(seed: u64, damage_odds: usize) -> Self {
        Self { rng: StdRng::seed_from_u64(seed), damage_odds }
    }

    fn below(&mut self, limit: usize) -> usize {
        self.rng.next_u32() as usize % limit
    }

    fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }

    /// Returns random octets, most of which mean something as a tag, a length or a sign.
    fn octets(&mut self, count: usize) -> Vec<u8> {
        let mut octet = || {
            let any = self.rng.next_u32() as u8;
            self.pick(&[any, any, 0, 0, 1, 2, 7, 0x30, 0x7f, 0x80, 0x81, 0xff])
        };
        (0..count).map(|_| octet()).collect()
    }

    /// Writes one element, which may be damaged.
    fn element(&mut self, mut tag: u8, content: &[u8]) -> Vec<u8> {
        let mut content = content.to_vec();
        let is_damaged = self.damage_odds > 0 && self.below(self.damage_odds) == 0;
        let damage = is_damaged.then(|| self.below(12));
        let count = self.below(4);
        match damage {
            Some(0) => return Vec::new(),
            Some(1) => tag ^= CONSTRUCTED,
            Some(2) => {
                tag = self.pick(&[0, 2, 5, 6, 0x20, 0x30, 0x48, 0x49, 0x62, 0x63, 0x6b, 0x80, 0xa1, 0xa4])
            }
            Some(3) => content.clear(),
            Some(4) => content.extend(self.octets(count)),
            Some(5) => content = [self.octets(count), content].concat(),
            Some(6) => content = [vec![self.pick(&[0, 0x80, 0xff]); 3 * count], content].concat(),
            Some(7) => content = self.octets(count),
            _ => {}
        }
        let mut out = if self.below(20) == 0 { vec![tag | 0x1f, tag & 0x1f] } else { vec![tag] };
        let length = content.len() + usize::from(damage == Some(8));
        if damage == Some(9) || (tag & CONSTRUCTED != 0 && self.below(4) == 0) {
            out.push(0x80);
            content.extend([0, 0]);
        } else if length >= 0x80 || self.below(8) == 0 {
            let count = self.pick(&[2, 2, 4, 8]);
            out.push(0x80 | count as u8);
            out.extend(&(length as u64).to_be_bytes()[8 - count..]);
        } else {
            out.push(length as u8);
        }
        out.extend(content);
        match damage {
            Some(10) => out.repeat(2),
            Some(11) => out[..out.len() - 1].to_vec(),
            _ => out,
        }
    }

    fn constructed(&mut self, tag: u8, members: &[Vec<u8>]) -> Vec<u8> {
        self.element(tag, &members.concat())
    }

    fn optional(&mut self, write: impl FnOnce(&mut Self) -> Vec<u8>) -> Vec<u8> {
        if self.below(3) == 0 { Vec::new() } else { write(self) }
    }

    /// Writes a primitive element with between one and `most` random octets.
    fn primitive(&mut self, tag: u8, most: usize) -> Vec<u8> {
        let count = 1 + self.below(most);
        let content = self.octets(count);
        self.element(tag, &content)
    }

    /// Writes an INTEGER that is below `limit`.
    fn small(&mut self, tag: u8, limit: usize) -> Vec<u8> {
        let value = self.below(limit) as u8;
        self.element(tag, &[value])
    }

    fn oid(&mut self) -> Vec<u8> {
        let content: &[u8] = self.pick(&[
            &[4, 0, 0, 1, 0, 19, 2][..],
            &[0x2a],
            &[0x88, 0x37, 3],
            &[0x50, 0x8f, 0xff, 0xff, 0xff, 0x7f],
        ]);
        self.element(0x06, content)
    }

    /// Writes a parameter or an item of user information.
    fn value(&mut self, depth: usize) -> Vec<u8> {
        if depth == 0 || self.below(3) == 0 {
            let most = self.pick(&[3, 3, 3, 200]);
            return self.primitive(0x04, most);
        }
        let members: Vec<_> = (0..self.below(3)).map(|_| self.value(depth - 1)).collect();
        self.constructed(SEQUENCE, &members)
    }

    fn code_and_parameter(&mut self) -> Vec<u8> {
        let code = if self.below(4) == 0 { self.oid() } else { self.primitive(0x02, 8) };
        [code, self.optional(|this| this.value(3))].concat()
    }

    fn component(&mut self) -> Vec<u8> {
        let tag = self.pick(&[0xa1, 0xa2, 0xa3, 0xa4, 0xa7]);
        let id =
            if tag == 0xa4 && self.below(2) == 0 { self.element(0x05, &[]) } else { self.primitive(0x02, 1) };
        let rest = match tag {
            0xa1 => [self.optional(|this| this.primitive(0x80, 1)), self.code_and_parameter()].concat(),
            0xa3 => self.code_and_parameter(),
            0xa4 => {
                let kind = self.pick(&[0x80, 0x81, 0x82, 0x83]);
                self.small(kind, 10)
            }
            _ => self.optional(|this| {
                let value = this.code_and_parameter();
                this.element(SEQUENCE, &value)
            }),
        };
        self.constructed(tag, &[id, rest])
    }

    fn component_portion(&mut self) -> Vec<u8> {
        let components: Vec<_> = (0..=self.below(3)).map(|_| self.component()).collect();
        self.constructed(0x6c, &components)
    }

    fn external(&mut self, syntax: Vec<u8>, value: &[u8]) -> Vec<u8> {
        let indirect = if self.below(4) == 0 { self.primitive(0x02, 8) } else { Vec::new() };
        let descriptor = if self.below(4) == 0 { self.primitive(0x07, 4) } else { Vec::new() };
        let encoding = match self.below(4) {
            0 => self.element(0x81, value),
            1 => self.element(0x82, &[&[0], value].concat()),
            _ => self.element(0xa0, value),
        };
        self.constructed(0x28, &[syntax, indirect, descriptor, encoding])
    }

    fn user_external(&mut self) -> Vec<u8> {
        let syntax = self.optional(Self::oid);
        let value = self.value(2);
        self.external(syntax, &value)
    }

    fn dialogue_pdu(&mut self, tag: u8) -> Vec<u8> {
        let mut members = Vec::new();
        if tag == 0x64 {
            members.push(self.small(0x80, 2));
        } else {
            let versions: &[&[u8]] =
                if tag == 0x61 { &[&[7, 0x80]] } else { &[&[7, 0x80], &[6, 0x40], &[0]] };
            let version = self.pick(versions);
            members.push(self.optional(|this| this.element(0x80, version)));
            let name = self.oid();
            members.push(self.element(0xa1, &name));
        }
        if tag == 0x61 {
            let result = self.small(0x02, 2);
            members.push(self.element(0xa2, &result));
            let code = self.primitive(0x02, 2);
            let source = self.pick(&[0xa1, 0xa2]);
            let diagnostic = self.element(source, &code);
            members.push(self.element(0xa3, &diagnostic));
        }
        members.push(self.optional(|this| {
            let externals: Vec<_> = (0..this.below(3)).map(|_| this.user_external()).collect();
            this.constructed(0xbe, &externals)
        }));
        self.constructed(tag, &members)
    }

    fn dialogue_portion(&mut self) -> Vec<u8> {
        let external = if self.below(8) == 0 {
            self.user_external()
        } else {
            let (syntax, tag) =
                self.pick(&[(1, 0x60), (1, 0x61), (1, 0x61), (1, 0x62), (1, 0x64), (2, 0x60)]);
            let syntax = self.element(0x06, &[0, 17, 0x86, 5, 1, syntax, 1]);
            let pdu = self.dialogue_pdu(tag);
            self.external(syntax, &pdu)
        };
        self.element(0x6b, &external)
    }

    fn message(&mut self) -> Vec<u8> {
        let tag = self.pick(&[0x61, 0x62, 0x64, 0x65, 0x67]);
        let mut members = Vec::new();
        if matches!(tag, 0x62 | 0x65) {
            members.push(self.primitive(0x48, 4));
        }
        if matches!(tag, 0x64 | 0x65 | 0x67) {
            members.push(self.primitive(0x49, 4));
        }
        if tag == 0x67 && self.below(2) == 0 {
            members.push(self.small(0x4a, 7));
        } else if self.below(2) == 0 {
            members.push(self.dialogue_portion());
        }
        match tag {
            0x61 => members.push(self.component_portion()),
            0x67 => {}
            _ => members.push(self.optional(Self::component_portion)),
        }
        self.constructed(tag, &members)
    }
}

proptest! {
    // A failure prints its message in hexadecimal, so there is no use in shrinking or storing the seed.
    #![proptest_config(ProptestConfig {
        failure_persistence: None,
        max_shrink_iters: 0,
        ..Default::default()
    })]

    #[test]
    fn every_sound_message_is_read_and_written_as_by_the_crate(seed: u64) {
        let mut generator = Generator::new(seed, 0);
        for _ in 0..20 {
            let message = generator.message();
            prop_assert!(compare_with_crate(&message), "{}", hex::encode(message));
        }
    }

    #[test]
    fn a_message_with_damaged_elements_gets_the_crates_answer(seed: u64, damage_odds in 3..40usize) {
        let mut generator = Generator::new(seed, damage_odds);
        for _ in 0..100 {
            compare_with_crate(&generator.message());
        }
    }

    #[test]
    fn a_message_with_changed_octets_gets_the_crates_answer(seed: u64) {
        let mut generator = Generator::new(seed, 0);
        for _ in 0..50 {
            let mut message = generator.message();
            for _ in 0..3 {
                let at = generator.below(message.len());
                message[at] = generator.octets(1)[0];
                compare_with_crate(&message);
            }
        }
    }
}

#[test]
fn it_agrees_with_the_crate_on_pycrates_messages_and_on_each_damaged_copy() {
    for vector in vectors::all() {
        let whole = vectors::named(vector["name"].as_str().unwrap());
        assert!(compare_with_crate(&whole));
        assert_eq!(encode(&decode(&whole).unwrap()), Some(whole.clone()));
        for (at, octet) in whole.iter().enumerate() {
            compare_with_crate(&whole[..at]);
            for other in [0, 0x80, 0x81, octet ^ 1, octet ^ 0x20, octet.wrapping_sub(1)] {
                compare_with_crate(&[&whole[..at], &[other], &whole[at + 1..]].concat());
            }
        }
    }
}

#[test]
fn every_length_of_string_is_written_as_the_crate_writes_it() {
    let id = || TransactionId::from([1, 2, 3, 4]);
    for length in 1..=260 {
        let string = Coded { dcs: 0x0f, octets: vec![0x41; length] };
        let operation = Operation::ProcessRequest(UssdArg::new(string.clone()));
        let begin = TcapMessage::Begin(Begin {
            otid: id(),
            dialogue_portion: Some(map::request(Context::Ussd, &Open::default())),
            components: Some(vec![map::Component::Invoke { id: -1, operation }.to_tcap()]),
        });
        let result = map::Component::Result { id: 1, reply: Reply::Request(string) };
        let components = Some(vec![result.to_tcap()]);
        let next =
            TcapMessage::Continue(Continue { otid: id(), dtid: id(), dialogue_portion: None, components });
        for message in [begin, next] {
            let written = encode(&message).unwrap();
            assert!(compare_with_crate(&written));
            assert_eq!(decode(&written), Ok(message));
        }
    }
}

/// Returns a TC-END whose component portion has this content.
fn end_with(components: &[u8]) -> Vec<u8> {
    ber::element(0x64, &[&[0x49, 1, 1], &ber::element(0x6c, components)[..]].concat())
}

fn indefinite_sequences(depth: usize) -> Vec<u8> {
    [[SEQUENCE, 0x80].repeat(depth), [0, 0].repeat(depth)].concat()
}

#[test]
fn integers_at_the_limits_of_their_types_are_read_as_by_the_crate() {
    for integer in
        ["007f", "0080", "00ff", "ff80", "ff7f", "0100", "008000000000000000", "ff8000000000000000"]
    {
        let integer = ber::element(ber::INTEGER, &hex::decode(integer).unwrap());
        compare_with_crate(&end_with(&ber::element(0xa1, &[&integer[..], &[2, 1, 59]].concat())));
        compare_with_crate(&end_with(&ber::element(0xa1, &[&[2, 1, 1], &integer[..]].concat())));
    }
}

#[test]
fn a_component_nests_64_deep() {
    for depth in 58..=65 {
        let definite = (0..depth).fold(Vec::new(), |inner, _| ber::element(SEQUENCE, &inner));
        for parameter in [definite, indefinite_sequences(depth)] {
            let operation = [&[2, 1, 59], &parameter[..]].concat();
            let invoke = ber::element(0xa1, &[&[2, 1, 1], &operation[..]].concat());
            assert_eq!(compare_with_crate(&end_with(&invoke)), depth < 64);
            let result = ber::element(0xa2, &[&[2, 1, 1], &ber::element(SEQUENCE, &operation)[..]].concat());
            assert_eq!(compare_with_crate(&end_with(&result)), depth < 63);
        }
    }
}

#[test]
fn endless_nesting_is_refused_wherever_it_is() {
    let nested = indefinite_sequences(30_000);
    let invoke = ber::element(0xa1, &[&[2, 1, 1, 2, 1, 59], &nested[..]].concat());
    let in_dialogue_portion = ber::element(0x64, &[&[0x49, 1, 1], &ber::element(0x6b, &nested)[..]].concat());
    for message in [end_with(&invoke), end_with(&nested), in_dialogue_portion, nested] {
        within_mib(1, || assert!(decode(&message).is_err()));
    }
}

#[test]
fn a_usual_message_allocates_only_for_what_it_carries() {
    let octets = vectors::named("mo_end_result");
    let message = decode(&octets).unwrap();
    let reading = allocation_counter::measure(|| drop(decode(&octets)));
    // The list of components and the parameter take one allocation each.
    assert_eq!(reading.count_total, 2 + u64::from(message.dialogue_portion().is_some()));
    assert_eq!(allocation_counter::measure(|| drop(encode(&message))).count_total, 1);
}
