use std::io::{BufRead, BufReader, Write};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::mpsc::{Receiver, channel};
use std::time::Duration;

use tempfile::TempDir;

pub const PATIENCE: Duration = Duration::from_secs(20);

pub fn ussid(arguments: &[&str]) -> Command {
    program(Path::new(env!("CARGO_BIN_EXE_ussid")), arguments)
}

/// A command for `ussid`, or for another program that is built on its library.
pub fn program(path: &Path, arguments: &[&str]) -> Command {
    let mut command = Command::new(path);
    command.args(arguments).env_remove("USSID_CONFIG").env_remove("USSID_LOG").env_remove("USSID_TOKEN");
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command
}

/// Exit status, standard output and standard error.
pub fn run(arguments: &[&str], input: &str) -> (i32, String, String) {
    let mut child = ussid(arguments).spawn().unwrap();
    let _ = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

/// The configuration that `ussid init` prints, on ports that the system chooses.
pub fn template() -> String {
    run(&["init"], "").1.replace(":5060", ":0").replace(":8080", ":0")
}

#[track_caller]
pub fn eventually(mut condition: impl FnMut() -> bool) {
    let deadline = std::time::Instant::now() + PATIENCE;
    while !condition() {
        assert!(std::time::Instant::now() < deadline, "it never came to pass");
        std::thread::sleep(Duration::from_millis(20));
    }
}

pub fn signal(child: &Child, name: &str) {
    assert!(
        Command::new("sh").args(["-c", &format!("kill -{name} {}", child.id())]).status().unwrap().success()
    );
}

pub struct Daemon {
    child: Child,
    lines: Receiver<String>,
    log: Vec<String>,
    pub config: PathBuf,
    _folder: TempDir,
}

impl Daemon {
    pub fn start(command: &str, config: &str) -> Self {
        Self::spawn(ussid(&[command]), config)
    }

    pub fn spawn(mut command: Command, config: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ussid.toml");
        std::fs::write(&path, config).unwrap();
        let mut child = command.args(["--log", "debug"]).env("USSID_CONFIG", &path).spawn().unwrap();
        let (sender, lines) = channel();
        let log = BufReader::new(child.stderr.take().unwrap());
        std::thread::spawn(move || {
            log.lines().map_while(Result::ok).for_each(|line| drop(sender.send(line)))
        });
        Self { child, lines, log: Vec::new(), config: path, _folder: folder }
    }

    /// What follows `words` in the next line of the log that has them.
    pub fn await_log(&mut self, words: &str) -> String {
        loop {
            let line = self
                .lines
                .recv_timeout(PATIENCE)
                .unwrap_or_else(|_| panic!("no {words:?} in {:#?}", self.log));
            self.log.push(line.clone());
            if let Some((_, rest)) = line.split_once(words) {
                return rest.to_owned();
            }
        }
    }

    pub fn next_sip_listener(&mut self) -> String {
        self.await_log("listening for SIP on ")
    }

    pub fn signal(&self, name: &str) {
        signal(&self.child, name);
    }

    /// Sends SIGTERM, expects a clean exit, and returns the whole log.
    pub fn stop(self) -> String {
        self.signal("TERM");
        self.wait()
    }

    pub fn wait(mut self) -> String {
        assert_eq!(self.child.wait().unwrap().code(), Some(0));
        self.log.extend(self.lines.iter());
        self.log.join("\n")
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.child.kill(), self.child.wait());
    }
}
