//! `ussid backup`: writes a consistent copy of the SQLite store, while the server may be running.

use std::path::PathBuf;

use clap::Args;

use super::config_file::ConfigFile;
use super::error::Error;
use super::terminal::{print, stop_signal};
use crate::backend::Kinds;
use crate::store::backup::{BackupError, back_up};

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The file to create. It must not exist yet
    target: PathBuf,
}

pub async fn run(arguments: Arguments, kinds: &Kinds) -> Result<(), Error> {
    let config = arguments.file.load(kinds)?;
    let interrupted = stop_signal()?;
    // Dropping the unfinished backup removes its temporary files.
    let result = tokio::select! {
        result = back_up(&config.store, &arguments.target) => result,
        () = interrupted => return Err(Error::Failed("no backup was made: it was interrupted".to_owned())),
    };
    let backup = result.map_err(|error| match error {
        BackupError::Refused(remedy) => Error::InvalidInput(remedy),
        BackupError::Store(_) | BackupError::Database(_) | BackupError::Io(_) => {
            Error::Failed(error.to_string())
        }
    })?;
    if backup.entries_left_out > 0 {
        tracing::warn!(
            entries = backup.entries_left_out,
            "the copy may lack the spool's entries, because another version of ussid made the database. For a \
             complete copy, stop that server cleanly and back up again"
        );
    }
    if backup.is_spool_damaged {
        tracing::warn!("some lines of the spool cannot be read, so the copy lacks them");
    }
    print(&format!("{} holds {} records", arguments.target.display(), backup.records))
}
