//! The commands.

mod caller;
mod demo;
mod dial;
mod handset;
mod ifc;
mod line;
mod load;
mod push;
mod records;
mod replay;
mod serve;
mod terminal;
mod trace;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{Args, Parser, Subcommand};
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

use crate::backend::Kinds;
use crate::config::{self, Config};

/// USSD over IMS: an application server that bridges VoLTE handsets to existing USSD services.
#[derive(Parser)]
#[command(name = "ussid", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log on standard error: off, error, warn, info or debug
    #[arg(long, global = true, env = "USSID_LOG", value_name = "LEVEL")]
    log: Option<LevelFilter>,
    #[arg(long, global = true, env = "USSID_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// Log subscribers' numbers whole
    #[arg(long, global = true, env = "USSID_LOG_NUMBERS")]
    log_numbers: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Play a dialogue through a server, a legacy node and a handset, all on loopback
    Demo,
    /// Run the application server
    Serve(ConfigFile),
    /// Print a commented configuration to start from
    Init,
    /// Check a configuration, and exit 2 if it is wrong
    Check(ConfigFile),
    /// Dial a code as a handset would, and print each screen
    Dial(dial::Arguments),
    /// Register as a handset would, and wait for pushes
    Handset(handset::Arguments),
    /// Dial a code at a steady rate for a while, and report failures and percentiles
    Load(load::Arguments),
    /// Send a request or a notification to a subscriber through the HTTP API
    Push(push::Arguments),
    /// Export dialogue records, newest first
    Records(records::Arguments),
    /// Run a legacy USSD node with a small menu behind MAP
    Node(ConfigFile),
    /// Print the initial filter criteria to give the HSS
    Ifc(ifc::Arguments),
    /// Print a capture or a trace as ladders, or convert it to text
    Trace(trace::Arguments),
    /// Replay traces against a fresh server, and exit 1 if it behaves differently
    Replay(replay::Arguments),
}

#[derive(Args)]
struct ConfigFile {
    /// The configuration, in TOML
    #[arg(long, short, env = "USSID_CONFIG", value_name = "FILE")]
    config: PathBuf,
}

impl ConfigFile {
    fn load(&self, kinds: &Kinds) -> Result<Config, Error> {
        Ok(Config::load(&self.config, kinds)?)
    }
}

#[derive(Debug, thiserror::Error)]
enum Error {
    #[error(transparent)]
    Config(#[from] config::Error),
    #[error(transparent)]
    Io(#[from] std::io::Error),
    #[error(transparent)]
    Store(#[from] crate::store::Error),
    #[error("{0}")]
    Failed(String),
    /// What was given on the command line, or a file named there.
    #[error("{0}")]
    Unusable(String),
}

/// Runs the command named on the command line.
pub fn run(kinds: &Kinds) -> ExitCode {
    let cli = Cli::parse();
    crate::bridge::LOGS_NUMBERS.store(cli.log_numbers, std::sync::atomic::Ordering::Relaxed);
    start_logging(
        cli.log_format == "json",
        cli.log.unwrap_or(match cli.command {
            Command::Serve(_) | Command::Node(_) => LevelFilter::INFO,
            // The faults that a trace provokes are not the user's concern.
            Command::Replay(_) => LevelFilter::ERROR,
            _ => LevelFilter::WARN,
        }),
    );
    let _ = (*crate::net::tls::provider()).clone().install_default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(execute(cli.command, kinds))) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever was reading our output has all that they wanted.
        Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("ussid: {}", crate::util::printable::printable(&error.to_string()));
            ExitCode::from(if matches!(error, Error::Config(_) | Error::Unusable(_)) { 2 } else { 1 })
        }
    }
}

async fn execute(command: Command, kinds: &Kinds) -> Result<(), Error> {
    match command {
        Command::Demo => demo::run().await,
        Command::Serve(file) => serve::server(file, kinds).await,
        Command::Init => terminal::print(config::TEMPLATE.trim_end()),
        Command::Check(file) => {
            file.load(kinds).and_then(|_| terminal::print(&format!("{} is valid", file.config.display())))
        }
        Command::Dial(arguments) => dial::run(arguments).await,
        Command::Handset(arguments) => handset::run(arguments).await,
        Command::Load(arguments) => load::run(arguments).await,
        Command::Push(arguments) => push::run(arguments).await,
        Command::Records(arguments) => records::run(arguments, kinds).await,
        Command::Ifc(arguments) => ifc::run(&arguments, kinds),
        Command::Trace(arguments) => trace::run(&arguments),
        Command::Replay(arguments) => replay::run(arguments, kinds).await,
        Command::Node(file) => serve::node(file.load(kinds)?).await,
    }
}

/// Libraries are held to errors whatever the level, because they may log what passes through them.
fn start_logging(is_json: bool, level: LevelFilter) {
    let filter = Targets::new().with_target("ussid", level).with_default(level.min(LevelFilter::ERROR));
    let lines = tracing_subscriber::fmt::layer()
        .with_writer(std::io::stderr)
        .with_target(false)
        .log_internal_errors(false);
    let lines = if is_json { lines.json().flatten_event(true).boxed() } else { lines.boxed() };
    let _ = tracing_subscriber::registry().with(lines).with(filter).try_init();
}
