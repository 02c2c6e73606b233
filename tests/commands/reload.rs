//! Tests that a truncated configuration is not reloaded.

use crate::server::Server;
use crate::support::run;

const LISTENERS: &str = "sip.listen = 'udp://127.0.0.1:0'\nhttp.listen = '127.0.0.1:0'\n";
const TOKENS: &str = "http.tokens = ['secret']\n";
const ROUTES: &str = "route = [{ code = '*135#', backend = 'm' }]\n\
    backend.m = { kind = 'menu', start = 'a', screen.a.text = 'Hello' }\n";

/// Reloads a configuration made of `parts`, and returns the log line's text after the word "reloaded".
fn reload(server: &mut Server, parts: &[&str]) -> String {
    std::fs::write(&server.daemon.config, parts.concat()).unwrap();
    server.daemon.signal("HUP");
    server.daemon.await_log("reloaded")
}

#[test]
fn a_reload_that_removes_every_route_or_every_token_is_refused() {
    let mut server = Server::new(&[LISTENERS, TOKENS, ROUTES].concat());
    for (parts, removed) in [
        (&[LISTENERS, TOKENS][..], "every [[route]],"),
        (&[LISTENERS, ROUTES], "all of http.tokens,"),
        (&[], "every [[route]] and all of http.tokens,"),
    ] {
        let refusal = reload(&mut server, parts);
        assert!(refusal.contains(&format!("removes {removed}")) && refusal.contains("restart"), "{refusal}");
        assert_eq!(server.get("/v1/status").0, 401);
        assert_eq!(run(&["dial", "*135#", "--server", &server.sip], "").1, "Hello\n");
    }
}

#[test]
fn a_reload_is_compared_with_the_configuration_in_force() {
    let mut server = Server::new(LISTENERS);
    assert_eq!(reload(&mut server, &[LISTENERS]), "");
    assert_eq!(reload(&mut server, &[LISTENERS, TOKENS, ROUTES]), "");
    assert!(reload(&mut server, &[LISTENERS]).contains("every [[route]] and all of http.tokens"));
}
