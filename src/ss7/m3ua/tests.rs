//! Expected octets are written out from RFC 4666 clause 3: version, spare, class, type, length, parameters.

use std::time::Duration;

use super::*;
use crate::ss7::LinkSettings;

const ASPUP: &str = "0100030100000008";
const ASPUP_ACK: &str = "0100030400000008";
const ASPAC: &str = "0100040100000010000600080000000a";
const ASPAC_ACK: &str = "0100040300000010000600080000000a";

struct Rig {
    network: Network,
    now: Instant,
}

impl Rig {
    fn connected() -> Self {
        let link = LinkSettings {
            address: "tcp://127.0.0.1:2905".parse().unwrap(),
            remote_point_code: PointCode(102),
            routing_context: Some(10),
            heartbeat: LinkSettings::HEARTBEAT,
        };
        let settings = Settings {
            point_code: PointCode(101),
            global_title: None,
            ssn: 6,
            network_indicator: 0,
            links: vec![link],
        };
        let mut rig = Self { network: Network::new(&settings, Role::Asp), now: Instant::now() };
        rig.network.handle_connected(rig.now, 0);
        rig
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
    assert!(!rig.network.send(None, 5, vec![9]));
    assert_eq!(rig.wait(2), [ASPAC]);
    rig.receive(ASPAC_ACK);
    assert!(rig.network.send(None, 5, vec![9]));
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
    assert!(!rig.network.reaches(None));
}

#[test]
fn an_asp_that_is_taken_down_asks_again() {
    let mut rig = Rig::active();
    rig.receive("0100030500000008");
    assert!(!rig.network.reaches(None));
    assert_eq!(rig.wait(2), [ASPUP]);
}

#[test]
fn a_malformed_message_gets_its_error_code_and_the_link_stays_up() {
    let mut rig = Rig::active();
    for (message, code) in [
        ("0200010100000008", "01"),
        ("0100070100000008", "03"),
        ("0100010900000008", "04"),
        (ASPUP, "06"),
        ("010001010000000c02100002", "12"),
        ("0100010100000008", "16"),
    ] {
        assert_eq!(rig.receive(message), [format!("0100000000000010000c0008000000{code}")], "{message}");
    }
    assert!(rig.receive("010000000000000c000c0002").is_empty(), "an ERR is never answered");
    assert!(rig.network.reaches(None));
    assert_eq!(rig.network.dropped, 7);
}
