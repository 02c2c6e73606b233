//! Compiles and renders templates with minijinja, and escapes each value for its place.

use std::borrow::Cow;
use std::collections::HashSet;
use std::io;
use std::sync::{Arc, LazyLock};

use minijinja::syntax::SyntaxConfig;
use minijinja::value::ValueKind;
use minijinja::{Environment, Error, ErrorKind, Expression, Output, UndefinedBehavior, Value};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, utf8_percent_encode};

/// How many instructions one template may run.
const FUEL: u64 = 10_000;
/// The most bytes that one template may produce.
const MAX_OUTPUT: usize = 64 * 1024;

/// Everything but the unreserved characters of RFC 3986 2.3.
pub const URL_ESCAPES: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const HEADER_ESCAPES: &AsciiSet = &CONTROLS.add(b'%');

/// Where a template's result goes, which decides how the values in it are escaped.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Place {
    /// A field of a query, a form or JSON. Whoever writes the field escapes the whole result.
    Field,
    Path,
    Header,
    Xml,
}

impl Place {
    const ALL: [Self; 4] = [Self::Field, Self::Path, Self::Header, Self::Xml];

    /// Escapes a value. Returns `None` if this place has no way to carry it.
    fn escape(self, text: &str) -> Option<Cow<'_, str>> {
        Some(match self {
            Self::Field => text.into(),
            Self::Path => utf8_percent_encode(text, URL_ESCAPES).into(),
            // HTTP drops the spaces around a header's value.
            Self::Header if text.starts_with(' ') || text.ends_with(' ') => {
                utf8_percent_encode(text, HEADER_ESCAPES).to_string().replace(' ', "%20").into()
            }
            Self::Header => utf8_percent_encode(text, HEADER_ESCAPES).into(),
            Self::Xml => return escape_xml(text),
        })
    }
}

/// Escapes text for an element or an attribute. White space is escaped too, because a parser would change it.
/// Returns `None` for a character that XML 1.0 does not allow.
pub fn escape_xml(text: &str) -> Option<Cow<'_, str>> {
    let mut escaped = String::with_capacity(text.len());
    for c in text.chars() {
        match c {
            '<' => escaped.push_str("&lt;"),
            '>' => escaped.push_str("&gt;"),
            '&' => escaped.push_str("&amp;"),
            '"' => escaped.push_str("&quot;"),
            '\'' => escaped.push_str("&apos;"),
            '\t' => escaped.push_str("&#9;"),
            '\n' => escaped.push_str("&#10;"),
            '\r' => escaped.push_str("&#13;"),
            '\0'..='\x1f' | '\u{fffe}' | '\u{ffff}' => return None,
            _ => escaped.push(c),
        }
    }
    Some(escaped.into())
}

/// Writes a value as text. minijinja itself would write `True` and `None`, as Python does.
pub fn to_text(value: &Value) -> Cow<'_, str> {
    match (value.as_str(), value.kind()) {
        (Some(text), _) => text.into(),
        (None, ValueKind::None | ValueKind::Undefined) => "".into(),
        (None, ValueKind::Bool) => if value.is_true() { "true" } else { "false" }.into(),
        (None, _) => value.to_string().into(),
    }
}

/// The template function `now`, which writes the time in UTC in a strftime format.
fn now(format: &str) -> Result<String, Error> {
    jiff::fmt::strtime::format(format, jiff::Timestamp::now()).map_err(|_| {
        Error::new(
            ErrorKind::InvalidOperation,
            "the format of `now` is not valid: write one such as '%Y-%m-%d %H:%M:%S'",
        )
    })
}

fn environment(place: Place) -> Environment<'static> {
    let mut environment = Environment::new();
    environment.set_undefined_behavior(UndefinedBehavior::Strict);
    environment.set_fuel(Some(FUEL));
    environment.set_syntax(SyntaxConfig::builder().keep_trailing_newline(true).build().unwrap_or_default());
    environment.add_function("now", now);
    // Escaping is not the author's to do, or to switch off.
    for filter in ["safe", "escape", "e"] {
        environment.remove_filter(filter);
    }
    environment.remove_global("debug");
    environment.set_formatter(move |output: &mut Output, _, value| {
        let text = to_text(value);
        let escaped = place.escape(&text).ok_or_else(|| Error::from(ErrorKind::BadEscape))?;
        Ok(output.write_str(&escaped)?)
    });
    environment
}

/// The environment of lone expressions. An expression borrows its environment, so all dialects share this one.
static EXPRESSIONS: LazyLock<Environment<'static>> = LazyLock::new(|| environment(Place::Field));

/// One compiled template.
#[derive(Clone)]
pub enum Template {
    /// A text with no template syntax.
    Constant(Value),
    /// A field that is one `{{ }}` and nothing else. Its result keeps its type.
    Expression(Arc<Expression<'static, 'static>>),
    /// Any other template, under its name in [`Templates`].
    Named(Place, Arc<str>),
}

/// Collects a template's output, up to [`MAX_OUTPUT`].
struct BoundedOutput(Vec<u8>);

impl io::Write for BoundedOutput {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.0.len() + bytes.len() > MAX_OUTPUT {
            return Err(io::Error::other("the result is larger than 64 KiB"));
        }
        self.0.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// The named templates of one dialect, in one environment for each [`Place`].
pub struct Templates {
    environments: [Environment<'static>; 4],
    count: usize,
}

impl Default for Templates {
    fn default() -> Self {
        Self { environments: Place::ALL.map(environment), count: 0 }
    }
}

impl Templates {
    /// Compiles a template. Also returns the variables that it uses, such as `msisdn` or `settings.password`.
    pub fn compile(&mut self, place: Place, source: &str) -> Result<(Template, HashSet<String>), Error> {
        if !["{{", "{%", "{#"].iter().any(|opening| source.contains(opening)) {
            return Ok((Template::Constant(source.into()), HashSet::new()));
        }
        let lone = source
            .strip_prefix("{{")
            .and_then(|rest| rest.strip_suffix("}}"))
            .filter(|_| place == Place::Field);
        if let Some(Ok(expression)) = lone
            .filter(|lone| !lone.contains("}}"))
            .map(|lone| EXPRESSIONS.compile_expression_owned(lone.to_owned()))
            && !source.starts_with("{{-")
        {
            let variables = expression.undeclared_variables(true);
            return Ok((Template::Expression(Arc::new(expression)), variables));
        }
        self.count += 1;
        let name = self.count.to_string();
        let environment = &mut self.environments[place as usize];
        environment.add_template_owned(name.clone(), source.to_owned())?;
        let variables = environment.get_template(&name)?.undeclared_variables(true);
        Ok((Template::Named(place, name.into()), variables))
    }

    /// Renders a template. An error of the kind `BadEscape` means that its place cannot carry one of its values.
    pub fn render(&self, template: &Template, context: &Value) -> Result<Value, Error> {
        match template {
            Template::Constant(text) => Ok(text.clone()),
            Template::Expression(expression) => match expression.eval(context.clone())? {
                value if value.is_undefined() => Err(ErrorKind::UndefinedError.into()),
                value if to_text(&value).len() > MAX_OUTPUT => Err(ErrorKind::WriteFailure.into()),
                value => Ok(value),
            },
            Template::Named(place, name) => {
                let mut output = BoundedOutput(Vec::with_capacity(256));
                self.environments[*place as usize]
                    .get_template(name)?
                    .render_captured_to(context.clone(), &mut output)?;
                Ok(String::from_utf8_lossy(&output.0).as_ref().into())
            }
        }
    }
}
