//! A benchmark of the store with a million registrations. It runs only with `--ignored`.

use std::path::Path;
use std::time::{Duration, Instant};

use super::fixture::{binding, fixture};
use crate::store::{Entry, Store};
use crate::ussi::registration::{Binding, Registry};
use crate::util::clock::Clock;
use crate::util::worker::Worker;

/// Measures the start-up and lookup times that docs/performance.md gives.
#[tokio::test]
#[ignore = "a benchmark"]
async fn benchmark_a_million_registrations() {
    const COUNT: u64 = 1_000_000;
    let fixture = fixture().await;
    for first in (0..COUNT).step_by(10_000) {
        fixture
            .database
            .apply(&(first..first + 10_000).map(|user| Entry::Binding(binding(user, 1))).collect::<Vec<_>>())
            .await
            .unwrap();
    }
    let io = Worker::start("io").unwrap();
    let started = Instant::now();
    let mut registry = Registry::new(usize::MAX);
    let restore = |bindings: Vec<Binding>| {
        for binding in bindings {
            _ = registry.put(0, binding);
        }
    };
    let _store = Store::open(&fixture.settings, &io.runtime, restore).await.unwrap();
    println!("start-up with {} contacts: {:.2?}", registry.len(), started.elapsed());
    let policy = crate::config::Config::parse(Path::new(""), "").unwrap().policy;
    let now = Clock::now().micros();
    let lookup = |_| {
        let subscriber = crate::ussi::identity::parse(
            &format!("+1555{:07}", rand::random_range(0..COUNT)),
            crate::ussd::Numbering::NONE,
        )
        .unwrap();
        let started = Instant::now();
        policy.reach(&registry, now, &subscriber).unwrap();
        started.elapsed()
    };
    let mut times: Vec<Duration> = (0..100_000).map(lookup).collect();
    times.sort();
    println!(
        "lookup: median {:.1?}, 99.9th percentile {:.1?}, slowest {:.1?}",
        times[50_000], times[99_900], times[99_999]
    );
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    println!("{}", status.lines().find(|line| line.starts_with("VmRSS")).unwrap_or_default());
}
