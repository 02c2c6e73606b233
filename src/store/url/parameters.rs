//! The connection parameters of libpq and sqlx, and what ussid does with each.

use std::collections::BTreeMap;

/// What ussid does with a parameter.
#[derive(Clone, Copy)]
enum Support {
    /// Any value takes effect.
    Honoured,
    /// No value changes where ussid connects, or how securely.
    Harmless,
    /// Only these values can be met.
    Only(&'static [&'static str]),
    /// No value can be met. The text is the remedy.
    Refused(&'static str),
}

use self::Support::{Harmless, Honoured, Only, Refused};

const SSL_MODES: &[&str] = &["disable", "allow", "prefer", "require", "verify-ca", "verify-full"];
const NO_REVOCATION: Support = Refused("ussid cannot check a revocation list, so remove it");

/// Each parameter, with its environment variable if ussid must look at that, and its support.
const PARAMETERS: &[(&str, Option<&str>, Support)] = &[
    ("host", None, Honoured),
    ("hostaddr", None, Honoured),
    ("port", None, Honoured),
    ("dbname", None, Honoured),
    ("user", None, Honoured),
    ("password", None, Honoured),
    ("options", None, Honoured),
    ("application_name", None, Honoured),
    ("fallback_application_name", None, Honoured),
    ("statement-cache-capacity", None, Honoured),
    ("sslmode", Some("PGSSLMODE"), Only(SSL_MODES)),
    ("ssl", None, Only(&["true", "false"])),
    ("requiressl", Some("PGREQUIRESSL"), Only(&["1", "0"])),
    ("sslrootcert", Some("PGSSLROOTCERT"), Honoured),
    ("sslcert", Some("PGSSLCERT"), Honoured),
    ("sslkey", Some("PGSSLKEY"), Honoured),
    // ussid has timeouts of its own, and tests its connections itself.
    ("connect_timeout", None, Harmless),
    ("keepalives", None, Harmless),
    ("keepalives_idle", None, Harmless),
    ("keepalives_interval", None, Harmless),
    ("keepalives_count", None, Harmless),
    ("tcp_user_timeout", None, Harmless),
    ("client_encoding", None, Harmless),
    ("sslcompression", None, Harmless),
    ("sslsni", None, Harmless),
    ("krbsrvname", None, Harmless),
    ("gsslib", None, Harmless),
    ("gssdelegation", None, Harmless),
    ("load_balance_hosts", None, Harmless),
    // ussid waits for a standby to be promoted, which is all that these values ask of a single host.
    ("target_session_attrs", None, Only(&["any", "read-write", "primary"])),
    ("channel_binding", Some("PGCHANNELBINDING"), Only(&["prefer", "disable"])),
    ("gssencmode", Some("PGGSSENCMODE"), Only(&["prefer", "disable"])),
    ("sslnegotiation", Some("PGSSLNEGOTIATION"), Only(&["postgres"])),
    ("sslcertmode", Some("PGSSLCERTMODE"), Only(&["allow"])),
    ("ssl_min_protocol_version", Some("PGSSLMINPROTOCOLVERSION"), Only(&["TLSv1.2", "TLSv1.1", "TLSv1"])),
    ("ssl_max_protocol_version", Some("PGSSLMAXPROTOCOLVERSION"), Only(&["TLSv1.3"])),
    ("sslcrl", Some("PGSSLCRL"), NO_REVOCATION),
    ("sslcrldir", Some("PGSSLCRLDIR"), NO_REVOCATION),
    ("sslpassword", None, Refused("remove it, and give `sslkey` a key that is not encrypted")),
    ("require_auth", Some("PGREQUIREAUTH"), Refused("remove it, and write sslmode=verify-full")),
    (
        "requirepeer",
        Some("PGREQUIREPEER"),
        Refused("remove it, and restrict who may write to the socket's folder"),
    ),
    ("service", Some("PGSERVICE"), Refused("remove it, and write the service's parameters in the URL")),
    ("passfile", None, Refused("name the file in the environment variable PGPASSFILE instead")),
];

/// The other names by which sqlx knows some parameters.
const ALIASES: &[(&str, &str)] = &[
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
];

/// The parameters that are set, all of which ussid can honour or safely ignore.
pub struct Parameters {
    in_url: BTreeMap<&'static str, String>,
    in_environment: BTreeMap<&'static str, String>,
}

impl Parameters {
    /// Reads a URL's query and the environment. The error is a remedy.
    pub fn read(query: &str, variable: &dyn Fn(&str) -> Option<String>) -> Result<Self, String> {
        let mut in_url = BTreeMap::new();
        for (index, (key, value)) in form_urlencoded::parse(query.as_bytes()).enumerate() {
            let is_server_option = key.starts_with("options[") && key.ends_with(']');
            let key = ALIASES.iter().find(|(alias, _)| *alias == key).map_or(&*key, |(_, name)| name);
            match PARAMETERS.iter().find(|(name, ..)| *name == key) {
                Some(&(name, _, support)) => {
                    check(support, &value).map_err(|remedy| format!("`{name}` cannot be used: {remedy}"))?;
                    in_url.insert(name, value.into_owned());
                }
                None if is_server_option => {}
                None => {
                    return Err(format!("the URL's parameter {} is unknown: {}", index + 1, suggest(key)));
                }
            }
        }
        let mut in_environment = BTreeMap::new();
        for &(name, source, support) in PARAMETERS.iter().filter(|(name, ..)| !in_url.contains_key(name)) {
            if let Some((source, value)) = source.zip(source.and_then(variable)) {
                check(support, &value).map_err(|remedy| {
                    format!("the environment variable {source} cannot be used: {remedy}")
                })?;
                in_environment.insert(name, value);
            }
        }
        Ok(Self { in_url, in_environment })
    }

    /// Returns a parameter's value in the URL, or else in the environment. An empty value counts as none.
    pub fn get(&self, name: &str) -> Option<&str> {
        let value = self.in_url.get(name).or(self.in_environment.get(name));
        value.map(String::as_str).filter(|value| !value.is_empty())
    }

    /// The same as [`Self::get`], but without the environment.
    pub fn in_url(&self, name: &str) -> Option<&str> {
        self.get(name).filter(|_| self.in_url.contains_key(name))
    }
}

fn check(support: Support, value: &str) -> Result<(), String> {
    match support {
        _ if value.is_empty() => Ok(()),
        Honoured | Harmless => Ok(()),
        Only(values) if values.iter().any(|allowed| allowed.eq_ignore_ascii_case(value)) => Ok(()),
        Only(values) => Err(format!("write {}", values.join(" or "))),
        Refused(remedy) => Err(remedy.to_owned()),
    }
}

/// Returns the remedy for an unknown parameter, without repeating its name.
fn suggest(key: &str) -> String {
    let key = key.to_ascii_lowercase();
    let distances = PARAMETERS.iter().map(|(name, ..)| (strsim::damerau_levenshtein(name, &key), name));
    match distances.min().filter(|(distance, _)| *distance <= 2) {
        Some((_, name)) => format!("did you mean `{name}`?"),
        None => "remove it. If it is a part of the password, write the password's ? as %3F".to_owned(),
    }
}
