//! The `--config` flag, which is shared by all commands that read a configuration.

use std::path::PathBuf;

use clap::Args;

use super::error::Error;
use crate::backend::Kinds;
use crate::config::Config;

#[derive(Args)]
pub struct ConfigFile {
    /// The configuration file, in TOML
    #[arg(long, short, env = "USSID_CONFIG", value_name = "FILE")]
    pub config: PathBuf,
}

impl ConfigFile {
    /// Reads and validates the file. `kinds` holds the kinds of back end that the file may use.
    pub fn load(&self, kinds: &Kinds) -> Result<Config, Error> {
        Ok(Config::load(&self.config, kinds)?)
    }
}
