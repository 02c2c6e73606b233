//! Decides which TCAP dialogues in a capture are USSD, because a link also carries other applications.
//!
//! Only the first messages of a dialogue name its application context, and an operation code means
//! something else in each application. Later messages are therefore classified by their transaction IDs.

use std::collections::HashMap;

use crate::ss7::PointCode;
use crate::ss7::ber::Oid;
use crate::ss7::tcap::{DialoguePdu, TcapMessage, TransactionId};
use crate::trace::Signal;
use crate::trace::rebuild::{Omission, members};

/// The application that a TCAP dialogue belongs to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Application {
    /// USSD in any phase, or the sendRoutingInfoForSM that precedes a USSD dialogue.
    Ussd,
    Other,
    /// The dialogue began before the capture, and the message does not show what it is for.
    Unknown,
}

impl Application {
    /// Returns why this application's messages are left out, or `None` if they are kept.
    pub fn omission(self) -> Option<Omission> {
        match self {
            Self::Ussd => None,
            Self::Other => Some(Omission::OtherDialogue),
            Self::Unknown => Some(Omission::UnknownDialogue),
        }
    }

    /// Classifies an application context name (TS 29.002 17.3.3). Context 19 is networkUnstructuredSs and 20
    /// is shortMsgGateway. Version 1 of context 18, networkFunctionalSs, has the USSD of phase 1.
    fn of_context(name: Oid<'_>) -> Self {
        match name.arcs()[..] {
            [0, 4, 0, 0, 1, 0, 19 | 20, ..=9] | [0, 4, 0, 0, 1, 0, 18, 1] => Self::Ussd,
            _ => Self::Other,
        }
    }
}

/// The application of each transaction seen so far.
///
/// Each transaction ID is stored with its owner's point code, because two nodes may choose the same ID.
/// It is also stored without one, because a reply through another transfer point shows another point code.
/// A message adds at most four entries, so the limit on a trace's messages also bounds this table.
#[derive(Default)]
pub struct Dialogues(HashMap<(Option<PointCode>, TransactionId), Application>);

impl Dialogues {
    /// Returns the application of a message, and remembers it for the rest of the dialogue. The messages must
    /// be given in the order of the trace.
    pub fn classify(&mut self, signal: &Signal) -> Application {
        let (own, other) = signal.ids();
        let ids = [(signal.to.point_code, other), (signal.from.point_code, own)];
        let ids = || ids.into_iter().filter_map(|(owner, id)| Some((owner, id?.clone())));
        let has_ussd = || signal.tcap.components().iter().any(members::is_known);
        let application = match &signal.tcap {
            TcapMessage::Unidirectional(_) => Application::Other,
            // Phase 1 has no dialogue portion, so only its operations show what it is for.
            TcapMessage::Begin(begin) if begin.dialogue_portion.is_none() && has_ussd() => Application::Ussd,
            TcapMessage::Begin(_) => named_application(signal).unwrap_or(Application::Other),
            TcapMessage::Continue(_) | TcapMessage::End(_) | TcapMessage::Abort(_) => ids()
                .find_map(|(owner, id)| self.0.get(&(Some(owner), id)).copied())
                .or_else(|| named_application(signal))
                .or_else(|| ids().find_map(|(_, id)| self.0.get(&(None, id)).copied()))
                .or_else(|| has_ussd().then_some(Application::Ussd))
                .unwrap_or(Application::Unknown),
        };
        if application != Application::Unknown {
            for (owner, id) in ids() {
                self.0.insert((None, id.clone()), application);
                self.0.insert((Some(owner), id), application);
            }
        }
        application
    }
}

/// Classifies a message by the context in its dialogue portion, if it names one.
fn named_application(signal: &Signal) -> Option<Application> {
    match signal.tcap.dialogue_portion()?.pdu()? {
        DialoguePdu::Aarq { context_name, .. }
        | DialoguePdu::Aare { context_name, .. }
        | DialoguePdu::Audt { context_name, .. } => Some(Application::of_context(context_name)),
        DialoguePdu::Abrt { .. } => None,
    }
}
