//! Records dialogues with HTTP and SMPP applications, and replays them with no application running.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::thread::JoinHandle;

use crate::server::Server;
use crate::support::{TIMEOUT, eventually, run};
use crate::traces::replay_text;

const PIN: &str = "739164";
const NUMBER: &str = "+15550100001";

fn config(mask: bool, backend: &str) -> String {
    format!(
        "route = [{{ code = '*135#', backend = 'bank' }}]\nsip.listen = 'udp://127.0.0.1:0'\nhttp.listen = '127.0.0.1:0'\n\
         smpp.listen = '127.0.0.1:0'\ntrace = {{ codes = ['*135#'], subscribers = ['+15550100002'], mask = {mask} }}\n\
         [backend.bank]\n{backend}\n"
    )
}

/// Starts an application that answers one request with each of these bodies, and then stops listening. An empty
/// body stands for status 500. Returns its back end's keys.
fn http_application(dialect: &str, replies: &[&str]) -> (String, JoinHandle<()>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://user:Pw5xQz@{}/ussd?key=Qy8kWm", listener.local_addr().unwrap());
    let replies: Vec<String> = replies.iter().map(|reply| (*reply).to_owned()).collect();
    let serve = move || {
        for body in replies {
            let mut reader = BufReader::new(listener.accept().unwrap().0);
            let head: Vec<String> =
                reader.by_ref().lines().map(Result::unwrap).take_while(|line| !line.is_empty()).collect();
            let length = head.iter().find_map(|line| line.strip_prefix("content-length: ")?.parse().ok());
            reader.read_exact(&mut vec![0; length.unwrap_or(0)]).unwrap();
            let status = if body.is_empty() { 500 } else { 200 };
            let head = format!("HTTP/1.1 {status} -\r\nConnection: close\r\nSet-Cookie: id=Ck3eWz");
            write!(reader.get_mut(), "{head}\r\nContent-Length: {}\r\n\r\n{body}", body.len()).unwrap();
        }
    };
    (format!("kind = 'http'\ndialect = '{dialect}'\nurl = '{url}'"), std::thread::spawn(serve))
}

/// A recording, as the server wrote it and as `ussid trace` prints it.
struct Recording {
    file: tempfile::NamedTempFile,
    ladder: String,
    /// The anonymised text form.
    text: String,
}

impl Recording {
    /// Waits until the ladder has each of `last`, and stops the server.
    fn take(server: Server, last: &[&str]) -> Self {
        let folder = server.daemon.config.with_file_name("traces");
        let file = tempfile::NamedTempFile::new().unwrap();
        let print =
            |options: &[&str]| run(&[&["trace", file.path().to_str().unwrap()], options].concat(), "").1;
        eventually(|| {
            for recorded in std::fs::read_dir(&folder).unwrap() {
                std::fs::copy(recorded.unwrap().path(), &file).unwrap();
            }
            let ladder = print(&[]);
            last.iter().all(|words| ladder.contains(words))
        });
        Self { ladder: print(&[]), text: print(&["--text"]), file }
    }

    fn has(&self, words: &str) -> bool {
        String::from_utf8_lossy(&std::fs::read(&self.file).unwrap()).contains(words)
    }

    /// Replays the pcapng file. Returns the exit status and the output.
    fn replay(&self, config: &str, options: &[&str]) -> (i32, String) {
        let path = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&path, config).unwrap();
        let [trace, config] = [&self.file, &path].map(|file| file.path().to_str().unwrap());
        let (status, output, errors) = run(&[&["replay", trace, "--config", config], options].concat(), "");
        (status, output + &errors)
    }

    #[track_caller]
    fn assert_replays(&self, config: &str) {
        for (status, output) in [self.replay(config, &[]), replay_text(&self.text, config)] {
            assert_eq!(status, 0, "{output}\n{}", self.text);
        }
    }
}

#[track_caller]
fn assert_differs((status, output): (i32, String), words: &str) {
    assert!(status == 1 && output.contains(words), "{words} in {output}");
}

fn dial(server: &Server, answers: &[&str]) -> String {
    run(&[&["dial", "*135*2#"], answers, &["--server", &server.sip, "--from", NUMBER]].concat(), "").1
}

#[test]
fn an_http_dialogue_replays_without_its_application() {
    let hubtel = [
        r#"{"Type": "Response", "Message": "Your\nPIN?", "ClientState": "s1"}"#,
        r#"{"Type": "Release", "Message": "Got 739164", "ClientState": "NzM5MTY0"}"#,
    ];
    let xmlrpc = [("Your\nPIN?", "request"), ("Got 739164", "end")].map(|(text, action)| {
        let member = |name, value| format!("<member><name>{name}</name><value>{value}</value></member>");
        format!("<struct>{}{}</struct>", member("USSDResponseString", text), member("action", action))
    });
    for (dialect, replies, mask) in [
        ("africastalking", ["CON Your\nPIN?", "END Got 739164"], true),
        ("africastalking", ["CON Your\r\nPIN?\n", "END Got 739164"], false),
        ("hubtel", hubtel, true),
        ("hubtel", hubtel, false),
        ("xmlrpc", [&xmlrpc[0], &xmlrpc[1]], true),
    ] {
        let (backend, application) = http_application(dialect, &replies);
        let config = config(mask, &backend);
        let server = Server::new(&config);
        assert!(dial(&server, &[PIN]).contains("Got 739164"));
        application.join().unwrap();
        let recording = Recording::take(server, &["200 (BYE)"]);
        for words in ["backend.bank", "- HTTP dial -", "< HTTP prompt -", "- HTTP answer -", "< HTTP final -"]
        {
            assert!(recording.ladder.contains(words), "{}", recording.ladder);
        }
        assert_eq!(recording.has(PIN), !mask);
        assert_eq!(recording.has("NzM5MTY0"), dialect == "hubtel" && !mask);
        assert!(!recording.text.contains(&NUMBER[1..]));
        assert!(!["Pw5xQz", "Qy8kWm", "Ck3eWz"].iter().any(|secret| recording.has(secret)));
        // ussid takes this form of the address for another machine, which a replay may not call.
        recording.assert_replays(&config.replace("@127.0.0.1", "@[::ffff:127.0.0.1]"));
        if !mask {
            assert_differs(recording.replay(&config, &["--live"]), "BYE error-code");
        }
    }
}

#[test]
fn a_changed_request_reply_or_screen_is_a_difference() {
    let replies = [
        r#"{"message": "PIN?", "continueSession": true}"#,
        r#"{"message": "Paid", "continueSession": false}"#,
    ];
    let (backend, application) = http_application("arkesel", &replies);
    let config = config(true, &backend);
    let server = Server::new(&config);
    dial(&server, &[PIN]);
    application.join().unwrap();
    let recording = Recording::take(server, &["200 (BYE)"]);
    let file = tempfile::NamedTempFile::new().unwrap();
    let with_file = config.replace("arkesel", &format!("file:{}", file.path().display()));
    let preset = run(&["dialect", "arkesel"], "").1;
    std::fs::write(&file, &preset).unwrap();
    recording.assert_replays(&with_file);
    for (old, new, words) in [
        ("{{ input }}", "{{ inputs }}", r#""userData":"xxxx*xxxx""#),
        ("{{ msisdn }}", "{{ e164 }}", r#""msisdn":"+15550100001""#),
        ("/message", "/text", "+ BYE error-code 1"),
    ] {
        std::fs::write(&file, preset.replace(old, new)).unwrap();
        assert_differs(recording.replay(&with_file, &[]), words);
    }
    assert_differs(
        replay_text(&recording.text, &config.replace("'bank' }", "'bank', rewrite = '*9#' }")),
        "*9*xxxx#",
    );
    assert_differs(replay_text(&recording.text, &config.replace("bank", "shop")), "(backend.shop)");
    let edited = recording.text.replace(r#""message":"Paid""#, r#""message":"Refused""#);
    assert_differs(replay_text(&edited, &config), "+   | Refused");
    let failed = recording.text.replacen("| HTTP/1.1 200 OK", "| HTTP/1.1 500 Oops", 1);
    assert_differs(replay_text(&failed, &config), "+ BYE error-code 1");
}

#[test]
fn a_failure_a_release_and_their_end_events_replay() {
    let prompt = r#"{"type": "prompt", "text": "PIN?"}"#;
    let (backend, application) = http_application("json", &["", "{}", "<html>", "{}", prompt, "{}"]);
    let config = config(true, &format!("{backend}\nsecret = 'Sg9nKy'"));
    let server = Server::new(&config);
    for _ in 0..3 {
        dial(&server, &[]);
    }
    application.join().unwrap();
    dial(&server, &[]);
    let last =
        ["HTTP 500 no usable reply", "HTTP end backend-failed", "HTTP end released", "HTTP unavailable"];
    eventually(|| {
        let file = std::fs::read_dir(server.daemon.config.with_file_name("traces")).unwrap().next().unwrap();
        run(&["trace", file.unwrap().path().to_str().unwrap()], "").1.matches("200 (BYE)").count() == 4
    });
    Recording::take(server, &last).assert_replays(&config);
}

/// An application that is bound as a transceiver. Its PDUs follow SMPP 3.4 4.1.5, 4.4.1 and 4.6.2.
struct Esme(TcpStream);

impl Esme {
    fn bind(address: &str) -> Self {
        let mut esme = Self(TcpStream::connect(address).unwrap());
        esme.0.set_read_timeout(Some(TIMEOUT)).unwrap();
        esme.write(9, 1, b"bank\0Pw5xQz\0\0\x34\0\0\0");
        esme.read(0x8000_0009);
        esme
    }

    fn write(&mut self, command: u32, sequence: u32, body: &[u8]) {
        let header = [16 + body.len() as u32, command, 0, sequence].map(u32::to_be_bytes);
        self.0.write_all(&[&header.concat(), body].concat()).unwrap();
    }

    /// Reads up to the next PDU with this command_id, and returns its sequence_number.
    fn read(&mut self, wanted: u32) -> u32 {
        loop {
            let [length, command, status, sequence] = [(); 4].map(|()| {
                let mut word = [0; 4];
                self.0.read_exact(&mut word).unwrap();
                u32::from_be_bytes(word)
            });
            self.0.read_exact(&mut vec![0; length as usize - 16]).unwrap();
            assert_eq!(status, 0);
            if command == wanted {
                return sequence;
            }
        }
    }

    fn await_deliver_sm(&mut self) {
        let sequence = self.read(5);
        self.write(0x8000_0005, sequence, b"\0");
    }

    fn submit(&mut self, to: &str, op: u8, text: &str) {
        let addresses = format!("USSD\0\0\0135\0\x01\x01{}\0", &to[1..]);
        let body = [addresses.as_bytes(), &[0; 9], &[text.len() as u8], text.as_bytes(), &[5, 1, 0, 1, op]];
        self.write(4, 2, &body.concat());
    }
}

#[test]
fn an_smpp_dialogue_and_a_push_replay_without_their_application() {
    for mask in [true, false] {
        let config = config(mask, "kind = 'smpp'\nsystem_id = 'bank'\npassword = 'Pw5xQz'\npush = true");
        let mut server = Server::new(&config);
        let mut esme = Esme::bind(&server.daemon.await_log("listening for SMPP on "));
        std::thread::scope(|scope| {
            scope.spawn(|| {
                for (op, text) in [(2, "PIN?"), (17, "Got 739164")] {
                    esme.await_deliver_sm();
                    esme.submit(NUMBER, op, text);
                }
            });
            assert!(dial(&server, &[PIN]).contains("Got 739164"));
        });
        let mut handset = server.handset(&["--from", "+15550100002", "--count", "1", "yes"]);
        esme.submit("+15550100002", 2, "Pay?");
        esme.await_deliver_sm();
        esme.submit("+15550100002", 129, "");
        assert!(handset.wait().unwrap().success());
        let recording = Recording::take(server, &["SMPP dial", "SMPP final", "SMPP release"]);
        drop(esme);
        assert_eq!((recording.has(PIN), recording.has("Pw5xQz")), (!mask, false));
        recording.assert_replays(&config);
        assert_differs(recording.replay(&format!("{config}alphabet = 'latin1'"), &[]), "+   data_coding 3");
        let edited = recording.text.replace(r#"{"prompt":"Pay?"}"#, r#"{"prompt":"Pay now?"}"#);
        assert_differs(replay_text(&edited, &config), "+   | Pay now?");
    }
}
