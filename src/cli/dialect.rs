//! `ussid dialect`: lists the dialects for HTTP applications, or prints a preset to copy and change.

use clap::Args;

use super::error::Error;
use super::terminal;
use crate::backend::http::{dialect, dialect_names};
use crate::util::toml::suggest;

#[derive(Args)]
pub struct Arguments {
    /// The preset to print. Without it, all dialects are listed
    name: Option<String>,
}

/// Says what a dialect is for, in one line.
fn summary(name: &str) -> &'static str {
    let comment = dialect::preset(name).and_then(|text| text.lines().next());
    comment.map_or("Built in, and so has no file.", |line| line.trim_start_matches("# "))
}

pub fn run(arguments: Arguments) -> Result<(), Error> {
    let Some(name) = arguments.name else {
        let lines: Vec<String> = dialect_names().map(|name| format!("{name:<16}{}", summary(name))).collect();
        return terminal::print(&lines.join("\n"));
    };
    match dialect::preset(&name) {
        Some(text) => terminal::print(text.trim_end()),
        None if dialect_names().any(|known| known == name) => {
            Err(Error::InvalidInput(format!("{name} is built in, and has no file to print")))
        }
        None => Err(Error::InvalidInput(suggest("there is no such preset", &name, dialect_names()))),
    }
}
