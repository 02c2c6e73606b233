//! Tests of the M3UA state machine.
//!
//! Messages are written out in hex from RFC 4666 clause 3: version, spare, class, type, length, parameters.

use super::*;
use crate::ss7::LinkSettings;

const ASPUP: &str = "0100030100000008";
const ASPUP_ACK: &str = "0100030400000008";
const ASPAC: &str = "0100040100000010000600080000000a";
const ASPAC_OVERRIDE: &str = "0100040100000018000b000800000001000600080000000a";
const ASPAC_ACK: &str = "0100040300000010000600080000000a";

/// An ASP with point code 101 and links to point code 102, on a simulated clock.
struct Fixture {
    network: Network,
    now: Instant,
}

impl Fixture {
    /// Creates one link whose association is established and whose ASPUP is not yet acknowledged.
    fn connected() -> Self {
        Self::with(1, None)
    }

    fn with(links: usize, traffic_mode: Option<TrafficMode>) -> Self {
        Self::with_link_settings(links, traffic_mode, |_| {})
    }

    fn with_link_settings(
        links: usize,
        traffic_mode: Option<TrafficMode>,
        adjust: fn(&mut LinkSettings),
    ) -> Self {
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
        let mut fixture = Self { network: Network::new(&settings, Role::Asp), now: Instant::now() };
        for link in 0..links {
            fixture.network.handle_connected(fixture.now, link);
        }
        fixture
    }

    /// Returns true if a new dialogue could be routed now.
    fn has_route(&self) -> bool {
        self.network.route_for_new_dialogue(self.now, Destination::Any, 0, |_| true).is_some()
    }

    fn receive_on(&mut self, link: usize, message: &str) {
        self.network.handle_message(self.now, link, &hex::decode(message).unwrap());
    }

    /// Drains the outputs, and returns the index of the link that each output was for.
    fn links_used(&mut self) -> Vec<usize> {
        let link = |(Output::Send { link, .. } | Output::Disconnect { link })| link;
        std::iter::from_fn(|| self.network.poll_output()).map(link).collect()
    }

    /// Sends a message with each SLS from 0 to 5, and returns the links that the messages took.
    fn links_by_sls(&mut self) -> Vec<usize> {
        self.links_used();
        for sls in 0..6 {
            self.network.send(self.now, Destination::Any, sls, vec![9]);
        }
        self.links_used()
    }

    /// Creates one link whose ASPUP and ASPAC have been acknowledged.
    fn active() -> Self {
        let mut fixture = Self::connected();
        fixture.receive(ASPUP_ACK);
        fixture.receive(ASPAC_ACK);
        fixture
    }

    /// Drains the outputs, and returns each message in hex.
    fn sent(&mut self) -> Vec<String> {
        let show = |output| match output {
            Output::Send { data, .. } => hex::encode(data),
            Output::Disconnect { .. } => "disconnect".to_owned(),
        };
        std::iter::from_fn(|| self.network.poll_output()).map(show).collect()
    }

    /// Delivers a message on link 0, and returns everything sent since the outputs were last drained.
    fn receive(&mut self, message: &str) -> Vec<String> {
        self.network.handle_message(self.now, 0, &hex::decode(message).unwrap());
        self.sent()
    }

    /// Advances the clock, and returns everything sent since the outputs were last drained.
    fn wait(&mut self, seconds: u64) -> Vec<String> {
        self.now += Duration::from_secs(seconds);
        self.network.handle_timeout(self.now);
        self.sent()
    }
}

#[test]
fn a_link_carries_traffic_only_after_aspup_and_aspac_which_are_resent() {
    let mut fixture = Fixture::connected();
    assert_eq!(fixture.sent(), [ASPUP]);
    assert_eq!(fixture.wait(2), [ASPUP]);
    assert_eq!(fixture.receive(ASPUP_ACK), [ASPAC]);
    assert!(fixture.receive("0100000100000010000d000800010003").is_empty(), "NTFY may come before the ack");
    assert!(!fixture.network.send(fixture.now, Destination::Any, 5, vec![9]));
    assert_eq!(fixture.wait(2), [ASPAC]);
    fixture.receive(ASPAC_ACK);
    assert!(fixture.network.send(fixture.now, Destination::Any, 5, vec![9]));
    assert_eq!(fixture.sent(), ["0100010100000024000600080000000a0210001100000065000000660300000509000000"]);
}

#[test]
fn a_beat_is_echoed_and_a_silent_peer_is_dropped() {
    let mut fixture = Fixture::active();
    assert_eq!(fixture.receive("01000303000000100009000801020304"), ["01000306000000100009000801020304"]);
    assert!(fixture.wait(10)[0].starts_with("01000303"));
    fixture.receive("0100030600000008");
    assert!(fixture.wait(10)[0].starts_with("01000303"));
    assert_eq!(fixture.wait(10), ["disconnect"]);
    assert!(!fixture.has_route());
}

#[test]
fn an_asp_that_is_taken_down_asks_again() {
    let mut fixture = Fixture::active();
    fixture.receive("0100030500000008");
    assert!(!fixture.has_route());
    assert_eq!(fixture.wait(2), [ASPUP]);
}

#[test]
fn a_malformed_message_gets_its_error_code_and_the_link_stays_up() {
    let mut fixture = Fixture::active();
    for (message, code) in [
        ("0200010100000008", "01"),
        ("0100070100000008", "03"),
        ("0100010900000008", "04"),
        ("0100090100000008", "06"),
        ("010001010000000c02100002", "12"),
        ("0100010100000008", "16"),
    ] {
        assert_eq!(fixture.receive(message), [format!("0100000000000010000c0008000000{code}")], "{message}");
    }
    assert!(fixture.receive("010000000000000c000c0002").is_empty(), "an ERR is never answered");
    assert!(fixture.has_route());
    assert_eq!(fixture.network.dropped, 7);
}

const DUNA_102: &str = "01000201000000100012000800000066";
const DAVA_102: &str = "01000202000000100012000800000066";

/// Creates the given number of active links in loadshare mode.
fn loadsharing(links: usize) -> Fixture {
    let mut fixture = Fixture::with(links, Some(TrafficMode::Loadshare));
    for link in 0..links {
        fixture.receive_on(link, ASPUP_ACK);
        fixture.receive_on(link, ASPAC_ACK);
    }
    fixture
}

#[test]
fn load_is_shared_by_sls_and_losing_a_link_moves_only_its_own_dialogues() {
    let mut fixture = loadsharing(3);
    assert_eq!(fixture.links_by_sls(), [0, 1, 2, 0, 1, 2]);
    fixture.network.handle_disconnected(fixture.now, 1);
    assert_eq!(fixture.links_by_sls(), [0, 2, 2, 0, 2, 2]);
}

#[test]
fn in_override_mode_a_standby_link_takes_over_and_traffic_waits_for_it() {
    let mut fixture = Fixture::with(2, Some(TrafficMode::Override));
    fixture.sent();
    assert_eq!(fixture.receive(ASPUP_ACK), ["0100040100000018000b000800000001000600080000000a"]);
    fixture.receive_on(1, ASPUP_ACK);
    assert!(fixture.receive(ASPAC_ACK).is_empty());
    assert_eq!(fixture.links_by_sls(), [0; 6]);
    fixture.network.handle_disconnected(fixture.now, 0);
    assert_eq!(fixture.links_used(), [1], "ASPAC");
    assert_eq!(fixture.links_by_sls(), [0; 0]);
    fixture.receive_on(1, ASPAC_ACK);
    assert_eq!(fixture.links_used(), [1; 6]);
}

#[test]
fn an_asp_that_is_overridden_stands_by_until_it_is_wanted() {
    let mut fixture = Fixture::active();
    assert!(
        fixture.receive("0100000100000010000d000800020002").is_empty()
            && fixture.wait(5).is_empty()
            && !fixture.has_route()
    );
    assert_eq!(fixture.receive("0100000100000010000d000800010004"), [ASPAC]);
}

#[test]
fn an_unavailable_destination_is_avoided_and_audited_until_it_is_back() {
    let mut fixture = loadsharing(2);
    fixture.receive_on(0, DUNA_102);
    assert_eq!(fixture.links_by_sls(), [1; 6]);
    // This DUNA has a mask of 3 bits, so it covers point codes 96 to 103.
    fixture.receive_on(1, "01000201000000100012000803000060");
    assert!(
        !fixture.has_route()
            && fixture
                .network
                .route_for_new_dialogue(fixture.now, Destination::Exactly(PointCode(104)), 0, |_| true)
                .is_some()
    );
    assert_eq!(
        fixture.wait(5),
        ["00000066", "03000060"].map(|code| format!("0100020300000018000600080000000a00120008{code}"))
    );
    fixture.receive_on(1, DAVA_102);
    assert_eq!(fixture.links_by_sls(), [1; 6]);
    fixture.receive_on(0, DAVA_102);
    assert_eq!(fixture.links_by_sls(), [0, 1, 0, 1, 0, 1]);
}

#[test]
fn congestion_holds_back_only_new_dialogues_and_lapses() {
    let mut fixture = Fixture::active();
    fixture.receive("01000204000000100012000800000066");
    assert!(!fixture.has_route() && fixture.links_by_sls() == [0; 6]);
    fixture.wait(5);
    assert!(fixture.has_route());
}

#[test]
fn only_16384_messages_wait_for_a_standby_link_and_for_2_seconds() {
    crate::util::bound::within_mib(8, || {
        let mut fixture = Fixture::with(1, Some(TrafficMode::Override));
        fixture.receive(ASPUP_ACK);
        let held = (0..50_000)
            .filter(|_| fixture.network.send(fixture.now, Destination::Any, 0, vec![9; 250]))
            .count();
        assert_eq!((held, fixture.network.dropped), (16_384, 50_000 - 16_384));
        assert_eq!(fixture.network.handle_timeout(fixture.now + Duration::from_secs(2)).len(), 16_384);
        assert_eq!(fixture.network.dropped, 50_000);
    });
}

const ASPIA: &str = "0100040200000010000600080000000a";
const ASPDN: &str = "0100030200000008";
const ASPDN_ACK: &str = "0100030500000008";
/// An ASPAC from the far end, which carries that end's own Routing Context, 20.
const REMOTE_ASPAC: &str = "01000401000000100006000800000014";

fn classes_and_types(messages: &[String]) -> Vec<&str> {
    messages.iter().map(|message| &message[4..8]).collect()
}

#[test]
fn a_peer_that_sends_aspup_and_aspac_itself_opens_the_link() {
    let mut fixture = Fixture::connected();
    fixture.sent();
    assert_eq!(fixture.receive(REMOTE_ASPAC), ["0100000000000010000c000800000006"], "not before its ASPUP");
    assert_eq!(fixture.receive(ASPUP), [ASPUP_ACK, "0100000100000010000d000800010002"]);
    assert!(!fixture.has_route());
    assert_eq!(fixture.receive(REMOTE_ASPAC)[0], "01000403000000100006000800000014");
    assert!(fixture.has_route());
    let resent: Vec<String> = (0..4).flat_map(|_| fixture.wait(2)).collect();
    assert_eq!(resent, [ASPUP; 3], "in a single exchange ours is never answered");
}

#[test]
fn in_a_double_exchange_traffic_has_the_peers_context_and_stops_when_it_withdraws() {
    let mut fixture = Fixture::active();
    fixture.receive(ASPUP);
    fixture.receive(REMOTE_ASPAC);
    assert!(fixture.network.send(fixture.now, Destination::Any, 5, vec![9]));
    assert!(fixture.sent()[0].starts_with("01000101000000240006000800000014"));
    for (withdrawal, acknowledgement) in [(ASPIA, "0404"), (ASPDN, "0305")] {
        assert_eq!(classes_and_types(&fixture.receive(withdrawal)), [acknowledgement]);
        fixture.receive(ASPUP);
        assert!(!fixture.has_route());
        fixture.receive(REMOTE_ASPAC);
        assert!(fixture.has_route());
    }
}

#[test]
fn an_audit_is_told_that_only_our_own_point_code_is_available() {
    let answers = Fixture::active().receive("01000203000000140012000c0000006500000067");
    assert_eq!(answers, ["01000202000000100012000800000065", "01000201000000100012000800000067"]);
}

#[test]
fn the_asp_identifier_and_the_network_appearance_are_sent_and_another_network_is_refused() {
    let mut fixture = Fixture::with_link_settings(1, None, |link| {
        link.asp_id = Some(7);
        link.network_appearance = Some(1);
    });
    assert_eq!(fixture.sent(), ["01000301000000100011000800000007"]);
    fixture.receive(ASPUP_ACK);
    fixture.receive(ASPAC_ACK);
    fixture.network.send(fixture.now, Destination::Any, 5, vec![9]);
    assert!(fixture.sent()[0].starts_with("010001010000002c0200000800000001000600080000000a"));
    let duna = |appearance| format!("010002010000001802000008000000{appearance}0012000800000066");
    assert_eq!(fixture.receive(&duna("02")), ["0100000000000010000c000800000015"]);
    assert!(fixture.has_route() && fixture.receive(&duna("01")).is_empty() && !fixture.has_route());
    assert!(fixture.wait(5)[0].starts_with("01000203000000200200000800000001"));
}

#[test]
fn we_leave_with_aspia_and_aspdn_and_do_not_ask_again() {
    let mut fixture = Fixture::active();
    fixture.network.shut_down();
    assert_eq!(fixture.sent(), [ASPIA, ASPDN]);
    assert!(fixture.receive("0100040400000008").is_empty() && !fixture.network.is_shut_down());
    assert!(fixture.receive(ASPDN_ACK).is_empty() && fixture.network.is_shut_down());
    assert!(fixture.wait(60).is_empty());
}

#[test]
fn in_override_mode_the_mate_is_activated_when_the_active_transfer_point_loses_a_destination() {
    for (mate, expected) in [(103, &[ASPAC_OVERRIDE][..]), (102, &[])] {
        let mut fixture = Fixture::with(2, Some(TrafficMode::Override));
        fixture.network.links[1].settings.remote_point_code = PointCode(mate);
        fixture.receive_on(0, ASPUP_ACK);
        fixture.receive_on(1, ASPUP_ACK);
        fixture.receive_on(0, ASPAC_ACK);
        fixture.sent();
        assert_eq!(fixture.receive("0100020100000010001200080000012c"), expected);
    }
}

#[test]
fn a_peers_aspac_in_broadcast_mode_is_refused() {
    let mut fixture = Fixture::connected();
    fixture.receive(ASPUP);
    assert_eq!(fixture.receive("0100040100000010000b000800000003"), ["0100000000000010000c000800000005"]);
    assert!(!fixture.has_route());
}
