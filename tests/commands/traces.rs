//! Tests of recording traces, and of the commands `trace` and `replay`.

use std::net::UdpSocket;
use std::path::PathBuf;

use serde_json::json;

use crate::server::Server;
use crate::support::{eventually, run, template, ussid};

/// Returns the path of a file in `sip-traces/`.
fn shipped(name: &str) -> String {
    format!("{}/sip-traces/{name}", env!("CARGO_MANIFEST_DIR"))
}

/// Runs `ussid replay` on a trace and a configuration that are given as text. Returns the exit status, and
/// standard output followed by standard error.
pub fn replay_text(trace: &str, config: &str) -> (i32, String) {
    let folder = tempfile::tempdir().unwrap();
    let [trace, config] = [("a.trace", trace), ("a.toml", config)].map(|(name, text)| {
        std::fs::write(folder.path().join(name), text).unwrap();
        folder.path().join(name).display().to_string()
    });
    let (status, output, errors) = run(&["replay", &trace, "--config", &config, "--timeout", "1s"], "");
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 2, "a replay must not create files");
    (status, output + &errors)
}

/// Reads a file in `sip-traces/`.
fn read(name: &str) -> String {
    std::fs::read_to_string(shipped(name)).unwrap()
}

#[test]
fn every_shipped_trace_replays() {
    for (folder, count) in [("", 14), ("cs/", 3)] {
        let files = std::fs::read_dir(shipped(folder)).unwrap().map(|file| file.unwrap().path());
        let traces: Vec<PathBuf> = files.filter(|path| path.extension() == Some("trace".as_ref())).collect();
        assert!(traces.len() >= count);
        let config = shipped(&format!("{folder}ussid.toml"));
        let start = |trace| ussid(&["replay", "--config", &config]).arg(trace).spawn().unwrap();
        for replay in traces.iter().map(start).collect::<Vec<_>>() {
            let output = replay.wait_with_output().unwrap();
            assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stdout));
        }
    }
}

#[test]
fn a_push_over_map_differs_in_its_text_its_alerting_pattern_and_its_route() {
    let trace = read("cs/push-to-msc.trace");
    let config = read("cs/ussid.toml");
    for (trace, config, words) in [
        (trace.replace(r#""Enter PIN""#, r#""Enter code""#), config.clone(), "+   | Enter code"),
        (
            trace.replace(r#""alerting_pattern":1"#, r#""alerting_pattern":2"#),
            config.clone(),
            "+   alertingPattern 2",
        ),
        (trace.clone(), config.replace(r#"push = "msc""#, r#"push = "hlr""#), "- BEGIN sendRoutingInfoForSM"),
    ] {
        let (status, output) = replay_text(&trace, &config);
        assert!(status == 1 && output.contains(words), "{words} in {output}");
    }
}

#[test]
fn a_push_over_map_replays_beside_a_push_to_a_handset_that_registered_before_the_trace() {
    let over_ims = read("annex-a3.trace");
    let over_ims = over_ims.split("=== ").skip(1).filter(|step| !step.contains(" REGISTER\n"));
    let trace =
        read("cs/push-to-msc.trace") + &over_ims.map(|step| format!("\n=== 9{step}")).collect::<String>();
    let (status, output) = replay_text(&trace, &read("cs/ussid.toml"));
    assert_eq!(status, 0, "{output}");
}

#[test]
fn a_replay_reaches_an_hlr_and_an_msc_that_have_point_codes_of_their_own() {
    let config = read("cs/ussid.toml")
        + "[ss7.hlr]\npoint_code = 102\nglobal_title = '15550108801'\n[cs.msc]\npoint_code = 103\n";
    let (status, output) = replay_text(&read("cs/push-to-msc.trace"), &config);
    assert_eq!(status, 0, "{output}");
}

#[test]
fn a_reply_gets_the_invoke_id_that_the_fresh_server_chose() {
    let trace = read("cs/push-to-msc.trace");
    // Invoke ID 1 of unstructuredSS-Request becomes 7, in the invoke and in its result.
    let other = trace.replace("02010102013c", "02010702013c").replace("020101301302013c", "020107301302013c");
    assert_eq!(trace.bytes().zip(other.bytes()).filter(|(old, new)| old != new).count(), 2);
    let (status, output) = replay_text(&other, &read("cs/ussid.toml"));
    assert_eq!(status, 0, "{output}");
}

#[test]
fn each_kind_of_difference_is_found() {
    let a2 = read("annex-a2.trace");
    let config = read("ussid.toml");
    let without_bye = &a2[..a2[..a2.find("\nBYE ").unwrap()].rfind("===").unwrap()];
    for (trace, words) in [
        (a2.replacen("SIP/2.0 200 OK", "SIP/2.0 202 OK", 1), "- 202 (INVITE)"),
        (
            a2.replace("Info-Package: g.3gpp.ussd\nContent-Disposition: Info-Package\nP-", "P-"),
            "+   Info-Package: g.3gpp.ussd",
        ),
        (a2.replace("175.50<", "175.51<"), "-   | Your credit is 175.51"),
        (a2.replace("zAyExl973<", "other<"), "+   | other"),
        (without_bye.to_owned(), "+ BYE"),
    ] {
        let (status, output) = replay_text(&trace, &config);
        assert!(status == 1 && output.contains(words), "{words} in {output}");
    }
    let (status, output) =
        replay_text(&read("errors.trace").replace("<error-code>2", "<error-code>3"), &config);
    assert!(status == 1 && output.contains("+ BYE error-code 2"), "{output}");
    let (status, output) = replay_text(&read("user-timeout.trace"), &config.replace("\"4s\"", "\"200ms\""));
    assert!(status == 1 && output.contains("it gave up after"), "{output}");
    assert_eq!(replay_text(&a2[..a2.find("zAyExl973<").unwrap()], &config).0, 2);
}

#[test]
fn retransmissions_trying_and_pauses_are_passed_over_and_no_address_in_the_trace_hears_anything() {
    let bystander = UdpSocket::bind("127.0.0.9:0").unwrap();
    let trace = read("annex-a2.trace")
        .replace("198.18.0.1:5070", &bystander.local_addr().unwrap().to_string())
        .replace(";transport=tcp", "");
    let steps: Vec<&str> = trace.split("=== ").skip(1).collect();
    let trying = steps[1].split_once("Contact").unwrap().0.replace("200 OK", "100 Trying");
    // Add a 100 Trying, and retransmissions of the INVITE and its 200.
    let head = [steps[0], &trying, steps[0], steps[1], steps[1]];
    let tail = &steps[2..];
    let typed = tail.iter().position(|step| step.contains("zAyExl973")).unwrap();
    // Prefixing digits to the times adds a long pause before the subscriber's answer.
    let late = tail[typed..].iter().map(|step| format!("360{step}"));
    let steps = head.into_iter().chain(tail[..typed].iter().copied()).map(str::to_owned).chain(late);
    let (status, output) =
        replay_text(&steps.map(|step| format!("=== {step}")).collect::<String>(), &read("ussid.toml"));
    assert_eq!(status, 0, "{output}");
    bystander.set_nonblocking(true).unwrap();
    assert!(bystander.recv(&mut [0; 9]).is_err());
}

#[test]
fn recording_is_off_until_the_api_turns_it_on_and_then_masks() {
    let server = Server::new(&template());
    let folder = server.daemon.config.with_file_name("traces");
    let dial = |from| {
        assert_eq!(run(&["dial", "*135#", "2", "s3cr3t", "--server", &server.sip, "--from", from], "").0, 0)
    };
    dial("+15550100001");
    assert_eq!(server.call_with("PUT /v1/trace", "", r#"{"codes": ["x"]}"#).1["field"], "codes");
    let (_, recording) = server.call_with("PUT /v1/trace", "", r#"{"subscribers": ["+1 555 010 0002"]}"#);
    assert_eq!(
        recording,
        json!({"everything": false, "subscribers": ["+15550100002"], "codes": [], "mask": true})
    );
    dial("+15550100001");
    assert!(!folder.exists());
    dial("+15550100002");
    let file = || Some(std::fs::read_dir(&folder).ok()?.next()?.unwrap().path().display().to_string());
    eventually(|| file().is_some_and(|file| run(&["trace", &file], "").1.contains("200 (BYE)")));
    assert!(run(&["trace", &file().unwrap()], "").1.contains("You typed xxxx"));
    assert!(!String::from_utf8_lossy(&std::fs::read(file().unwrap()).unwrap()).contains("s3cr3t"));
}

#[test]
fn what_the_text_form_leaves_out_is_said_in_it_and_on_standard_error() {
    let capture = format!("{}/tests/data/captures/m2pa.pcap", env!("CARGO_MANIFEST_DIR"));
    let (status, text, errors) = run(&["trace", &capture, "--text"], "");
    let count = "  messages of TCAP dialogues that are not USSD: 5\n";
    assert_eq!((status, text.matches("=== ").count()), (0, 7));
    assert!(text.contains(&format!("\n# {count}")) && errors.contains(count), "{errors}{text}");
    let copy = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&copy, text).unwrap();
    assert!(run(&["trace", &copy.path().display().to_string()], "").1.contains("*135#"));

    let (_, text, errors) = run(&["trace", &capture, "--text", "--verbatim"], "");
    assert_eq!((text.matches("=== ").count(), errors.as_str()), (13, ""));
    let (_, text, errors) = run(&["trace", &shipped("udcp.trace"), "--text"], "");
    assert!(text.starts_with("=== ") && errors.is_empty(), "{errors}");
}
