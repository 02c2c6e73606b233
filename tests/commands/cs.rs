//! Tests of the tools for 2G and 3G: `ussid dial --cs`, `ussid load --cs`, and `ussid node` as HLR and MSC.

use std::net::{TcpListener, UdpSocket};

use serde_json::{Value, json};
use tempfile::NamedTempFile;

use crate::support::{Daemon, run, template};

const CS: &str = "[cs]\ndial_from = ['155501088*']\n";
const HOME: &str = "1 My number\n2 Say something\n";

/// Returns the template with a MAP node behind the default route, a link with these `link` keys, and `more`.
fn config(link: &str, more: &str) -> String {
    format!(
        "{}\n[[route]]\ncode = '*100#'\nbackend = 'core'\n[backend.core]\nkind = 'map'\nglobal_title = '15550109002'\n\
         [ss7]\npoint_code = 101\nglobal_title = '15550109001'\n[[ss7.link]]\nremote_point_code = 102\n{link}\n{more}",
        template()
    )
}

/// Gives a configuration a fixed SIP port, by which the commands see that its server is running.
fn with_sip_port(config: &str, host: &str) -> String {
    let free = UdpSocket::bind((host, 0)).unwrap().local_addr().unwrap();
    config.replace("udp://127.0.0.1:0", &format!("udp://{free}"))
}

fn file(text: &str) -> NamedTempFile {
    let file = NamedTempFile::new().unwrap();
    std::fs::write(&file, text).unwrap();
    file
}

/// Runs a command line that has no space within an argument.
fn run_line(line: &str, input: &str) -> (i32, String, String) {
    run(&Vec::from_iter(line.split_whitespace()), input)
}

/// Starts a server whose link listens, and returns it with the link's address.
fn listening_server(more: &str) -> (Daemon, String) {
    let mut server = Daemon::start("serve", &config("listen = 'tcp://127.0.0.1:0'", more));
    let link = server.await_log("listening for M3UA on ");
    server.next_sip_listener();
    (server, link)
}

#[test]
fn the_uncommented_template_can_be_dialled_with_no_server_and_leaves_no_file() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ussid.toml");
    let commented = template();
    let (head, tail) = commented.split_once("#[[route]]").unwrap();
    std::fs::write(&path, format!("{head}[[route]]{}", tail.replace("\n# ", "\n## ").replace("\n#", "\n")))
        .unwrap();
    let dial = |words, input| run_line(&format!("dial {words} --cs -c {}", path.display()), input);
    let (status, output, errors) = dial("*135# 2", "héllo ☃\n");
    assert_eq!((status, output), (0, format!("{HOME}Type now\nYou typed héllo ☃\n")), "{errors}");
    assert_eq!(errors, "ussid: no server is running with this configuration, so a temporary one is used\n");
    assert!(
        dial("*100# 1", "").1.ends_with("Your balance is 175.50.\n"),
        "the command plays the MAP node too"
    );
    assert_eq!(std::fs::read_dir(&folder).unwrap().count(), 1);
}

#[test]
fn a_plain_link_takes_a_number_an_imsi_or_both_in_either_phase() {
    let (server, link) = listening_server(CS);
    let dial = |words: &str| run_line(&format!("dial {words} --cs --link {link}"), "");
    for (flags, name) in [
        ("", "+15550100001"),
        ("--from +442079460000 --imsi 234150000000007", "+442079460000"),
        ("--imsi 234150000000008", "imsi:234150000000008"),
        ("--phase-1 --imsi 234150000000009", "imsi:234150000000009"),
        ("--phase-1 --from +15550100005", "imsi:001015550100005"),
    ] {
        let expected = (0, format!("Your number is {name}\n"), String::new());
        assert_eq!(dial(&format!("*135*1# {flags}")), expected, "{flags}");
    }
    assert_eq!(dial("*135# --phase-1").1, HOME);
    assert_eq!(dial("*135#"), (0, HOME.to_owned(), "ussid: no more input, so hanging up\n".to_owned()));

    let (status, output, errors) = dial("*999# --json");
    let error = json!({"kind": "error", "error_code": 3, "map_error": 36});
    assert_eq!((status, serde_json::from_str::<Value>(&output).unwrap()), (1, error));
    assert!(errors.contains("is there a route for this code"), "{errors}");
    let (status, _, errors) = dial(&format!("*135# 2 {}", "x".repeat(183)));
    assert!(status == 1 && errors.contains("182 GSM characters"), "{errors}");
    let (status, _, errors) = dial("*135# --hlr-title 4930901820");
    assert!(status == 1 && errors.contains("dial_from lists the HLR's title, 4930901820"), "{errors}");
    assert_eq!(server.stop().matches("outcome=\"released\"").count(), 2);
}

#[test]
fn a_running_server_is_reached_whichever_way_its_link_connects() {
    for (key, host) in [("listen", "127.0.0.78"), ("address", "127.0.0.79")] {
        let free = TcpListener::bind((host, 0)).unwrap().local_addr().unwrap();
        let text = config(
            &format!("{key} = 'tcp://{free}'\nrouting_context = 7"),
            "[cs]\ndial_from = ['4930901820']",
        );
        let text = text.replace("point_code = 10", "point_code = 20").replace("15550109001", "4930901000");
        let mut server = Daemon::start("serve", &with_sip_port(&text, host));
        server.next_sip_listener();
        let outcome = run_line(&format!("dial *135# 1 --cs -c {}", server.config.display()), "");
        assert_eq!(outcome, (0, format!("{HOME}Your number is +15550100001\n"), String::new()), "{key}");
        server.await_log("outcome=\"completed\"");
    }
}

#[test]
fn a_link_that_the_node_holds_is_explained_and_the_remedy_works() {
    let mut node = Daemon::start("node", &config("address = 'tcp://127.0.0.80:0'", ""));
    let link = format!("address = '{}'", node.await_log("listening for M3UA on "));
    let dial = |server: &Daemon| run_line(&format!("dial *100# 1 --cs -c {}", server.config.display()), "");
    let mut server = Daemon::start("serve", &with_sip_port(&config(&link, CS), "127.0.0.80"));
    server.next_sip_listener();
    let (status, _, errors) = dial(&server);
    assert!(status == 1 && errors.contains("If that is `ussid node`"), "{errors}");
    server.stop();

    let free = TcpListener::bind("127.0.0.80:0").unwrap().local_addr().unwrap();
    let own = format!(
        "[[ss7.link]]\nlisten = 'tcp://{free}'\nremote_point_code = 103\ntransfer_point = false\n{CS}"
    );
    let mut server = Daemon::start("serve", &config(&link, &own));
    server.await_log("link is active");
    let (status, output, errors) = dial(&server);
    assert!(status == 0 && errors.is_empty() && output.ends_with("175.50.\n"), "{output}{errors}");
}

#[test]
fn each_mistake_says_what_to_fix() {
    let link = "address = 'tcp://127.0.0.1:9'";
    let plain = file(&template());
    let only_push = file(&config(link, "[cs]\npush = 'msc'"));
    let good = file(&config(link, CS));
    let [plain, only_push, good] = [&plain, &only_push, &good].map(|file| file.path().display());
    for (line, words) in [
        ("dial *135# --cs".to_owned(), "--config, or its M3UA address with --link"),
        ("load *135# --cs".to_owned(), "give --config or --link"),
        (format!("dial *135# --cs -c {plain}"), "add a [cs] section with dial_from"),
        (format!("dial *135# --cs -c {only_push}"), "add a [cs] section with dial_from"),
        (
            format!("dial *135# --cs -c {good} --hlr-title 4930901820"),
            "cs.dial_from does not list 4930901820",
        ),
        (format!("dial *135# --cs -c {good} --from sip:ada@example.org"), "must be a telephone number"),
        (format!("dial *135# -c {good}"), "--cs"),
        (format!("dial *135# --cs -c {good} --server 127.0.0.1:9"), "cannot be used with"),
        (format!("load *135# --cs -c {good} --threads 2"), "cannot be used with"),
    ] {
        let (status, _, errors) = run_line(&line, "");
        assert!(status == 2 && errors.contains(words), "{line}: {errors}");
    }
    let (_server, link) = listening_server("");
    let (status, _, errors) = run_line(&format!("dial *135# --cs --link {link}"), "");
    assert!(status == 1 && errors.contains("needs a [cs] section"), "{errors}");
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    for (flag, words) in [
        (format!("--link tcp://{}", silent.local_addr().unwrap()), "did not come up"),
        ("--listen tcp://127.0.0.1:0".to_owned(), "no server has connected"),
    ] {
        let (status, _, errors) = run_line(&format!("dial *135# --cs {flag} --timeout 200ms"), "");
        assert!(status == 1 && errors.contains(words), "{errors}");
    }
}

#[test]
fn load_from_2g_completes_hangs_up_and_counts_failures() {
    let (server, link) = listening_server(CS);
    for (words, status, field, expected) in [
        ("*135# 1 --expect {msisdn}", 0, "completed", json!(20)),
        ("*135#", 0, "hung_up", json!(20)),
        ("*999#", 1, "causes", json!({"MAP error unexpectedDataValue": 20})),
    ] {
        let outcome =
            run_line(&format!("load {words} --cs --link {link} --rate 50 --duration 400ms --json"), "");
        let result: Value = serde_json::from_str(&outcome.1).unwrap();
        assert_eq!((outcome.0, &result[field]), (status, &expected), "{}", outcome.2);
    }
    let log = server.stop();
    for outcome in ["completed", "released"] {
        assert_eq!(log.matches(&format!("outcome=\"{outcome}\"")).count(), 20, "{outcome}");
    }
}

#[test]
fn the_node_takes_pushes_as_msc_and_as_hlr() {
    let subscribers = "[node]\nanswers = ['yes']\nsubscriber = [\n\
        { number = '+15550100006', answers = [] },\n\
        { number = '+15550100007', state = 'busy', imsi = '234150000000007' },\n\
        { number = '+15550100008', state = 'absent' }]";
    for mode in ["push = 'msc'", "push = 'hlr'", "push = 'msc'\nopen_first = true"] {
        let more = format!("{subscribers}\n[cs]\n{mode}");
        let mut node = Daemon::start("node", &config("address = 'tcp://127.0.0.1:0'", &more));
        let link = format!("address = '{}'", node.await_log("listening for M3UA on "));
        let mut server = Daemon::start("serve", &config(&link, &more));
        let api = server.await_log("listening for HTTP on ");
        server.await_log("link is active");
        let push = |words| run_line(&format!("push {words} --server {api}"), "");
        for (words, cause) in
            [("+15550100007 A", "busy"), ("+15550100008 B", "not attached"), ("+15550100006 C", "released")]
        {
            let (status, _, errors) = push(words);
            assert!(status == 1 && errors.contains(cause), "{mode}: {words}: {errors}");
        }
        assert_eq!(push("+15550100009 Pay?"), (0, "yes\n".to_owned(), String::new()), "{mode}");
        assert_eq!(push("+15550100005 Paid --notify").0, 0, "{mode}");
        let transcript = [
            "+15550100006 sees: C",
            "+15550100006 has no answer left, and hangs up",
            "+15550100009 sees: Pay?",
            "+15550100009 answers: yes",
            "+15550100005 sees: Paid",
        ];
        assert_eq!(node.output(5), transcript, "{mode}");
    }
}

#[test]
fn a_wrong_subscriber_of_the_node_is_explained() {
    for (text, words) in [
        ("subscriber = [{ number = '07700900124' }]".to_owned(), "start with +"),
        ("subscriber = [{ number = '+155501' }, { number = '+1 555 01' }]".to_owned(), "keep only one"),
        ("subscriber = [{ number = '+155501', state = 'off' }]".to_owned(), "absent"),
        ("subscriber = [{ number = '+155501', imsi = '12' }]".to_owned(), "write its digits"),
        (format!("answers = ['{}']", "x".repeat(183)), "182 GSM characters"),
    ] {
        let wrong = file(&format!("[node]\n{text}"));
        let (status, _, errors) = run_line(&format!("check -c {}", wrong.path().display()), "");
        assert!(status == 2 && errors.contains(words), "{text}: {errors}");
    }
}
