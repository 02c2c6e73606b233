//! Masks a session description. It keeps the lines that consist of addresses, numbers and keywords.

use super::names::mask_host;
use crate::trace::{Pattern, pattern};

/// Matches a line that is kept whole.
static SAFE_LINE: Pattern = pattern!(
    r"(?x)^(v=0 | s=- | t=\d{1,10}\x20\d{1,10} | b=(AS|RS|RR|CT|TIAS):\d{1,10}
    | m=(audio|video|text|application|message|image)\x20\d{1,5}\x20(RTP/S?AVPF?|TCP/MSRP)(\x20(\d{1,3}|\*))+
    | a=(sendrecv|sendonly|recvonly|inactive|(max)?ptime:\d{1,3})
    | a=rtpmap:\d{1,3}\x20(AMR|AMR-WB|EVS|PCMA|PCMU|G722|G729|telephone-event)/\d{4,5}(/\d)?
    | a=(curr|des|conf):qos(\x20(mandatory|optional|none|local|remote|e2e|send|recv|sendrecv))+)$"
);
/// Matches an origin line or a connection line. Group 1 is the origin's user name, and group 2 is the address.
static ADDRESS_LINE: Pattern = pattern!(r"^(?:o=(\S+) \d{1,20} \d{1,20} |c=)IN IP[46] (\S+)$");

/// The placeholder for a line. Wireshark accepts an unknown attribute anywhere.
const MASKED_LINE: &str = "a=xxxx";

/// Returns the masked form of a session description.
pub fn mask(sdp: &str) -> String {
    let mut lines = Vec::new();
    for line in sdp.lines().map(str::trim_ascii).filter(|line| !line.is_empty()) {
        // If a delimiter is mistyped, the next part of a multipart body follows the description.
        if !matches!(line.as_bytes(), [b'a'..=b'z', b'=', ..]) {
            lines.push(MASKED_LINE.to_owned());
            break;
        }
        lines.push(mask_line(line));
    }
    lines.dedup_by(|line, previous| line == previous && line == MASKED_LINE);
    lines.iter().flat_map(|line| [line, "\r\n"]).collect()
}

fn mask_line(line: &str) -> String {
    if SAFE_LINE.is_match(line) {
        return line.to_owned();
    }
    if let Some(found) = ADDRESS_LINE.captures(line).filter(|found| mask_host(&found[2]) == &found[2]) {
        return match found.get(1).filter(|user| user.as_str() != "-") {
            Some(user) => format!("o=xxxx{}", &line[user.end()..]),
            None => line.to_owned(),
        };
    }
    // The server refuses a media line of fewer than four words, and must do the same in a replay.
    match line.get(..2) {
        Some("m=") if line.split_ascii_whitespace().count() >= 4 => "m=xxxx 0 xxxx 0",
        Some("m=") => "m=xxxx",
        Some("s=") => "s=xxxx",
        _ => MASKED_LINE,
    }
    .to_owned()
}
