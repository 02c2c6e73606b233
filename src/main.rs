fn main() -> std::process::ExitCode {
    ussid::run()
}
