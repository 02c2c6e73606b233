//! UDCP, WDP and WCMP, and the alphabets of a USSD string.

use std::time::{Duration, Instant};

use super::messages;
use crate::udcp::{self, Action, Datagram, Payload, Provider, Settings, Side, wcmp};
use crate::ussd::dcs::{self, Coded};

pub fn udcp(data: &[u8]) {
    for side in [Side::Mobile, Side::Network] {
        let (mut provider, mut now) =
            (Provider::new(side, Settings::new("*138#".to_owned())), Instant::now());
        for string in messages(data) {
            provider.receive(now, string);
            for seconds in [0, 3] {
                now += Duration::from_secs(seconds);
                while let Some(action) = provider.poll(now) {
                    if let Action::Data {
                        datagram: Datagram { address, payload: Payload::Wcmp(message) },
                        ..
                    } = action
                    {
                        wcmp::echo_reply(address, &message).map(|reply| provider.send(reply));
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
            "we can read what we write"
        );
    }
}
