//! The settings of the `[store]` section: where the database and the spool are, and their limits.

use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use ring::digest::{Digest, SHA256, digest};
use sqlx::postgres::PgConnectOptions;
use tempfile::TempDir;

use super::clock::handle::StoreClock;
use super::peer::Peer;
use super::url;

/// The configuration of a store.
#[derive(Clone, Debug)]
pub struct Settings {
    pub location: Location,
    /// The digest of `store.url`. It lets a reload see any change to the URL, even to the parts that
    /// `location` does not show.
    pub url_digest: Digest,
    /// How long records are kept: 90 days by default. `None` keeps them for ever.
    pub retention: Option<Duration>,
    /// The spool's folder, if one is configured. [`Self::spool_folder`] supplies the default.
    pub spool: Option<PathBuf>,
    /// The most bytes that may wait in the spool: 1 GiB by default.
    pub spool_limit: u64,
    /// The folder that holds the configuration file.
    pub folder: PathBuf,
    /// This server as its peers see it. It is set only with PostgreSQL and an API whose URL is known.
    pub local_peer: Option<Peer>,
    /// Where the store publishes its time once it is open.
    pub clock: StoreClock,
}

impl Settings {
    /// Returns the defaults for a configuration file in `folder`.
    pub fn new(folder: &Path) -> Self {
        Self {
            location: Location::Sqlite(folder.join("ussid.db")),
            url_digest: digest(&SHA256, b"sqlite://ussid.db"),
            retention: Some(Duration::from_secs(90 * 86400)),
            spool: None,
            spool_limit: 1 << 30,
            folder: folder.to_owned(),
            local_peer: None,
            clock: StoreClock::default(),
        }
    }

    /// Sets the location from `store.url`. The error is a remedy.
    pub fn set_url(&mut self, url: &str) -> Result<(), String> {
        self.location = Location::parse(url, &self.folder)?;
        self.url_digest = digest(&SHA256, url.as_bytes());
        Ok(())
    }

    /// Returns the spool's folder. By default it is beside the SQLite file, or beside the configuration
    /// file if the database is PostgreSQL.
    pub fn spool_folder(&self) -> PathBuf {
        match (&self.spool, &self.location) {
            (Some(folder), _) => folder.clone(),
            (None, Location::Sqlite(file)) => file.with_added_extension("spool"),
            (None, Location::Postgres(_) | Location::Temporary) => self.folder.join("ussid.spool"),
        }
    }

    /// Replaces [`Location::Temporary`] with a SQLite file in a new folder, which is removed when the
    /// returned `TempDir` is dropped. Other locations are returned unchanged.
    pub(super) fn resolve(&self) -> io::Result<(Self, Option<TempDir>)> {
        let Location::Temporary = self.location else { return Ok((self.clone(), None)) };
        let folder = tempfile::Builder::new().prefix("ussid-").tempdir()?;
        let location = Location::Sqlite(folder.path().join("ussid.db"));
        Ok((Self { location, spool: None, ..self.clone() }, Some(folder)))
    }
}

/// Where the database is. The `Debug` form goes into the log, so it leaves out the password.
#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
    /// A SQLite file in a temporary folder, which is removed when the store closes.
    Temporary,
}

impl Location {
    /// Parses `store.url`. A relative SQLite path starts at `folder`. The error never repeats the URL,
    /// because the URL may hold a password.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, String> {
        match url.split_once(':').ok_or(url::FORM)? {
            ("postgres" | "postgresql", _) => Ok(Self::Postgres(Box::new(url::connect_options(url)?))),
            ("sqlite", rest) => {
                match rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default() {
                    "" => Err(url::FORM.to_owned()),
                    ":memory:" => Ok(Self::Temporary),
                    path => Ok(Self::Sqlite(folder.join(path))),
                }
            }
            _ => Err(url::FORM.to_owned()),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(file) => write!(f, "{}", file.display()),
            Self::Postgres(options) => {
                let user = options.get_username();
                let database = options.get_database();
                let host = options.get_host();
                let port = options.get_port();
                write!(f, "PostgreSQL at {host}:{port}/{} as {user}", database.unwrap_or(user))
            }
            Self::Temporary => f.write_str("a temporary database"),
        }
    }
}
