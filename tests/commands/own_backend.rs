//! Tests of `examples/own_backend.rs`, a custom back end that uses only the public library. `cargo test`
//! builds the example.

use std::path::Path;
use std::process::Command;

use crate::support::{Daemon, program, run};

/// Builds a command that runs the example's binary.
fn example(arguments: &[&str]) -> Command {
    let path = Path::new(env!("CARGO_BIN_EXE_ussid")).with_file_name("examples/own_backend");
    assert!(path.exists(), "build it first, with `cargo build --examples`");
    program(&path, arguments)
}

/// Returns the example's configuration, with a SIP port that the system chooses.
fn config() -> String {
    include_str!("../../examples/own_backend.toml").replace(":5060", ":0")
}

#[test]
fn a_back_end_of_ones_own_is_dialled_recorded_and_reloaded() {
    let mut server = Daemon::spawn(example(&["serve"]), &config());
    let address = server.next_sip_listener();
    let dial = || run(&["dial", "*500#", "Ada", "--server", &address], "").1;
    let screens = dial();
    assert!(screens.starts_with("What is your name?") && screens.ends_with("Hello, Ada!\n"), "{screens}");
    assert!(server.await_log("dialogue ended").contains(r#"backend="welcome" outcome="completed""#));

    std::fs::write(&server.config, config().replace("Hello", "Jambo")).unwrap();
    server.signal("HUP");
    server.await_log("the configuration is reloaded");
    assert!(dial().ends_with("Jambo, Ada!\n"));
    server.stop();
}

#[test]
fn its_keys_are_checked_like_those_of_a_built_in_kind() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let path = file.path().to_str().unwrap();
    for (keys, error) in [
        ("greting = 'Hi'", "3: backend.a.greting: unknown key: did you mean `greeting`?"),
        (
            "url = 'x'",
            "3: backend.a.url: unknown key: the nearest is `kind`, of kind, max_dialogues, page_size, more_key, more_label, late_final, greeting",
        ),
        ("max_dialogues = 1", "1: backend.a.greeting: missing: add a line such as greeting = \"Hello\""),
    ] {
        std::fs::write(path, format!("[backend.a]\nkind = 'greeter'\n{keys}")).unwrap();
        let output = example(&["check", "--config", path]).output().unwrap();
        assert_eq!(String::from_utf8(output.stderr).unwrap(), format!("ussid: {path}:{error}\n"));
        assert_eq!(output.status.code(), Some(2));
    }
}

#[test]
fn the_stock_binary_blames_the_kind_and_not_its_keys() {
    let (status, _, errors) =
        run(&["check", "--config", concat!(env!("CARGO_MANIFEST_DIR"), "/examples/own_backend.toml")], "");
    assert_eq!(status, 2);
    assert!(errors.contains(r#":14: backend.welcome.kind: write "menu" or "map""#), "{errors}");
}
