//! Fuzzes the readers of files: traces and captures, the configuration, and the spool.

use std::path::Path;
use std::time::Instant;

use super::server::Server;
use crate::config::Config;
use crate::net::tap::PacketDirection;
use crate::store::{self, Entry, export};
use crate::tools::replay::script::Script;
use crate::trace::legs::Legs;
use crate::trace::mask::{Context, Identity, Masker};
use crate::trace::roles::Roles;
use crate::trace::{anonymise, ladder, read, text};
use crate::ussd::Msisdn;

/// Only reads a trace or a capture. This runs a hundred times as fast as the `trace` target.
pub fn capture(data: &[u8]) {
    let _ = read::bytes(data, &mut Vec::new());
}

/// Does everything that `ussid trace` and `ussid replay` do with a file, and masks its messages as the
/// recorder would.
pub fn trace(data: &[u8]) {
    let mut steps = Vec::new();
    let _ = read::bytes(data, &mut steps);
    let roles = Roles::find(&steps, None);
    for (_, steps) in ladder::by_subscriber(&steps).iter() {
        drop(ladder::around_server(steps, &roles));
    }
    let _ = Script::from_trace(&steps, None, true);
    let mut masker = Masker::default();
    for (step, leg) in steps.iter().zip(Legs::find(&steps).of_each_step()) {
        let context = Context {
            subscriber: Identity { name: "anyone".into(), imsi: None },
            side: leg.and_then(|leg| leg.side(&roles)),
            follows_operation: leg.is_some_and(|leg| leg.first.position != step.position),
            footers: ["\n98 More".to_owned()].into(),
            direction: roles.direction(step).unwrap_or(PacketDirection::Received),
            stems: ["*384*1".to_owned()].into(),
            is_complete: true,
        };
        let mut content = step.content.clone();
        masker.mask(Instant::now(), &context, &mut content);
        assert_eq!(content.sip().is_some(), step.content.sip().is_some(), "masked SIP must still be SIP");
    }
    text::write(&steps);
    if let Ok((steps, _)) = anonymise::anonymise(steps) {
        text::write(&steps);
    }
}

/// Parses a configuration file, and formats the error if there is one.
pub fn config(data: &[u8]) {
    let path = Path::new("/nonexistent/ussid.toml");
    let Ok(text) = crate::util::toml::source::decode(path, data) else { return };
    // Skip inputs that may name a device or a kernel file, because reading such a file might never end.
    if !["/dev", "/proc", "/sys"].iter().any(|place| text.contains(place)) {
        let _ = Config::parse(path, &text).map_err(|error| error.to_string());
    }
}

/// Parses a spool file, restores its registrations and exports its records. Database rows are read into the
/// same two types, so this also covers the code that uses them.
pub fn store(data: &[u8]) {
    let mut server = Server::new();
    for entry in store::spool::parse(data).0 {
        match entry {
            Entry::Binding(binding) => crate::server::restore(&mut server.bridge, server.now, vec![binding]),
            Entry::Record(record) => {
                export::write_csv(std::io::sink(), vec![record.clone()], true).unwrap();
                export::write_json_lines(std::io::sink(), vec![record]).unwrap();
            }
        }
    }
    let _ = server.bridge.reach(server.now, &"+15550100001".parse::<Msisdn>().unwrap().into());
    server.wait(1);
}
