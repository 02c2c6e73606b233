//! Tests of reading, writing and recording traces.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use etherparse::{IpFragOffset, IpNumber, Ipv4Header, Ipv6FragmentHeader, Ipv6Header, PacketBuilder};
use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use proptest::prelude::*;

use super::describe::describe;
use super::record::{Recorder, Selection, Settings};
use super::tracker::{LegTracker, identify};
use super::*;
use crate::net::tap::{Packet, PacketDirection, Protocol, Tap};

const ANNEX_A2: &str = include_str!("../../sip-traces/annex-a2.trace");
const UDCP: &str = include_str!("../../sip-traces/udcp.trace");
const BYE: &[u8] = b"BYE sip:a@b SIP/2.0\r\nCall-ID: 1\r\nCSeq: 1 BYE\r\nContent-Length: 0\r\n\r\n";

/// Reads a trace in any format, and returns its steps or the error's message.
pub fn steps(data: impl AsRef<[u8]>) -> Result<Vec<Step>, String> {
    let mut steps = Vec::new();
    read::bytes(data.as_ref(), &mut steps).map_err(|error| error.to_string())?;
    Ok(steps)
}

/// Returns a line for each step, with the title and the text that a ladder would show.
pub fn shown(steps: &[Step]) -> Vec<String> {
    let line = |step: &Step| {
        let description = describe(&step.content);
        format!("{} {}", description.title, description.text.unwrap_or_default()).trim_end().to_owned()
    };
    steps.iter().map(line).collect()
}

/// Builds a pcap file from frames of this link type.
fn pcap(datalink: DataLink, frames: &[Vec<u8>]) -> Vec<u8> {
    let mut writer =
        PcapWriter::with_header(Vec::new(), PcapHeader { datalink, ..PcapHeader::default() }).unwrap();
    for frame in frames {
        writer.write_packet(&PcapPacket::new(Duration::ZERO, frame.len() as u32, frame).unwrap()).unwrap();
    }
    writer.into_inner()
}

/// Builds an IPv4 packet with a UDP datagram.
fn udp(payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv4([10, 0, 0, 1], [10, 0, 0, 2], 9).udp(7, 7).write(&mut packet, payload).unwrap();
    packet
}

/// Builds an IPv6 packet with a TCP segment.
fn tcp(sequence: u32, payload: &[u8]) -> Vec<u8> {
    let mut packet = Vec::new();
    PacketBuilder::ipv6([1; 16], [2; 16], 9).tcp(7, 7, sequence, 9).write(&mut packet, payload).unwrap();
    packet
}

#[test]
fn every_link_layer_is_read_among_other_traffic() {
    let stacked_vlans = [&[0; 12][..], &[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0]].concat();
    for (link, header) in [
        (DataLink::ETHERNET, [&[0; 12][..], &[8, 0]].concat()),
        (DataLink::ETHERNET, stacked_vlans),
        (DataLink::LINUX_SLL, [&[0; 14][..], &[8, 0]].concat()),
        (DataLink::LINUX_SLL2, [&[8][..], &[0; 19]].concat()),
        (DataLink::NULL, vec![2, 0, 0, 0]),
        (DataLink::RAW, Vec::new()),
    ] {
        let frames = [udp(b"\x80\x00 media"), vec![0xff; 9], udp(BYE), udp(b"\r\n\r\n")];
        let read = steps(pcap(link, &frames.map(|frame| [&header[..], &frame].concat()))).unwrap();
        assert_eq!(
            (shown(&read), read[0].position),
            (vec!["BYE".to_owned()], Position::Frame(3)),
            "{link:?}"
        );
    }
    assert!(steps(pcap(DataLink::IEEE802_11, &[udp(BYE)])).err().unwrap().contains("link type"));
}

#[test]
fn fragments_of_either_ip_version_are_joined_in_any_order() {
    let datagram = &udp(BYE)[20..];
    let pieces = [(32, &datagram[32..], false), (0, &datagram[..32], true)];
    let v4 = pieces.map(|(offset, piece, more_fragments)| {
        let header = Ipv4Header::new(piece.len() as u16, 9, IpNumber::UDP, [1; 4], [2; 4]).unwrap();
        let fragment_offset = IpFragOffset::try_new(offset / 8).unwrap();
        [&Ipv4Header { more_fragments, fragment_offset, dont_fragment: false, ..header }.to_bytes(), piece]
            .concat()
    });
    let v6 = pieces.map(|(offset, piece, more)| {
        let header = Ipv6Header {
            payload_length: piece.len() as u16 + 8,
            next_header: IpNumber::IPV6_FRAGMENTATION_HEADER,
            ..Ipv6Header::default()
        };
        let fragment =
            Ipv6FragmentHeader::new(IpNumber::UDP, IpFragOffset::try_new(offset / 8).unwrap(), more, 1);
        [&header.to_bytes()[..], &fragment.to_bytes(), piece].concat()
    });
    assert_eq!(shown(&steps(pcap(DataLink::RAW, &[v4, v6].concat())).unwrap()), ["BYE", "BYE"]);
}

#[test]
fn a_tcp_stream_is_joined_in_mid_message_reordered_repeated_and_wrapping() {
    let stream = [b"rest of a body\r\n", BYE, BYE].concat();
    let first = u32::MAX - 40;
    let segment =
        |from: usize, to: usize| tcp(first.wrapping_add(from as u32), &stream[from..to.min(stream.len())]);
    let frames = [
        segment(0, 16),
        segment(16, 20),
        segment(90, 999),
        segment(18, 60),
        segment(16, 20),
        segment(60, 95),
    ];
    assert_eq!(shown(&steps(pcap(DataLink::RAW, &frames)).unwrap()), ["BYE", "BYE"]);
    assert!(steps(pcap(DataLink::RAW, &frames[..5])).err().unwrap().starts_with("at frame 5: a TCP segment"));
}

#[test]
fn a_file_that_is_cut_off_or_foreign_says_where() {
    let whole = pcap(DataLink::RAW, &[udp(BYE), udp(BYE)]);
    let in_body = &ANNEX_A2[..ANNEX_A2.find("zAyExl973<").unwrap()];
    let in_hex = &ANNEX_A2[..ANNEX_A2.find("TCAP: ").unwrap() + 20];
    let heading_of =
        |text: &str| format!("at line {}:", text[..text.rfind("===").unwrap()].lines().count() + 1);
    for (data, start) in [
        (&whole[..whole.len() - 1], "at frame 2: the file is cut off or damaged at byte".to_owned()),
        (in_body.as_bytes(), heading_of(in_body)),
        (in_hex.as_bytes(), heading_of(in_hex)),
        (b"# note\n=== soon sip a -> b\n", "at line 2: write".to_owned()),
        (b"PK\x03\x04", "at the start: this is not pcap".to_owned()),
        (b"", "at the start: the file is empty".to_owned()),
    ] {
        let error = steps(data).err().unwrap();
        assert!(error.starts_with(&start), "{error}");
    }
}

#[test]
fn the_text_form_reads_the_same_with_any_line_ends_and_writes_back_as_it_was() {
    let plain = steps(ANNEX_A2).unwrap();
    assert_eq!(text::write(&plain).trim_end(), ANNEX_A2[ANNEX_A2.find("===").unwrap()..].trim_end());
    let utf16: Vec<u8> = format!("\u{feff}{ANNEX_A2}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let stale_length = ANNEX_A2.replace("CSeq: 128 INFO\n", "CSeq: 128 INFO\nContent-Length: 3\n");
    for variant in [
        ANNEX_A2.replace('\n', "\r\n").into_bytes(),
        utf16,
        stale_length.into_bytes(),
        (ANNEX_A2.replace("\n\n", "\n \n") + "  \n").into_bytes(),
    ] {
        assert_eq!(text::write(&steps(variant).unwrap()), text::write(&plain));
    }
}

#[test]
fn a_body_that_looks_like_the_text_form_or_is_binary_survives_it() {
    for body in [&b"=== 1 sip\r\n\\x\r\n \r\n#1#\r\n"[..], b"\xff\x00"] {
        let mut message = sip_text::SipText::new(BYE);
        message.body = body.to_vec();
        let step = Step { content: Content::Sip(message.to_bytes()), ..steps(ANNEX_A2).unwrap().remove(0) };
        let again = steps(text::write(&[step, steps(ANNEX_A2).unwrap().remove(0)])).unwrap();
        assert_eq!(again[0].content.sip().unwrap().body(), body);
    }
}

/// Passes the messages of a trace through a recorder, and returns the steps of each file that the recorder
/// left.
fn recorded(trace: &str, selection: Selection, limits: FileLimits) -> Vec<Vec<Step>> {
    let FileLimits { file_size, files } = limits;
    let folder = tempfile::tempdir().unwrap();
    let original = steps(trace).unwrap();
    let settings = Settings {
        hep: None,
        selection,
        folder: folder.path().into(),
        file_size,
        files,
        route_stems: Default::default(),
        page_footers: Default::default(),
    };
    let mut recorder = Recorder::start(settings, Tap::default()).unwrap();
    let roles = roles::Roles::find(&original, None::<SocketAddr>);
    for step in &original {
        let (protocol, messages) = match &step.content {
            Content::Sip(data) => (Protocol::Sip, vec![data.clone()]),
            other => (Protocol::M3ua, other.signal().unwrap().to_m3ua(0)),
        };
        for data in messages {
            let packet = Packet { protocol, at: step.at, from: step.from, to: step.to, data, draft: None };
            recorder.handle_packet(
                Instant::now(),
                roles.direction(step).unwrap_or(PacketDirection::Received),
                packet,
                crate::ussd::Numbering::NONE,
                Clone::clone,
            );
        }
    }
    recorder.close();
    let mut paths: Vec<_> =
        std::fs::read_dir(folder.path()).unwrap().map(|file| file.unwrap().path()).collect();
    paths.sort();
    assert!(paths.iter().all(|path| path.metadata().unwrap().len() <= file_size));
    paths.iter().map(|path| steps(std::fs::read(path).unwrap()).unwrap()).collect()
}

/// The size and the number of the files that a recorder may write.
struct FileLimits {
    file_size: u64,
    files: usize,
}

const ONE_LARGE_FILE: FileLimits = FileLimits { file_size: 1 << 20, files: 1 };

fn everything() -> Selection {
    Selection { everything: true, ..Selection::default() }
}

#[test]
fn input_is_masked_on_every_leg_in_uris_and_where_a_screen_repeats_it() {
    let typed = ANNEX_A2
        .replace("*135%23", "*135*7291%23")
        .replace("*135#<", "*135*7291#<")
        .replace("Your credit", "zAyExl973 7291");
    let broken = typed
        .replace("</ussd-data>\n\n=== ", "\n=== ")
        .replace("zAyExl973 7291 is 175.50</ussd-string>", "</ussd-string></ussd-data>");
    let misframed = [
        ("optional\n\n", "optional\n"),
        ("8000\n\n--outer\n", "8000\n\n--outer--\n"),
        ("8000\n\n--outer\n", "8000\n\n--outre\n"),
    ];
    let misframed = misframed.map(|(right, wrong)| typed.replace(right, wrong).replace(" 7291 ", " "));
    for trace in [&typed, &broken].into_iter().chain(&misframed) {
        let written = text::write(&recorded(trace, everything(), ONE_LARGE_FILE).concat());
        let texts: String = written
            .lines()
            .filter(|line| !line.contains("branch") && !line.contains("tag=") || line.contains("dialstring"))
            .collect();
        assert!(
            !texts.contains("zAyExl973") && !texts.contains("*7291") && !texts.contains(" 7291 "),
            "{written}"
        );
    }
    let lines = shown(&recorded(&typed, everything(), ONE_LARGE_FILE).concat());
    for line in [
        "INVITE *135*xxxx#",
        "INFO Enter password:",
        "INFO xxxx",
        "CONTINUE result xxxx",
        "BYE xxxx xxxx is 175.50",
    ] {
        assert!(lines.contains(&line.to_owned()), "{line} in {lines:?}");
    }
    let lines = shown(&recorded(UDCP, everything(), ONE_LARGE_FILE).concat());
    assert!(
        lines.contains(&"BEGIN processUSS-Request [Data] xxx".to_owned())
            && lines.contains(&"CONTINUE result [Receive Ready]".to_owned()),
        "{lines:?}"
    );
    let kept = recorded(&typed, Selection { keeps_input: true, ..everything() }, ONE_LARGE_FILE).concat();
    assert_eq!(shown(&kept), shown(&steps(typed).unwrap()));
}

#[test]
fn a_subscriber_or_a_code_selects_both_legs_and_nothing_else() {
    let subscriber = |number| Selection {
        subscribers: vec![crate::ussi::identity::parse(number, crate::ussd::Numbering::NONE).unwrap()],
        ..Selection::default()
    };
    let code = |stem: &str| Selection { stems: vec![stem.to_owned()], ..Selection::default() };
    let all = steps(ANNEX_A2).unwrap().len();
    for (selection, count) in [
        (subscriber("+99900000002"), all),
        (code("*135"), all),
        (subscriber("+99900000007"), 0),
        (code("*13"), 0),
    ] {
        assert_eq!(recorded(ANNEX_A2, selection, ONE_LARGE_FILE).concat().len(), count);
    }
}

#[test]
fn a_node_that_pushes_during_a_push_over_ims_is_not_taken_for_the_server() {
    let over_ims = include_str!("../../sip-traces/annex-a3.trace");
    let until_200 = &over_ims[..over_ims.find("\nACK ").unwrap()];
    let mut read = steps(&until_200[..until_200.rfind("===").unwrap()]).unwrap();
    let by_node = steps(include_str!("../../sip-traces/data-off.trace")).unwrap();
    let begin = by_node.into_iter().find(|step| step.content.signal().is_some()).unwrap();
    let number = begin.content.signal().unwrap().number().unwrap();
    assert!(
        over_ims.contains(&format!(r#""to":"+{}""#, number.digits())),
        "both pushes must be to one subscriber"
    );
    read.push(begin.clone());
    assert_eq!(roles::Roles::find(&read, None).direction(&begin), Some(PacketDirection::Received));
}

#[test]
fn files_are_rotated_and_the_oldest_removed() {
    let files = recorded(ANNEX_A2, everything(), FileLimits { file_size: 1500, files: 2 });
    assert_eq!(files.len(), 2);
    assert_eq!(shown(&files[1]).last().unwrap(), "200 (BYE)");
}

proptest! {
    #[test]
    fn no_damaged_file_panics(edits in prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..6), is_text: bool) {
        let mut data = if is_text { UDCP.as_bytes().to_vec() } else { pcap(DataLink::RAW, &[udp(BYE), tcp(1, &BYE[..9]), tcp(10, &BYE[9..])]) };
        for (index, byte) in &edits {
            *index.get_mut(&mut data) = *byte;
        }
        let mut read = Vec::new();
        let is_whole = read::bytes(&data, &mut read).is_ok();
        prop_assert!(!is_whole || !read.is_empty());
        ladder::around_server(&read.iter().collect::<Vec<_>>(), &roles::Roles::find(&read, None));
        text::write(&read);
    }
}

#[test]
fn a_trace_past_a_limit_is_refused_without_being_held() {
    let message = str::from_utf8(BYE).unwrap();
    let heading = "=== 0 sip 127.0.0.1:1 -> 127.0.0.2:1\n";
    let logged = format!("{}\nUDP message sent (9 bytes):\n\n", "-".repeat(47));
    let other_port = |port| {
        let mut packet = Vec::new();
        PacketBuilder::ipv4([1; 4], [2; 4], 9).tcp(port, 7, 0, 9).write(&mut packet, b"x").unwrap();
        packet
    };
    let after_gap = (0..300).map(|n| tcp(if n == 0 { 0 } else { 1000 * n }, BYE));
    for (file, cause) in [
        (pcap(DataLink::RAW, &vec![udp(BYE); 6000]), "too many messages"),
        ([heading, message].concat().repeat(6000).into(), "too many messages"),
        ([&logged, message, "\n"].concat().repeat(6000).into(), "too many messages"),
        (pcap(DataLink::RAW, &Vec::from_iter((0..2000).map(other_port))), "too many messages or connections"),
        (pcap(DataLink::RAW, &Vec::from_iter(after_gap)), "missing from the capture"),
        ([heading, "BYE", &"\n".repeat(4 << 20)].concat().into(), "too long"),
        ([&logged, "BYE", &"\n".repeat(4 << 20)].concat().into(), "too long"),
        (ANNEX_A2.replacen("gt=", &format!("gt={}", "1".repeat(70_000)), 1).into_bytes(), "needs From"),
        (ANNEX_A2.replacen("gt=", "gt=é", 1).into(), "needs From"),
    ] {
        crate::util::bound::within_mib(3, || assert!(steps(&file).err().unwrap().contains(cause), "{cause}"));
    }
    let huge = tempfile::NamedTempFile::new().unwrap();
    huge.as_file().set_len((1 << 30) + 1).unwrap();
    crate::util::bound::within_mib(1, || {
        assert!(read::file(huge.path()).1.unwrap_err().contains("larger than 1 GiB"))
    });
}

#[test]
fn a_leg_is_followed_for_an_hour() {
    let mut tracker = LegTracker::default();
    let now = Instant::now();
    let steps = steps(ANNEX_A2).unwrap();
    let keys = |step| identify(step, None, crate::ussd::Numbering::NONE).0;
    tracker.set(now, keys(&steps[0]), Some(()));
    let mut track = |seconds| {
        let now = now + Duration::from_secs(seconds);
        let found = tracker.get(now, &keys(&steps[1]));
        tracker.set(now, keys(&steps[1]), found);
        found
    };
    assert_eq!([track(3599), track(7199)], [Some(()), None]);
}

#[test]
fn a_body_that_is_not_utf_8_is_anonymised_too() {
    let head = "REGISTER sip:a SIP/2.0\r\nTo: <tel:+15550100001>\r\nCall-ID: 1\r\nCSeq: 1 REGISTER\r\n\r\n";
    let in_utf_16: Vec<u8> = "tel:+15550100001".bytes().flat_map(|byte| [byte, 0]).collect();
    for body in [b"\xe9 tel:+15550100001".to_vec(), in_utf_16] {
        let steps = steps(pcap(DataLink::RAW, &[udp(&[head.as_bytes(), &body].concat())])).unwrap();
        let (steps, _) = anonymise::anonymise(steps).unwrap();
        let left = String::from_utf8_lossy(steps[0].content.sip().unwrap().body()).replace('\0', "");
        assert!(!left.contains("0100001"), "{left}");
    }
}
