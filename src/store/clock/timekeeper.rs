//! The task that keeps the store's time: it reads the reference, logs steps, and saves the clock.

use std::time::{Duration, Instant};

use tokio::runtime::Handle;
use tokio::sync::{mpsc, oneshot};
use tokio::time::{sleep, timeout};

use super::handle::{Published, StoreClock};
use super::row::Uptime;
use super::steady::{Saved, SteadyClock};
use crate::store::database::{Database, with_pool};
use crate::store::error::Error;
use crate::store::event::StoreEvent;
use crate::store::load::restore_all;
use crate::util::clock::{Clock, MAX_DRIFT};

const READ_INTERVAL: Duration = Duration::from_secs(1);
const SAVE_INTERVAL: Duration = Duration::from_secs(60);
/// How long the database has for one reading of the clock, or to save it.
const QUERY_TIMEOUT: Duration = Duration::from_secs(3);

/// Logs each change in how far a clock is from the store's time of day.
struct Difference {
    clock: &'static str,
    logged: i64,
}

impl Difference {
    fn note(&mut self, reading: Clock, time_of_day: Clock) {
        let ahead = reading.micros() - time_of_day.micros_at(reading.instant);
        if ahead.abs() <= MAX_DRIFT {
            if std::mem::take(&mut self.logged) != 0 {
                tracing::info!("{} agrees with ussid's time again", self.clock);
            }
        } else if (ahead - self.logged).abs() > MAX_DRIFT {
            self.logged = ahead;
            tracing::warn!(
                ahead_s = seconds(ahead),
                "{} has stepped or is wrong, so ussid keeps its own time",
                self.clock
            );
        }
    }
}

fn seconds(micros: i64) -> i64 {
    (micros as f64 / 1e6).round() as i64
}

/// The state of the task.
pub struct Timekeeper {
    database: Database,
    handle: StoreClock,
    clock: SteadyClock,
    /// The skew that the database was last seen to hold. It is `None` until the database has been read.
    stored_skew: Option<i64>,
    save_at: Instant,
    system: Difference,
    postgres: Difference,
}

impl Timekeeper {
    pub fn new(database: Database, handle: StoreClock) -> Self {
        let now = Clock::now();
        Self {
            database,
            handle,
            clock: SteadyClock::new(now),
            stored_skew: None,
            save_at: now.instant,
            system: Difference { clock: "the system clock", logged: 0 },
            postgres: Difference { clock: "PostgreSQL's clock", logged: 0 },
        }
    }

    /// Spawns the task. If `is_database_up`, waits for the first reading, so that the server does not begin
    /// with a wrong time.
    pub async fn start(mut self, runtime: &Handle, events: mpsc::Sender<StoreEvent>, is_database_up: bool) {
        let (first_reading, first_reading_ended) = oneshot::channel::<()>();
        runtime.spawn(async move {
            if is_database_up {
                self.read().await;
            }
            drop(first_reading);
            self.run(events).await;
        });
        let _ = first_reading_ended.await;
    }

    /// Reads the reference and publishes the time. While the database is away, the time goes on by itself.
    async fn read(&mut self) {
        let _ = timeout(QUERY_TIMEOUT, self.compare_with_database()).await;
        let system = Clock::now();
        if self.stored_skew.is_none() {
            self.handle_reading(system);
        }
        let time = self.clock.time();
        self.system.note(system, time.time_of_day);
        // Where the system clock is behind PostgreSQL's, retention believes the earlier of the two.
        let behind = time.time_of_day.micros_at(system.instant) - system.micros();
        let unproven = self.clock.saved(system.instant).unproven.max(behind);
        self.handle.publish(Published { time, unproven: self.stored_skew.map(|_| unproven) });
    }

    /// Keeps the time until the database is closed.
    async fn run(mut self, events: mpsc::Sender<StoreEvent>) {
        let mut needs_reload = false;
        while !with_pool!(&self.database, pool => pool.is_closed()) {
            let _ = timeout(QUERY_TIMEOUT, self.save_if_due()).await;
            sleep(READ_INTERVAL).await;
            let before = self.handle.time().registration_clock();
            self.read().await;
            let after = self.handle.time().registration_clock();
            // If registration time has gone back, the registry may have dropped bindings that are still live.
            needs_reload |= before.micros_at(after.instant) - after.micros() > MAX_DRIFT;
            if needs_reload {
                needs_reload = restore_all(&self.database, &events).await.is_err();
            }
        }
    }

    async fn compare_with_database(&mut self) -> Result<(), Error> {
        let row = self.database.load_clock().await?;
        let reference = self.database.reference_clock().await?;
        match row {
            // Either this server is starting, or a peer has followed a step and all must agree with it.
            Some(row) if self.stored_skew != Some(row.saved.skew) => {
                let elapsed = Uptime::now().and_then(|uptime| uptime.since(&row.uptime));
                self.resume(reference, row.saved, elapsed);
            }
            // No server has saved a clock here, so the newest record is the last known time.
            None if self.stored_skew.is_none() => {
                match self.database.last_record_before(reference.micros()).await? {
                    Some(time_of_day) => {
                        self.resume(reference, Saved { time_of_day, ..Saved::default() }, None)
                    }
                    None => {
                        self.clock = SteadyClock::new(reference);
                        self.stored_skew = Some(0);
                    }
                }
            }
            Some(_) | None => self.handle_reading(reference),
        }
        if let Database::Postgres(_) = self.database {
            self.postgres.note(reference, self.clock.time().time_of_day);
        }
        Ok(())
    }

    fn resume(&mut self, reference: Clock, saved: Saved, elapsed: Option<i64>) {
        self.clock = SteadyClock::resume(reference, saved, elapsed);
        self.stored_skew = Some(saved.skew);
        let unproven = self.clock.saved(reference.instant).unproven;
        if unproven > 0 {
            tracing::info!(
                unproven_s = seconds(unproven),
                "ussid cannot confirm that this much time has passed, so retention disregards it for up to a day"
            );
        }
    }

    fn handle_reading(&mut self, reference: Clock) {
        if let Some(step) = self.clock.handle_reading(reference) {
            tracing::warn!(
                step_s = seconds(step),
                "the clock's step has lasted, so timestamps now follow it"
            );
            self.save_at = reference.instant;
        }
    }

    async fn save_if_due(&mut self) -> Result<(), Error> {
        let now = Instant::now();
        let Some(stored_skew) = self.stored_skew.filter(|_| self.save_at <= now) else { return Ok(()) };
        let saved = self.clock.saved(now);
        if self.database.save_clock(saved, stored_skew).await? {
            self.stored_skew = Some(saved.skew);
            self.save_at = now + SAVE_INTERVAL;
        }
        Ok(())
    }
}
