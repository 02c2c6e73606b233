//! `ussid load`: dials a code at a steady rate from many simulated subscribers.
//!
//! The load generator itself is in `tools::load`. This file starts its threads, prints progress on standard
//! error, and prints the final report on standard output.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use serde_json::json;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::cs_arguments::CsArguments;
use super::cs_network::CsNetwork;
use super::error::Error;
use super::phone_arguments::PhoneArguments;
use super::terminal;
use crate::backend::Kinds;
use crate::backend::menu::Template;
use crate::tools::dialler::Dialler;
use crate::tools::load::{Percentiles, Plan, Run};
use crate::ussd::Text;
use crate::util::worker::Worker;

/// The longest time that `--duration`, `--think` and `--timeout` accept.
const MAX_DURATION: Duration = Duration::from_secs(7 * 86400);
const DEFAULT_SUBSCRIBERS: u32 = 1_000_000;
/// The time between two progress lines.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(
    // `--server` has no default here, so that load is never sent to a server by accident. `--from` requires
    // `--subscribers`, so that naming one real number does not dial from the million numbers after it.
    mut_arg("server", |server| server.default_value(None).required_unless_present("cs")),
    mut_arg("from", |from| from.requires("subscribers").help("The first subscriber's number. The other subscribers have the numbers that follow it [default: +15550100001]")),
    mut_arg("scscf", |scscf| scscf.help("Treat the server as an S-CSCF with which these subscribers are already registered"))
)]
pub struct Arguments {
    /// The code to dial, such as '*135#'
    code: String,
    /// Answers to the prompts, in order. The subscriber hangs up if another prompt follows the last answer
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    phone_arguments: PhoneArguments,
    /// How many subscribers to simulate. Each subscriber has one dialogue at a time [default: 1000000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    subscribers: Option<u32>,
    /// How many dialogues to start each second
    #[arg(long, default_value = "100", value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    /// How long to keep starting dialogues
    #[arg(long, default_value = "10s", value_parser = parse_nonzero_duration)]
    duration: Duration,
    /// How long a subscriber takes to answer a prompt
    #[arg(long, default_value = "0s", value_parser = parse_duration)]
    think: Duration,
    /// How long to wait for each screen
    #[arg(long, default_value = "20s", value_parser = parse_nonzero_duration)]
    timeout: Duration,
    /// Text that the last screen must contain. {msisdn} stands for the subscriber's number
    #[arg(long, value_name = "TEXT")]
    expect: Option<String>,
    /// How many threads share the load, each with its own socket
    #[arg(long, default_value = "1", conflicts_with = "cs", value_parser = value_parser!(u32).range(1..=256))]
    threads: u32,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    cs_arguments: CsArguments,
}

fn parse_duration(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| *time <= MAX_DURATION);
    time.ok_or("write a time of 7 days at most with its unit, such as 500ms, 30s or 10m")
}

fn parse_nonzero_duration(text: &str) -> Result<Duration, &'static str> {
    Some(parse_duration(text)?).filter(|time| !time.is_zero()).ok_or("write a time above zero")
}

impl Arguments {
    /// Validates the arguments and converts them to a plan for the load generator.
    fn plan(&self) -> Result<Plan, Error> {
        let expected = self.expect.as_deref().map(str::parse::<Template>).transpose();
        let first = self.phone_arguments.identity().to_string().parse();
        let plan = Plan {
            code: Text::new(&self.code, None),
            inputs: self.input.iter().map(|input| Text::new(input, None)).collect(),
            expected: expected.map_err(|remedy| Error::InvalidInput(format!("--expect: {remedy}")))?,
            first_number: first.map_err(|remedy| Error::InvalidInput(format!("--from {remedy}")))?,
            subscribers: self.subscribers.unwrap_or(DEFAULT_SUBSCRIBERS),
            rate: self.rate,
            duration: self.duration,
            think_time: self.think,
            timeout: self.timeout,
        };
        let remedy = "there are not that many numbers after --from: lower --subscribers";
        plan.number(plan.subscribers - 1).ok_or(Error::InvalidInput(remedy.to_owned()))?;
        Ok(plan)
    }
}

/// Generates the load, over IMS or with `--cs` over MAP, and prints the report.
pub async fn run(arguments: Arguments, kinds: &Kinds) -> Result<(), Error> {
    let plan = arguments.plan()?;
    if arguments.cs_arguments.cs {
        over_map(&arguments, plan, kinds).await
    } else {
        over_ims(&arguments, plan).await
    }
}

async fn over_ims(arguments: &Arguments, plan: Plan) -> Result<(), Error> {
    let interrupted = terminal::stop_signal()?;
    // Dropping a worker stops its thread, so the workers are kept until the end of the run.
    let mut workers = Vec::new();
    let mut phones = Vec::new();
    for _ in 0..arguments.threads.min(plan.subscribers) {
        let worker = Worker::start("load")?;
        let phone = {
            // The phone's socket must be registered with the runtime of the thread that will use it.
            let _in_worker = worker.runtime.enter();
            arguments.phone_arguments.open_phone()?
        };
        phones.push((worker.runtime.clone(), phone));
        workers.push(worker);
    }
    let (run, _) = generate(plan, phones, interrupted).await?;
    print_report(&run, arguments.json)
}

/// Generates the load on one thread, because a link takes one association.
async fn over_map(arguments: &Arguments, plan: Plan, kinds: &Kinds) -> Result<(), Error> {
    if !arguments.cs_arguments.names_server() {
        let remedy = "load goes only to a server that the command line names: give --config or --link";
        return Err(Error::InvalidInput(remedy.to_owned()));
    }
    let interrupted = terminal::stop_signal()?;
    tokio::pin!(interrupted);
    let target = arguments.cs_arguments.target(kinds)?;
    let worker = Worker::start("load")?;
    let (network, phone) = tokio::select! {
        joined = CsNetwork::join(target, worker.runtime.clone(), arguments.timeout) => joined?,
        () = &mut interrupted => return Err(Error::Failed("interrupted before the link came up".to_owned())),
    };
    let (run, mut phones) = generate(plan, vec![(worker.runtime.clone(), phone)], interrupted).await?;
    let outcome = print_report(&run, arguments.json);
    if let Some(phone) = phones.pop() {
        network.leave(phone).await;
    }
    outcome
}

/// Runs each phone on its runtime, and returns the results with the phones. The first stop signal makes the
/// subscribers hang up. A second signal ends the wait for them to do so, and no phone is then returned.
async fn generate<P: Dialler>(
    plan: Plan,
    phones: Vec<(Handle, P)>,
    interrupted: impl Future<Output = ()>,
) -> Result<(Arc<Run>, Vec<P>), Error> {
    let threads = phones.len() as u32;
    let start = Instant::now();
    let run = Arc::new(Run { plan, start, threads, tally: Default::default() });
    let (stop, stopped) = watch::channel(());
    let mut tasks = JoinSet::new();
    for ((runtime, mut phone), thread) in phones.into_iter().zip(0..) {
        let run = run.clone();
        let stopped = stopped.clone();
        let calling = async move {
            run.make_calls(thread, &mut phone, stopped).await;
            phone
        };
        tasks.spawn_on(calling, &runtime);
    }
    let mut all_done = std::pin::pin!(tasks.join_all());
    let phones = tokio::select! {
        phones = &mut all_done => phones,
        () = show_progress(&run) => Vec::new(),
        () = interrupted => {
            let interrupted_again = terminal::stop_signal()?;
            let _ = stop.send(());
            tokio::select! {
                phones = all_done => phones,
                () = interrupted_again => Vec::new(),
            }
        }
    };
    Ok((run, phones))
}

/// Prints a progress line on standard error every second. The rate and the latencies cover the last second,
/// and the other counts cover the whole run. This function never returns.
async fn show_progress(run: &Run) {
    let mut ticks = tokio::time::interval_at((run.start + PROGRESS_INTERVAL).into(), PROGRESS_INTERVAL);
    let mut dialled_before = 0;
    loop {
        ticks.tick().await;
        let counts;
        let latencies;
        {
            let mut tally = run.tally();
            counts = tally.counts.clone();
            latencies = std::mem::take(&mut tally.recent_latencies);
        }
        let percentiles = latencies
            .percentiles()
            .map(|Percentiles { p50, p99, .. }| format!("  p50 {p50:.2} ms  p99 {p99:.2} ms"));
        let _ = writeln!(
            io::stderr(),
            "{:>5} s {:>7}/s  open {}  completed {}  failed {}{}",
            run.start.elapsed().as_secs(),
            counts.dialled - std::mem::replace(&mut dialled_before, counts.dialled),
            counts.open(),
            counts.completed + counts.hung_up,
            counts.failed + counts.not_dialled,
            percentiles.unwrap_or_default(),
        );
    }
}

/// Prints the result of the run. Returns an error unless every planned dialogue either completed or was hung
/// up at a prompt that had no answer left.
fn print_report(run: &Run, as_json: bool) -> Result<(), Error> {
    let tally = run.tally();
    let counts = &tally.counts;
    let seconds = run.start.elapsed().as_secs_f64();
    let percentiles = tally.latencies.percentiles();
    if as_json {
        let mut result = json!(counts);
        result["seconds"] = json!(seconds);
        result["screen_ms"] = json!(percentiles);
        terminal::print(&result.to_string())?;
    } else {
        let mut lines = vec![
            format!(
                "dialled    {} in {seconds:.1} s, with at most {} open",
                counts.dialled, counts.most_open
            ),
            format!("completed  {}", counts.completed),
        ];
        if counts.hung_up > 0 {
            lines.push(format!("hung up    {} at a further prompt", counts.hung_up));
        }
        lines.push(format!("failed     {}", counts.failed + counts.not_dialled));
        lines.extend(counts.causes.iter().map(|(cause, count)| format!("           {count} {cause}")));
        if let Some(Percentiles { p50, p90, p99, p999, max }) = percentiles {
            lines.push(format!(
                "screens    p50 {p50:.2}  p90 {p90:.2}  p99 {p99:.2}  p99.9 {p999:.2}  max {max:.2} ms"
            ));
        }
        terminal::print(&lines.join("\n"))?;
    }
    let planned = run.plan.dialogues();
    let served = counts.completed + counts.hung_up;
    if served != planned {
        return Err(Error::Failed(format!("{} of {planned} dialogues did not complete", planned - served)));
    }
    Ok(())
}
