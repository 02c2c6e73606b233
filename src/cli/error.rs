//! The error that a command can end with, and the exit status that goes with it.

use std::io;
use std::process::ExitCode;

use crate::{config, store};

/// The reason why a command failed.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Store(#[from] store::Error),
    /// The command ran but did not succeed, for example because the server refused the dialogue.
    #[error("{0}")]
    Failed(String),
    /// An argument on the command line, or a file that an argument names, cannot be used.
    #[error("{0}")]
    InvalidInput(String),
}

impl Error {
    /// Returns the exit status: 2 if the configuration or the command line is at fault, and 1 otherwise.
    pub fn exit_code(&self) -> ExitCode {
        match self {
            Self::Config(_) | Self::InvalidInput(_) => ExitCode::from(2),
            Self::Io(_) | Self::Store(_) | Self::Failed(_) => ExitCode::from(1),
        }
    }
}
