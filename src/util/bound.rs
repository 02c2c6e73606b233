//! Helpers for testing that the server's limits keep its memory bounded.

/// Returns `limit`, or the lower value `in_tests` in a test build. This lets a test exceed a limit that
/// would otherwise take gigabytes to reach.
pub const fn scaled(limit: usize, in_tests: usize) -> usize {
    if cfg!(test) { in_tests } else { limit }
}

/// Runs `test`, and panics if the current thread ever holds more than `mib` MiB on the heap meanwhile.
#[cfg(test)]
#[track_caller]
pub fn within_mib(mib: u64, test: impl FnOnce()) {
    let peak = allocation_counter::measure(test).bytes_max;
    assert!(peak <= mib << 20, "{:.1} MiB were held, and the cap is {mib}", peak as f64 / f64::from(1 << 20));
}
