//! The `ussid` command.

/// mimalloc replaces glibc's allocator, which holds signalling up for 230 ms while it sorts the memory that a
/// million ended dialogues have freed.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ussid::run()
}
