//! Reads a PostgreSQL URL as libpq does, so that a URL is as secure in ussid as it is in `psql`.
//!
//! sqlx ignores every parameter that it does not know, and some that it does know. This module first sorts the
//! URL's parameters and libpq's environment variables into those that take effect, those that are harmless to
//! ignore, and those that must be refused. It then settles the TLS options itself.
//!
//! No message repeats any text of the URL, because an unescaped password can end up in any part of it.

mod parameters;
mod tls;

use std::path::PathBuf;

use sqlx::postgres::PgConnectOptions;

use self::parameters::Parameters;

/// The remedy for a URL that cannot be parsed.
pub const FORM: &str = "write a URL such as \"sqlite://ussid.db\" or \"postgres://user:password@host/ussid\"";
const ESCAPES: &str = "in a user name or a password, write / as %2F, ? as %3F, # as %23 and @ as %40";

/// Returns the options for connecting to `url`, or a remedy.
pub fn connect_options(url: &str) -> Result<PgConnectOptions, String> {
    let variable = |name: &str| std::env::var(name).ok();
    read(url, &variable, std::env::home_dir().map(|home| home.join(".postgresql")))
}

/// `variable` looks up an environment variable, and `defaults` is the folder of libpq's default certificates.
fn read(
    url: &str,
    variable: &dyn Fn(&str) -> Option<String>,
    defaults: Option<PathBuf>,
) -> Result<PgConnectOptions, String> {
    let (address, query) = url.split_once('?').unwrap_or((url, ""));
    let path = address.splitn(4, '/').nth(3).unwrap_or_default();
    // sqlx drops all that follows a `#`. An `@` in the path shows that a `/` has cut a password in two.
    if url.contains('#') || path.contains('@') {
        return Err(ESCAPES.to_owned());
    }
    let parameters = Parameters::read(query, variable)?;
    let mut options: PgConnectOptions = url.parse().map_err(|_| format!("{FORM}, and {ESCAPES}"))?;
    if let Some(name) = parameters.get("fallback_application_name")
        && options.get_application_name().is_none()
    {
        options = options.application_name(name);
    }
    tls::configure(options, &parameters, defaults.as_deref())
}

#[cfg(test)]
mod tests;
