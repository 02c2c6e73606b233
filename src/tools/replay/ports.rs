//! Translates UDCP's ports. Each dialled conversation has a source port of its own, so the fresh
//! server's differs from the trace's, and it would drop replies that went to the recorded one.

use std::collections::HashMap;
use std::sync::Arc;

use crate::backend::ConfiguredBackend;
use crate::backend::udcp::Settings;
use crate::ss7::map::{Component, Operation, Reply};
use crate::ss7::tcap::TransactionId;
use crate::trace::Signal;
use crate::udcp::{self, Pdu, Unit};
use crate::ussd::Numbering;
use crate::ussd::dcs::Coded;

/// Its tables grow with the trace, which is their bound.
pub struct PortMap {
    backends: Vec<Arc<Settings>>,
    /// The numbers and IMSIs of each TCAP dialogue's subscriber, by the trace's ID for its TC-BEGIN.
    subscribers: HashMap<TransactionId, Vec<String>>,
    /// The fresh server's port, by subscriber and the trace's port.
    ports: HashMap<(String, u16), u16>,
}

fn string_of(component: &mut Component) -> Option<&mut Coded> {
    match component {
        Component::Invoke {
            operation: Operation::ProcessRequest(argument) | Operation::Request(argument),
            ..
        } => Some(&mut argument.string),
        Component::Result { reply: Reply::ProcessRequest(string) | Reply::Request(string), .. } => {
            Some(string)
        }
        _ => None,
    }
}

impl PortMap {
    pub fn new(backends: &[Arc<ConfiguredBackend>]) -> Self {
        Self {
            backends: backends.iter().filter_map(|backend| backend.of_kind()).collect(),
            subscribers: HashMap::new(),
            ports: HashMap::new(),
        }
    }

    /// The unit in `octets`, and the identifier of its UDCP element.
    fn decode(&self, octets: &[u8]) -> Option<(Unit, u8)> {
        let mut identifiers = self.backends.iter().map(|settings| settings.udcp.iei);
        identifiers.find_map(|iei| Some((Unit::decode(octets, iei).ok()?, iei)))
    }

    fn subscriber(&mut self, signal: &Signal) -> Vec<String> {
        if let Some(id) = signal.tcap.otid().filter(|_| signal.is_begin()) {
            let names = crate::backend::udcp::names(&signal.subscriber(Numbering::NONE)).collect();
            self.subscribers.insert(id.clone(), names);
        }
        let mut ids = signal.tcap.dtid().into_iter().chain(signal.tcap.otid());
        ids.find_map(|id| self.subscribers.get(id)).cloned().unwrap_or_default()
    }

    /// The unit in a message of the server's.
    fn sent_in(&self, signal: &Signal) -> Option<Unit> {
        let mut component = signal.components().next()?;
        let octets = &string_of(&mut component)?.octets;
        let octets = if signal.is_begin() { udcp::split_service_code(octets)?.1 } else { octets };
        Some(self.decode(octets)?.0)
    }

    /// Takes a message of the server's, as the trace has it and as the fresh server sent it.
    pub fn learn(&mut self, expected: &Signal, actual: &Signal) {
        let names = self.subscriber(expected);
        let Some((expected, actual)) = self.sent_in(expected).zip(self.sent_in(actual)) else { return };
        if let Some((old, new)) = expected.ports().zip(actual.ports()) {
            self.ports.extend(names.iter().map(|name| ((name.clone(), old.source), new.source)));
        }
        self.forget_at_release(&names, &expected);
    }

    /// A trace may have a dialled conversation on `source_port`, which is a push's once that has ended.
    fn forget_at_release(&mut self, names: &[String], unit: &Unit) {
        if matches!(unit.pdu, Pdu::Release(code) if !code.is_pause()) {
            for settings in &self.backends {
                for name in names {
                    self.ports.remove(&(name.clone(), settings.ports.source));
                }
            }
        }
    }

    /// Addresses a message of the node's to the fresh server's port.
    pub fn translate(&mut self, signal: &mut Signal) {
        let names = self.subscriber(signal);
        signal.edit_components(|component| {
            let Some(string) = string_of(component) else { return };
            let Some((&nei, rest)) = string.octets.split_first() else { return };
            let Some((mut unit, iei)) = self.decode(rest) else { return };
            let recorded = unit.clone();
            unit.translate_mobile_port(|old| {
                names.iter().find_map(|name| self.ports.get(&(name.clone(), old)).copied()).unwrap_or(old)
            });
            if unit != recorded {
                string.octets = [vec![nei], unit.encode(iei)].concat();
            }
            self.forget_at_release(&names, &unit);
        });
    }
}
