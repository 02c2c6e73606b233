//! A short cut through TCAP (Q.773) for the messages of a USSD dialogue that goes well.
//!
//! The `tcap` crate reads each component, writes it again and compares the two, which is how it names
//! every fault. It still gets whatever is unusual, and the tests hold the short cut against it.

use std::io::Write;
use std::sync::LazyLock;

use rasn::types::Any;
use tcap::{
    Begin, Component, Continue, Decoded, DialoguePortion, End, Invoke, OperationCode, ReturnResult,
    ReturnResultValue, TcapMessage, TransactionId,
};

use super::map::{self, Context};

const BEGIN: u8 = 0x62;
const END: u8 = 0x64;
const CONTINUE: u8 = 0x65;
const ORIGIN: u8 = 0x48;
const DESTINATION: u8 = 0x49;
const DIALOGUE: u8 = 0x6b;
const COMPONENTS: u8 = 0x6c;
const INVOKE: u8 = 0xa1;
const RESULT: u8 = 0xa2;
const INTEGER: u8 = 0x02;
const OCTET_STRING: u8 = 0x04;
const SEQUENCE: u8 = 0x30;
const MSISDN: u8 = 0x80;

static ACCEPTANCE: LazyLock<DialoguePortion> = LazyLock::new(|| map::accept(Context::Ussd));

pub fn decode(data: &[u8]) -> Decoded {
    read(data).map_or_else(|| tcap::decode_detailed(data), Decoded::Complete)
}

/// For messages of our own making: the short cut does not check them.
pub fn encode(message: &TcapMessage) -> Option<Vec<u8>> {
    write(message).or_else(|| tcap::encode(message).ok())
}

/// The content of the next element, if it has this tag and the shortest form of a length below 256.
fn take<'a>(rest: &mut &'a [u8], tag: u8) -> Option<&'a [u8]> {
    let ([found, length @ 0..=0x7f, after @ ..] | [found, 0x81, length @ 0x80..=0xff, after @ ..]) = *rest
    else {
        return None;
    };
    let (content, after) = after.split_at_checked(usize::from(*length)).filter(|_| *found == tag)?;
    *rest = after;
    Some(content)
}

fn take_last(mut rest: &[u8], tag: u8) -> Option<&[u8]> {
    take(&mut rest, tag).filter(|_| rest.is_empty())
}

fn take_id(rest: &mut &[u8], tag: u8) -> Option<TransactionId> {
    take(rest, tag).filter(|id| (1..=4).contains(&id.len())).map(|id| id.to_vec().into())
}

fn read(data: &[u8]) -> Option<TcapMessage> {
    let kind = *data.first()?;
    let mut rest = take_last(data, kind)?;
    Some(match kind {
        BEGIN => {
            let (otid, (dialogue_portion, components)) = (take_id(&mut rest, ORIGIN)?, read_portions(rest)?);
            TcapMessage::Begin(Begin { otid, dialogue_portion, components })
        }
        CONTINUE => {
            let (otid, dtid) = (take_id(&mut rest, ORIGIN)?, take_id(&mut rest, DESTINATION)?);
            let (dialogue_portion, components) = read_portions(rest)?;
            TcapMessage::Continue(Continue { otid, dtid, dialogue_portion, components })
        }
        END => {
            let (dtid, (dialogue_portion, components)) =
                (take_id(&mut rest, DESTINATION)?, read_portions(rest)?);
            TcapMessage::End(End { dtid, dialogue_portion, components })
        }
        _ => return None,
    })
}

fn read_portions(mut rest: &[u8]) -> Option<(Option<DialoguePortion>, Option<Vec<Component>>)> {
    let dialogue =
        take(&mut rest, DIALOGUE).map(|content| DialoguePortion { external: Any::new(content.into()) });
    let unusual = dialogue.as_ref().filter(|portion| **portion != *ACCEPTANCE);
    unusual.map(DialoguePortion::dialogue_pdu).transpose().ok()?;
    let components =
        if rest.is_empty() { None } else { Some(vec![read_component(take_last(rest, COMPONENTS)?)?]) };
    Some((dialogue, components))
}

fn read_component(data: &[u8]) -> Option<Component> {
    let kind = *data.first()?;
    let [INTEGER, 1, id, rest @ ..] = take_last(data, kind)? else { return None };
    let invoke_id = id.cast_signed();
    match kind {
        INVOKE => read_operation(rest).map(|(operation_code, parameter)| {
            Component::Invoke(Invoke { invoke_id, linked_id: None, operation_code, parameter })
        }),
        RESULT => read_operation(take_last(rest, SEQUENCE)?).map(|(operation_code, parameter)| {
            let result = Some(ReturnResultValue { operation_code, parameter });
            Component::ReturnResultLast(ReturnResult { invoke_id, result })
        }),
        _ => None,
    }
}

/// With a parameter that has only the members of USSD-Arg.
fn read_operation(data: &[u8]) -> Option<(OperationCode, Option<Any>)> {
    let [INTEGER, 1, code @ ..0x80, parameter @ ..] = data else { return None };
    let mut members = take_last(parameter, SEQUENCE)?;
    while !members.is_empty() {
        take(&mut members, OCTET_STRING).or_else(|| take(&mut members, MSISDN))?;
    }
    Some((OperationCode::Local(i64::from(*code)), Some(Any::new(parameter.into()))))
}

/// Appends an element whose content `fill` appends.
fn put(data: &mut Vec<u8>, tag: u8, fill: impl FnOnce(&mut Vec<u8>) -> Option<()>) -> Option<()> {
    data.extend([tag, 0]);
    let start = data.len();
    fill(data)?;
    let length = u8::try_from(data.len() - start).ok()?;
    data[start - 1] = length;
    if length >= 0x80 {
        data.insert(start - 1, 0x81);
    }
    Some(())
}

fn write(message: &TcapMessage) -> Option<Vec<u8>> {
    let kind = match message {
        TcapMessage::Begin(_) => BEGIN,
        TcapMessage::Continue(_) => CONTINUE,
        TcapMessage::End(_) => END,
        _ => return None,
    };
    let parts = [
        (ORIGIN, message.otid().map(|id| &id[..])),
        (DESTINATION, message.dtid().map(|id| &id[..])),
        (DIALOGUE, message.dialogue_portion().map(|portion| portion.external.as_bytes())),
    ];
    let mut data = Vec::with_capacity(260);
    put(&mut data, kind, |data| {
        for (tag, content) in parts.into_iter().filter_map(|(tag, content)| Some((tag, content?))) {
            put(data, tag, |data| data.write_all(content).ok())?;
        }
        match message.components() {
            [] => Some(()),
            all => put(data, COMPONENTS, |data| all.iter().try_for_each(|one| write_component(data, one))),
        }
    })?;
    Some(data)
}

fn write_component(data: &mut Vec<u8>, component: &Component) -> Option<()> {
    match component {
        Component::Invoke(Invoke { invoke_id, linked_id: None, operation_code, parameter }) => {
            put(data, INVOKE, |data| {
                data.extend([INTEGER, 1, invoke_id.cast_unsigned()]);
                write_operation(data, operation_code, parameter.as_ref()?)
            })
        }
        Component::ReturnResultLast(ReturnResult { invoke_id, result: Some(result) }) => {
            put(data, RESULT, |data| {
                data.extend([INTEGER, 1, invoke_id.cast_unsigned()]);
                put(data, SEQUENCE, |data| {
                    write_operation(data, &result.operation_code, result.parameter.as_ref()?)
                })
            })
        }
        _ => None,
    }
}

fn write_operation(data: &mut Vec<u8>, code: &OperationCode, parameter: &Any) -> Option<()> {
    let &OperationCode::Local(code @ 0..0x80) = code else { return None };
    data.extend([INTEGER, 1, code as u8]);
    data.write_all(parameter.as_bytes()).ok()
}

/// Panics if the short cut and the crate differ. True if the short cut could read `data`.
#[cfg(any(test, fuzzing))]
pub fn compare_with_crate(data: &[u8]) -> bool {
    let (ours, theirs) = (read(data), tcap::decode(data).ok());
    assert!(ours.is_none() || ours == theirs, "{}", hex::encode(data));
    if let Some((message, Ok(octets))) = theirs.as_ref().map(|message| (message, tcap::encode(message))) {
        assert_eq!(encode(message), Some(octets));
    }
    ours.is_some()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::ss7::map::{Open, Operation, Reply, UssdArg};
    use crate::ss7::vectors;
    use crate::ussd::dcs::Coded;

    #[test]
    fn it_agrees_with_the_crate_on_pycrates_messages_and_on_each_damaged_copy() {
        let mut taken = 0;
        for vector in vectors::all() {
            let whole = vectors::named(vector["name"].as_str().unwrap());
            if !compare_with_crate(&whole) {
                continue;
            }
            taken += 1;
            assert_eq!(read(&whole).as_ref().and_then(write), Some(whole.clone()));
            for (at, octet) in whole.iter().enumerate() {
                compare_with_crate(&whole[..at]);
                for other in [0, 0x80, 0x81, octet ^ 1, octet ^ 0x20, octet.wrapping_sub(1)] {
                    compare_with_crate(&[&whole[..at], &[other], &whole[at + 1..]].concat());
                }
            }
        }
        assert!(taken >= 20, "{taken}");
    }

    #[test]
    fn every_length_of_string_is_written_as_the_crate_writes_it() {
        for length in 1..=260 {
            let (string, id) = (Coded { dcs: 0x0f, octets: vec![0x41; length] }, || vec![1, 2, 3, 4].into());
            let operation = Operation::ProcessRequest(UssdArg::new(string.clone()));
            let begin = TcapMessage::Begin(Begin {
                otid: id(),
                dialogue_portion: Some(map::request(Context::Ussd, &Open::default())),
                components: Some(vec![map::Component::Invoke { id: -1, operation }.to_tcap()]),
            });
            let result = map::Component::Result { id: 1, reply: Reply::Request(string) };
            let components = Some(vec![result.to_tcap()]);
            let next = TcapMessage::Continue(Continue {
                otid: id(),
                dtid: id(),
                dialogue_portion: None,
                components,
            });
            for message in [begin, next] {
                let is_plain =
                    compare_with_crate(&tcap::encode(&message).unwrap()) && write(&message).is_some();
                assert!(is_plain || length > map::MAX_STRING);
            }
        }
    }
}
