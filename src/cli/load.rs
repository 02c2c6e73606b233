//! `ussid load`.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use clap::{Args, value_parser};
use serde_json::json;
use tokio::sync::watch;
use tokio::task::JoinSet;

use super::line::Line;
use super::{Error, terminal};
use crate::backend::menu::Template;
use crate::tools::load::{Percentiles, Plan, Run, Tally};
use crate::ussd::Text;
use crate::util::worker::Worker;

const LONGEST: Duration = Duration::from_secs(7 * 86400);
const DEFAULT_SUBSCRIBERS: u32 = 1_000_000;
const PROGRESS: Duration = Duration::from_secs(1);

#[derive(Args)]
#[command(
    // Load goes only where it is told to, and under real numbers only as many as it is told.
    mut_arg("server", |server| server.default_value(None).required(true)),
    mut_arg("from", |from| from.requires("subscribers").help("The first subscriber's number. The others count up from it")),
    mut_arg("scscf", |scscf| scscf.help("The server is an S-CSCF that has these subscribers registered"))
)]
pub struct Arguments {
    /// The code, such as '*135#'
    code: String,
    /// Answers to the prompts, in order. At a further prompt the subscriber hangs up
    #[arg(allow_negative_numbers = true)]
    input: Vec<String>,
    #[command(flatten)]
    line: Line,
    /// How many numbers to use. Each has one dialogue at a time [default: 1000000]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(1..=10_000_000))]
    subscribers: Option<u32>,
    /// New dialogues a second
    #[arg(long, default_value = "100", value_parser = value_parser!(u32).range(1..=1_000_000))]
    rate: u32,
    /// How long to go on dialling
    #[arg(long, default_value = "10s", value_parser = above_zero)]
    duration: Duration,
    /// How long a subscriber takes to answer a prompt
    #[arg(long, default_value = "0s", value_parser = time)]
    think: Duration,
    /// How long to wait for each screen
    #[arg(long, default_value = "20s", value_parser = above_zero)]
    timeout: Duration,
    /// Words that the last screen must have. {msisdn} stands for the subscriber's number
    #[arg(long, value_name = "TEXT")]
    expect: Option<String>,
    /// How many threads share the load, each with its own socket
    #[arg(long, default_value = "1", value_parser = value_parser!(u32).range(1..=256))]
    threads: u32,
    /// Print the result as JSON
    #[arg(long)]
    json: bool,
}

fn time(text: &str) -> Result<Duration, &'static str> {
    let time = humantime::parse_duration(text.trim()).ok().filter(|time| *time <= LONGEST);
    time.ok_or("write a time of 7 days at most with its unit, such as 500ms, 30s or 10m")
}

fn above_zero(text: &str) -> Result<Duration, &'static str> {
    Some(time(text)?).filter(|time| !time.is_zero()).ok_or("write a time above zero")
}

impl Arguments {
    fn plan(&self) -> Result<Plan, Error> {
        let expected = self.expect.as_deref().map(str::parse::<Template>).transpose();
        let first = self.line.from.to_string().parse();
        let plan = Plan {
            code: Text::new(&self.code, None),
            inputs: self.input.iter().map(|input| Text::new(input, None)).collect(),
            expected: expected.map_err(|remedy| Error::Unusable(format!("--expect: {remedy}")))?,
            first: first.map_err(|remedy| Error::Unusable(format!("--from {remedy}")))?,
            subscribers: self.subscribers.unwrap_or(DEFAULT_SUBSCRIBERS),
            rate: self.rate,
            duration: self.duration,
            think: self.think,
            timeout: self.timeout,
        };
        let remedy = "there are not that many numbers after --from: lower --subscribers";
        plan.number(plan.subscribers - 1).ok_or(Error::Unusable(remedy.to_owned()))?;
        Ok(plan)
    }
}

pub async fn run(arguments: Arguments) -> Result<(), Error> {
    let (plan, interrupted) = (arguments.plan()?, terminal::stop_signal()?);
    let mut callers = Vec::new();
    for _ in 0..arguments.threads.min(plan.subscribers) {
        let worker = Worker::start("load")?;
        let phone = {
            let _in_worker = worker.runtime.enter();
            arguments.line.phone()?
        };
        callers.push((worker, phone));
    }
    let (threads, start) = (callers.len() as u32, Instant::now());
    let run = Arc::new(Run { plan, start, threads, tally: Default::default() });
    let ((stop, stopped), mut calls, mut workers) = (watch::channel(()), JoinSet::new(), Vec::new());
    for ((worker, phone), thread) in callers.into_iter().zip(0..) {
        let (run, stopped) = (run.clone(), stopped.clone());
        calls.spawn_on(async move { run.call(thread, phone, stopped).await }, &worker.runtime);
        workers.push(worker);
    }
    let mut all_done = std::pin::pin!(calls.join_all());
    tokio::select! {
        _ = &mut all_done => {}
        () = show_progress(&run) => {}
        () = interrupted => {
            let (again, _) = (terminal::stop_signal()?, stop.send(()));
            tokio::select! {
                _ = all_done => {}
                () = again => {}
            }
        }
    }
    report(&run, arguments.json)
}

async fn show_progress(run: &Run) {
    let (mut ticks, mut dialled) = (tokio::time::interval_at((run.start + PROGRESS).into(), PROGRESS), 0);
    loop {
        ticks.tick().await;
        let (counts, waits) = {
            let mut tally = run.tally();
            (tally.counts.clone(), std::mem::take(&mut tally.latest_waits))
        };
        let waits = waits
            .percentiles()
            .map(|Percentiles { p50, p99, .. }| format!("  p50 {p50:.2} ms  p99 {p99:.2} ms"));
        let _ = writeln!(
            io::stderr(),
            "{:>5} s {:>7}/s  open {}  completed {}  failed {}{}",
            run.start.elapsed().as_secs(),
            counts.dialled - std::mem::replace(&mut dialled, counts.dialled),
            counts.open(),
            counts.completed + counts.hung_up,
            counts.failed + counts.not_dialled,
            waits.unwrap_or_default(),
        );
    }
}

fn report(run: &Run, as_json: bool) -> Result<(), Error> {
    let Tally { counts, waits, .. } = &*run.tally();
    let (seconds, waits) = (run.start.elapsed().as_secs_f64(), waits.percentiles());
    if as_json {
        let mut result = json!(counts);
        (result["seconds"], result["screen_ms"]) = (json!(seconds), json!(waits));
        terminal::print(&result.to_string())?;
    } else {
        let mut lines = vec![
            format!(
                "dialled    {} in {seconds:.1} s, with at most {} open",
                counts.dialled, counts.most_open
            ),
            format!("completed  {}", counts.completed),
        ];
        lines.extend(
            (counts.hung_up > 0).then(|| format!("hung up    {} at a further prompt", counts.hung_up)),
        );
        lines.push(format!("failed     {}", counts.failed + counts.not_dialled));
        lines.extend(counts.causes.iter().map(|(cause, count)| format!("           {count} {cause}")));
        lines.extend(waits.map(|Percentiles { p50, p90, p99, p999, max }| {
            format!("screens    p50 {p50:.2}  p90 {p90:.2}  p99 {p99:.2}  p99.9 {p999:.2}  max {max:.2} ms")
        }));
        terminal::print(&lines.join("\n"))?;
    }
    match (run.plan.dialogues(), counts.completed + counts.hung_up) {
        (planned, served) if served == planned => Ok(()),
        (planned, served) => {
            Err(Error::Failed(format!("{} of {planned} dialogues did not complete", planned - served)))
        }
    }
}
