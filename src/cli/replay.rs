//! `ussid replay`: plays each trace to a fresh server, and reports whether that server behaves as in the
//! trace.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::config_file::ConfigFile;
use super::error::Error;
use super::terminal::print;
use crate::backend::Kinds;
use crate::config::Config;
use crate::tools::replay::junit::{self, Case, Outcome};
use crate::tools::replay::{Comparison, Options, replay};
use crate::trace::read;

#[derive(Args)]
pub struct Arguments {
    /// The files to replay: pcap, pcapng, sipp message logs, or ussid's text form. Each file gets a fresh
    /// server
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,
    #[command(flatten)]
    file: ConfigFile,
    /// The application server's SIP address in the traces, in case ussid does not guess it correctly
    #[arg(long, value_name = "IP:PORT")]
    server: Option<SocketAddr>,
    /// How much longer the server may take to send a message than it took in the trace
    #[arg(long, default_value = "3s", value_parser = parse_timeout)]
    timeout: Duration,
    /// Use the real applications, even on other machines, instead of playing them from the trace. Also allow
    /// SS7 links to other machines if the trace has no SS7 leg
    #[arg(long)]
    live: bool,
    /// Also write the results to this file, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Print one JSON object for each trace
    #[arg(long)]
    json: bool,
}

fn parse_timeout(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|time| time.as_secs() <= 3600)
        .ok_or("write a time of up to an hour, such as 5s")
}

/// Replays the traces in order, and prints a result for each. Returns an error if any trace cannot be
/// replayed or shows a difference.
pub async fn run(arguments: Arguments, kinds: &Kinds) -> Result<(), Error> {
    let config = arguments.file.load(kinds)?;
    let options = Options { server: arguments.server, timeout: arguments.timeout, is_live: arguments.live };
    let mut cases = Vec::new();
    for path in &arguments.traces {
        let name = path.display().to_string();
        let started = Instant::now();
        let (label, detail, outcome) = match replay_file(path, config.clone(), options).await {
            Ok(Comparison::Same(count)) => {
                ("ok", format!("{name}: {count} messages are as in the trace"), Outcome::Passed)
            }
            Ok(Comparison::Different(difference)) => {
                ("FAILED", format!("{name}: {difference}"), Outcome::Failed)
            }
            Err(cause) => ("ERROR", cause, Outcome::Error),
        };
        if arguments.json {
            print(&json!({"trace": name, "result": label.to_lowercase(), "detail": detail}).to_string())?;
        } else {
            print(&format!("{label} {detail}"))?;
        }
        cases.push(Case { name, duration: started.elapsed(), outcome, detail });
    }
    if let Some(path) = &arguments.junit {
        std::fs::write(path, junit::write(&cases))
            .map_err(|error| Error::Failed(format!("{}: {error}", path.display())))?;
    }
    if let Some(case) = cases.iter().find(|case| case.outcome == Outcome::Error) {
        return Err(Error::InvalidInput(case.detail.clone()));
    }
    let failed = cases.iter().filter(|case| case.outcome == Outcome::Failed).count();
    if failed > 0 {
        return Err(Error::Failed(format!("{failed} of {} traces differ", cases.len())));
    }
    Ok(())
}

/// Reads one trace and replays it. An error means that the trace could not be replayed, and names the file.
async fn replay_file(path: &Path, config: Config, options: Options) -> Result<Comparison, String> {
    let (steps, read_result) = read::file(path);
    read_result?;
    replay(&steps, config, options).await.map_err(|error| format!("{}: {error}", path.display()))
}
