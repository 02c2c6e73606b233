//! The state that the provider keeps for one dialogue, and the addresses of the dialogue's two ends.

use std::time::Instant;

use super::contents::PartialResult;
use crate::ss7::m3ua::Destination;
use crate::ss7::map::{self, Component, Context};
use crate::ss7::sccp::Address;
use crate::ss7::tcap::{self, DialoguePortion, Reject};

/// Our own transaction ID for a dialogue, by which the provider's user names that dialogue. It is drawn at
/// random, so that another node cannot guess it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TransactionId(pub(super) u32);

impl TransactionId {
    /// Reads an ID from a message. Returns `None` unless it has four octets, as all of ours do.
    pub(super) fn from_wire(octets: &[u8]) -> Option<Self> {
        Some(Self(u32::from_be_bytes(octets.try_into().ok()?)))
    }

    pub(super) fn to_wire(self) -> tcap::TransactionId {
        self.0.to_be_bytes().into()
    }

    /// Returns the signalling link selection. It is the same for the whole dialogue, which keeps the
    /// dialogue's messages in order.
    pub(super) fn sls(self) -> u8 {
        self.0 as u8 & 0x0f
    }
}

/// How to reach the other end of a dialogue.
#[derive(Clone, Debug)]
pub struct RemoteAddress {
    /// The SCCP called party address of our messages.
    pub address: Address,
    /// The signalling point to which M3UA routes our messages.
    pub destination: Destination,
}

/// The addresses of both ends of a dialogue.
#[derive(Clone)]
pub struct Addresses {
    /// The SCCP calling party address of our messages.
    pub local: Address,
    pub remote: RemoteAddress,
}

/// An invoke of ours that awaits its result.
#[derive(Clone, Copy)]
pub struct PendingInvoke {
    pub id: i8,
    /// When the invoke timer runs out.
    pub deadline: Instant,
}

pub struct Dialogue<T> {
    /// The user's data. It is `None` until the user adopts a dialogue that a remote node has begun.
    pub data: Option<T>,
    pub addresses: Addresses,
    /// The remote node's transaction ID. It is `None` until that node first answers our TC-BEGIN.
    pub remote: Option<tcap::TransactionId>,
    /// The context that the remote node proposed in its TC-BEGIN, until our first message accepts it.
    pub unaccepted_context: Option<Context>,
    /// Our invoke that awaits its result. USSD has only one such invoke at a time.
    pub pending_invoke: Option<PendingInvoke>,
    pub partial_result: Option<Box<PartialResult>>,
    /// The Rejects for components of the remote node's TC-BEGIN. They wait for our first message, because
    /// nothing can be sent in the dialogue before that message accepts it.
    pub rejects: Box<[Reject]>,
    /// True once we have sent the TC-END of a dialogue that is still watched.
    pub has_ended: bool,
}

impl<T> Dialogue<T> {
    pub fn new(addresses: Addresses, data: Option<T>) -> Self {
        Self {
            data,
            addresses,
            remote: None,
            unaccepted_context: None,
            pending_invoke: None,
            partial_result: None,
            rejects: Box::default(),
            has_ended: false,
        }
    }

    /// Builds the component portion of our next message: `components`, followed by any waiting Rejects.
    pub fn take_component_portion(&mut self, components: &[Component]) -> Option<Vec<tcap::Component>> {
        let rejects = std::mem::take(&mut self.rejects).into_iter().map(tcap::Component::Reject);
        let all: Vec<_> = components.iter().map(Component::to_tcap).chain(rejects).collect();
        (!all.is_empty()).then_some(all)
    }

    /// Returns the AARE for our first message in a dialogue that the remote node began, and `None` after
    /// that.
    pub fn take_acceptance(&mut self) -> Option<DialoguePortion> {
        self.unaccepted_context.take().map(map::accept)
    }
}
