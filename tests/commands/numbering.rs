//! Tests of how the commands and the API treat a number that has no leading `+`.

use crate::server::Server;
use crate::support::{eventually, run, template};

const WARNING: &str = "a number with no + was taken as international";

/// Dials the menu's "My number" as `from`, and returns the number that the server took the subscriber to
/// have.
fn my_number(server: &Server, from: &str) -> String {
    let (_, screens, _) = run(&["dial", "*135*1#", "--server", &server.sip, "--from", from], "");
    screens.trim_end().replace("Your number is ", "")
}

#[test]
fn a_national_number_is_one_subscriber_in_every_command_and_route() {
    let server = Server::new(&(template() + "\n[numbering]\ncountry_code = '44'"));
    assert_eq!(my_number(&server, "07700 900124"), "+447700900124");
    let mut handset = server.handset(&["1", "--count", "1", "--from", "07700900124"]);
    assert_eq!(server.get("/v1/subscribers/07700900124").1["msisdn"], "+447700900124");
    let api = format!("http://{}", server.http);
    assert_eq!(run(&["push", "07700 900124", "Pay?", "--server", &api], "").1, "1\n");
    handset.wait().unwrap();
    eventually(|| {
        server.get("/v1/records?subscriber=07700900124").1["records"].as_array().unwrap().len() == 2
    });
    let config = server.daemon.config.to_str().unwrap();
    let (_, records, _) = run(&["records", "--config", config, "--json", "--subscriber", "07700900124"], "");
    assert_eq!(records.matches("+447700900124").count(), 2);
    assert!(!server.daemon.stop().contains(WARNING));
}

#[test]
fn without_a_plan_bare_digits_are_international_with_one_warning() {
    let server = Server::new(&template());
    for _ in 0..2 {
        assert_eq!(my_number(&server, "447700900124"), "+447700900124");
    }
    assert_eq!(server.daemon.stop().matches(WARNING).count(), 1);
}

#[test]
fn a_trace_of_a_national_number_keeps_a_shared_code_and_can_be_anonymised() {
    let more = "\n[numbering]\ncountry_code = '44'\n[trace]\nsubscribers = ['07700900124']";
    let server = Server::new(&(template().replace("*135#", "*384*70421#") + more));
    let dial = ["dial", "*384*70421*2*s3cret#", "--server", &server.sip, "--from", "07700900124"];
    assert_eq!(run(&dial, "").1, "You typed s3cret\n");
    let folder = server.daemon.config.with_file_name("traces");
    let mut text = String::new();
    eventually(|| {
        let Some(file) = std::fs::read_dir(&folder).unwrap().next() else { return false };
        text = run(&["trace", "--text", file.unwrap().path().to_str().unwrap()], "").1;
        text.contains("BYE")
    });
    assert!(
        text.contains("*384*70421*xxxx#") && !text.contains("s3cret") && !text.contains("0900124"),
        "{text}"
    );
}
