//! The USSD operations with their arguments and results (TS 29.002 17.6.4 and 17.7.4).

use std::time::Duration;

use super::{Reference, RoutingInfo, RoutingQuery, phase1};
use crate::ss7::ber::{self, Element, OCTET_STRING, SEQUENCE};
use crate::ss7::tcap::{Code, Problem};
use crate::ussd::dcs::{self, Coded};
use crate::ussd::{Imsi, Msisdn, Number, Text};

/// The most octets that a USSD string may have (maxUSSD-StringLength).
pub const MAX_STRING: usize = 160;

// The operation codes.
const PROCESS_DATA: i64 = 19;
const SEND_ROUTING_INFO: i64 = 45;
const BEGIN_ACTIVITY: i64 = 54;
const PROCESS_REQUEST: i64 = 59;
const REQUEST: i64 = 60;
const NOTIFY: i64 = 61;
pub(super) const INFORM_SERVICE_CENTRE: i64 = 63;

/// The tag of the subscriber's number in USSD-Arg.
const MSISDN: u8 = 0x80;

/// USSD-Arg: the argument of the three USSD operations of phase 2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UssdArg {
    pub string: Coded,
    /// How the handset should alert its user to a dialogue that the network begins.
    pub alerting_pattern: Option<u8>,
    pub msisdn: Option<Number>,
}

impl UssdArg {
    pub fn new(string: Coded) -> Self {
        Self { string, alerting_pattern: None, msisdn: None }
    }

    /// Encodes USSD-Arg. This also serves for USSD-Res, which consists of the first two members.
    fn encode(&self) -> Vec<u8> {
        let mut out = Vec::with_capacity(self.string.octets.len() + 28);
        ber::write_nested(&mut out, SEQUENCE, |out| {
            ber::write(out, OCTET_STRING, &[self.string.dcs]);
            // A USSD-String must have an octet, so an empty string is sent as one CR, which is 7-bit padding.
            let octets = if self.string.octets.is_empty() { b"\r" } else { &self.string.octets[..] };
            ber::write(out, OCTET_STRING, octets);
            if let Some(pattern) = self.alerting_pattern {
                ber::write(out, OCTET_STRING, &[pattern]);
            }
            if let Some(msisdn) = self.msisdn {
                ber::write(out, MSISDN, &Reference::Number(msisdn).encode());
            }
        });
        out
    }

    /// Reads USSD-Arg or USSD-Res.
    fn decode(parameter: &[u8]) -> Option<Self> {
        let members = ber::sequence(parameter)?;
        let [
            Element { tag: OCTET_STRING, content: &[dcs], .. },
            Element { tag: OCTET_STRING, content: octets, .. },
            ref rest @ ..,
        ] = members[..]
        else {
            return None;
        };
        Some(Self {
            string: Coded { dcs, octets: octets.to_vec() },
            alerting_pattern: ber::find(rest, OCTET_STRING).and_then(|pattern| pattern.first().copied()),
            msisdn: ber::find(rest, MSISDN).and_then(Reference::decode).and_then(Reference::number),
        })
    }
}

/// An invoked operation with its argument.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operation {
    /// processUnstructuredSS-Request carries the string that the subscriber dialled.
    ProcessRequest(UssdArg),
    /// unstructuredSS-Request shows a screen and asks the subscriber for an answer.
    Request(UssdArg),
    /// unstructuredSS-Notify shows a screen that takes no answer.
    Notify(UssdArg),
    /// processUnstructuredSS-Data carries the dialled string in phase 1.
    ProcessData(Text),
    /// beginSubscriberActivity gives the subscriber's IMSI and the sending node's number in phase 1.
    BeginActivity(Imsi, Msisdn),
    /// sendRoutingInfoForSM asks the HLR for the IMSI that belongs to a number.
    SendRoutingInfo(RoutingQuery),
}

impl Operation {
    /// Returns how long the operation's result may take (TS 29.002 17.1.2), or `None` if it has no result.
    pub fn timer(&self) -> Option<Duration> {
        match self {
            Self::ProcessRequest(_) | Self::Request(_) | Self::Notify(_) => Some(Duration::from_secs(600)),
            Self::ProcessData(_) => Some(Duration::from_secs(30)),
            Self::BeginActivity(..) => None,
            // The specification's timer class m is at least 15 s. That would leave no time for the USSD
            // dialogue that is waiting for the IMSI.
            Self::SendRoutingInfo(_) => Some(Duration::from_secs(5)),
        }
    }

    /// Returns the subscriber's number, if the argument has one.
    pub fn number(&self) -> Option<Number> {
        match self {
            Self::ProcessRequest(argument) | Self::Request(argument) | Self::Notify(argument) => {
                argument.msisdn
            }
            Self::SendRoutingInfo(query) => query.msisdn,
            Self::ProcessData(_) | Self::BeginActivity(..) => None,
        }
    }

    /// Returns the operation code and the encoded argument.
    pub(super) fn encode(&self) -> (i64, Vec<u8>) {
        match self {
            Self::ProcessRequest(argument) => (PROCESS_REQUEST, argument.encode()),
            Self::Request(argument) => (REQUEST, argument.encode()),
            Self::Notify(argument) => (NOTIFY, argument.encode()),
            Self::ProcessData(text) => (PROCESS_DATA, phase1::encode_data(text)),
            Self::BeginActivity(imsi, origin) => (BEGIN_ACTIVITY, phase1::encode_activity(*imsi, *origin)),
            Self::SendRoutingInfo(query) => (SEND_ROUTING_INFO, query.encode()),
        }
    }

    /// Reads an invoked operation. The error is the problem for which the invoke is rejected.
    pub(super) fn decode(code: &Code, parameter: &[u8]) -> Result<Self, Problem> {
        let operation = match code {
            Code::Local(PROCESS_REQUEST) => UssdArg::decode(parameter).map(Self::ProcessRequest),
            Code::Local(REQUEST) => UssdArg::decode(parameter).map(Self::Request),
            Code::Local(NOTIFY) => UssdArg::decode(parameter).map(Self::Notify),
            Code::Local(PROCESS_DATA) => phase1::decode_data(parameter).map(Self::ProcessData),
            Code::Local(BEGIN_ACTIVITY) => {
                phase1::decode_activity(parameter).map(|(imsi, origin)| Self::BeginActivity(imsi, origin))
            }
            Code::Local(SEND_ROUTING_INFO) => RoutingQuery::decode(parameter).map(Self::SendRoutingInfo),
            _ => return Err(Problem::UNRECOGNIZED_OPERATION),
        };
        operation.ok_or(Problem::INVOKE_MISTYPED_PARAMETER)
    }
}

/// The result of an operation. Each variant with a value belongs to the [`Operation`] of the same name.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Reply {
    /// A result with no value, such as the acknowledgement of a notification.
    Empty,
    ProcessRequest(Coded),
    Request(Coded),
    ProcessData(Text),
    RoutingInfo(RoutingInfo),
}

impl Reply {
    /// Joins the next segment of a result to this one. Each segment is a whole value of the result's type
    /// (TS 29.002 C.2.3). A segment of a different type is dropped.
    pub fn join(self, next: Self) -> Self {
        match (self, next) {
            (Self::Empty, next) => next,
            (Self::ProcessRequest(first), Self::ProcessRequest(next)) => {
                Self::ProcessRequest(join_strings(first, next))
            }
            (Self::Request(first), Self::Request(next)) => Self::Request(join_strings(first, next)),
            (Self::ProcessData(first), Self::ProcessData(next)) => {
                Self::ProcessData(Text::new(first.string + &next.string, None))
            }
            (first, _) => first,
        }
    }

    /// Returns the operation code and the encoded result, or `None` for an empty result.
    pub(super) fn encode(&self) -> Option<(i64, Vec<u8>)> {
        match self {
            Self::Empty => None,
            Self::ProcessRequest(string) => Some((PROCESS_REQUEST, UssdArg::new(string.clone()).encode())),
            Self::Request(string) => Some((REQUEST, UssdArg::new(string.clone()).encode())),
            Self::ProcessData(text) => Some((PROCESS_DATA, phase1::encode_data(text))),
            Self::RoutingInfo(info) => Some((SEND_ROUTING_INFO, info.encode())),
        }
    }

    /// Reads a result. Returns `None` if the operation is unknown or the parameter is not of its type.
    pub(super) fn decode(code: &Code, parameter: &[u8]) -> Option<Self> {
        match code {
            Code::Local(NOTIFY) => Some(Self::Empty),
            Code::Local(PROCESS_REQUEST) => {
                UssdArg::decode(parameter).map(|result| Self::ProcessRequest(result.string))
            }
            Code::Local(REQUEST) => UssdArg::decode(parameter).map(|result| Self::Request(result.string)),
            Code::Local(PROCESS_DATA) => phase1::decode_data(parameter).map(Self::ProcessData),
            Code::Local(SEND_ROUTING_INFO) => RoutingInfo::decode(parameter).map(Self::RoutingInfo),
            _ => None,
        }
    }
}

/// Joins two strings by decoding them and encoding the whole text again, because packed septets cannot be
/// joined as octets and the alphabets may differ. Strings that are not text are joined as octets.
fn join_strings(first: Coded, next: Coded) -> Coded {
    match (dcs::decode(&first), dcs::decode(&next)) {
        (Some(first), Some(next)) => dcs::encode(&(first.string + &next.string), first.language),
        _ => Coded { dcs: first.dcs, octets: [first.octets, next.octets].concat() },
    }
}
