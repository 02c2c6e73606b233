/// Once a million dialogues have ended, glibc's takes a second to sort what they freed, and signalling waits.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    ussid::run()
}
