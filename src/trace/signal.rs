//! One SS7 message in a trace: a whole TCAP message with the addresses that it travelled between.
//!
//! M3UA's framing and SCCP's segments are removed when the message is read, and made again when it is
//! written.

use std::time::Instant;

use m3ua::{M3uaMessage, ProtocolData};

use super::party::Party;
use crate::ss7::PointCode;
use crate::ss7::m3ua::SERVICE_SCCP;
use crate::ss7::map::{Component, Open, Operation, Reply};
use crate::ss7::sccp::{self, Reassembler};
use crate::ss7::tcap::{self, DecodeError, TcapMessage, TransactionId};
use crate::ussd::{Imsi, Number, Numbering, Subscriber};

/// A TCAP message with its sender and its recipient.
#[derive(Clone)]
pub struct Signal {
    pub from: Party,
    pub to: Party,
    pub tcap: TcapMessage,
    /// The SCCP return cause, if the network is returning this message to its sender (Q.713 3.12).
    pub return_cause: Option<u8>,
}

/// Reads a returned TC-BEGIN of which only the start has come back, as an empty TC-BEGIN with the same ID.
fn truncated_begin(unit: &sccp::Indication) -> Option<TcapMessage> {
    let is_returned_begin = unit.return_cause.is_some() && unit.data.starts_with(&[tcap::BEGIN]);
    let otid = tcap::returned_otid(&unit.data).filter(|_| is_returned_begin)?.into();
    Some(TcapMessage::Begin(tcap::Begin { otid, dialogue_portion: None, components: None }))
}

/// Reads a TCAP message. If one of its components is damaged, the components before it are kept. The server acts
/// on those, so the masker must see any input in them.
fn readable(data: &[u8]) -> Option<TcapMessage> {
    match tcap::decode(data) {
        Ok(message) => Some(message),
        Err(DecodeError::Component { readable, .. }) => Some(readable),
        Err(DecodeError::Message { .. }) => None,
    }
}

impl Signal {
    /// Reads an M3UA message. Returns `None` unless it carries a whole TCAP message or the last segment of
    /// one.
    pub fn from_m3ua(reassembler: &mut Reassembler, message: &[u8]) -> Option<Self> {
        let now = Instant::now();
        let data =
            M3uaMessage::decode(message).ok()?.protocol_data().ok().filter(|data| data.si == SERVICE_SCCP)?;
        reassembler.handle_timeout(now);
        let unit = reassembler.handle_message(now, PointCode(data.opc), &data.user_data).ok()??;
        Some(Self {
            tcap: readable(&unit.data).or_else(|| truncated_begin(&unit))?,
            from: Party { point_code: PointCode(data.opc), address: unit.calling, is_server: false },
            to: Party { point_code: PointCode(data.dpc), address: unit.called, is_server: false },
            return_cause: unit.return_cause,
        })
    }

    /// Encodes the TCAP message. Two things that Q.773 forbids, and that ussid cannot write, are replaced by
    /// what means the same. A result that has an operation code but no parameter becomes an empty result, and
    /// a component portion without components is left out.
    pub fn encode_tcap(&self) -> Vec<u8> {
        let mut message = self.tcap.clone();
        let components = match &mut message {
            TcapMessage::Begin(tcap::Begin { components, .. })
            | TcapMessage::Continue(tcap::Continue { components, .. })
            | TcapMessage::End(tcap::End { components, .. }) => {
                components.take_if(|components| components.is_empty());
                components.as_mut()
            }
            TcapMessage::Unidirectional(message) => Some(&mut message.components),
            TcapMessage::Abort(_) => None,
        };
        for component in components.into_iter().flatten() {
            if let tcap::Component::ReturnResultLast(returned)
            | tcap::Component::ReturnResultNotLast(returned) = component
            {
                returned.result.take_if(|value| value.parameter.is_none());
            }
        }
        tcap::encode(&message).unwrap_or_default()
    }

    /// Encodes the signal as M3UA DATA messages, one for each SCCP segment.
    pub fn to_m3ua(&self, network_indicator: u8) -> Vec<Vec<u8>> {
        let data = self.encode_tcap();
        let called = &self.to.address;
        let calling = &self.from.address;
        let units = match self.return_cause {
            Some(cause) => {
                sccp::encode_udts(cause, called.clone(), calling.clone(), data).map(|unit| vec![unit])
            }
            None => sccp::encode(called, calling, &data, rand::random()),
        };
        let from = self.from.point_code.0;
        let to = self.to.point_code.0;
        let wrap = |unit| {
            M3uaMessage::data(
                None,
                None,
                ProtocolData::new(from, to, SERVICE_SCCP, network_indicator, 0, 0, unit),
                None,
            )
        };
        units.into_iter().flatten().map(|unit| wrap(unit).encode()).collect()
    }

    /// Whether this is a TC-BEGIN on its way to its recipient, and not one that the network is returning.
    pub fn is_begin(&self) -> bool {
        matches!(self.tcap, TcapMessage::Begin(_)) && self.return_cause.is_none()
    }

    /// Returns the transaction ID of the `from` side and then that of the `to` side. A returned message
    /// travels back to its author, so its originating ID belongs to the `to` side.
    pub fn ids(&self) -> (Option<&TransactionId>, Option<&TransactionId>) {
        let otid = self.tcap.otid();
        let dtid = self.tcap.dtid();
        if self.return_cause.is_some() { (dtid, otid) } else { (otid, dtid) }
    }

    /// Replaces the transaction ID of the `to` side, if the message has that ID.
    pub fn set_recipients_id(&mut self, id: TransactionId) {
        match (&mut self.tcap, self.return_cause) {
            (TcapMessage::Begin(tcap::Begin { otid: place, .. }), Some(_))
            | (TcapMessage::Continue(tcap::Continue { otid: place, .. }), Some(_))
            | (TcapMessage::Continue(tcap::Continue { dtid: place, .. }), None)
            | (TcapMessage::End(tcap::End { dtid: place, .. }), None)
            | (TcapMessage::Abort(tcap::Abort { dtid: place, .. }), None) => *place = id,
            _ => {}
        }
    }

    /// Returns the components that can be decoded as MAP, and skips the rest.
    pub fn components(&self) -> impl Iterator<Item = Component> {
        self.tcap.components().iter().filter_map(|component| Component::from_tcap(component).ok())
    }

    /// Returns the TCAP components of a Begin, a Continue or an End, for editing.
    pub fn tcap_components_mut(&mut self) -> Option<&mut Vec<tcap::Component>> {
        match &mut self.tcap {
            TcapMessage::Begin(tcap::Begin { components, .. })
            | TcapMessage::Continue(tcap::Continue { components, .. })
            | TcapMessage::End(tcap::End { components, .. }) => components.as_mut(),
            TcapMessage::Unidirectional(_) | TcapMessage::Abort(_) => None,
        }
    }

    /// Calls `edit` on each component that can be decoded as MAP. Only a component that `edit` changes is
    /// encoded again, so the others keep their octets.
    pub fn edit_components(&mut self, mut edit: impl FnMut(&mut Component)) {
        for raw in self.tcap_components_mut().into_iter().flatten() {
            let Ok(before) = Component::from_tcap(raw) else { continue };
            let mut after = before.clone();
            edit(&mut after);
            if after != before {
                *raw = match (&*raw, after.to_tcap()) {
                    (tcap::Component::ReturnResultNotLast(_), tcap::Component::ReturnResultLast(result)) => {
                        tcap::Component::ReturnResultNotLast(result)
                    }
                    (_, edited) => edited,
                };
            }
        }
    }

    /// Returns the MAP-OPEN of the message, which is empty if the message has none.
    pub fn open(&self) -> Open {
        Open::from_portion(self.tcap.dialogue_portion())
    }

    /// Returns the subscriber's number in the form that this message gives it, if it gives one.
    pub fn number(&self) -> Option<Number> {
        self.open().number().or_else(|| {
            self.components().find_map(|component| match component {
                Component::Invoke { operation, .. } => operation.number(),
                Component::Result { .. } | Component::Error { .. } | Component::Reject(_) => None,
            })
        })
    }

    /// Returns the IMSI in a result of sendRoutingInfoForSM, if the message has such a result.
    pub fn routed_imsi(&self) -> Option<Imsi> {
        self.components().find_map(|component| match component {
            Component::Result { reply: Reply::RoutingInfo(info), .. } => Some(info.imsi),
            Component::Invoke { .. }
            | Component::Result { .. }
            | Component::Error { .. }
            | Component::Reject(_) => None,
        })
    }

    /// Returns whatever this message says about the subscriber: a number, an IMSI, both or neither.
    pub fn subscriber(&self, numbering: &Numbering) -> Subscriber {
        let mut subscriber = self.open().subscriber(self.number(), numbering);
        for component in self.components() {
            if let Component::Invoke { operation: Operation::BeginActivity(imsi, _), .. } = component {
                subscriber.imsi = Some(imsi);
            }
        }
        subscriber
    }
}
