/// A limit that would take gigabytes to reach is lower in tests, so that they can go past it.
pub const fn scaled(limit: usize, in_tests: usize) -> usize {
    if cfg!(test) { in_tests } else { limit }
}

/// Runs `test`, and fails if its thread ever holds more than `mib` on the heap.
#[cfg(test)]
#[track_caller]
pub fn within_mib(mib: u64, test: impl FnOnce()) {
    let most = allocation_counter::measure(test).bytes_max;
    assert!(most <= mib << 20, "{:.1} MiB were held, and the cap is {mib}", most as f64 / f64::from(1 << 20));
}
