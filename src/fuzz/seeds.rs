//! Builds the seed inputs of each fuzz target from the project's sample files, and runs every target on its
//! seeds as an ordinary test.

use std::path::{Path, PathBuf};

use super::*;
use crate::ss7::{tcap, vectors};
use crate::trace::{Content, read};

type Inputs = Vec<Vec<u8>>;
type Target = fn(&[u8]);

/// A sample document in RestComm's XML dialect.
const RESTCOMM: &str = r#"<?xml version="1.0" encoding="UTF-8"?><dialog mapMessagesSize="1" customInvokeTimeout="5000" userObject="u" prearrangedEnd="false"><unstructuredSSRequest_Request dataCodingScheme="15" invokeId="2" string="PIN?"><msisdn nai="international_number" npi="ISDN" number="15550100001"/><alertingPattern size="1"><value value="6"/></alertingPattern></unstructuredSSRequest_Request><processUnstructuredSSRequest_Response string="Bye"/><errComponents><invokeId value="1"/><errorComponent errorCode="34"/></errComponents></dialog>"#;

fn in_project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Reads the files in a project folder whose names end with `ending`, in order of name. A missing folder
/// gives no files.
fn files(folder: &str, ending: &str) -> Inputs {
    let mut paths: Vec<_> =
        in_project(folder).read_dir().into_iter().flatten().map(|file| file.unwrap().path()).collect();
    paths.sort();
    paths
        .iter()
        .filter(|path| path.to_string_lossy().ends_with(ending))
        .map(|path| std::fs::read(path).unwrap())
        .collect()
}

/// Returns one list for each trace in `sip-traces/`. The list holds what `pick` extracts from the messages
/// that the server received.
fn in_traces(pick: impl Fn(Content) -> Option<Vec<u8>>) -> Vec<Inputs> {
    let messages = |file: Vec<u8>| {
        let mut steps = Vec::new();
        read::bytes(&file, &mut steps).unwrap();
        let roles = crate::trace::roles::Roles::find(&steps, None);
        steps.retain(|step| roles.direction(step) == Some(crate::net::tap::PacketDirection::Received));
        steps.into_iter().filter_map(|step| pick(step.content)).collect()
    };
    ["sip-traces", "sip-traces/cs"]
        .into_iter()
        .flat_map(|folder| files(folder, ".trace"))
        .map(messages)
        .collect()
}

/// Returns sample captures: an INVITE over UDP and TCP in a pcap file, the same INVITE in a text log, and the
/// captures in `tests/data/`.
fn captures() -> Inputs {
    let invite = files("tests/data/kamailio", "invite.sip").remove(0);
    let header =
        || etherparse::PacketBuilder::ethernet2([1; 6], [2; 6]).ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9);
    let mut frames = [Vec::new(), Vec::new(), Vec::new()];
    header().udp(5060, 5060).write(&mut frames[0], &invite).unwrap();
    header().tcp(5060, 5060, 0, 9).write(&mut frames[1], &invite[..99]).unwrap();
    header().tcp(5060, 5060, 99, 9).write(&mut frames[2], &invite[99..]).unwrap();
    let mut pcap = pcap_file::pcap::PcapWriter::new(Vec::new()).unwrap();
    for frame in frames {
        pcap.write_packet(
            &pcap_file::pcap::PcapPacket::new(Default::default(), frame.len() as u32, &frame).unwrap(),
        )
        .unwrap();
    }
    let heading = format!("{} 2026-01-01 10:00:00.5\nUDP message sent (9 bytes):\n\n", "-".repeat(47));
    let built = vec![pcap.into_inner(), [heading.as_bytes(), &invite].concat()];
    [built, files("tests/data/format-1", ".pcapng"), files("tests/data/captures", ".pcap")].concat()
}

/// Returns sample HTTP requests for the API.
fn requests() -> Inputs {
    let push = r#"{"to": "+15550100001", "kind": "request", "text": "PIN?", "language": "en", "alerting_pattern": 1, "keep_open": true}"#;
    let id = uuid::Uuid::max();
    let request = |(line, body): (&str, &str)| {
        let fields = format!(
            "Host: localhost\r\nAuthorization: Bearer k\r\nCookie: JSESSIONID={id}\r\nContent-Length: {}",
            body.len()
        );
        format!("{line} HTTP/1.1\r\n{fields}\r\n\r\n{body}").into_bytes()
    };
    let mut requests = Vec::from(
        [
            ("POST /v1/dialogues", push),
            (&format!("POST /v1/dialogues/{id}/messages"), push),
            ("POST /restcomm", RESTCOMM),
            ("PUT /v1/trace", r#"{"subscribers": ["+15550100001"], "codes": ["*135#"]}"#),
            ("POST /v1/phone", r#"{"number": "+15550100001", "text": "*135#"}"#),
            ("GET /v1/subscribers/sip%3Aalice%40home1.net", ""),
            (&format!("GET /v1/records?since=2026-01-01T10:00:00+01:00&limit=5&subscriber=+1555&code=*135%23&after={id}"), ""),
        ]
        .map(request),
    );
    requests.push(b"GET /metrics HTTP/1.1\r\nAuthorization: Basic YTpr\r\n\r\n".into());
    requests
}

/// Returns each target's name, entry point and seeds.
fn targets() -> Vec<(&'static str, Target, Inputs)> {
    let unhex = |texts: &[&str]| {
        texts.iter().map(|text| hex::decode(text.replace(' ', "")).unwrap()).collect::<Inputs>()
    };
    let mut flows = in_traces(|content| if let Content::Sip(data) = content { Some(data) } else { None });
    flows.push(files("tests/data/kamailio", ".sip").into_iter().rev().collect());
    let bodies = flows.concat().into_iter().filter_map(|message| {
        let start = memchr::memmem::find(&message, b"<?xml")?;
        Some(
            message[start
                ..memchr::memmem::find(&message[start..], b"\r\n--")
                    .map_or(message.len(), |end| start + end)]
                .to_vec(),
        )
    });
    let mut signals = in_traces(|content| tcap::encode(&content.signal()?.tcap));
    for (vector, layer) in vectors::all()
        .iter()
        .flat_map(|vector| ["tcap_hex", "sccp_hex", "m3ua_hex"].map(|layer| (vector, layer)))
    {
        signals.extend(vector[layer].as_str().map(|text| unhex(&[text])));
    }
    let dialled =
        signals.iter().flat_map(|flow| (0..4).map(|choice| [vec![choice], flow.join(SEPARATOR)].concat()));
    let inputs = |seeds: Vec<cs_seeds::Seed>| seeds.into_iter().map(|(input, _)| input);
    let replies =
        ["CON 1 Balance", "END Bye", r#"{"type": "prompt", "text": "PIN?", "language": "en"}"#, RESTCOMM];
    let configurations =
        ["src/config", "src/cli", "sip-traces", "deploy/lab"].map(|folder| files(folder, ".toml"));
    let uncommented = crate::config::TEMPLATE.replace("\n# ", "\n## ").replace("\n#", "\n").into_bytes();
    let pairs_of_steps = files("sip-traces", ".trace").into_iter().flat_map(|trace| {
        let steps: Vec<_> = String::from_utf8(trace)
            .unwrap()
            .split("\n===")
            .skip(1)
            .map(|step| format!("==={step}\n"))
            .collect();
        steps.chunks(2).map(|steps| steps.concat().into_bytes()).collect::<Inputs>()
    });
    vec![
        ("api", api, requests()),
        ("capture", capture, [files("sip-traces", "a1.trace"), captures()].concat()),
        ("config", config, [configurations.concat(), vec![uncommented]].concat()),
        ("dialogues", dialogues, flows.iter().map(|flow| flow.join(SEPARATOR)).collect()),
        (
            "gsup",
            gsup,
            unhex(&[
                "0001fe04 0001fe00 002dee0522 010800010121436587f9 300400000001 310102 3516a114020101 02013c 300c04010f0407d0a4f307000000",
            ]).into_iter().chain(inputs(cs_seeds::for_gsup())).collect(),
        ),
        (
            "http",
            http,
            replies.map(|body| format!("text/xml; charset=utf-8\nid=1; Path=/\n{body}").into_bytes()).into_iter().chain(files("src/backend/http/dialect/presets", ".toml")).collect(),
        ),
        ("sip", sip, flows.concat()),
        (
            "smpp",
            smpp,
            unhex(&[
                "00000009 00000000 00000001 6100 6200 00 34 00 00 00",
                "00000004 00000000 00000002 00 0000 2a31333500 0101 313535353031303030303100 00 00 00 00 00 00 00 00 00 02 4869 0501000102 138300020102 020400020007",
                // A text in two parts: a submit_sm with a header, and a data_sm with the sar TLVs.
                "00000004 00000000 00000003 00 000000 0101 3135353500 40 00 00 00 00 00 00 08 00 07 050003090201 04 0501000102 fffefd \
                 00000103 00000000 00000004 00 000000 0101 3135353500 00 00 08 020c00020009 020e000102 020f000102 0424000136",
            ]),
        ),
        ("ss7", ss7, dialled.chain(inputs(cs_seeds::for_ss7())).collect()),
        (
            "store",
            store,
            [files("tests/data", ".jsonl"), files("tests/data/format-1/ussid.db.spool", ".jsonl")].concat(),
        ),
        ("trace", trace, [pairs_of_steps.collect(), captures()].concat()),
        (
            "udcp",
            udcp,
            unhex(&[
                "07 0c 09 800100 050423f0c000 4869 fffefd 07 04 03 800140",
                "0b 08 800104 0003010201 4869",
                "0f c834",
                "48 00480069",
            ]),
        ),
        ("xml", xml, bodies.collect()),
    ]
}

/// Runs each target on its seeds and on its past findings in `fuzz/findings/`. If `FUZZ_CORPUS` is set, these
/// inputs are also written to that folder.
#[test]
fn every_target_takes_its_seeds_and_what_once_broke_it() {
    let targets = targets();
    let corpus = std::env::var_os("FUZZ_CORPUS").map(PathBuf::from);
    assert_eq!(targets.len(), files("fuzz/targets", ".rs").len());
    for (name, target, seeds) in targets {
        assert!(!seeds.is_empty(), "the target {name} has no seeds");
        for (input, number) in
            [seeds, files(&format!("fuzz/findings/{name}"), "")].concat().into_iter().zip(0..)
        {
            target(&input);
            if let Some(folder) = corpus.as_ref().map(|corpus| corpus.join(name)) {
                std::fs::create_dir_all(&folder).unwrap();
                std::fs::write(folder.join(format!("seed-{number}")), input).unwrap();
            }
        }
    }
}
