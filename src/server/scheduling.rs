//! How the signalling thread shares a core.

/// Gives this thread the policy `SCHED_BATCH`, so that waking it does not preempt another process.
///
/// Otherwise each datagram from a process on the same core interrupts that process, and is handled alone,
/// with cold caches. The thread still takes a free core as promptly as before, and gets the same share of the
/// processor. The policy is left as it is if the operator has chosen one, or if a call fails.
#[cfg(target_os = "linux")]
#[allow(unsafe_code, reason = "the libraries that set a policy also reset the thread's niceness")]
pub fn wake_without_preempting() {
    // SAFETY: sched_param is plain integers, and both calls use their pointers only while they run.
    unsafe {
        let thread = libc::pthread_self();
        let mut policy = 0;
        let mut parameters = std::mem::zeroed();
        if libc::pthread_getschedparam(thread, &mut policy, &mut parameters) == 0
            && policy == libc::SCHED_OTHER
        {
            libc::pthread_setschedparam(thread, libc::SCHED_BATCH, &parameters);
        }
    }
}

#[cfg(not(target_os = "linux"))]
pub fn wake_without_preempting() {}

#[cfg(all(test, target_os = "linux"))]
mod tests {
    #[test]
    fn the_thread_is_given_the_batch_policy() {
        let policy = std::thread::spawn(|| {
            super::wake_without_preempting();
            let stat = std::fs::read_to_string("/proc/thread-self/stat").unwrap();
            // Field 41 of proc_pid_stat(5), counted from the state, which is field 3.
            stat.rsplit_once(") ").unwrap().1.split(' ').nth(38).unwrap().parse()
        });
        assert_eq!(policy.join().unwrap(), Ok(libc::SCHED_BATCH));
    }
}
