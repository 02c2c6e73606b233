//! Translates UDCP's ports from the trace's values to the fresh server's.
//!
//! The server gives each dialled conversation its own source port, so the fresh server's port differs from
//! the port in the trace. Without translation, the fresh server would drop the replies that are addressed to
//! the recorded port.

use std::collections::HashMap;
use std::sync::Arc;

use crate::backend::ConfiguredBackend;
use crate::backend::udcp::Settings;
use crate::ss7::map::{Component, Operation, Reply};
use crate::ss7::tcap::TransactionId;
use crate::trace::Signal;
use crate::udcp::{self, Pdu, UserData};
use crate::ussd::Numbering;
use crate::ussd::dcs::Coded;

/// Maps the WDP source ports in the trace to the fresh server's ports. The tables need no limit, because the
/// size of the trace bounds them.
pub struct PortMap {
    /// The settings of each configured `udcp` back end.
    backends: Vec<Arc<Settings>>,
    /// The names (number and IMSI) of each TCAP dialogue's subscriber. The key is the originating transaction
    /// ID of the dialogue's TC-BEGIN in the trace.
    subscribers: HashMap<TransactionId, Vec<String>>,
    /// The fresh server's ports. The key is a name of the subscriber and the port in the trace.
    ports: HashMap<(String, u16), u16>,
}

/// Returns the USSD string in `component`, if its operation is of a type that can carry UDCP.
fn ussd_string_mut(component: &mut Component) -> Option<&mut Coded> {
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

    /// Decodes `octets` as UDCP user data, trying each back end's information element identifier (IEI) in
    /// turn. Returns the user data and the IEI that matched.
    fn decode(&self, octets: &[u8]) -> Option<(UserData, u8)> {
        let mut identifiers = self.backends.iter().map(|settings| settings.udcp.iei);
        identifiers.find_map(|iei| Some((UserData::decode(octets, iei).ok()?, iei)))
    }

    /// Returns the names of the subscriber whose dialogue `signal` belongs to. If `signal` is a TC-BEGIN, the
    /// names are also stored for the later messages of the dialogue.
    fn subscriber_names(&mut self, signal: &Signal) -> Vec<String> {
        if let Some(id) = signal.tcap.otid().filter(|_| signal.is_begin()) {
            let names = crate::backend::udcp::subscriber_keys(&signal.subscriber(Numbering::NONE)).collect();
            self.subscribers.insert(id.clone(), names);
        }
        let mut ids = signal.tcap.dtid().into_iter().chain(signal.tcap.otid());
        ids.find_map(|id| self.subscribers.get(id)).cloned().unwrap_or_default()
    }

    /// Returns the UDCP user data in a message that a server sent. In a TC-BEGIN, the data follows the
    /// service code.
    fn user_data_from_server(&self, signal: &Signal) -> Option<UserData> {
        let mut component = signal.components().next()?;
        let octets = &ussd_string_mut(&mut component)?.octets;
        let octets = if signal.is_begin() { udcp::split_service_code(octets)?.1 } else { octets };
        Some(self.decode(octets)?.0)
    }

    /// Learns a port mapping from two versions of the same message: `expected` is from the trace, and
    /// `actual` is from the fresh server.
    pub fn learn(&mut self, expected: &Signal, actual: &Signal) {
        let names = self.subscriber_names(expected);
        let Some((expected, actual)) =
            self.user_data_from_server(expected).zip(self.user_data_from_server(actual))
        else {
            return;
        };
        if let Some((old, new)) = expected.ports().zip(actual.ports()) {
            self.ports.extend(names.iter().map(|name| ((name.clone(), old.source), new.source)));
        }
        self.forget_at_release(&names, &expected);
    }

    /// Removes the subscriber's mapping for the configured `source_port` if `user_data` releases the
    /// conversation for good. A trace may have a dialled conversation on that port. After that conversation,
    /// a datagram to the port is a push and must not be translated.
    fn forget_at_release(&mut self, names: &[String], user_data: &UserData) {
        if matches!(user_data.pdu, Pdu::Release(code) if !code.is_resumable()) {
            for settings in &self.backends {
                for name in names {
                    self.ports.remove(&(name.clone(), settings.ports.source));
                }
            }
        }
    }

    /// Rewrites a recorded message from the node, so that its datagram is addressed to the fresh server's
    /// port.
    pub fn translate(&mut self, signal: &mut Signal) {
        let names = self.subscriber_names(signal);
        signal.edit_components(|component| {
            let Some(string) = ussd_string_mut(component) else { return };
            let Some((&nei, rest)) = string.octets.split_first() else { return };
            let Some((mut user_data, iei)) = self.decode(rest) else { return };
            let recorded = user_data.clone();
            user_data.translate_mobile_port(|old| {
                names.iter().find_map(|name| self.ports.get(&(name.clone(), old)).copied()).unwrap_or(old)
            });
            if user_data != recorded {
                string.octets = [vec![nei], user_data.encode(iei)].concat();
            }
            self.forget_at_release(&names, &user_data);
        });
    }
}
