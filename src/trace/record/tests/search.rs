//! Searches a recording for a secret, in every encoding that a message could give it.

use base64::Engine;
use percent_encoding::percent_decode;

use crate::trace::describe::describe;
use crate::trace::tests::steps;
use crate::trace::{Pattern, pattern};
use crate::ussd::gsm7;

static CHARACTER_REFERENCE: Pattern = pattern!(r"&#(x?)([0-9a-fA-F]+);");
/// Matches markup that may stand in the middle of a secret, the label of a UDCP PDU in a ladder, and the
/// turning of a page.
static MARKUP: Pattern = pattern!(r"<!\[CDATA\[|\[Data[^\]]*\]|\n98 More(?:98|xxxx)?");

/// Keeps only the letters and digits, in lower case. This removes visual separators and the zeros of UCS2.
fn folded(octets: &[u8]) -> String {
    octets
        .iter()
        .filter(|octet| octet.is_ascii_alphanumeric())
        .map(|c| c.to_ascii_lowercase() as char)
        .collect()
}

fn without_markup(text: &str) -> Vec<u8> {
    let resolve = |found: &regex_lite::Captures<'_>| {
        let code = u32::from_str_radix(&found[2], if found[1].is_empty() { 10 } else { 16 });
        code.ok().and_then(char::from_u32).map(String::from).unwrap_or_default()
    };
    MARKUP.replace_all(&CHARACTER_REFERENCE.replace_all(text, resolve), "").as_bytes().to_vec()
}

/// Returns the name of an encoding in which the file has the secret, if there is one.
pub fn find(file: &[u8], secret: &str) -> Option<&'static str> {
    let steps = steps(file).unwrap_or_default();
    let screens: String = steps.iter().filter_map(|step| describe(&step.content).text).collect();
    let once: Vec<u8> = percent_decode(file).collect();
    let readings = [
        ("text or UCS2", file.to_vec()),
        ("percent-encoding", percent_decode(&once).collect()),
        ("XML", without_markup(&String::from_utf8_lossy(file))),
        ("the joined texts of a ladder", without_markup(&screens)),
    ];
    let wanted = folded(secret.as_bytes());
    if let Some((name, _)) = readings.iter().find(|(_, octets)| folded(octets).contains(&wanted)) {
        return Some(name);
    }
    let has = |octets: &[u8], part: &[u8]| memchr::memmem::find(octets, part).is_some();
    // Packed text may start at any octet, and septets are aligned in the same way every seven octets.
    let is_packed =
        (0..7).any(|start| has(&gsm7::unpack(file.get(start..).unwrap_or_default()), secret.as_bytes()));
    let base64 = base64::engine::general_purpose::STANDARD_NO_PAD.encode(secret);
    let findings = [
        ("packed GSM 7-bit", is_packed),
        ("hexadecimal", has(file, hex::encode(secret).as_bytes())),
        ("base64", has(file, base64.as_bytes())),
        // The random reference of an SCCP segment could equal a shorter secret.
        ("TBCD", secret.len() > 7 && sccp::bcd::decode_tbcd(file).contains(secret)),
    ];
    findings.into_iter().find_map(|(name, is_found)| is_found.then_some(name))
}

#[test]
fn the_search_finds_each_encoding() {
    let packed = |text: &str| gsm7::pack(&gsm7::to_septets(text).unwrap());
    for file in [
        b"47-39.(58)67".to_vec(),
        "47395867".encode_utf16().flat_map(u16::to_be_bytes).collect(),
        b"%34%37%33%39%2535867".to_vec(),
        b"&#52;&#x37;<![CDATA[39]]>5867".to_vec(),
        [vec![1, 2, 3], packed("*135*47395867#")].concat(),
        b"3437333935383637".to_vec(),
        b"NDczOTU4Njc=".to_vec(),
        vec![0x74, 0x93, 0x85, 0x76],
    ] {
        assert!(find(&file, "47395867").is_some(), "{}", file.escape_ascii());
        assert_eq!(find(&file, "47395868"), None);
    }
}
