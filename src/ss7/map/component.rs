//! MAP's view of a TCAP component, in which the parameter is decoded.

use super::error;
use super::operation::{INFORM_SERVICE_CENTRE, Operation, Reply};
use crate::ss7::tcap::{self, Code, Invoke, Problem, Reject, ReturnError, ReturnResult, ReturnResultValue};

/// An operation, or a reply to one. `id` is the invoke ID, which ties a reply to its operation.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Component {
    Invoke { id: i8, operation: Operation },
    Result { id: i8, reply: Reply },
    Error { id: i8, code: i64 },
    Reject(Reject),
}

impl Component {
    /// Builds the Reject with which a receiver answers this component when it did not expect it. Returns
    /// `None` for a Reject, which is never answered.
    pub fn reject_as_unexpected(&self) -> Option<Self> {
        Some(Self::Reject(match *self {
            Self::Invoke { id, .. } => Reject::new(id, Problem::UNRECOGNIZED_OPERATION),
            Self::Result { id, .. } => Reject::new(id, Problem::RESULT_UNRECOGNIZED_INVOKE_ID),
            Self::Error { id, .. } => Reject::new(id, Problem::ERROR_UNRECOGNIZED_INVOKE_ID),
            Self::Reject(_) => return None,
        }))
    }

    /// Encodes the parameter, and wraps it in a TCAP component. A result is never sent in segments.
    pub fn to_tcap(&self) -> tcap::Component {
        match self {
            Self::Invoke { id, operation } => {
                let (code, parameter) = operation.encode();
                tcap::Component::Invoke(Invoke {
                    invoke_id: *id,
                    linked_id: None,
                    operation_code: Code::Local(code),
                    parameter: Some(parameter),
                })
            }
            Self::Result { id, reply } => {
                let result = reply.encode().map(|(code, parameter)| ReturnResultValue {
                    operation_code: Code::Local(code),
                    parameter: Some(parameter),
                });
                tcap::Component::ReturnResultLast(ReturnResult { invoke_id: *id, result })
            }
            Self::Error { id, code } => tcap::Component::ReturnError(ReturnError {
                invoke_id: *id,
                error_code: Code::Local(*code),
                parameter: None,
            }),
            Self::Reject(reject) => tcap::Component::Reject(*reject),
        }
    }

    /// Whether the component invokes informServiceCentre. An HLR adds that operation to its routing
    /// information while short messages wait for the subscriber. It needs no answer, and USSD has no use for
    /// it.
    pub fn is_inform_service_centre(component: &tcap::Component) -> bool {
        matches!(
            component,
            tcap::Component::Invoke(Invoke { operation_code: Code::Local(INFORM_SERVICE_CENTRE), .. })
        )
    }

    /// Decodes the parameter of a TCAP component. A segment of a result is read as if it were a whole result.
    /// The error is the Reject that answers the component (Q.774 3.2.2).
    pub fn from_tcap(component: &tcap::Component) -> Result<Self, Reject> {
        match component {
            tcap::Component::Invoke(Invoke { invoke_id: id, operation_code, parameter, .. }) => {
                let operation = Operation::decode(operation_code, parameter.as_deref().unwrap_or_default())
                    .map_err(|problem| Reject::new(*id, problem))?;
                Ok(Self::Invoke { id: *id, operation })
            }
            tcap::Component::ReturnResultLast(ReturnResult { invoke_id: id, result })
            | tcap::Component::ReturnResultNotLast(ReturnResult { invoke_id: id, result }) => {
                let reply = match result {
                    Some(ReturnResultValue { operation_code, parameter: Some(parameter) }) => {
                        Reply::decode(operation_code, parameter)
                    }
                    Some(ReturnResultValue { parameter: None, .. }) | None => Some(Reply::Empty),
                };
                let mistyped = Reject::new(*id, Problem::RESULT_MISTYPED_PARAMETER);
                Ok(Self::Result { id: *id, reply: reply.ok_or(mistyped)? })
            }
            tcap::Component::ReturnError(returned) => {
                let code = match returned.error_code {
                    Code::Local(code) => code,
                    Code::Global(_) => error::SYSTEM_FAILURE,
                };
                Ok(Self::Error { id: returned.invoke_id, code })
            }
            tcap::Component::Reject(reject) => Ok(Self::Reject(*reject)),
        }
    }
}
