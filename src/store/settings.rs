use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, io};

use sqlx::postgres::PgConnectOptions;
use tempfile::TempDir;

#[derive(Clone, Debug)]
pub struct Settings {
    pub location: Location,
    /// How long records are kept. `None` is for ever.
    pub retention: Option<Duration>,
    /// By default beside a SQLite file, or else in `folder`.
    pub spool: Option<PathBuf>,
    pub spool_limit: u64,
    /// The configuration file's.
    pub folder: PathBuf,
    /// This server, for others to find.
    pub node: Option<super::Node>,
}

impl Settings {
    pub fn new(folder: &Path) -> Self {
        Self {
            location: Location::Sqlite(folder.join("ussid.db")),
            retention: Some(Duration::from_secs(90 * 86400)),
            spool: None,
            spool_limit: 1 << 30,
            folder: folder.to_owned(),
            node: None,
        }
    }

    pub fn spool_folder(&self) -> PathBuf {
        match (&self.spool, &self.location) {
            (Some(folder), _) => folder.clone(),
            (None, Location::Sqlite(file)) => file.with_added_extension("spool"),
            (None, _) => self.folder.join("ussid.spool"),
        }
    }

    /// Gives a temporary store its folder, which lasts as long as the returned value.
    pub(super) fn resolve(&self) -> io::Result<(Self, Option<TempDir>)> {
        let Location::Temporary = self.location else { return Ok((self.clone(), None)) };
        let folder = tempfile::Builder::new().prefix("ussid-").tempdir()?;
        let location = Location::Sqlite(folder.path().join("ussid.db"));
        Ok((Self { location, spool: None, ..self.clone() }, Some(folder)))
    }
}

#[derive(Clone)]
pub enum Location {
    Sqlite(PathBuf),
    Postgres(Box<PgConnectOptions>),
    /// SQLite in a folder that is removed at the end.
    Temporary,
}

impl Location {
    /// A relative SQLite path starts at `folder`. The error never repeats the URL, which may hold a password.
    pub fn parse(url: &str, folder: &Path) -> Result<Self, &'static str> {
        let remedy = "write a URL such as \"sqlite://ussid.db\" or \"postgres://user:password@host/ussid\"";
        match url.split_once(':').ok_or(remedy)? {
            ("postgres" | "postgresql", _) => Ok(Self::Postgres(Box::new(url.parse().map_err(|_| remedy)?))),
            ("sqlite", rest) => {
                match rest.strip_prefix("//").unwrap_or(rest).split('?').next().unwrap_or_default() {
                    "" => Err(remedy),
                    ":memory:" => Ok(Self::Temporary),
                    path => Ok(Self::Sqlite(folder.join(path))),
                }
            }
            _ => Err(remedy),
        }
    }
}

impl fmt::Debug for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Sqlite(file) => write!(f, "{}", file.display()),
            Self::Postgres(options) => {
                let (user, database) = (options.get_username(), options.get_database());
                let (host, port) = (options.get_host(), options.get_port());
                write!(f, "PostgreSQL at {host}:{port}/{} as {user}", database.unwrap_or(user))
            }
            Self::Temporary => f.write_str("a temporary database"),
        }
    }
}
