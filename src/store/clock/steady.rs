//! A clock that counts monotonic time, and follows a step of its reference only once the step has lasted.
//!
//! It gives three times, because a step must do something different to each:
//!
//! | Time | Used for | After a step that has lasted |
//! |---|---|---|
//! | The time of day | Records' timestamps | It follows the step |
//! | Registration time | Bindings' expiry and order | It goes on as before, because a lifetime is a duration |
//! | Proven time | Retention | It follows a step forwards a day later, because deleting cannot be undone |
//!
//! The clock does no I/O. Every `i64` is in microseconds.

use std::time::{Duration, Instant};

use crate::util::clock::{Clock, MAX_DRIFT, StoreTime};

const MINUTE: i64 = 60_000_000;
const DAY: i64 = 24 * 60 * MINUTE;
/// How long a step must last before the time of day follows it.
const HOLD: Duration = Duration::from_secs(30);
/// The same for a step to more than a day before the proven time. Such a step is almost surely wrong, and
/// retention would delete the records that it dated.
const LONG_HOLD: Duration = Duration::from_secs(3600);
/// How long after the start a step back is taken as the correction of a clock that was wrong at the start.
const START_UP: Duration = Duration::from_secs(3600);
/// How long retention disregards time that no monotonic clock has measured.
const PROOF_DELAY: i64 = DAY;
/// The longest unmeasured downtime that retention believes at once.
const SHORT_DOWNTIME: i64 = 5 * MINUTE;

/// The part of the clock that outlives the process.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Saved {
    pub time_of_day: i64,
    /// Registration time minus the time of day.
    pub skew: i64,
    /// How far the proven time is behind the time of day.
    pub unproven: i64,
    /// The time of day at which the proven time catches up.
    pub proven_at: i64,
    /// How long the server was recently down, if only the reference says so.
    pub downtime: i64,
}

/// A difference between the reference and the time of day, which has not yet lasted long enough.
struct Step {
    offset: i64,
    since: Instant,
}

/// The three times, and the step that they are waiting out.
pub struct SteadyClock {
    /// The times as they were at `read_at`.
    state: Saved,
    read_at: Instant,
    started_at: Instant,
    /// True if the store had no earlier time with which to compare the reference.
    is_new: bool,
    step: Option<Step>,
}

impl SteadyClock {
    /// Starts the clock of an empty store at `reference`.
    pub fn new(reference: Clock) -> Self {
        let saved = Saved { time_of_day: reference.micros(), ..Saved::default() };
        Self { is_new: true, ..Self::resume(reference, saved, Some(0)) }
    }

    /// Continues from `saved`. `elapsed` is the time since then, if a monotonic clock has measured it.
    /// Otherwise the clock believes `reference`, unless that is before the saved time.
    pub fn resume(reference: Clock, saved: Saved, elapsed: Option<i64>) -> Self {
        let unmeasured = if elapsed.is_some() { 0 } else { (reference.micros() - saved.time_of_day).max(0) };
        let time_of_day = saved.time_of_day + elapsed.unwrap_or(unmeasured);
        let mut clock = Self {
            state: Saved { time_of_day, downtime: saved.downtime + unmeasured, ..saved },
            read_at: reference.instant,
            started_at: reference.instant,
            is_new: false,
            step: None,
        };
        if unmeasured > SHORT_DOWNTIME {
            clock.doubt(unmeasured);
        }
        clock.handle_reading(reference);
        clock
    }

    /// Compares the clock with a new reading of the reference. Returns the size of the step, if the clock now
    /// follows one.
    pub fn handle_reading(&mut self, reference: Clock) -> Option<i64> {
        let now = reference.instant;
        self.state = self.saved(now);
        self.read_at = now;
        let offset = reference.micros() - self.state.time_of_day;
        if offset.abs() <= MAX_DRIFT {
            self.state.time_of_day += offset;
            self.step = None;
            return None;
        }
        let same_step = self.step.take().filter(|step| (step.offset - offset).abs() <= MAX_DRIFT);
        let since = same_step.map_or(now, |step| step.since);
        let is_implausible = offset < -self.state.unproven - DAY && !(self.is_new && self.is_starting(now));
        if now.duration_since(since) < if is_implausible { LONG_HOLD } else { HOLD } {
            self.step = Some(Step { offset, since });
            return None;
        }
        // A step back into the downtime shows that the downtime was overestimated, and with it the age of
        // the stored registrations. Only then does registration time move too.
        let downtime = std::mem::take(&mut self.state.downtime);
        if !(-downtime - MAX_DRIFT..0).contains(&offset) {
            self.state.skew -= offset;
        }
        self.state.time_of_day += offset;
        if offset > 0 {
            self.doubt(offset);
        } else {
            self.state.unproven = (self.state.unproven + offset).max(0);
            self.state.proven_at += offset;
        }
        Some(offset)
    }

    fn is_starting(&self, now: Instant) -> bool {
        now.duration_since(self.started_at) < START_UP
    }

    /// Keeps the latest `advance` of the time of day out of the proven time for [`PROOF_DELAY`].
    fn doubt(&mut self, advance: i64) {
        if self.state.proven_at <= self.state.time_of_day - advance {
            self.state.unproven = 0;
        }
        self.state.unproven += advance;
        self.state.proven_at = self.state.time_of_day + PROOF_DELAY;
    }

    /// Returns the state at `now`, from which [`Self::resume`] can continue.
    pub fn saved(&self, now: Instant) -> Saved {
        let time_of_day = self.time().time_of_day.micros_at(now);
        let unproven = if time_of_day < self.state.proven_at { self.state.unproven } else { 0 };
        let downtime = if self.is_starting(now) { self.state.downtime } else { 0 };
        Saved { time_of_day, unproven, downtime, ..self.state }
    }

    pub fn time(&self) -> StoreTime {
        StoreTime { time_of_day: Clock::at(self.read_at, self.state.time_of_day), skew: self.state.skew }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const START: i64 = 1_800_000_000_000_000;
    const HOUR: i64 = 60 * MINUTE;
    const YEAR: i64 = 365 * DAY;

    /// A clock, and the true time that has passed since [`START`].
    struct Run {
        clock: SteadyClock,
        origin: Instant,
        passed: i64,
    }

    impl Run {
        fn new() -> Self {
            let origin = Instant::now();
            let mut run = Self { clock: SteadyClock::new(Clock::at(origin, START)), origin, passed: 0 };
            run.wait(2 * HOUR, 0);
            run
        }

        fn reference(&self, error: i64) -> Clock {
            Clock::at(self.origin + Duration::from_micros(self.passed as u64), START + self.passed + error)
        }

        /// Lets `time` pass, with a reading every two seconds that is wrong by `error`.
        fn wait(&mut self, time: i64, error: i64) {
            for _ in 0..time / 2_000_000 {
                self.passed += 2_000_000;
                self.clock.handle_reading(self.reference(error));
            }
        }

        fn restart(&mut self, downtime: i64, is_measured: bool, error: i64) {
            let saved = self.clock.saved(self.reference(0).instant);
            self.passed += downtime;
            self.clock = SteadyClock::resume(self.reference(error), saved, is_measured.then_some(downtime));
        }

        /// Returns how wrong the time of day, registration time and the proven time are.
        fn errors(&self) -> [i64; 3] {
            let saved = self.clock.saved(self.reference(0).instant);
            [0, saved.skew, -saved.unproven].map(|more| saved.time_of_day + more - START - self.passed)
        }
    }

    #[test]
    fn drift_is_followed_at_once() {
        let mut run = Run::new();
        run.wait(2_000_000, -1_500_000);
        assert_eq!(run.errors(), [-1_500_000; 3]);
    }

    #[test]
    fn short_steps_change_nothing_however_many_follow_each_other() {
        let mut run = Run::new();
        for error in [YEAR, 2 * HOUR, -10 * MINUTE, -YEAR, YEAR, 0, YEAR] {
            run.wait(28_000_000, error);
            assert_eq!(run.errors(), [0; 3], "{error}");
        }
    }

    #[test]
    fn a_lasting_step_forwards_reaches_records_soon_retention_in_a_day_and_registrations_never() {
        let mut run = Run::new();
        run.wait(2 * MINUTE, YEAR);
        assert_eq!(run.errors(), [YEAR, 0, 0]);
        run.restart(MINUTE, false, YEAR);
        run.wait(23 * HOUR, YEAR);
        assert_eq!(run.errors(), [YEAR, 0, 0]);
        run.wait(HOUR, YEAR);
        assert_eq!(run.errors(), [YEAR, 0, YEAR]);
    }

    #[test]
    fn a_step_forwards_that_is_undone_within_a_day_leaves_no_trace() {
        let mut run = Run::new();
        run.wait(20 * HOUR, YEAR);
        run.wait(2 * MINUTE, 0);
        assert_eq!(run.errors(), [0; 3]);
    }

    #[test]
    fn a_lasting_step_back_is_followed_soon_or_if_it_is_huge_in_an_hour() {
        let mut run = Run::new();
        run.wait(2 * MINUTE, -10 * MINUTE);
        assert_eq!(run.errors(), [-10 * MINUTE, 0, -10 * MINUTE]);
        run.wait(59 * MINUTE, -YEAR);
        assert_eq!(run.errors()[0], -10 * MINUTE);
        run.wait(2 * MINUTE, -YEAR);
        assert_eq!(run.errors(), [-YEAR, 0, -YEAR]);
    }

    #[test]
    fn a_new_store_that_began_with_a_wrong_clock_is_soon_corrected() {
        let mut run = Run::new();
        run.clock = SteadyClock::new(run.reference(YEAR));
        run.wait(2 * MINUTE, 0);
        assert_eq!(run.errors(), [0, YEAR, 0]);
    }

    #[test]
    fn a_restart_without_a_reboot_is_not_misled() {
        for error in [YEAR, -10 * MINUTE] {
            let mut run = Run::new();
            run.restart(3 * HOUR, true, error);
            assert_eq!(run.errors(), [0; 3]);
        }
    }

    #[test]
    fn a_reboot_into_the_future_deletes_nothing_and_its_correction_restores_registration_time() {
        let mut run = Run::new();
        run.restart(2 * MINUTE, false, YEAR);
        assert_eq!(run.errors(), [YEAR, YEAR, -2 * MINUTE]);
        run.restart(MINUTE, true, 0);
        run.wait(2 * MINUTE, 0);
        assert_eq!(run.errors(), [0, 0, -2 * MINUTE]);
    }

    #[test]
    fn a_reboot_into_the_past_continues_from_the_saved_time() {
        let mut run = Run::new();
        run.restart(2 * MINUTE, false, -50 * YEAR);
        run.wait(30 * MINUTE, -50 * YEAR);
        assert_eq!(run.errors(), [-2 * MINUTE; 3]);
        run.wait(2 * MINUTE, 0);
        assert_eq!(run.errors()[0], 0);
    }

    #[test]
    fn a_true_long_downtime_expires_registrations_at_once_and_records_a_day_later() {
        let mut run = Run::new();
        run.restart(YEAR, false, 0);
        assert_eq!(run.errors(), [0, 0, -YEAR]);
        run.wait(DAY, 0);
        assert_eq!(run.errors(), [0; 3]);
    }
}
