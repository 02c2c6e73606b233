//! Compares our TCAP codec with the `tcap` crate, which the tests use as a second opinion.
//!
//! The two differ in one known way. Where a parameter's length field has more than eight octets, or its
//! indefinite lengths nest more than 65 deep, we reject its component as badly structured. The crate passes
//! such a parameter on.
#![allow(clippy::unwrap_used, reason = "a disagreement must fail the test or the fuzzer")]

use ::tcap as theirs;

use super::message::Unidirectional;
use super::*;

/// Panics unless both codecs read `data` as the same message or give it the same answer, and then write the
/// same octets. Returns whether `data` is a sound message.
pub fn compare_with_crate(data: &[u8]) -> bool {
    let input = hex::encode(data);
    match (decode(data), theirs::decode_detailed(data).into_result()) {
        (Ok(ours), Ok(expected)) => {
            compare_messages(&ours, &expected, &input);
            return true;
        }
        (Err(DecodeError::Component { readable, reject }), Err(expected)) if expected.partial.is_some() => {
            assert_eq!(reject, expected.reject().map(our_reject), "{input}");
            compare_messages(&readable, &expected.partial.unwrap(), &input);
        }
        (Err(DecodeError::Message { fault, abort, dtid }), Err(expected)) => {
            assert_eq!(fault.to_string(), expected.fault.to_string(), "{input}");
            assert_eq!(abort, expected.abort().as_ref().map(our_abort), "{input}");
            assert_eq!(dtid.as_deref(), expected.dtid.as_deref(), "{input}");
        }
        (ours, expected) => panic!("{input}: we read {ours:?}, and the crate {expected:?}"),
    }
    false
}

fn compare_messages(ours: &TcapMessage, expected: &theirs::TcapMessage, input: &str) {
    assert_eq!(*ours, our_message(expected), "{input}");
    let written = encode(ours);
    assert_eq!(written, theirs::encode(expected).ok(), "{input}");
    if let Some(written) = written {
        assert_eq!(theirs::decode(&written).unwrap(), *expected, "{input}");
    }
    for (component, expected) in ours.components().iter().zip(expected.components()) {
        assert_eq!(component.encode(), rasn::ber::encode(expected).unwrap(), "{input}");
        assert_eq!(decode_component(&component.encode()).as_ref(), Some(component), "{input}");
    }
    if let Some((portion, expected)) = ours.dialogue_portion().zip(expected.dialogue_portion()) {
        compare_pdus(portion.pdu(), expected.dialogue_pdu().unwrap(), input);
    }
}

/// Compares two dialogue PDUs by writing each again, which shows every field that was read.
fn compare_pdus(ours: Option<DialoguePdu<'_>>, expected: Option<theirs::DialoguePdu>, input: &str) {
    assert_eq!(
        ours.as_ref().map(DialoguePortion::from_pdu),
        expected.as_ref().map(|pdu| our_portion(&theirs::DialoguePortion::from_pdu(pdu))),
        "{input}"
    );
    if let Some(DialoguePdu::Aare { context_name, .. }) = ours
        && let Some(theirs::DialoguePdu::Aare { application_context_name, .. }) = expected
    {
        assert_eq!(context_name.to_string(), application_context_name.to_string(), "{input}");
    }
}

fn our_message(message: &theirs::TcapMessage) -> TcapMessage {
    let dialogue_portion = message.dialogue_portion().map(our_portion);
    let all: Vec<Component> = message.components().iter().map(our_component).collect();
    let components = Some(all.clone()).filter(|all| !all.is_empty());
    match message {
        theirs::TcapMessage::Unidirectional(_) => {
            TcapMessage::Unidirectional(Unidirectional { dialogue_portion, components: all })
        }
        theirs::TcapMessage::Begin(begin) => {
            TcapMessage::Begin(Begin { otid: our_id(&begin.otid), dialogue_portion, components })
        }
        theirs::TcapMessage::Continue(next) => TcapMessage::Continue(Continue {
            otid: our_id(&next.otid),
            dtid: our_id(&next.dtid),
            dialogue_portion,
            components,
        }),
        theirs::TcapMessage::End(end) => {
            TcapMessage::End(End { dtid: our_id(&end.dtid), dialogue_portion, components })
        }
        theirs::TcapMessage::Abort(abort) => TcapMessage::Abort(our_abort(abort)),
    }
}

fn our_id(id: &[u8]) -> TransactionId {
    TransactionId::new(id).unwrap()
}

fn our_portion(portion: &theirs::DialoguePortion) -> DialoguePortion {
    DialoguePortion { external: portion.external.as_bytes().to_vec() }
}

fn our_abort(abort: &theirs::Abort) -> Abort {
    let reason = abort.reason.as_ref().map(|reason| match reason {
        theirs::AbortReason::PAbort(cause) => {
            assert_eq!(PAbortCause(cause.0).to_string(), cause.to_string());
            AbortReason::PAbort(PAbortCause(cause.0))
        }
        theirs::AbortReason::UAbort(portion) => AbortReason::UAbort(our_portion(portion)),
    });
    Abort { dtid: our_id(&abort.dtid), reason }
}

fn our_component(component: &theirs::Component) -> Component {
    let parameter = |any: &Option<rasn::types::Any>| any.as_ref().map(|any| any.as_bytes().to_vec());
    let global = |identifier: &rasn::types::ObjectIdentifier| {
        let encoding = rasn::ber::encode(identifier).unwrap();
        Code::Global(crate::ss7::ber::first(&encoding).unwrap().content.to_vec())
    };
    let operation = |code: &theirs::OperationCode| match code {
        theirs::OperationCode::Local(number) => Code::Local(*number),
        theirs::OperationCode::Global(identifier) => global(identifier),
    };
    let result = |returned: &theirs::ReturnResult| ReturnResult {
        invoke_id: returned.invoke_id,
        result: returned.result.as_ref().map(|value| ReturnResultValue {
            operation_code: operation(&value.operation_code),
            parameter: parameter(&value.parameter),
        }),
    };
    match component {
        theirs::Component::Invoke(invoke) => Component::Invoke(Invoke {
            invoke_id: invoke.invoke_id,
            linked_id: invoke.linked_id,
            operation_code: operation(&invoke.operation_code),
            parameter: parameter(&invoke.parameter),
        }),
        theirs::Component::ReturnResultLast(returned) => Component::ReturnResultLast(result(returned)),
        theirs::Component::ReturnResultNotLast(returned) => Component::ReturnResultNotLast(result(returned)),
        theirs::Component::ReturnError(error) => Component::ReturnError(ReturnError {
            invoke_id: error.invoke_id,
            error_code: match &error.error_code {
                theirs::ErrorCode::Local(number) => Code::Local(*number),
                theirs::ErrorCode::Global(identifier) => global(identifier),
            },
            parameter: parameter(&error.parameter),
        }),
        theirs::Component::Reject(reject) => Component::Reject(our_reject(*reject)),
    }
}

fn our_reject(reject: theirs::Reject) -> Reject {
    let problem = match reject.problem {
        theirs::Problem::General(code) => Problem { kind: ProblemKind::General, code: code.0 },
        theirs::Problem::Invoke(code) => Problem { kind: ProblemKind::Invoke, code: code.0 },
        theirs::Problem::ReturnResult(code) => Problem { kind: ProblemKind::ReturnResult, code: code.0 },
        theirs::Problem::ReturnError(code) => Problem { kind: ProblemKind::ReturnError, code: code.0 },
    };
    assert_eq!(problem.to_string(), reject.problem.to_string());
    Reject { invoke_id: reject.invoke_id, problem }
}
