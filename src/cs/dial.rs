//! Reads the dial string that begins a dialogue (GSM 03.90 6.2.5), on either bearer.

use super::leg::{DialInvoke, Leg};
use super::machine::Cs;
use super::output::{Bearer, DialRequest, LegKey};
use crate::access::{AccessEvent, Correlation};
use crate::ss7::map::{Component, MAX_STRING, Open, Operation, Reference, error, phase1};
use crate::ussd::{Access, Number, Subscriber, Text, dcs};

/// Whether the components include a dial string of either phase.
pub fn has_dial_string(components: &[Component]) -> bool {
    components.iter().any(|component| {
        matches!(
            component,
            Component::Invoke { operation: Operation::ProcessRequest(_) | Operation::ProcessData(_), .. }
        )
    })
}

/// Whether the component is beginSubscriberActivity, which names the subscriber ahead of a phase 1 dial string.
pub fn is_preamble(component: &Component) -> bool {
    matches!(component, Component::Invoke { operation: Operation::BeginActivity(..), .. })
}

/// Why a dial string is refused: the MAP error for the handset, and the reason for the record.
struct Invalid(i64, &'static str);

/// Decodes the dial string in an operation. Returns `None` for any other operation.
fn read_dial_string(operation: &Operation) -> Option<Result<Text, Invalid>> {
    let too_long = Invalid(error::UNEXPECTED_DATA_VALUE, "the dial string is longer than MAP allows");
    let text = match operation {
        Operation::ProcessRequest(argument) if argument.string.octets.len() > MAX_STRING => Err(too_long),
        Operation::ProcessRequest(argument) => dcs::decode(&argument.string)
            .ok_or(Invalid(error::UNKNOWN_ALPHABET, "the dial string is not text")),
        Operation::ProcessData(text) if text.string.len() > phase1::MAX_DATA => Err(too_long),
        Operation::ProcessData(text) => Ok(text.clone()),
        Operation::Request(_)
        | Operation::Notify(_)
        | Operation::BeginActivity(..)
        | Operation::SendRoutingInfo(_) => {
            return None;
        }
    };
    let empty = Invalid(error::UNEXPECTED_DATA_VALUE, "the dial string is empty");
    Some(text.and_then(|text| if text.string.trim().is_empty() { Err(empty) } else { Ok(text) }))
}

impl Cs {
    /// Opens a leg for the first dial string in `components`, and offers it to the bridge. `open` names the
    /// subscriber. Returns `None` if there is no usable dial string, in which case the bearer has been ended.
    pub(super) fn handle_dial(
        &mut self,
        bearer: Bearer,
        mut open: Open,
        components: &[Component],
    ) -> Option<LegKey> {
        let mut found = None;
        for component in components {
            let Component::Invoke { id, operation } = component else { continue };
            if let Operation::BeginActivity(imsi, originator) = operation {
                open.destination = Some(Reference::Imsi(*imsi));
                open.origin = Some((*originator).into());
            } else if found.is_none() {
                found = read_dial_string(operation).map(|text| (*id, operation, text));
            }
        }
        let Some((id, operation, text)) = found else {
            self.outputs.end(bearer, components.first()?.reject_as_unexpected()?);
            return None;
        };
        let dial = DialInvoke {
            id,
            is_phase_1: matches!(operation, Operation::ProcessData(_)),
            is_over_gsup: matches!(bearer, Bearer::Gsup(_)),
        };
        let mut subscriber = open.subscriber(operation.number(), &self.settings.numbering);
        if let Some(msisdn) = subscriber.msisdn {
            subscriber.uri = Subscriber::from(msisdn).uri;
        }
        // Phase 1 has no dataMissing.
        let missing = if dial.is_phase_1 { error::UNEXPECTED_DATA_VALUE } else { error::DATA_MISSING };
        let is_named = subscriber.msisdn.is_some() || subscriber.imsi.is_some();
        let correlation = Correlation::default();
        match if is_named { text } else { Err(Invalid(missing, "the dialogue names no subscriber")) } {
            Ok(text) => {
                let key = self.legs.insert(Leg::new(bearer, Some(dial)));
                let request = DialRequest {
                    key,
                    vlr: open.vlr.and_then(Number::international),
                    originator: open.origin.and_then(Reference::number).and_then(Number::international),
                };
                self.outputs.events.push_back(AccessEvent::Dialled {
                    request,
                    subscriber,
                    correlation,
                    text,
                });
                Some(key)
            }
            Err(Invalid(code, reason)) => {
                self.outputs.end(bearer, Component::Error { id, code });
                let reason = reason.to_owned();
                self.outputs.events.push_back(AccessEvent::Invalid {
                    access: Access::Cs,
                    subscriber,
                    correlation,
                    reason,
                });
                None
            }
        }
    }
}
