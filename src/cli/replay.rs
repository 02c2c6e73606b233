//! `ussid replay`.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::Args;
use serde_json::json;

use super::terminal::print;
use super::{ConfigFile, Error};
use crate::config::Config;
use crate::tools::replay::junit::{self, Case, Outcome};
use crate::tools::replay::{Options, Verdict, replay};
use crate::trace::read;

#[derive(Args)]
pub struct Arguments {
    /// pcap, pcapng, sipp message logs, or ussid's text form. Each gets a server of its own
    #[arg(required = true, value_name = "TRACE")]
    traces: Vec<PathBuf>,
    #[command(flatten)]
    file: ConfigFile,
    /// The application server's SIP address in the traces, if it is not found unaided
    #[arg(long, value_name = "IP:PORT")]
    server: Option<SocketAddr>,
    /// How long a message may take beyond what it took in the trace
    #[arg(long, default_value = "3s", value_parser = patience)]
    timeout: Duration,
    /// Use applications, and SS7 links that the trace does not stand in for, even on other machines
    #[arg(long)]
    live: bool,
    /// Also write the results there, as JUnit XML
    #[arg(long, value_name = "FILE")]
    junit: Option<PathBuf>,
    /// Print one JSON object for each trace
    #[arg(long)]
    json: bool,
}

fn patience(text: &str) -> Result<Duration, &'static str> {
    humantime::parse_duration(text)
        .ok()
        .filter(|time| time.as_secs() <= 3600)
        .ok_or("write a time of up to an hour, such as 5s")
}

pub async fn run(arguments: Arguments, kinds: &crate::backend::Kinds) -> Result<(), Error> {
    let (config, mut cases) = (arguments.file.load(kinds)?, Vec::new());
    let options = Options { server: arguments.server, patience: arguments.timeout, is_live: arguments.live };
    for path in &arguments.traces {
        let (name, started) = (path.display().to_string(), Instant::now());
        let (word, detail, outcome): (_, _, fn(String) -> Outcome) =
            match replay_file(path, config.clone(), options).await {
                Ok(Verdict::Same(count)) => {
                    ("ok", format!("{name}: {count} messages are as in the trace"), |_| Outcome::Passed)
                }
                Ok(Verdict::Different(difference)) => {
                    ("FAILED", format!("{name}: {difference}"), Outcome::Failed)
                }
                Err(cause) => ("ERROR", cause, Outcome::Unusable),
            };
        let line = json!({"trace": name, "result": word.to_lowercase(), "detail": detail});
        print(&if arguments.json { line.to_string() } else { format!("{word} {detail}") })?;
        cases.push(Case { name, took: started.elapsed(), outcome: outcome(detail) });
    }
    if let Some(path) = &arguments.junit {
        std::fs::write(path, junit::write(&cases))
            .map_err(|error| Error::Failed(format!("{}: {error}", path.display())))?;
    }
    let unusable = cases
        .iter()
        .find_map(|case| if let Outcome::Unusable(cause) = &case.outcome { Some(cause) } else { None });
    match (unusable, cases.iter().filter(|case| matches!(case.outcome, Outcome::Failed(_))).count()) {
        (Some(cause), _) => Err(Error::Unusable(cause.clone())),
        (None, 0) => Ok(()),
        (None, failed) => Err(Error::Failed(format!("{failed} of {} traces differ", cases.len()))),
    }
}

async fn replay_file(path: &Path, config: Config, options: Options) -> Result<Verdict, String> {
    let (steps, read) = read::file(path);
    read?;
    replay(&steps, config, options).await.map_err(|error| format!("{}: {error}", path.display()))
}
