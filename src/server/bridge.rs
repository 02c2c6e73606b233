//! Builds the bridge from the configuration, and gives it the stored registrations.

use std::time::Instant;

use rand::Rng;

use crate::backend::Backends;
use crate::bridge::Bridge;
use crate::config::Config;
use crate::cs::Cs;
use crate::networks::Networks;
use crate::ussi::Ims;
use crate::ussi::registration::{Binding, Registrar};
use crate::util::clock::{Clock, StoreTime};

/// Builds all of the server's protocol machines. It opens no socket, so the simulation uses it too.
pub fn assemble(config: &Config, clock: Clock, seed: &mut impl Rng) -> Bridge {
    let registrar = Registrar::new(config.policy.clone(), clock);
    let ims = Ims::new(config.sip.clone(), registrar, config.bridge.texts.language, seed);
    let networks = Networks { ims, cs: Cs::new(config.cs.clone()) };
    Bridge::new(config.bridge.clone(), networks, Backends::new(&config.backends, seed), clock, seed)
}

/// Sets the clocks of the bridge and the registrar to the store's time.
pub fn set_time(bridge: &mut Bridge, time: StoreTime) {
    bridge.clock = time.time_of_day;
    bridge.networks.ims.registrar.set_time(Instant::now(), time);
}

/// Takes in bindings from the store, which a peer may have written, and ends the pushes that they block.
pub fn restore(bridge: &mut Bridge, now: Instant, bindings: Vec<Binding>) {
    for subscriber in bridge.networks.ims.registrar.restore(now, bindings) {
        bridge.handle_data_off(now, &subscriber);
    }
}
