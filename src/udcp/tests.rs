//! Tests of UDCP against the specification's state tables and example, and of WDP reassembly.

use std::time::{Duration, Instant};

use proptest::prelude::*;

use super::provider::{MAX_BUF, SendError};
use super::*;
use crate::ussd::dcs::Coded;

const PORTS: Ports = Ports { destination: 9200, source: 49152 };

fn datagram(data: &[u8]) -> Datagram {
    Datagram { address: None, payload: Payload::Data(Some(PORTS), data.to_vec()) }
}

fn provider(side: Side, max_rr: u8) -> Provider {
    Provider::new(side, Settings { max_rr, nei: 7, ..Settings::new("*138#".to_owned()) })
}

/// Returns the string that an action sends, without any service code, ready for the other side's provider.
fn received(from: Side, action: &Action) -> Option<Vec<u8>> {
    match action {
        Action::Begin(string) if from == Side::Mobile => {
            Some(split_service_code(&string.octets).unwrap().1.to_vec())
        }
        Action::Begin(string) | Action::Continue(string) | Action::End(Some(string)) => {
            Some(string.octets.clone())
        }
        _ => None,
    }
}

/// Describes an action in the notation that the expected results use, such as `send RR`.
fn describe(from: Side, action: &Action) -> Option<String> {
    let operation = match action {
        Action::Begin(_) => "begin",
        Action::Continue(_) => "send",
        Action::End(Some(_)) => "end",
        Action::End(None) => return Some("end".into()),
        Action::Abort => return Some("abort".into()),
        Action::Data { .. } => return Some("ind".into()),
        Action::Error(code) => return Some(format!("error {code:?}")),
        Action::ReceiveReady | Action::Released(..) => return None,
    };
    let pdu = match UserData::decode(&received(from, action)?[usize::from(from == Side::Network)..], 0x80)
        .unwrap()
        .pdu
    {
        Pdu::Data { more, .. } => if more { "Data+" } else { "Data" }.to_owned(),
        Pdu::ReceiveReady => "RR".to_owned(),
        Pdu::Error(code) => format!("Error {code:?}"),
        Pdu::Release(code) => format!("RD {code:?}"),
    };
    Some(format!("{operation} {pdu}"))
}

/// Plays `script` to one provider with MaxNumOfRR 2, and describes the actions caused by the last event.
///
/// `req`, `rel` and `fin` are the user's requests to send, release and finish. `lost` is the loss of the
/// dialogue. `IT` advances the clock by the idle timer, and `9min` by the refresh time. Any other word is a
/// received PDU, by name or in hex, and `Data+` has MTS set.
fn play(side: Side, script: &str) -> String {
    let mut provider = provider(side, 2);
    let mut now = Instant::now();
    let mut last = Vec::new();
    for event in script.split_whitespace() {
        let pdu = |pdu: u8| [&[7u8][..usize::from(side == Side::Mobile)], &[4, 3, 0x80, 1, pdu]].concat();
        match event {
            "req" => provider.send(datagram(b"x")).unwrap(),
            "rel" => provider.release(),
            "fin" => provider.finish(),
            "lost" => provider.handle_dialogue_lost(),
            "IT" => now += Duration::from_secs(2),
            "9min" => now += Duration::from_secs(540),
            "Data" => provider.handle_string(now, &pdu(0x00)),
            "Data+" => provider.handle_string(now, &pdu(0x04)),
            "RR" => provider.handle_string(now, &pdu(0x40)),
            "RD" => provider.handle_string(now, &pdu(0x83)),
            octet => provider.handle_string(now, &pdu(u8::from_str_radix(octet, 16).unwrap())),
        }
        last = std::iter::from_fn(|| provider.poll_action(now))
            .filter_map(|action| describe(side, &action))
            .collect();
    }
    last.join(", ")
}

/// Checks that each row's script, played after `start`, causes the row's expected actions.
#[track_caller]
fn assert_rows(side: Side, start: &str, rows: &[(&str, &str)]) {
    for (script, expected) in rows {
        assert_eq!(play(side, &format!("{start} {script}")), *expected, "{start} {script}");
    }
}

/// Checks the rows of WAIT NETWORK, WAIT MOBILE and WAIT USER, which all four state tables share.
///
/// `start` is a script that leaves the provider waiting for the peer. `release` is the operation in which
/// this side sends an RD, and `released` is its expected reaction to receiving an RD.
#[track_caller]
fn assert_waiting_rows(side: Side, start: &str, release: &str, released: &str) {
    let by_user = format!("{release} RD User");
    let idle = format!("{release} RD Idle");
    let at_maximum = if side == Side::Mobile { "RR IT RR IT RR" } else { "RR IT RR" };
    assert_rows(
        side,
        start,
        &[
            // RcvData: with MTS, without MTS, with data in the buffer, and with ReleaseDlg set.
            ("Data+", "ind, send RR"),
            ("Data", "ind"),
            ("req Data", "ind, send Data"),
            ("req req Data+", "ind, send Data+"),
            ("req rel Data+", &format!("ind, {by_user}")),
            // RcvRR: with data in the buffer, below MaxNumOfRR, at MaxNumOfRR, and with ReleaseDlg set.
            ("req RR", "send Data"),
            ("req req RR", "send Data+"),
            ("RR", ""),
            (at_maximum, &idle),
            ("rel RR", &by_user),
            // Data in either direction resets NumOfRR to 0.
            ("RR IT Data IT RR", ""),
            ("RR req RR", ""),
            // RcvRD, and the user's requests while it is the peer's turn.
            ("RD", released),
            ("req", ""),
            ("rel", ""),
            // These are the rows of WAIT USER.
            ("Data req", "send Data"),
            ("Data IT", "send RR"),
            ("Data rel", &by_user),
            // Any other event is ignored (table 8).
            ("Data Data", ""),
        ],
    );
}

#[test]
fn table_8_3_1_mobile_in_a_mobile_initiated_dialogue() {
    assert_rows(
        Side::Mobile,
        "",
        &[("req", "begin Data"), ("rel", ""), ("req rel RR RD", "end"), ("req RD req", "begin Data")],
    );
    assert_waiting_rows(Side::Mobile, "req", "send", "end");
}

#[test]
fn table_8_3_2_network_in_a_mobile_initiated_dialogue() {
    assert_rows(
        Side::Network,
        "",
        &[("Data+", "ind, send RR"), ("Data", "ind"), ("Data IT", "send RR"), ("RD", "end RD User")],
    );
    assert_waiting_rows(Side::Network, "Data+", "end", "end RD User");
}

#[test]
fn table_8_4_1_mobile_in_a_network_initiated_dialogue() {
    assert_rows(
        Side::Mobile,
        "",
        &[("Data+", "ind, send RR"), ("Data", "ind"), ("Data IT", "send RR"), ("RD", "end RD User")],
    );
    assert_waiting_rows(Side::Mobile, "Data+", "end", "end RD User");
}

#[test]
fn table_8_4_2_network_in_a_network_initiated_dialogue() {
    assert_rows(
        Side::Network,
        "",
        &[("req", "begin Data"), ("rel", ""), ("req rel RR RD", "end"), ("req RD req", "begin Data")],
    );
    assert_waiting_rows(Side::Network, "req", "send", "end");
}

#[test]
fn the_output_buffer_is_bounded_in_every_table() {
    for side in [Side::Mobile, Side::Network] {
        let mut provider = provider(side, 2);
        assert_eq!(provider.send(datagram(&[0; 9000])), Err(SendError::TooLarge));
        for _ in 1..MAX_BUF {
            provider.send(datagram(b"x")).unwrap();
        }
        assert_eq!(
            provider.send(datagram(&[0; 200])),
            Err(SendError::BufferOverflow),
            "a datagram is queued whole or not at all"
        );
        provider.send(datagram(b"x")).unwrap();
        assert_eq!(provider.send(datagram(b"x")), Err(SendError::BufferOverflow));
    }
}

#[test]
fn table_8_and_7_6_errors() {
    assert_rows(
        Side::Mobile,
        "req",
        &[
            ("a0", "send Error Protocol"),
            ("20", "send Error Protocol"),
            ("48", "send Error VersionZero"),
            ("60", "error Unknown"),
            ("61", "error Protocol"),
            ("62", "error VersionZero"),
            ("63", "error ExternalAddressingNotSupported"),
            ("67", "error Unknown"),
            ("a0 a0 a0", "send RD Unknown"),
        ],
    );
    let mut old =
        Provider::new(Side::Network, Settings { external_addressing: false, ..Settings::new(String::new()) });
    old.handle_string(Instant::now(), &hex::decode("0908800620047f000009").unwrap());
    assert_eq!(
        describe(Side::Network, &old.poll_action(Instant::now()).unwrap()).unwrap(),
        "send Error ExternalAddressingNotSupported"
    );
}

#[test]
fn a_dialogue_is_released_to_refresh_the_timer_and_re_established() {
    assert_rows(
        Side::Mobile,
        "req",
        &[
            ("Data 9min", "send RD Timeout"),
            ("Data 9min req 81", "end, begin Data"),
            ("req 82", "end, begin Data"),
            ("req RD", "end"),
            ("Data+ req lost", "begin Data"),
            ("req lost", ""),
            ("9min", "abort"),
            ("req fin RR", "send Data+"),
            ("req fin RR RR", "send RD User"),
        ],
    );
}

/// A mobile and a network provider connected to each other. Index 0 is the mobile.
struct Pair {
    sides: [Provider; 2],
    now: Instant,
    /// Every string sent so far, with the side that sent it.
    wire: Vec<(Side, Action)>,
    /// The datagrams that each side has received.
    delivered: [Vec<Datagram>; 2],
}

impl Pair {
    fn new(max_rr: u8) -> Self {
        let sides = [Side::Mobile, Side::Network].map(|side| provider(side, max_rr));
        Self { sides, now: Instant::now(), wire: Vec::new(), delivered: [Vec::new(), Vec::new()] }
    }

    /// Carries out one action, or else advances the clock to the next deadline. Returns false if there is
    /// neither an action nor a deadline.
    fn step(&mut self) -> bool {
        for (index, side) in [Side::Mobile, Side::Network].into_iter().enumerate() {
            let Some(action) = self.sides[index].poll_action(self.now) else { continue };
            if let Some(string) = received(side, &action) {
                self.sides[1 - index].handle_string(self.now, &string);
                self.wire.push((side, action));
            } else if let Action::Data { datagram, .. } = action {
                self.delivered[index].push(datagram);
            }
            return true;
        }
        let next = self.sides.iter().filter_map(Provider::next_deadline).min();
        let Some(next) = next else { return false };
        self.now = next;
        true
    }
}

#[test]
fn the_example_in_8_5_runs_pdu_for_pdu() {
    let mut pair = Pair::new(1);
    let start = Instant::now();
    for data in [b"1", b"2"] {
        pair.sides[0].send(datagram(data)).unwrap();
    }
    while pair.step() {}
    let string = |dcs, octets: &str| Coded { dcs, octets: hex::decode(octets.replace(' ', "")).unwrap() };
    assert_eq!(
        pair.wire,
        [
            // The fields are the service code *138#, UDL, UDHL, the UDCP element, the ports, and the data.
            (Side::Mobile, Action::Begin(string(0x0f, "aad80c3702 0b 09 800104 050423f0c000 31"))),
            // The network's strings start with its NEI.
            (Side::Network, Action::Continue(string(0xe4, "07 04 03 800140"))),
            (Side::Mobile, Action::Continue(string(0x0f, "0b 09 800100 050423f0c000 32"))),
            (Side::Network, Action::Continue(string(0xe4, "07 04 03 800140"))),
            (Side::Mobile, Action::Continue(string(0x0f, "04 03 800140"))),
            (Side::Network, Action::End(Some(string(0xe4, "07 04 03 800182")))),
        ]
    );
    assert_eq!(
        (&pair.delivered[1], (pair.now - start).as_secs_f32().round()),
        (&vec![datagram(b"1"), datagram(b"2")], 4.0)
    );
}

#[test]
fn the_three_address_types_are_written_as_table_4_has_them() {
    for (address, octets) in [
        (Address::Ip("127.0.0.9".parse().unwrap()), "24 04 7f000009"),
        (Address::Ip("::1".parse().unwrap()), "24 30 00000000000000000000000000000001"),
        (Address::from_msisdn("+15550100001".parse().unwrap()), "24 48 0b91 5155100000f1"),
    ] {
        let pdu = Pdu::Data { more: true, address: Some(address) };
        let octets = hex::decode(octets.replace(' ', "")).unwrap();
        assert_eq!((pdu.encode(), Pdu::decode(&octets)), (octets, Ok(pdu)));
    }
}

#[test]
fn a_service_code_of_any_length_leaves_the_data_on_an_octet_boundary() {
    for (code, length) in [("*10#", 4), ("*#138#", 6), ("**#138#", 7), ("**#1380#", 7)] {
        let string = [ussd_string::pack_service_code(code), vec![0xff, 0x23]].concat();
        assert_eq!(
            (string.len(), split_service_code(&string)),
            (length + 2, Some((code.to_owned(), &[0xff, 0x23][..])))
        );
    }
}

#[test]
fn segments_in_any_order_short_ports_and_unknown_elements_are_read_within_bounds() {
    let mut reassembler = wdp::Reassembler::default();
    let now = Instant::now();
    let mut add = |reference: u8, total: u8, number: u8, data: &[u8]| {
        let elements = [(0x70, vec![1, 2, 3]), (0x04, vec![9, 8]), (0x08, vec![1, reference, total, number])];
        reassembler.handle_segment(now, None, &elements, data.to_vec())
    };
    assert_eq!(add(0, 2, 2, b"b"), Ok(None));
    assert_eq!(
        add(0, 2, 1, b"a").unwrap().unwrap().payload,
        Payload::Data(Some(Ports { destination: 9, source: 8 }), b"ab".into())
    );
    assert_eq!(add(0, 2, 3, b"c"), Err(ErrorCode::Protocol));
    for reference in 1..=5 {
        assert_eq!(add(reference, 2, 1, b"a"), Ok(None));
    }
    assert_eq!(add(1, 2, 2, b"b"), Ok(None), "the oldest of five has been given up");
    assert!((1..=255).any(|number| add(9, 255, number, &[0; 140]) == Err(ErrorCode::Unknown)));
}

#[test]
fn a_datagrams_segments_have_60_seconds() {
    for (seconds, is_whole) in [(59, true), (60, false)] {
        let mut reassembler = wdp::Reassembler::default();
        let now = Instant::now();
        let mut add = |at, number| {
            reassembler.handle_segment(at, None, &[(0x08, vec![1, 1, 2, number])], vec![0]).unwrap()
        };
        add(now, 1);
        assert_eq!(add(now + Duration::from_secs(seconds), 2).is_some(), is_whole);
    }
}

fn any_datagram() -> impl Strategy<Value = Datagram> {
    let address = prop::option::of(prop_oneof![
        any::<std::net::IpAddr>().prop_map(Address::Ip),
        Just(Address::Msisdn(vec![2, 0x91, 0x21]))
    ]);
    let data = |max_len| prop::collection::vec(any::<u8>(), 0..max_len);
    let payload = prop_oneof![4 => data(700).prop_map(|data| Payload::Data(Some(PORTS), data)), 1 => data(60).prop_map(Payload::Wcmp)];
    (address, payload).prop_map(|(address, payload)| Datagram { address, payload })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: prop::test_runner::RngSeed::Fixed(1), ..ProptestConfig::default() })]

    /// The number of steps between requests varies. A few steps let the buffers fill up, and many steps let
    /// the dialogue be released between requests.
    #[test]
    fn any_mix_of_datagrams_arrives_whole_and_in_order(
        requests in prop::collection::vec((0..2usize, any_datagram(), prop_oneof![0..4, 0..60]), 1..30),
        max_rr in 1..4u8,
    ) {
        let mut pair = Pair::new(max_rr);
        let mut expected = [Vec::new(), Vec::new()];
        for (from, datagram, steps) in requests {
            while pair.sides[from].send(datagram.clone()) == Err(SendError::BufferOverflow) {
                pair.step();
            }
            expected[1 - from].push(datagram);
            for _ in 0..steps {
                pair.step();
            }
        }
        while pair.step() {}
        prop_assert_eq!(&pair.delivered, &expected);
        for (side, action) in &pair.wire {
            // The first operation has the lowest length limit in table 2, so every string is checked against
            // that limit.
            let (Action::Begin(string) | Action::Continue(string) | Action::End(Some(string))) = action else { continue };
            let limit = if *side == Side::Mobile { 133 } else { 144 };
            prop_assert!(string.octets.len() <= limit);
        }
    }

    #[test]
    fn no_string_panics(strings in prop::collection::vec(prop::collection::vec(prop_oneof![0..12u8, Just(0x80), any::<u8>()], 0..24), 1..8)) {
        let mut provider = provider(Side::Network, 2);
        let now = Instant::now();
        for string in strings {
            let _ = split_service_code(&string);
            provider.handle_string(now, &string);
            while provider.poll_action(now).is_some() {}
        }
    }
}
