//! TCAP's components (Q.773 3.1 and 4.2.2), and how they are written.

use super::reject::Reject;
use crate::ss7::ber::{self, INTEGER, NULL, OBJECT_IDENTIFIER, SEQUENCE};

pub(super) const INVOKE: u8 = 0xa1;
pub(super) const RETURN_RESULT_LAST: u8 = 0xa2;
pub(super) const RETURN_ERROR: u8 = 0xa3;
pub(super) const REJECT: u8 = 0xa4;
pub(super) const RETURN_RESULT_NOT_LAST: u8 = 0xa7;
pub(super) const LINKED_ID: u8 = 0x80;

/// A request to perform an operation, or a reply to such a request.
///
/// Every `parameter` is one whole BER element, from its tag on. TCAP leaves its meaning to MAP.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Component {
    Invoke(Invoke),
    /// A whole result, or its last segment.
    ReturnResultLast(ReturnResult),
    /// A segment of a result that more segments follow.
    ReturnResultNotLast(ReturnResult),
    ReturnError(ReturnError),
    Reject(Reject),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Invoke {
    pub invoke_id: i8,
    /// The ID of the receiver's own invoke to which this invoke responds.
    pub linked_id: Option<i8>,
    pub operation_code: Code,
    pub parameter: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReturnResult {
    pub invoke_id: i8,
    /// What the operation returned, or `None` if it succeeded and has nothing to return.
    pub result: Option<ReturnResultValue>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReturnResultValue {
    pub operation_code: Code,
    /// The result itself. Q.773 requires it, but some nodes send the operation code alone.
    pub parameter: Option<Vec<u8>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReturnError {
    pub invoke_id: i8,
    pub error_code: Code,
    pub parameter: Option<Vec<u8>>,
}

/// An operation code or an error code.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Code {
    /// A number whose meaning depends on the application. MAP uses only these.
    Local(i64),
    /// The content octets of an OBJECT IDENTIFIER.
    Global(Vec<u8>),
}

impl Component {
    /// Encodes the component on its own, as GSUP carries it.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        self.write(&mut out);
        out
    }

    /// Appends the component's encoding to `out`.
    pub(super) fn write(&self, out: &mut Vec<u8>) {
        match self {
            Self::Invoke(invoke) => ber::write_nested(out, INVOKE, |out| {
                ber::write_integer(out, INTEGER, invoke.invoke_id.into());
                if let Some(linked_id) = invoke.linked_id {
                    ber::write_integer(out, LINKED_ID, linked_id.into());
                }
                write_code_and_parameter(out, &invoke.operation_code, invoke.parameter.as_deref());
            }),
            Self::ReturnResultLast(result) => write_result(out, RETURN_RESULT_LAST, result),
            Self::ReturnResultNotLast(result) => write_result(out, RETURN_RESULT_NOT_LAST, result),
            Self::ReturnError(error) => ber::write_nested(out, RETURN_ERROR, |out| {
                ber::write_integer(out, INTEGER, error.invoke_id.into());
                write_code_and_parameter(out, &error.error_code, error.parameter.as_deref());
            }),
            Self::Reject(reject) => ber::write_nested(out, REJECT, |out| {
                match reject.invoke_id {
                    Some(id) => ber::write_integer(out, INTEGER, id.into()),
                    None => ber::write(out, NULL, &[]),
                }
                ber::write_integer(out, reject.problem.kind as u8, reject.problem.code);
            }),
        }
    }

    /// Whether this is a result that has an operation code but no parameter, which we read but never send.
    pub(super) fn lacks_result_parameter(&self) -> bool {
        match self {
            Self::ReturnResultLast(returned) | Self::ReturnResultNotLast(returned) => {
                returned.result.as_ref().is_some_and(|value| value.parameter.is_none())
            }
            Self::Invoke(_) | Self::ReturnError(_) | Self::Reject(_) => false,
        }
    }
}

fn write_result(out: &mut Vec<u8>, tag: u8, returned: &ReturnResult) {
    ber::write_nested(out, tag, |out| {
        ber::write_integer(out, INTEGER, returned.invoke_id.into());
        if let Some(value) = &returned.result {
            ber::write_nested(out, SEQUENCE, |out| {
                write_code_and_parameter(out, &value.operation_code, value.parameter.as_deref());
            });
        }
    });
}

fn write_code_and_parameter(out: &mut Vec<u8>, code: &Code, parameter: Option<&[u8]>) {
    match code {
        Code::Local(number) => ber::write_integer(out, INTEGER, *number),
        Code::Global(identifier) => ber::write(out, OBJECT_IDENTIFIER, identifier),
    }
    out.extend_from_slice(parameter.unwrap_or_default());
}
