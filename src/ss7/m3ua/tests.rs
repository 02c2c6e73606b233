//! Expected octets are written out from RFC 4666 clause 3: version, spare, class, type, length, parameters.

use super::*;
use crate::ss7::LinkSettings;

const ASPUP: &str = "0100030100000008";
const ASPUP_ACK: &str = "0100030400000008";
const ASPAC: &str = "0100040100000010000600080000000a";
const ASPAC_OVERRIDE: &str = "0100040100000018000b000800000001000600080000000a";
const ASPAC_ACK: &str = "0100040300000010000600080000000a";

struct Rig {
    network: Network,
    now: Instant,
}

impl Rig {
    fn connected() -> Self {
        Self::with(1, None)
    }

    fn with(links: usize, traffic_mode: Option<TrafficMode>) -> Self {
        Self::adjusted(links, traffic_mode, |_| {})
    }

    fn adjusted(links: usize, traffic_mode: Option<TrafficMode>, adjust: fn(&mut LinkSettings)) -> Self {
        let mut link = LinkSettings {
            routing_context: Some(10),
            ..LinkSettings::new("tcp://127.0.0.1:2905".parse().unwrap(), PointCode(102))
        };
        adjust(&mut link);
        let settings = Settings {
            point_code: PointCode(101),
            global_title: None,
            title_format: Default::default(),
            ssn: 6,
            network_indicator: 0,
            traffic_mode,
            links: vec![link; links],
        };
        let mut rig = Self { network: Network::new(&settings, Role::Asp), now: Instant::now() };
        (0..links).for_each(|link| rig.network.handle_connected(rig.now, link));
        rig
    }

    fn reaches(&self) -> bool {
        self.network.route_for_new(self.now, Destination::Any, 0, |_| true).is_some()
    }

    fn receive_on(&mut self, link: usize, message: &str) {
        self.network.handle_message(self.now, link, &hex::decode(message).unwrap());
    }

    /// The links of what has been sent.
    fn links_used(&mut self) -> Vec<usize> {
        let link = |(Output::Send { link, .. } | Output::Disconnect { link })| link;
        std::iter::from_fn(|| self.network.poll_output()).map(link).collect()
    }

    /// The link of each signalling link selection from 0 to 5.
    fn spread(&mut self) -> Vec<usize> {
        self.links_used();
        (0..6).for_each(|sls| _ = self.network.send(self.now, Destination::Any, sls, vec![9]));
        self.links_used()
    }

    fn active() -> Self {
        let mut rig = Self::connected();
        rig.receive(ASPUP_ACK);
        rig.receive(ASPAC_ACK);
        rig
    }

    fn sent(&mut self) -> Vec<String> {
        let show = |output| match output {
            Output::Send { data, .. } => hex::encode(data),
            Output::Disconnect { .. } => "disconnect".to_owned(),
        };
        std::iter::from_fn(|| self.network.poll_output()).map(show).collect()
    }

    fn receive(&mut self, message: &str) -> Vec<String> {
        self.network.handle_message(self.now, 0, &hex::decode(message).unwrap());
        self.sent()
    }

    fn wait(&mut self, seconds: u64) -> Vec<String> {
        self.now += Duration::from_secs(seconds);
        self.network.handle_timeout(self.now);
        self.sent()
    }
}

#[test]
fn a_link_carries_traffic_only_after_aspup_and_aspac_which_are_resent() {
    let mut rig = Rig::connected();
    assert_eq!(rig.sent(), [ASPUP]);
    assert_eq!(rig.wait(2), [ASPUP]);
    assert_eq!(rig.receive(ASPUP_ACK), [ASPAC]);
    assert!(rig.receive("0100000100000010000d000800010003").is_empty(), "NTFY may come before the ack");
    assert!(!rig.network.send(rig.now, Destination::Any, 5, vec![9]));
    assert_eq!(rig.wait(2), [ASPAC]);
    rig.receive(ASPAC_ACK);
    assert!(rig.network.send(rig.now, Destination::Any, 5, vec![9]));
    assert_eq!(rig.sent(), ["0100010100000024000600080000000a0210001100000065000000660300000509000000"]);
}

#[test]
fn a_beat_is_echoed_and_a_silent_peer_is_dropped() {
    let mut rig = Rig::active();
    assert_eq!(rig.receive("01000303000000100009000801020304"), ["01000306000000100009000801020304"]);
    assert!(rig.wait(10)[0].starts_with("01000303"));
    rig.receive("0100030600000008");
    assert!(rig.wait(10)[0].starts_with("01000303"));
    assert_eq!(rig.wait(10), ["disconnect"]);
    assert!(!rig.reaches());
}

#[test]
fn an_asp_that_is_taken_down_asks_again() {
    let mut rig = Rig::active();
    rig.receive("0100030500000008");
    assert!(!rig.reaches());
    assert_eq!(rig.wait(2), [ASPUP]);
}

#[test]
fn a_malformed_message_gets_its_error_code_and_the_link_stays_up() {
    let mut rig = Rig::active();
    for (message, code) in [
        ("0200010100000008", "01"),
        ("0100070100000008", "03"),
        ("0100010900000008", "04"),
        ("0100090100000008", "06"),
        ("010001010000000c02100002", "12"),
        ("0100010100000008", "16"),
    ] {
        assert_eq!(rig.receive(message), [format!("0100000000000010000c0008000000{code}")], "{message}");
    }
    assert!(rig.receive("010000000000000c000c0002").is_empty(), "an ERR is never answered");
    assert!(rig.reaches());
    assert_eq!(rig.network.dropped, 7);
}

const DUNA_102: &str = "01000201000000100012000800000066";
const DAVA_102: &str = "01000202000000100012000800000066";

fn sharing(links: usize) -> Rig {
    let mut rig = Rig::with(links, Some(TrafficMode::Loadshare));
    (0..links)
        .for_each(|link| [ASPUP_ACK, ASPAC_ACK].iter().for_each(|message| rig.receive_on(link, message)));
    rig
}

#[test]
fn load_is_shared_by_sls_and_losing_a_link_moves_only_its_own_dialogues() {
    let mut rig = sharing(3);
    assert_eq!(rig.spread(), [0, 1, 2, 0, 1, 2]);
    rig.network.handle_disconnected(rig.now, 1);
    assert_eq!(rig.spread(), [0, 2, 2, 0, 2, 2]);
}

#[test]
fn in_override_mode_a_standby_link_takes_over_and_traffic_waits_for_it() {
    let mut rig = Rig::with(2, Some(TrafficMode::Override));
    rig.sent();
    assert_eq!(rig.receive(ASPUP_ACK), ["0100040100000018000b000800000001000600080000000a"]);
    rig.receive_on(1, ASPUP_ACK);
    assert!(rig.receive(ASPAC_ACK).is_empty());
    assert_eq!(rig.spread(), [0; 6]);
    rig.network.handle_disconnected(rig.now, 0);
    assert_eq!(rig.links_used(), [1], "ASPAC");
    assert_eq!(rig.spread(), [0; 0]);
    rig.receive_on(1, ASPAC_ACK);
    assert_eq!(rig.links_used(), [1; 6]);
}

#[test]
fn an_asp_that_is_overridden_stands_by_until_it_is_wanted() {
    let mut rig = Rig::active();
    assert!(
        rig.receive("0100000100000010000d000800020002").is_empty()
            && rig.wait(5).is_empty()
            && !rig.reaches()
    );
    assert_eq!(rig.receive("0100000100000010000d000800010004"), [ASPAC]);
}

#[test]
fn an_unavailable_destination_is_avoided_and_audited_until_it_is_back() {
    let mut rig = sharing(2);
    rig.receive_on(0, DUNA_102);
    assert_eq!(rig.spread(), [1; 6]);
    // Point codes 96 to 103.
    rig.receive_on(1, "01000201000000100012000803000060");
    assert!(
        !rig.reaches()
            && rig
                .network
                .route_for_new(rig.now, Destination::Exactly(PointCode(104)), 0, |_| true)
                .is_some()
    );
    assert_eq!(
        rig.wait(5),
        ["00000066", "03000060"].map(|code| format!("0100020300000018000600080000000a00120008{code}"))
    );
    rig.receive_on(1, DAVA_102);
    assert_eq!(rig.spread(), [1; 6]);
    rig.receive_on(0, DAVA_102);
    assert_eq!(rig.spread(), [0, 1, 0, 1, 0, 1]);
}

#[test]
fn congestion_holds_back_only_new_dialogues_and_lapses() {
    let mut rig = Rig::active();
    rig.receive("01000204000000100012000800000066");
    assert!(!rig.reaches() && rig.spread() == [0; 6]);
    rig.wait(5);
    assert!(rig.reaches());
}

#[test]
fn only_16384_messages_wait_for_a_standby_link_and_for_2_seconds() {
    crate::util::bound::within_mib(8, || {
        let mut rig = Rig::with(1, Some(TrafficMode::Override));
        rig.receive(ASPUP_ACK);
        let held =
            (0..50_000).filter(|_| rig.network.send(rig.now, Destination::Any, 0, vec![9; 250])).count();
        assert_eq!((held, rig.network.dropped), (16_384, 50_000 - 16_384));
        assert_eq!(rig.network.handle_timeout(rig.now + Duration::from_secs(2)).len(), 16_384);
        assert_eq!(rig.network.dropped, 50_000);
    });
}

const ASPIA: &str = "0100040200000010000600080000000a";
const ASPDN: &str = "0100030200000008";
const ASPDN_ACK: &str = "0100030500000008";
/// With the peer's own routing context, 20.
const PEERS_ASPAC: &str = "01000401000000100006000800000014";

fn classes_and_types(messages: &[String]) -> Vec<&str> {
    messages.iter().map(|message| &message[4..8]).collect()
}

#[test]
fn a_peer_that_sends_aspup_and_aspac_itself_opens_the_link() {
    let mut rig = Rig::connected();
    rig.sent();
    assert_eq!(rig.receive(PEERS_ASPAC), ["0100000000000010000c000800000006"], "not before its ASPUP");
    assert_eq!(rig.receive(ASPUP), [ASPUP_ACK, "0100000100000010000d000800010002"]);
    assert!(!rig.reaches());
    assert_eq!(rig.receive(PEERS_ASPAC)[0], "01000403000000100006000800000014");
    assert!(rig.reaches());
    let resent: Vec<String> = (0..4).flat_map(|_| rig.wait(2)).collect();
    assert_eq!(resent, [ASPUP; 3], "in a single exchange ours is never answered");
}

#[test]
fn in_a_double_exchange_traffic_has_the_peers_context_and_stops_when_it_withdraws() {
    let mut rig = Rig::active();
    rig.receive(ASPUP);
    rig.receive(PEERS_ASPAC);
    assert!(rig.network.send(rig.now, Destination::Any, 5, vec![9]));
    assert!(rig.sent()[0].starts_with("01000101000000240006000800000014"));
    for (withdrawal, acknowledgement) in [(ASPIA, "0404"), (ASPDN, "0305")] {
        assert_eq!(classes_and_types(&rig.receive(withdrawal)), [acknowledgement]);
        rig.receive(ASPUP);
        assert!(!rig.reaches());
        rig.receive(PEERS_ASPAC);
        assert!(rig.reaches());
    }
}

#[test]
fn an_audit_is_told_that_only_our_own_point_code_is_available() {
    let answers = Rig::active().receive("01000203000000140012000c0000006500000067");
    assert_eq!(answers, ["01000202000000100012000800000065", "01000201000000100012000800000067"]);
}

#[test]
fn the_asp_identifier_and_the_network_appearance_are_sent_and_another_network_is_refused() {
    let mut rig = Rig::adjusted(1, None, |link| {
        link.asp_id = Some(7);
        link.network_appearance = Some(1);
    });
    assert_eq!(rig.sent(), ["01000301000000100011000800000007"]);
    rig.receive(ASPUP_ACK);
    rig.receive(ASPAC_ACK);
    rig.network.send(rig.now, Destination::Any, 5, vec![9]);
    assert!(rig.sent()[0].starts_with("010001010000002c0200000800000001000600080000000a"));
    let duna = |appearance| format!("010002010000001802000008000000{appearance}0012000800000066");
    assert_eq!(rig.receive(&duna("02")), ["0100000000000010000c000800000015"]);
    assert!(rig.reaches() && rig.receive(&duna("01")).is_empty() && !rig.reaches());
    assert!(rig.wait(5)[0].starts_with("01000203000000200200000800000001"));
}

#[test]
fn we_leave_with_aspia_and_aspdn_and_do_not_ask_again() {
    let mut rig = Rig::active();
    rig.network.leave();
    assert_eq!(rig.sent(), [ASPIA, ASPDN]);
    assert!(rig.receive("0100040400000008").is_empty() && !rig.network.has_left());
    assert!(rig.receive(ASPDN_ACK).is_empty() && rig.network.has_left());
    assert!(rig.wait(60).is_empty());
}

#[test]
fn in_override_mode_the_mate_is_activated_when_the_active_transfer_point_loses_a_destination() {
    for (mate, expected) in [(103, &[ASPAC_OVERRIDE][..]), (102, &[])] {
        let mut rig = Rig::with(2, Some(TrafficMode::Override));
        rig.network.links[1].settings.remote_point_code = PointCode(mate);
        rig.receive_on(0, ASPUP_ACK);
        rig.receive_on(1, ASPUP_ACK);
        rig.receive_on(0, ASPAC_ACK);
        rig.sent();
        assert_eq!(rig.receive("0100020100000010001200080000012c"), expected);
    }
}

#[test]
fn a_peers_aspac_in_broadcast_mode_is_refused() {
    let mut rig = Rig::connected();
    rig.receive(ASPUP);
    assert_eq!(rig.receive("0100040100000010000b000800000003"), ["0100000000000010000c000800000005"]);
    assert!(!rig.reaches());
}
