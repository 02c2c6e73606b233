//! Decides from libpq's parameters whether a connection to PostgreSQL uses TLS, and what it verifies.

use std::path::Path;

use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use sqlx::postgres::{PgConnectOptions, PgSslMode};

use super::parameters::Parameters;

/// Sets the TLS options. `defaults` is the folder of libpq's default certificates. The error is a remedy.
pub fn configure(
    mut options: PgConnectOptions,
    parameters: &Parameters,
    defaults: Option<&Path>,
) -> Result<PgConnectOptions, String> {
    let default_file = |name: &str| defaults.map(|folder| folder.join(name)).filter(|file| file.exists());
    let requested = requested_mode(parameters)?;
    // libpq never uses TLS on a Unix socket, whereas sqlx would fail to connect.
    let is_local = options.get_socket().is_some() || options.get_host().starts_with('/');
    if is_local || matches!(requested, Some(PgSslMode::Disable)) {
        return Ok(options.ssl_mode(PgSslMode::Disable));
    }
    let default_certificate = default_file("postgresql.crt").filter(|_| parameters.get("sslcert").is_none());
    let has_certificate = parameters.get("sslcert").is_some() || default_certificate.is_some();
    if let Some(file) = default_certificate {
        options = options.ssl_client_cert(file);
    }
    if has_certificate && parameters.get("sslkey").is_none() {
        let key =
            default_file("postgresql.key").ok_or("the client's certificate has no key: add sslkey=FILE")?;
        options = options.ssl_client_key(key);
    }
    let named_root = parameters.get("sslrootcert");
    if named_root == Some("system") {
        if !matches!(requested, None | Some(PgSslMode::VerifyFull)) {
            return Err(
                "anyone can get a certificate that sslrootcert=system accepts: write sslmode=verify-full"
                    .to_owned(),
            );
        }
        return Ok(options.ssl_mode(PgSslMode::VerifyFull).ssl_root_cert_from_pem(Vec::new()));
    }
    let default_root = default_file("root.crt");
    let root = named_root.map(Path::new).or(default_root.as_deref());
    let mode = match requested.unwrap_or(PgSslMode::Prefer) {
        // sqlx cannot verify a certificate and then fall back to plain text, so the authority that the URL
        // names is honoured without the fallback.
        PgSslMode::Allow | PgSslMode::Prefer if parameters.in_url("sslrootcert").is_some() => {
            PgSslMode::VerifyCa
        }
        // To sqlx, `allow` means plain text even if the server insists on TLS.
        PgSslMode::Allow | PgSslMode::Prefer => return Ok(options.ssl_mode(PgSslMode::Prefer)),
        PgSslMode::Require if root.is_some() => PgSslMode::VerifyCa,
        PgSslMode::VerifyCa if root.is_none() => {
            return Err(
                "sslmode=verify-ca needs an authority: add sslrootcert=FILE, or write sslmode=verify-full"
                    .to_owned(),
            );
        }
        mode @ (PgSslMode::Disable | PgSslMode::Require | PgSslMode::VerifyCa | PgSslMode::VerifyFull) => {
            mode
        }
    };
    if root.is_some() && default_file("root.crl").is_some() {
        return Err("ussid cannot check a revocation list, so remove ~/.postgresql/root.crl".to_owned());
    }
    // libpq trusts only the named authorities. sqlx adds the system's, and has no option to leave them out.
    if matches!(mode, PgSslMode::VerifyCa) && std::env::var_os("SSL_CERT_FILE").is_none() {
        tracing::warn!(
            "store.url accepts any host's certificate from `sslrootcert` or from the system's authorities: \
             write sslmode=verify-full to check the host's name too"
        );
    }
    let authorities = root.map(read_authorities).transpose()?;
    Ok(options.ssl_mode(mode).ssl_root_cert_from_pem(authorities.unwrap_or_default()))
}

/// Returns the mode that `sslmode` asks for, or its older forms `ssl` and `requiressl`.
fn requested_mode(parameters: &Parameters) -> Result<Option<PgSslMode>, String> {
    let mode = parameters.get("sslmode").and_then(|mode| mode.parse().ok());
    let is_required = parameters.in_url("ssl").is_some_and(|ssl| ssl.eq_ignore_ascii_case("true"))
        || parameters.in_url("requiressl") == Some("1")
        || (mode.is_none() && parameters.get("requiressl") == Some("1"));
    match mode {
        _ if !is_required => Ok(mode),
        Some(PgSslMode::Require | PgSslMode::VerifyCa | PgSslMode::VerifyFull) => Ok(mode),
        Some(PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer)
            if parameters.in_url("sslmode").is_some() =>
        {
            Err("`sslmode` permits plain text, but `ssl` or `requiressl` forbids it: keep only one"
                .to_owned())
        }
        Some(PgSslMode::Disable | PgSslMode::Allow | PgSslMode::Prefer) | None => {
            Ok(Some(PgSslMode::Require))
        }
    }
}

/// Returns the PEM text of the authorities in a file. sqlx lets PGSSLROOTCERT hold that text itself, in place
/// of the file's name.
fn read_authorities(file: &Path) -> Result<Vec<u8>, String> {
    let inline = file.to_str().filter(|text| text.trim_start().starts_with("-----BEGIN"));
    let pem = match inline {
        Some(text) => text.as_bytes().to_vec(),
        None => {
            std::fs::read(file).map_err(|error| format!("cannot read the file of `sslrootcert`: {error}"))?
        }
    };
    let certificates: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(&pem).collect();
    if certificates.is_ok_and(|certificates| !certificates.is_empty()) {
        Ok(pem)
    } else {
        Err("give `sslrootcert` a file of certificates in PEM form".to_owned())
    }
}
