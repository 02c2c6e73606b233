//! The command line of `ussid`.
//!
//! This file parses the command line, starts logging and the runtime, and calls the chosen command. Most
//! commands have a file of their own, with an `Arguments` struct and a `run` function. clap builds the text
//! of `--help` from the `///` comments on the commands and on their arguments.

mod app_arguments;
mod app_report;
mod backup;
mod config_file;
mod cs_arguments;
mod cs_network;
mod demo;
mod dial;
mod dialect;
mod error;
mod handset;
mod ifc;
mod load;
mod log;
mod phone_arguments;
mod push;
mod records;
mod replay;
mod serve;
mod terminal;
mod terminal_handset;
mod trace;

use std::process::ExitCode;
use std::sync::atomic::Ordering;

use clap::{Parser, Subcommand};
use tracing::level_filters::LevelFilter;

use self::app_arguments::AppArguments;
use self::config_file::ConfigFile;
use self::error::Error;
use self::log::Log;
use crate::backend::Kinds;
use crate::bridge::LOGS_NUMBERS;
use crate::config;
use crate::net::tls;
use crate::util::printable::printable;

/// USSD over IMS: an application server that bridges VoLTE handsets to existing USSD services.
#[derive(Parser)]
#[command(name = "ussid", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// How much to log on standard error: off, error, warn, info or debug
    #[arg(long, global = true, env = "USSID_LOG", value_name = "LEVEL")]
    log: Option<LevelFilter>,
    /// Whether to write each log line as plain text or as a JSON object
    #[arg(long, global = true, env = "USSID_LOG_FORMAT", default_value = "text", value_parser = ["text", "json"])]
    log_format: String,
    /// Log subscribers' numbers in full, without masking any digits
    #[arg(long, global = true, env = "USSID_LOG_NUMBERS")]
    log_numbers: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Run a handset, a server and a legacy node on loopback, and show example dialogues. With --app, serve the console's phone for an HTTP application
    Demo(AppArguments),
    /// Run the application server
    Serve(ConfigFile),
    /// Print a commented configuration to start from
    Init,
    /// Check a configuration, and exit with status 2 if it is invalid
    Check(ConfigFile),
    /// List the dialects for HTTP applications, or print one to copy and change
    Dialect(dialect::Arguments),
    /// Dial a code as a handset would, and print each screen
    Dial(dial::Arguments),
    /// Register as a handset would, and wait for pushes
    Handset(handset::Arguments),
    /// Dial a code at a steady rate, and report failures and latency percentiles
    Load(load::Arguments),
    /// Send a request or a notification to a subscriber through the HTTP API
    Push(push::Arguments),
    /// Export dialogue records, newest first
    Records(records::Arguments),
    /// Write a consistent copy of the SQLite store, while the server may be running
    Backup(backup::Arguments),
    /// Run a legacy network for labs: a USSD node with a small menu, an HLR, and an MSC with 2G handsets
    Node(ConfigFile),
    /// Print the initial filter criteria to provision in the HSS
    Ifc(ifc::Arguments),
    /// Print a capture or a trace as ladder diagrams, or convert it to text
    Trace(trace::Arguments),
    /// Replay traces against a fresh server, and exit with status 1 if it behaves differently
    Replay(replay::Arguments),
}

impl Command {
    /// Returns the log level to use if `--log` is not given.
    fn default_log_level(&self) -> LevelFilter {
        match self {
            Self::Serve(_) | Self::Node(_) => LevelFilter::INFO,
            // A trace may provoke warnings from the replayed server, which the user need not act on.
            Self::Replay(_) => LevelFilter::ERROR,
            Self::Demo(_)
            | Self::Init
            | Self::Check(_)
            | Self::Dialect(_)
            | Self::Dial(_)
            | Self::Handset(_)
            | Self::Load(_)
            | Self::Push(_)
            | Self::Records(_)
            | Self::Backup(_)
            | Self::Ifc(_)
            | Self::Trace(_) => LevelFilter::WARN,
        }
    }
}

/// Runs the command that the command line names, and returns the exit status for the process.
pub fn run(kinds: &Kinds) -> ExitCode {
    let cli = Cli::parse();
    LOGS_NUMBERS.store(cli.log_numbers, Ordering::Relaxed);
    let is_json = cli.log_format == "json";
    let is_server = matches!(cli.command, Command::Serve(_) | Command::Node(_));
    let log = match if is_server { Log::queued(is_json) } else { Ok(Log::Direct) } {
        Ok(log) => log,
        Err(error) => return fail(&Log::Direct, &error.into()),
    };
    log.start(is_json, cli.log.unwrap_or(cli.command.default_log_level()));
    let _ = (*tls::provider()).clone().install_default();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    match runtime.map_err(Error::from).and_then(|runtime| runtime.block_on(execute(cli.command, kinds))) {
        Ok(()) => ExitCode::SUCCESS,
        // A program such as `head` has closed the pipe because it needs no more output. This is not a
        // failure.
        Err(Error::Io(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => ExitCode::SUCCESS,
        Err(error) => fail(&log, &error),
    }
}

/// Reports the error with which the command ends, and returns the exit status.
fn fail(log: &Log, error: &Error) -> ExitCode {
    log.write_fatal(&printable(&error.to_string()));
    error.exit_code()
}

async fn execute(command: Command, kinds: &Kinds) -> Result<(), Error> {
    match command {
        Command::Demo(arguments) if arguments.app.is_some() => demo::run_with_app(&arguments).await,
        Command::Demo(_) => demo::run().await,
        Command::Serve(file) => serve::run_server(file, kinds).await,
        Command::Init => terminal::print(config::TEMPLATE.trim_end()),
        Command::Check(file) => {
            file.load(kinds)?;
            terminal::print(&format!("{} is valid", file.config.display()))
        }
        Command::Dialect(arguments) => dialect::run(arguments),
        Command::Dial(arguments) => dial::run(arguments, kinds).await,
        Command::Handset(arguments) => handset::run(arguments).await,
        Command::Load(arguments) => load::run(arguments, kinds).await,
        Command::Push(arguments) => push::run(arguments).await,
        Command::Records(arguments) => records::run(arguments, kinds).await,
        Command::Backup(arguments) => backup::run(arguments, kinds).await,
        Command::Ifc(arguments) => ifc::run(&arguments, kinds),
        Command::Trace(arguments) => trace::run(&arguments),
        Command::Replay(arguments) => replay::run(arguments, kinds).await,
        Command::Node(file) => serve::run_node(file.load(kinds)?).await,
    }
}
