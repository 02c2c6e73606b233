//! MAP's error codes (TS 29.002 17.6.6), and their translation to and from a USSD [`Failure`].

use crate::ussd::Failure;

pub const UNKNOWN_SUBSCRIBER: i64 = 1;
pub const ABSENT_SUBSCRIBER_SM: i64 = 6;
pub const SS_NOT_AVAILABLE: i64 = 18;
pub const FACILITY_NOT_SUPPORTED: i64 = 21;
pub const ABSENT_SUBSCRIBER: i64 = 27;
pub const SYSTEM_FAILURE: i64 = 34;
pub const DATA_MISSING: i64 = 35;
pub const UNEXPECTED_DATA_VALUE: i64 = 36;
pub const RESOURCE_LIMITATION: i64 = 51;
pub const UNKNOWN_ALPHABET: i64 = 71;
pub const USSD_BUSY: i64 = 72;

/// Returns the specification's name for an error code.
pub fn name(code: i64) -> &'static str {
    match code {
        UNKNOWN_SUBSCRIBER => "unknownSubscriber",
        ABSENT_SUBSCRIBER_SM => "absentSubscriberSM",
        9 => "illegalSubscriber",
        11 => "teleserviceNotProvisioned",
        12 => "illegalEquipment",
        13 => "callBarred",
        SS_NOT_AVAILABLE => "ss-NotAvailable",
        FACILITY_NOT_SUPPORTED => "facilityNotSupported",
        ABSENT_SUBSCRIBER => "absentSubscriber",
        SYSTEM_FAILURE => "systemFailure",
        DATA_MISSING => "dataMissing",
        UNEXPECTED_DATA_VALUE => "unexpectedDataValue",
        RESOURCE_LIMITATION => "resourceLimitation",
        UNKNOWN_ALPHABET => "unknownAlphabet",
        USSD_BUSY => "ussd-Busy",
        _ => "unknown",
    }
}

/// Whether the error means that the node itself is failing. Other errors are about the subscriber or the
/// input.
pub fn is_node_fault(code: i64) -> bool {
    code <= 0 || matches!(code, SYSTEM_FAILURE | RESOURCE_LIMITATION)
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
