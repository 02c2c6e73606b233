//! Decodes the components of one incoming message.
//!
//! A component that we cannot use gets a Reject, and the other components are still delivered (TS 29.002
//! 15.1). The segments of a result are joined here, so the provider's user sees only whole results.

use crate::ss7::map::{Component, Operation, Reply};
use crate::ss7::tcap::{self, Problem, ProblemKind, Reject, TcapMessage};

/// The most Rejects that one message gets. They must leave room for the other components of our answer.
const MAX_REJECTS: usize = 8;
/// The most segments that one result may have.
const MAX_SEGMENTS: u8 = 16;

/// The segments of a result that have arrived so far in ReturnResultNotLast, joined into one reply.
pub struct PartialResult {
    id: i8,
    reply: Reply,
    segments: u8,
}

impl From<PartialResult> for Component {
    fn from(partial: PartialResult) -> Self {
        Self::Result { id: partial.id, reply: partial.reply }
    }
}

/// A message's components, and the Rejects for those that cannot be read.
pub struct Contents {
    pub components: Vec<Component>,
    pub rejects: Vec<Reject>,
}

impl Contents {
    /// Decodes the components of `message`. `partial` carries a result's segments from one message of a
    /// dialogue to the next. `malformed` is the Reject for a component that TCAP itself could not read.
    pub fn read(
        message: &TcapMessage,
        malformed: Option<Reject>,
        partial: &mut Option<Box<PartialResult>>,
    ) -> Self {
        let mut contents = Self { components: Vec::new(), rejects: Vec::from_iter(malformed) };
        for raw in message.components().iter().filter(|raw| !Component::is_inform_service_centre(raw)) {
            match Component::from_tcap(raw) {
                Ok(Component::Result { id, reply }) => {
                    let result = match partial.take_if(|partial| partial.id == id) {
                        Some(earlier) => PartialResult {
                            id,
                            reply: earlier.reply.join(reply),
                            segments: earlier.segments + 1,
                        },
                        None => PartialResult { id, reply, segments: 1 },
                    };
                    if result.segments > MAX_SEGMENTS {
                        contents.reject(Reject::new(id, Problem::RESULT_MISTYPED_PARAMETER));
                    } else if matches!(raw, tcap::Component::ReturnResultNotLast(_)) {
                        *partial = Some(Box::new(result));
                    } else {
                        contents.components.push(result.into());
                    }
                }
                Ok(component) => contents.components.push(component),
                Err(reject) => contents.reject(reject),
            }
        }
        // Nothing can follow a TC-END, so the segments received so far are the whole result.
        if matches!(message, TcapMessage::End(_))
            && contents.fatal_reject().is_none()
            && !contents.has_response()
            && let Some(partial) = partial.take()
        {
            contents.components.push(Component::from(*partial));
        }
        contents
    }

    fn reject(&mut self, reject: Reject) {
        // A Reject that may end the dialogue goes to the front, where truncating the list cannot drop it.
        self.rejects.insert(if is_unknown_operation(&reject) { self.rejects.len() } else { 0 }, reject);
        self.rejects.truncate(MAX_REJECTS);
    }

    /// Whether the message has a readable result or error.
    fn has_response(&self) -> bool {
        self.components
            .iter()
            .any(|component| matches!(component, Component::Result { .. } | Component::Error { .. }))
    }

    /// Finds a Reject that leaves the dialogue with nothing to wait for, because it rejects the remote node's
    /// result or the only screen that the node sent. The Reject of an unknown operation is never fatal.
    pub fn fatal_reject(&self) -> Option<&Reject> {
        self.rejects.iter().filter(|reject| !is_unknown_operation(reject)).find(|reject| {
            match reject.problem.kind {
                ProblemKind::Invoke => self.components.is_empty(),
                ProblemKind::General | ProblemKind::ReturnResult | ProblemKind::ReturnError => {
                    !self.has_response()
                }
            }
        })
    }

    /// Finds the Reject of what may have been a prompt, in a message whose readable components are all
    /// notifications. The dialogue must then end, or the remote node would wait for an answer in vain.
    pub fn rejected_prompt(&self) -> Option<&Reject> {
        let is_notification = |component: &Component| {
            matches!(component, Component::Invoke { operation: Operation::Notify(_), .. })
        };
        let rejected = self.rejects.iter().find(|reject| !is_unknown_operation(reject));
        rejected.filter(|_| self.components.iter().all(is_notification))
    }
}

fn is_unknown_operation(reject: &Reject) -> bool {
    reject.problem == Problem::UNRECOGNIZED_OPERATION
}
