//! Tests of reading a PostgreSQL URL. `tests/interop/test_postgres_tls.py` compares the results with `psql`.

use super::read;

/// Reads a URL with this query and these environment variables, and returns its TLS mode or the remedy. `CA`
/// stands for a file that holds a certificate, which is also libpq's default file if `has_default_root`.
fn outcome(query: &str, environment: &[(&str, &str)], has_default_root: bool) -> String {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("root.crt");
    std::fs::write(&file, "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n").unwrap();
    let expand = |text: &str| text.replace("CA", file.to_str().unwrap());
    let variable =
        |name: &str| environment.iter().find(|(set, _)| *set == name).map(|(_, value)| expand(value));
    let url = format!("postgres://user:hunter2@host/name?{}", expand(query));
    let options = read(&url, &variable, has_default_root.then(|| folder.path().to_owned()));
    options.map_or_else(|remedy| remedy, |options| format!("{:?}", options.get_ssl_mode()))
}

#[test]
fn a_url_gets_at_least_the_tls_that_libpq_gives_it() {
    for (query, expected) in [
        ("", "Prefer"),
        ("ssl=false&connect_timeout=5&keepalives_idle=30&options[search_path]=a&sslrootcert=", "Prefer"),
        ("sslmode=allow&channel_binding=prefer&target_session_attrs=read-write", "Prefer"),
        ("ssl=true", "Require"),
        ("requiressl=1", "Require"),
        ("ssl-mode=REQUIRE", "Require"),
        ("sslmode=verify-full&ssl=true", "VerifyFull"),
        ("sslmode=require&sslrootcert=CA", "VerifyCa"),
        ("ssl=true&ssl-ca=CA", "VerifyCa"),
        ("sslrootcert=CA", "VerifyCa"),
        ("sslrootcert=system", "VerifyFull"),
        ("sslmode=disable&sslrootcert=absent", "Disable"),
        ("sslmode=require&host=/run/postgresql", "Disable"),
    ] {
        assert_eq!(outcome(query, &[], false), expected, "{query}");
    }
}

#[test]
fn the_environment_and_the_default_root_supply_what_the_url_lacks() {
    assert_eq!(outcome("", &[("PGSSLMODE", "require"), ("PGSSLROOTCERT", "CA")], false), "VerifyCa");
    assert_eq!(outcome("", &[("PGREQUIRESSL", "1")], false), "Require");
    assert_eq!(outcome("ssl=true", &[("PGSSLMODE", "disable")], false), "Require");
    assert_eq!(outcome("sslmode=disable", &[("PGSSLMODE", "nonsense")], false), "Disable");
    assert_eq!(outcome("sslmode=require", &[], true), "VerifyCa");
    assert_eq!(outcome("", &[], true), "Prefer");
    assert!(
        outcome("", &[("PGSSLMODE", "required")], false)
            .contains("PGSSLMODE cannot be used: write disable or")
    );
    assert!(outcome("", &[("PGSSLCRL", "a.crl")], false).contains("PGSSLCRL cannot be used"));
}

#[test]
fn what_cannot_be_honoured_is_refused_with_a_remedy() {
    for (query, expected) in [
        ("port=1&sslMode=require", "parameter 2 is unknown: did you mean `sslmode`?"),
        ("tls_please=1", "parameter 1 is unknown: remove it"),
        ("ssl=1", "`ssl` cannot be used: write true or false"),
        ("ssl=true&sslmode=disable", "keep only one"),
        ("channel_binding=require", "write prefer or disable"),
        ("ssl_min_protocol_version=TLSv1.3", "write TLSv1.2"),
        ("sslcrl=a.crl", "cannot check a revocation list"),
        ("sslmode=verify-ca", "add sslrootcert=FILE"),
        ("sslmode=require&sslrootcert=system", "write sslmode=verify-full"),
        ("sslmode=require&sslrootcert=absent", "cannot read the file of `sslrootcert`"),
        ("sslmode=require&sslrootcert=Cargo.toml", "in PEM form"),
        ("application_name=a#1&sslmode=require", "# as %23"),
    ] {
        let remedy = outcome(query, &[], false);
        assert!(remedy.contains(expected), "{query}: {remedy}");
    }
}

#[test]
fn no_part_of_a_badly_escaped_password_is_shown_or_taken_for_something_else() {
    for password in ["12?hunter", "12/hunter", "12#hunter", "hunter/2", "1?sslmode=hunter", "?hunter=hunter"]
    {
        let Err(remedy) = read(&format!("postgres://user:{password}@host/name"), &|_| None, None) else {
            panic!("{password} was accepted");
        };
        assert!(!remedy.contains("hunter"), "{remedy}");
    }
}
