//! The USSD operations, their results and errors (TS 29.002 17.6.4 and 17.7.4).

use rasn::types::Any;
use tcap::{ErrorCode, InvokeProblem, OperationCode, Reject, ReturnResultProblem};

use super::{Reference, ber};
use crate::ussd::Msisdn;
use crate::ussd::dcs::Coded;

/// maxUSSD-StringLength, in octets.
pub const MAX_STRING: usize = 160;

const PROCESS_REQUEST: i64 = 59;
const REQUEST: i64 = 60;
const NOTIFY: i64 = 61;
const MSISDN: u8 = 0x80;

/// TS 29.002 17.6.6.
pub mod error {
    use crate::ussd::Failure;

    pub const ABSENT_SUBSCRIBER: i64 = 27;
    pub const SYSTEM_FAILURE: i64 = 34;
    pub const DATA_MISSING: i64 = 35;
    pub const UNEXPECTED_DATA_VALUE: i64 = 36;
    pub const UNKNOWN_ALPHABET: i64 = 71;
    pub const USSD_BUSY: i64 = 72;

    pub fn name(code: i64) -> &'static str {
        match code {
            1 => "unknownSubscriber",
            9 => "illegalSubscriber",
            12 => "illegalEquipment",
            13 => "callBarred",
            21 => "facilityNotSupported",
            ABSENT_SUBSCRIBER => "absentSubscriber",
            SYSTEM_FAILURE => "systemFailure",
            DATA_MISSING => "dataMissing",
            UNEXPECTED_DATA_VALUE => "unexpectedDataValue",
            UNKNOWN_ALPHABET => "unknownAlphabet",
            USSD_BUSY => "ussd-Busy",
            _ => "unknown",
        }
    }

    pub fn to_failure(code: i64) -> Failure {
        match code {
            UNKNOWN_ALPHABET => Failure::UnknownAlphabet,
            UNEXPECTED_DATA_VALUE => Failure::UnexpectedData,
            USSD_BUSY => Failure::Busy,
            _ => Failure::Unspecified,
        }
    }

    pub fn from_failure(failure: Failure) -> i64 {
        match failure {
            Failure::UnknownAlphabet => UNKNOWN_ALPHABET,
            Failure::UnexpectedData => UNEXPECTED_DATA_VALUE,
            Failure::Busy => USSD_BUSY,
            Failure::Unspecified => SYSTEM_FAILURE,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UssdArg {
    pub string: Coded,
    pub alerting_pattern: Option<u8>,
    pub msisdn: Option<Msisdn>,
}

impl UssdArg {
    pub fn new(string: Coded) -> Self {
        Self { string, alerting_pattern: None, msisdn: None }
    }

    /// USSD-Res is the first two members of USSD-Arg, so this serves for both.
    fn encode(&self) -> Any {
        let mut members = ber::element(ber::OCTET_STRING, &[self.string.dcs]);
        // USSD-String has at least one octet. In 7-bit text this one is a lone CR.
        let octets = if self.string.octets.is_empty() { b"\r" } else { &self.string.octets[..] };
        members.extend(ber::element(ber::OCTET_STRING, octets));
        if let Some(pattern) = self.alerting_pattern {
            members.extend(ber::element(ber::OCTET_STRING, &[pattern]));
        }
        if let Some(msisdn) = self.msisdn {
            members.extend(ber::element(MSISDN, &Reference::Number(msisdn).encode()));
        }
        Any::new(ber::element(ber::SEQUENCE, &members))
    }

    fn decode(parameter: Option<&Any>) -> Option<Self> {
        let members = ber::sequence(parameter?.as_bytes())?;
        let [(ber::OCTET_STRING, &[dcs]), (ber::OCTET_STRING, octets), ref rest @ ..] = members[..] else {
            return None;
        };
        Some(Self {
            string: Coded { dcs, octets: octets.to_vec() },
            alerting_pattern: ber::find(rest, ber::OCTET_STRING).and_then(|pattern| pattern.first().copied()),
            msisdn: ber::find(rest, MSISDN).and_then(Reference::decode).and_then(Reference::number),
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// processUnstructuredSS-Request.
    ProcessRequest(UssdArg),
    /// unstructuredSS-Request.
    Request(UssdArg),
    /// unstructuredSS-Notify.
    Notify(UssdArg),
}

/// The result of the operation of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    Empty,
    ProcessRequest(Coded),
    Request(Coded),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Component {
    Invoke { id: i8, operation: Operation },
    Result { id: i8, reply: Reply },
    Error { id: i8, code: i64 },
    Reject(Reject),
}

impl Component {
    pub fn to_tcap(&self) -> tcap::Component {
        match self {
            Self::Invoke { id, operation } => {
                let (code, parameter) = match operation {
                    Operation::ProcessRequest(argument) => (PROCESS_REQUEST, argument.encode()),
                    Operation::Request(argument) => (REQUEST, argument.encode()),
                    Operation::Notify(argument) => (NOTIFY, argument.encode()),
                };
                let (operation_code, parameter) = (OperationCode::Local(code), Some(parameter));
                tcap::Component::Invoke(tcap::Invoke {
                    invoke_id: *id,
                    linked_id: None,
                    operation_code,
                    parameter,
                })
            }
            Self::Result { id, reply } => {
                let result = match reply {
                    Reply::Empty => None,
                    Reply::ProcessRequest(string) => {
                        Some((PROCESS_REQUEST, UssdArg::new(string.clone()).encode()))
                    }
                    Reply::Request(string) => Some((REQUEST, UssdArg::new(string.clone()).encode())),
                };
                let result = result.map(|(code, parameter)| tcap::ReturnResultValue {
                    operation_code: OperationCode::Local(code),
                    parameter: Some(parameter),
                });
                tcap::Component::ReturnResultLast(tcap::ReturnResult { invoke_id: *id, result })
            }
            Self::Error { id, code } => {
                let error_code = ErrorCode::Local(*code);
                tcap::Component::ReturnError(tcap::ReturnError {
                    invoke_id: *id,
                    error_code,
                    parameter: None,
                })
            }
            Self::Reject(reject) => tcap::Component::Reject(*reject),
        }
    }

    /// The error is the Reject that answers it (Q.774 3.2.2).
    pub fn from_tcap(component: &tcap::Component) -> Result<Self, Reject> {
        match component {
            tcap::Component::Invoke(invoke) => {
                let (id, parameter) = (invoke.invoke_id, invoke.parameter.as_ref());
                let operation = match invoke.operation_code {
                    OperationCode::Local(PROCESS_REQUEST) => {
                        UssdArg::decode(parameter).map(Operation::ProcessRequest)
                    }
                    OperationCode::Local(REQUEST) => UssdArg::decode(parameter).map(Operation::Request),
                    OperationCode::Local(NOTIFY) => UssdArg::decode(parameter).map(Operation::Notify),
                    _ => return Err(Reject::invoke(id, InvokeProblem::UNRECOGNIZED_OPERATION)),
                };
                Ok(Self::Invoke {
                    id,
                    operation: operation.ok_or(Reject::invoke(id, InvokeProblem::MISTYPED_PARAMETER))?,
                })
            }
            tcap::Component::ReturnResultLast(tcap::ReturnResult { invoke_id: id, result }) => {
                let reply = match result
                    .as_ref()
                    .and_then(|value| Some((&value.operation_code, value.parameter.as_ref()?)))
                {
                    None | Some((OperationCode::Local(NOTIFY), _)) => Some(Reply::Empty),
                    Some((OperationCode::Local(PROCESS_REQUEST), parameter)) => {
                        UssdArg::decode(Some(parameter)).map(|result| Reply::ProcessRequest(result.string))
                    }
                    Some((OperationCode::Local(REQUEST), parameter)) => {
                        UssdArg::decode(Some(parameter)).map(|result| Reply::Request(result.string))
                    }
                    Some(_) => None,
                };
                let mistyped = Reject::return_result(*id, ReturnResultProblem::MISTYPED_PARAMETER);
                Ok(Self::Result { id: *id, reply: reply.ok_or(mistyped)? })
            }
            // No USSD result is ever sent in pieces.
            tcap::Component::ReturnResultNotLast(result) => {
                Err(Reject::return_result(result.invoke_id, ReturnResultProblem::RETURN_RESULT_UNEXPECTED))
            }
            tcap::Component::ReturnError(returned) => {
                let code = if let ErrorCode::Local(code) = returned.error_code {
                    code
                } else {
                    error::SYSTEM_FAILURE
                };
                Ok(Self::Error { id: returned.invoke_id, code })
            }
            tcap::Component::Reject(reject) => Ok(Self::Reject(*reject)),
        }
    }
}
