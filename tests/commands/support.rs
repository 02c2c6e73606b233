//! Helpers that run `ussid`, either to completion or as a background process.

use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use tempfile::TempDir;

/// How long a test waits for a log line, a reply or a condition before it fails.
pub const TIMEOUT: Duration = Duration::from_secs(20);

/// Builds a command that runs the `ussid` binary.
pub fn ussid(arguments: &[&str]) -> Command {
    program(Path::new(env!("CARGO_BIN_EXE_ussid")), arguments)
}

/// Builds a command that runs `ussid` or another program built on its library. The standard streams are
/// piped, and ussid's environment variables for the configuration, log and token are removed.
pub fn program(path: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(path);
    command.args(arguments).env_remove("USSID_CONFIG").env_remove("USSID_LOG").env_remove("USSID_TOKEN");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Runs `ussid` to completion with `input` on standard input. Returns the exit status, standard output and
/// standard error.
pub fn run(arguments: &[&str], input: &str) -> (i32, String, String) {
    let mut child = ussid(arguments).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// Returns the configuration that `ussid init` prints, with its ports set to 0 so that the system chooses
/// free ports.
pub fn template() -> String {
    run(&["init"], "").1.replace(":5060", ":0").replace(":8080", ":0")
}

/// Polls `condition` until it holds. Panics after `TIMEOUT`.
#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = std::time::Instant::now() + TIMEOUT;
    while !condition() {
        assert!(std::time::Instant::now() < deadline, "timed out waiting for the condition");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// Sends a signal, such as `TERM`, to a child process.
pub fn signal(child: &Child, name: &str) {
    assert!(
        Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())]).status().unwrap().success()
    );
}

/// A background process with its own temporary folder and configuration file. Dropping the `Daemon` kills the
/// process.
pub struct Daemon {
    child: Child,
    /// The log lines that the test has not yet read.
    lines: Receiver<String>,
    /// The log lines that the test has read.
    log: Vec<String>,
    /// The path of the configuration file.
    pub config: PathBuf,
    _folder: TempDir,
}

impl Daemon {
    /// Starts a subcommand of `ussid`, such as `serve`, with `config` as the text of its configuration.
    pub fn start(command: &str, config: &str) -> Self {
        Self::spawn(ussid(&[command]), config)
    }

    /// Starts any command with debug logging, and with `config` as the text of its configuration.
    pub fn spawn(mut command: Command, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ussid.toml");
        std::fs::write(&path, config).unwrap();
        let mut child = command.args(["--log", "debug"]).env("USSID_CONFIG", &path).spawn().unwrap();
        let (sender, lines) = channel();
        let log = BufReader::new(child.stderr.take().unwrap());
        std::thread::spawn(move || {
            for line in log.lines().map_while(Result::ok) {
                let _ = sender.send(line);
            }
        });
        Self { child, lines, log: Vec::new(), config: path, _folder: folder }
    }

    /// Waits for the next log line that contains `words`, and returns the rest of that line.
    pub fn await_log(&mut self, words: &str) -> String {
        loop {
            let line = self
                .lines
                .recv_timeout(TIMEOUT)
                .unwrap_or_else(|_| panic!("no {words:?} in {:#?}", self.log));
            self.log.push(line.clone());
            if let Some((_, rest)) = line.split_once(words) {
                return rest.to_owned();
            }
        }
    }

    /// Waits until the log announces another SIP listener, and returns its address.
    pub fn next_sip_listener(&mut self) -> String {
        self.await_log("listening for SIP on ")
    }

    /// Reads the next `count` lines of standard output. It can be called only once.
    pub fn output(&mut self, count: usize) -> Vec<String> {
        let (sender, lines) = channel();
        let output = BufReader::new(self.child.stdout.take().unwrap());
        std::thread::spawn(move || {
            output.lines().map_while(Result::ok).try_for_each(|line| sender.send(line))
        });
        (0..count).map_while(|_| lines.recv_timeout(TIMEOUT).ok()).collect()
    }

    pub fn signal(&self, name: &str) {
        signal(&self.child, name);
    }

    /// Sends SIGTERM, expects a clean exit, and returns the whole log.
    pub fn stop(self) -> String {
        self.signal("TERM");
        self.wait()
    }

    /// Waits for the process to exit, expects status 0, and returns the whole log.
    pub fn wait(mut self) -> String {
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.log.extend(self.lines.iter());
        self.log.join("\n")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
