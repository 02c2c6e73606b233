/// A limit that would take gigabytes to reach is lower in tests, so that they can go past it.
pub const fn scaled(limit: usize, in_tests: usize) -> usize {
    if cfg!(test) { in_tests } else { limit }
}
