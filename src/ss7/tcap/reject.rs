//! The Reject component and its problem codes (Q.773 tables 25 to 29, Q.772 3.7).

use std::fmt;

/// A Reject component, which tells the sender of a component why the receiver could not use it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reject {
    /// The invoke ID of the rejected component, or `None` if that ID could not be read.
    pub invoke_id: Option<i8>,
    pub problem: Problem,
}

impl Reject {
    pub fn new(invoke_id: i8, problem: Problem) -> Self {
        Self { invoke_id: Some(invoke_id), problem }
    }
}

/// The type of component that a problem is about. Each variant's value is its tag.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ProblemKind {
    /// TCAP itself could not read the component, whatever its type.
    General = 0x80,
    Invoke = 0x81,
    ReturnResult = 0x82,
    ReturnError = 0x83,
}

impl ProblemKind {
    pub(super) const ALL: [Self; 4] = [Self::General, Self::Invoke, Self::ReturnResult, Self::ReturnError];

    fn name(self) -> &'static str {
        match self {
            Self::General => "general",
            Self::Invoke => "invoke",
            Self::ReturnResult => "returnResult",
            Self::ReturnError => "returnError",
        }
    }

    /// The names that Q.773 gives to the codes of this kind, in order from code 0.
    fn code_names(self) -> &'static [&'static str] {
        match self {
            Self::General => &["unrecognizedComponent", "mistypedComponent", "badlyStructuredComponent"],
            Self::Invoke => &[
                "duplicateInvokeID",
                "unrecognizedOperation",
                "mistypedParameter",
                "resourceLimitation",
                "initiatingRelease",
                "unrecognizedLinkedID",
                "linkedResponseUnexpected",
                "unexpectedLinkedOperation",
            ],
            Self::ReturnResult => &["unrecognizedInvokeID", "returnResultUnexpected", "mistypedParameter"],
            Self::ReturnError => &[
                "unrecognizedInvokeID",
                "returnErrorUnexpected",
                "unrecognizedError",
                "unexpectedError",
                "mistypedParameter",
            ],
        }
    }
}

/// Why a component is rejected. A code that Q.773 does not name is still valid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Problem {
    pub kind: ProblemKind,
    pub code: i64,
}

impl Problem {
    /// The component's tag is none of the five that Q.773 defines.
    pub const UNRECOGNIZED_COMPONENT: Self = Self { kind: ProblemKind::General, code: 0 };
    /// The component's elements are not those of its type.
    pub const MISTYPED_COMPONENT: Self = Self { kind: ProblemKind::General, code: 1 };
    /// The component breaks the encoding rules.
    pub const BADLY_STRUCTURED_COMPONENT: Self = Self { kind: ProblemKind::General, code: 2 };
    pub const UNRECOGNIZED_OPERATION: Self = Self { kind: ProblemKind::Invoke, code: 1 };
    pub const INVOKE_MISTYPED_PARAMETER: Self = Self { kind: ProblemKind::Invoke, code: 2 };
    pub const RESULT_UNRECOGNIZED_INVOKE_ID: Self = Self { kind: ProblemKind::ReturnResult, code: 0 };
    pub const RESULT_MISTYPED_PARAMETER: Self = Self { kind: ProblemKind::ReturnResult, code: 2 };
    pub const ERROR_UNRECOGNIZED_INVOKE_ID: Self = Self { kind: ProblemKind::ReturnError, code: 0 };
}

/// Writes the problem as in `invoke:mistypedParameter(2)`, or as in `invoke:99` if its code has no name.
impl fmt::Display for Problem {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { kind, code } = self;
        match usize::try_from(*code).ok().and_then(|index| kind.code_names().get(index)) {
            Some(name) => write!(formatter, "{}:{name}({code})", kind.name()),
            None => write!(formatter, "{}:{code}", kind.name()),
        }
    }
}
