//! The bearers of legs, and the queues of what the legs have to send and to report.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};

use crate::access::AccessEvent;
use crate::gsup::wire::{self, SessionState};
use crate::ss7::map::{Component, Context, Open};
use crate::ss7::{RemoteAddress, SavedAbort, TransactionId};
use crate::ussd::{Imsi, Msisdn};

slotmap::new_key_type! {
    /// Identifies the leg of a subscriber on 2G or 3G.
    pub struct LegKey;
}

/// A dial string that waits for the bridge to accept or refuse it.
pub struct DialRequest {
    pub(super) key: LegKey,
    /// The number of the subscriber's VLR, which only Ericsson's MAP-OPEN gives.
    pub(super) vlr: Option<Msisdn>,
    /// The originating reference, which is the number of the VLR or of the HLR.
    pub(super) originator: Option<Msisdn>,
}

/// Identifies a GSUP session. Each MSC numbers its own sessions, so the ID alone is not unique.
#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Session {
    pub imsi: Imsi,
    pub id: u32,
}

/// What carries a leg's components.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Bearer {
    /// The TC-BEGIN of a push has yet to be sent.
    Unopened,
    Tcap(TransactionId),
    Gsup(Session),
    /// The network has ended the dialogue.
    Closed,
}

/// A leg as its checkpoint stores it. These names are part of the format on the disk.
#[derive(Clone, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum SavedLeg {
    Tcap(SavedAbort),
    Gsup {
        session: Session,
        /// The invoke ID of the dial string.
        invoke_id: i8,
    },
}

/// The TC-BEGIN of a push, or of the sendRoutingInfoForSM before it.
pub struct Begin {
    pub remote: RemoteAddress,
    /// The subsystem number in our calling party address.
    pub ssn: u8,
    pub context: Context,
    pub open: Open,
    pub invoke: Option<Component>,
}

/// A call that waits to be made on the TCAP provider.
pub enum Primitive {
    Begin(LegKey, Box<Begin>),
    Continue(TransactionId, Component),
    End(TransactionId, Option<Component>),
    EndAndWatch(TransactionId, Component),
    Abort(TransactionId),
    Forget(TransactionId),
}

/// The queues need no limits, because the bridge and the driver empty them after each input.
#[derive(Default)]
pub struct Outputs {
    pub events: VecDeque<AccessEvent<DialRequest>>,
    pub tcap: VecDeque<Primitive>,
    /// The frames for osmo-hlr, each with its session.
    pub gsup: VecDeque<(Session, Vec<u8>)>,
}

impl Outputs {
    /// Sends a component, and keeps the bearer open.
    pub fn send(&mut self, bearer: Bearer, component: Component) {
        match bearer {
            Bearer::Tcap(id) => self.tcap.push_back(Primitive::Continue(id, component)),
            Bearer::Gsup(session) => {
                let octets = component.to_tcap().encode();
                let frame =
                    wire::encode_request(session.imsi, session.id, SessionState::Continue, Some(&octets));
                self.gsup.push_back((session, frame));
            }
            Bearer::Unopened | Bearer::Closed => {}
        }
    }

    /// Sends a last component, and closes the bearer.
    pub fn end(&mut self, bearer: Bearer, component: Component) {
        match bearer {
            Bearer::Tcap(id) => self.tcap.push_back(Primitive::End(id, Some(component))),
            Bearer::Gsup(session) => {
                let frame = wire::encode_result(session.imsi, session.id, &component.to_tcap().encode());
                self.gsup.push_back((session, frame));
            }
            Bearer::Unopened | Bearer::Closed => {}
        }
    }
}
