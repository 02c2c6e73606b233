//! Reads TCAP's components, and chooses the Reject for a damaged one (Q.774 3.2.2.2, Q.772 3.7.1).

use super::component::{
    Code, Component, INVOKE, Invoke, LINKED_ID, REJECT, RETURN_ERROR, RETURN_RESULT_LAST,
    RETURN_RESULT_NOT_LAST, ReturnError, ReturnResult, ReturnResultValue,
};
use super::reject::{Problem, ProblemKind, Reject};
use crate::ss7::ber::{self, Element, INTEGER, NULL, OBJECT_IDENTIFIER, Oid, Reader, Rules, SEQUENCE};

/// How many constructed elements may nest in a component, counting the component itself.
const MAX_NESTING: usize = 64;
/// The tag that X.690 reserves for end-of-contents octets. No value has it.
const RESERVED_TAG: u8 = 0x00;

/// Reads a component that comes without a TCAP message, as GSUP carries it. Octets after it are ignored.
pub fn decode_component(data: &[u8]) -> Option<Component> {
    let element = Reader::new(data, Rules::TCAP).next()?;
    Members::of(&element).component(element.tag)
}

/// Reads the next component of a component portion.
///
/// The error is the Reject that answers a damaged component. It is `None` if the damaged component is itself
/// a Reject, which is never answered.
pub(super) fn read_component(portion: &mut Reader<'_>) -> Result<Component, Option<Reject>> {
    let Some(element) = portion.next() else {
        let problem = Problem::BADLY_STRUCTURED_COMPONENT;
        return Err(match portion.header() {
            Some((tag, content)) => reject_for(tag, content, problem),
            None => Some(Reject { invoke_id: None, problem }),
        });
    };
    let mut members = Members::of(&element);
    let problem = match members.component(element.tag) {
        Some(component) if !members.is_badly_structured => return Ok(component),
        None if !is_component(element.tag) => Problem::UNRECOGNIZED_COMPONENT,
        None if has_whole_members(&element) => Problem::MISTYPED_COMPONENT,
        Some(_) | None => Problem::BADLY_STRUCTURED_COMPONENT,
    };
    Err(reject_for(element.tag, element.content, problem))
}

fn is_component(tag: u8) -> bool {
    matches!(tag, INVOKE | RETURN_RESULT_LAST | RETURN_RESULT_NOT_LAST | RETURN_ERROR | REJECT)
}

/// Builds the Reject for a damaged component, with its invoke ID if the component's first member gives that.
fn reject_for(tag: u8, content: &[u8], problem: Problem) -> Option<Reject> {
    let invoke_id = match Reader::new(content, Rules::TCAP).content_of(INTEGER) {
        Some([id]) if is_component(tag) => Some(id.cast_signed()),
        _ => None,
    };
    (tag != REJECT).then_some(Reject { invoke_id, problem })
}

/// Whether a component's content splits into whole elements, and so does the SEQUENCE within a result.
fn has_whole_members(component: &Element<'_>) -> bool {
    let members_of = |content| Reader::new(content, Rules::TCAP);
    let is_result = matches!(component.tag, RETURN_RESULT_LAST | RETURN_RESULT_NOT_LAST);
    let mut sequences = members_of(component.content).filter(|member| is_result && member.tag == SEQUENCE);
    members_of(component.content).is_well_formed()
        && sequences.all(|sequence| members_of(sequence.content).is_well_formed())
}

/// Reads the members of one component in order. Each method returns `None` if they do not fit its type.
struct Members<'a> {
    reader: Reader<'a>,
    /// Set when a member could be read but breaks the encoding rules, as a constructed INTEGER does.
    is_badly_structured: bool,
}

impl<'a> Members<'a> {
    fn of(component: &Element<'a>) -> Self {
        Self { reader: Reader::new(component.content, Rules::TCAP), is_badly_structured: false }
    }

    fn component(&mut self, tag: u8) -> Option<Component> {
        let component = match tag {
            INVOKE => Component::Invoke(self.invoke()?),
            RETURN_RESULT_LAST => Component::ReturnResultLast(self.return_result()?),
            RETURN_RESULT_NOT_LAST => Component::ReturnResultNotLast(self.return_result()?),
            RETURN_ERROR => Component::ReturnError(self.return_error()?),
            REJECT => Component::Reject(self.reject()?),
            _ => return None,
        };
        self.reader.is_empty().then_some(component)
    }

    fn invoke(&mut self) -> Option<Invoke> {
        let invoke_id = invoke_id_from(self.primitive(INTEGER)?)?;
        let linked_id = match self.primitive(LINKED_ID) {
            Some(content) => Some(invoke_id_from(content)?),
            None => None,
        };
        Some(Invoke { invoke_id, linked_id, operation_code: self.code()?, parameter: self.parameter(1) })
    }

    fn return_result(&mut self) -> Option<ReturnResult> {
        let invoke_id = invoke_id_from(self.primitive(INTEGER)?)?;
        if self.reader.is_empty() {
            return Some(ReturnResult { invoke_id, result: None });
        }
        // The SEQUENCE must be the last member, so reading goes on inside it.
        let sequence = self.reader.content_of(SEQUENCE).filter(|_| self.reader.is_empty())?;
        self.reader = Reader::new(sequence, Rules::TCAP);
        let value = ReturnResultValue { operation_code: self.code()?, parameter: self.parameter(2) };
        Some(ReturnResult { invoke_id, result: Some(value) })
    }

    fn return_error(&mut self) -> Option<ReturnError> {
        let invoke_id = invoke_id_from(self.primitive(INTEGER)?)?;
        Some(ReturnError { invoke_id, error_code: self.code()?, parameter: self.parameter(1) })
    }

    fn reject(&mut self) -> Option<Reject> {
        let invoke_id = match self.primitive(NULL) {
            Some([]) => None,
            Some(_) => return None,
            None => Some(invoke_id_from(self.primitive(INTEGER)?)?),
        };
        let (kind, code) =
            ProblemKind::ALL.into_iter().find_map(|kind| Some((kind, self.primitive(kind as u8)?)))?;
        Some(Reject { invoke_id, problem: Problem { kind, code: integer_from(code)? } })
    }

    fn code(&mut self) -> Option<Code> {
        if let Some(content) = self.primitive(INTEGER) {
            return integer_from(content).map(Code::Local);
        }
        let identifier = ber::trim_oid(self.primitive(OBJECT_IDENTIFIER)?);
        Oid::decode(&identifier).is_some().then_some(Code::Global(identifier))
    }

    /// Reads the optional parameter, which lies within `depth` constructed elements. A parameter that cannot
    /// be read stays in the reader, where [`Members::component`] finds it left over.
    fn parameter(&mut self, depth: usize) -> Option<Vec<u8>> {
        let parameter = self.reader.next_if(|parameter| !has_reserved_tag(parameter))?;
        self.is_badly_structured |= nests_deeper_than(MAX_NESTING - depth, &parameter);
        Some(parameter.encoding.to_vec())
    }

    /// Reads the content of the next member if that has this tag, which belongs to a primitive type.
    #[inline]
    fn primitive(&mut self, tag: u8) -> Option<&'a [u8]> {
        let member = self
            .reader
            .next_if(|member| member.has_tag_in_either_form(tag) && !member.has_indefinite_length())?;
        self.is_badly_structured |= member.is_constructed();
        Some(member.content)
    }
}

/// Reads the content of an INTEGER in a component, where some nodes pad it to a fixed width.
fn integer_from(content: &[u8]) -> Option<i64> {
    ber::integer(ber::trim_integer(content))
}

fn invoke_id_from(content: &[u8]) -> Option<i8> {
    integer_from(content)?.try_into().ok()
}

/// Whether the element has the reserved tag, or an element that had to be read to find its end has.
/// The reader has already bounded how deep indefinite lengths nest.
fn has_reserved_tag(element: &Element<'_>) -> bool {
    element.has_tag_in_either_form(RESERVED_TAG)
        || element.has_indefinite_length()
            && Reader::new(element.content, Rules::TCAP).any(|inner| has_reserved_tag(&inner))
}

/// Whether more than `limit` constructed elements nest in `element`, counting `element` itself.
fn nests_deeper_than(limit: usize, element: &Element<'_>) -> bool {
    // Each level takes at least two octets, so a short element need not be read.
    if !element.is_constructed() || element.content.len() < 2 * limit {
        return false;
    }
    limit == 0 || Reader::new(element.content, Rules::TCAP).any(|inner| nests_deeper_than(limit - 1, &inner))
}
