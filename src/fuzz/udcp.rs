//! Fuzzes UDCP, WDP and WCMP, and the data coding schemes of a USSD string.

use std::time::{Duration, Instant};

use super::messages;
use crate::udcp::{self, Action, Datagram, Payload, Provider, Settings, Side, wcmp};
use crate::ussd::dcs::{self, Coded};

/// Gives each message to both ends of UDCP as a USSD string. Then decodes the whole input as a data coding
/// scheme followed by text.
pub fn udcp(data: &[u8]) {
    for side in [Side::Mobile, Side::Network] {
        let mut provider = Provider::new(side, Settings::new("*138#".to_owned()));
        let mut now = Instant::now();
        for string in messages(data) {
            provider.handle_string(now, string);
            for seconds in [0, 3] {
                now += Duration::from_secs(seconds);
                while let Some(action) = provider.poll_action(now) {
                    if let Action::Data {
                        datagram: Datagram { address, payload: Payload::Wcmp(message) },
                        ..
                    } = action
                        && let Some(reply) = wcmp::echo_reply(address, &message)
                    {
                        let _ = provider.send(reply);
                    }
                }
            }
        }
    }
    udcp::split_service_code(data);
    if let [dcs, octets @ ..] = data
        && let Some(text) = dcs::decode(&Coded { dcs: *dcs, octets: octets.to_vec() })
    {
        assert!(
            dcs::decode(&dcs::encode(&text.string, text.language)).is_some(),
            "a string that ussid encoded must decode"
        );
    }
}
