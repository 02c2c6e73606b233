//! Reads the store's reference clock, and reads and writes the one row of the table `clock`.

use std::fs;
use std::time::{Duration, Instant};

use sqlx::Row as _;

use super::steady::Saved;
use crate::bridge::Record;
use crate::store::database::{Database, with_pool};
use crate::store::error::Error;
use crate::util::clock::Clock;

/// The longest that PostgreSQL may take to tell the time. A slower answer is too imprecise to use.
const MAX_ROUND_TRIP: Duration = Duration::from_secs(1);
/// How closely the system clock must agree with PostgreSQL's to stand in for it, in microseconds.
const AGREEMENT: i64 = 100_000;
/// The largest value that is accepted from the row. It is over 4000 years, and sums of it cannot overflow.
const MAX_STORED: i64 = 1 << 57;

/// A reading of the time since the machine booted, which no step of the system clock changes.
pub struct Uptime {
    boot_id: String,
    micros: i64,
}

impl Uptime {
    /// Returns `None` on a system without Linux's `/proc`.
    pub fn now() -> Option<Self> {
        let boot_id = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned();
        let seconds: f64 = fs::read_to_string("/proc/uptime").ok()?.split(' ').next()?.parse().ok()?;
        Some(Self { boot_id, micros: (seconds * 1e6) as i64 })
    }

    /// Returns the microseconds since `earlier`, if both readings are from one boot of one machine.
    pub fn since(&self, earlier: &Self) -> Option<i64> {
        (self.boot_id == earlier.boot_id && self.micros >= earlier.micros)
            .then(|| self.micros - earlier.micros)
    }
}

/// The clock as a server last saved it.
pub struct Row {
    pub saved: Saved,
    /// The uptime of that server's machine at the time.
    pub uptime: Uptime,
}

impl Database {
    /// Reads the clock that all users of this database share: PostgreSQL's own, or the system's for SQLite.
    pub(super) async fn reference_clock(&self) -> Result<Clock, Error> {
        let Self::Postgres(pool) = self else { return Ok(Clock::now()) };
        let asked_at = Instant::now();
        let select = sqlx::query_scalar("SELECT (extract(epoch FROM clock_timestamp()) * 1000000)::BIGINT");
        let micros: i64 = select.fetch_one(pool).await?;
        let system = Clock::now();
        let round_trip = system.instant.duration_since(asked_at);
        if round_trip > MAX_ROUND_TRIP {
            return Err(sqlx::Error::PoolTimedOut.into());
        }
        let one_way = round_trip.as_micros() as i64 / 2;
        let database = Clock::at(system.instant, micros.saturating_add(one_way));
        // The system clock is preferred, because its readings do not vary with the network's delay.
        Ok(if (database.micros() - system.micros()).abs() <= one_way + AGREEMENT { system } else { database })
    }

    pub(super) async fn load_clock(&self) -> Result<Option<Row>, Error> {
        const SELECT: &str =
            "SELECT time_of_day, skew, unproven, proven_at, downtime, uptime, boot_id FROM clock";
        with_pool!(self, pool => {
            let Some(row) = sqlx::query(SELECT).fetch_optional(pool).await? else { return Ok(None) };
            let number = |column: usize| row.try_get::<i64, _>(column).map(|value| value.clamp(-MAX_STORED, MAX_STORED));
            let saved = Saved { time_of_day: number(0)?, skew: number(1)?, unproven: number(2)?.max(0), proven_at: number(3)?, downtime: number(4)? };
            Ok(Some(Row { saved, uptime: Uptime { micros: number(5)?, boot_id: row.try_get(6)? } }))
        })
    }

    /// Saves the clock. Returns false and changes nothing if the stored skew is not `known_skew`, which means
    /// that a peer has followed a step first.
    pub(super) async fn save_clock(&self, saved: Saved, known_skew: i64) -> Result<bool, Error> {
        const UPSERT: &str = "INSERT INTO clock (id, time_of_day, skew, unproven, proven_at, downtime, uptime, boot_id) \
            VALUES (1, $1, $2, $3, $4, $5, $6, $7) ON CONFLICT (id) DO UPDATE SET time_of_day = $1, skew = $2, \
            unproven = $3, proven_at = $4, downtime = $5, uptime = $6, boot_id = $7 WHERE clock.skew = $8";
        let uptime = Uptime::now().unwrap_or(Uptime { boot_id: String::new(), micros: 0 });
        with_pool!(self, pool => {
            let upsert = sqlx::query(UPSERT).bind(saved.time_of_day).bind(saved.skew).bind(saved.unproven).bind(saved.proven_at);
            let upsert = upsert.bind(saved.downtime).bind(uptime.micros).bind(uptime.boot_id).bind(known_skew);
            Ok(upsert.execute(pool).await?.rows_affected() > 0)
        })
    }

    /// Returns when the newest record before `time` started.
    pub(super) async fn last_record_before(&self, time: i64) -> Result<Option<i64>, Error> {
        const SELECT: &str = "SELECT started_at FROM records WHERE id < $1 ORDER BY id DESC LIMIT 1";
        let id = Record::id_at(time, 0).to_string();
        let started_at: Option<i64> =
            with_pool!(self, pool => sqlx::query_scalar(SELECT).bind(id).fetch_optional(pool).await?);
        Ok(started_at.map(|at| at.clamp(0, time)))
    }
}
