//! The variables that a dialect's templates can use.

use std::collections::BTreeMap;
use std::hash::Hasher;
use std::sync::Arc;

use minijinja::Value;
use minijinja::value::Object;
use serde::{Deserialize, Serialize};
use siphasher::sip::SipHasher;
use uuid::Uuid;

use crate::ussd::{Imsi, Msisdn};

/// The name of every variable, and of the function `now`.
pub const NAMES: &[&str] = &[
    "msisdn",
    "e164",
    "subscriber",
    "imsi",
    "network_code",
    "roaming",
    "session_id",
    "session_number",
    "code",
    "code_digits",
    "dial_string",
    "dial_digits",
    "input",
    "inputs",
    "step",
    "event",
    "outcome",
    "settings",
    "carried",
    "now",
];

/// What a request tells the application of. Each has a section of the same name in a dialect file.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Event {
    #[default]
    Dial,
    Answer,
    /// A notification has been accepted.
    Acknowledged,
    Release,
    Timeout,
}

impl Event {
    pub fn name(self) -> &'static str {
        match self {
            Self::Dial => "dial",
            Self::Answer => "answer",
            Self::Acknowledged => "acknowledged",
            Self::Release => "release",
            Self::Timeout => "timeout",
        }
    }
}

/// The state of one dialogue, from which its variables are made. An end event is stored in this form, under these
/// field names, so that no setting is ever written to the disk.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Variables {
    pub id: Uuid,
    pub subscriber: Arc<str>,
    pub msisdn: Option<Msisdn>,
    pub imsi: Option<Imsi>,
    pub network_code: Option<Arc<str>>,
    pub is_roaming: bool,
    pub code: Arc<str>,
    pub step: u32,
    pub event: Event,
    pub outcome: String,
    /// Whether the request is written for a trace, without the settings and the time.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub is_twin: bool,
    // The remaining fields may hold typed input.
    #[serde(skip_serializing_if = "String::is_empty")]
    pub dial_string: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    pub input: String,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub inputs: Vec<String>,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub carried: BTreeMap<String, String>,
}

impl Variables {
    /// Copies what may be stored. `code` is the service code in a form that may be.
    pub fn storable(&self, code: Arc<str>) -> Self {
        Self {
            subscriber: self.subscriber.clone(),
            network_code: self.network_code.clone(),
            code,
            outcome: String::new(),
            dial_string: String::new(),
            input: String::new(),
            inputs: Vec::new(),
            carried: BTreeMap::new(),
            ..*self
        }
    }

    /// Makes a session identifier of 15 digits from the dialogue's. So many digits still fit a JavaScript number.
    fn session_number(&self) -> u64 {
        const SMALLEST: u64 = 10u64.pow(14);
        let mut hasher = SipHasher::new();
        hasher.write(self.id.as_bytes());
        SMALLEST + hasher.finish() % (9 * SMALLEST)
    }

    /// Makes the context in which templates are rendered. `carried_names` are the values that the dialect carries.
    pub fn into_context(self, settings: &Value, carried_names: &Arc<[String]>) -> Value {
        Value::from_object(Context {
            variables: self,
            settings: settings.clone(),
            carried_names: carried_names.clone(),
        })
    }
}

/// Removes the `*` and `#` before a code, and the `#` after it.
fn digits_of(dial_string: &str) -> &str {
    let digits = dial_string.trim_start_matches(['*', '#']);
    digits.strip_suffix('#').unwrap_or(digits)
}

/// Computes each variable only when a template asks for it.
struct Context {
    variables: Variables,
    settings: Value,
    carried_names: Arc<[String]>,
}

/// The variables may hold a PIN, and the settings a password.
impl std::fmt::Debug for Context {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Context")
    }
}

impl Object for Context {
    fn get_value(self: &Arc<Self>, key: &Value) -> Option<Value> {
        self.get_value_by_str(key.as_str()?)
    }

    fn get_value_by_str(self: &Arc<Self>, name: &str) -> Option<Value> {
        let variables = &self.variables;
        let dial_string =
            if variables.dial_string.is_empty() { &*variables.code } else { &variables.dial_string };
        Some(match name {
            "msisdn" => variables.msisdn.as_ref().map_or("", Msisdn::digits).into(),
            "e164" => variables.msisdn.map(|msisdn| msisdn.to_string()).unwrap_or_default().into(),
            "subscriber" => (&*variables.subscriber).into(),
            "imsi" => variables.imsi.as_ref().map_or("", Imsi::digits).into(),
            "network_code" => variables.network_code.as_deref().unwrap_or_default().into(),
            "roaming" => variables.is_roaming.into(),
            "session_id" => variables.id.to_string().into(),
            "session_number" => variables.session_number().to_string().into(),
            "code" => (&*variables.code).into(),
            "code_digits" => digits_of(&variables.code).into(),
            "dial_string" => dial_string.into(),
            "dial_digits" => digits_of(dial_string).into(),
            "input" => variables.input.as_str().into(),
            "inputs" => variables.inputs.join("*").into(),
            "step" => variables.step.into(),
            "event" => variables.event.name().into(),
            "outcome" => variables.outcome.as_str().into(),
            "settings" => self.settings.clone(),
            "now" if variables.is_twin => Value::from_function(|format: &str| {
                jiff::fmt::strtime::format(format, jiff::Timestamp::UNIX_EPOCH).unwrap_or_default()
            }),
            "carried" => {
                let value_of =
                    |name: &String| (name.clone(), variables.carried.get(name).cloned().unwrap_or_default());
                Value::from(self.carried_names.iter().map(value_of).collect::<BTreeMap<String, String>>())
            }
            _ => return None,
        })
    }
}

/// Makes the variables with which a dialect's templates are tried out when its file is read.
pub fn sample(event: Event) -> Variables {
    Variables {
        subscriber: "+15550100001".into(),
        msisdn: Msisdn::from_digits("15550100001"),
        code: "*135#".into(),
        step: 1,
        event,
        input: "1".to_owned(),
        inputs: vec!["1".to_owned()],
        ..Variables::default()
    }
}
