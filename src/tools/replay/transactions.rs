//! Translates the server's TCAP identifiers from the trace's values to the fresh server's.

use std::collections::HashMap;

use crate::ss7::tcap::{Component, TransactionId};
use crate::trace::Signal;

/// Maps the transaction IDs and the invoke IDs that the server chose. The tables need no limit, because the size of
/// the trace bounds them.
#[derive(Default)]
pub struct Transactions {
    ids: HashMap<TransactionId, TransactionId>,
    /// The fresh server's invoke IDs. The key is the transaction ID and the invoke ID in the trace. Another
    /// vendor's gateway numbers its prompts in its own way.
    invoke_ids: HashMap<(TransactionId, i8), i8>,
}

fn invoke_ids(signal: &Signal) -> impl Iterator<Item = i8> {
    signal.tcap.components().iter().filter_map(|component| {
        if let Component::Invoke(invoke) = component { Some(invoke.invoke_id) } else { None }
    })
}

impl Transactions {
    /// Learns from two versions of one message: `expected` is from the trace, and `actual` is from the fresh server.
    pub fn learn(&mut self, expected: &Signal, actual: &Signal) {
        let Some((old, new)) = expected.tcap.otid().zip(actual.tcap.otid()) else { return };
        self.ids.insert(old.clone(), new.clone());
        self.invoke_ids.extend(invoke_ids(expected).map(|id| (old.clone(), id)).zip(invoke_ids(actual)));
    }

    /// Rewrites a recorded message to the server, so that it has the fresh server's identifiers.
    pub fn translate(&self, signal: &mut Signal) {
        let Some((old, new)) = signal.ids().1.and_then(|id| self.ids.get_key_value(id)) else { return };
        signal.set_recipients_id(new.clone());
        for component in signal.tcap_components_mut().into_iter().flatten() {
            let id = match component {
                Component::ReturnResultLast(result) | Component::ReturnResultNotLast(result) => {
                    &mut result.invoke_id
                }
                Component::ReturnError(error) => &mut error.invoke_id,
                Component::Invoke(_) | Component::Reject(_) => continue,
            };
            *id = self.invoke_ids.get(&(old.clone(), *id)).copied().unwrap_or(*id);
        }
    }
}
