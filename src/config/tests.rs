//! Tests of reading a configuration file: the defaults, the template, encodings and error messages.

use std::time::Duration;

use super::*;
use crate::ss7::PointCode;

/// Loads `bytes` as a file called `ussid.toml`. An error is returned as its message, without the temporary
/// folder.
fn load(bytes: &[u8]) -> Result<Config, String> {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("ussid.toml");
    std::fs::write(&path, bytes).unwrap();
    Config::load(&path, &Kinds::built_in())
        .map_err(|error| error.to_string().replace(&format!("{}/", folder.path().display()), ""))
}

#[test]
fn an_empty_file_gives_the_defaults() {
    let config = load(b"").unwrap();
    assert_eq!(config.sip.listen[0].to_string(), "udp://127.0.0.1:5060");
    assert!(config.sip.trusts("127.9.9.9".parse().unwrap()) && config.sip.trusts("::1".parse().unwrap()));
    assert!(!config.sip.trusts("192.0.2.1".parse().unwrap()));
    assert_eq!(config.bridge.timers.dialogue, Duration::from_secs(600));
}

#[test]
fn the_template_is_valid_with_and_without_its_commented_settings() {
    assert_eq!(load(TEMPLATE.as_bytes()).unwrap().bridge.routes.len(), 1);
    let uncomment =
        |line: &'static str| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line);
    let config = load(TEMPLATE.lines().map(uncomment).collect::<Vec<_>>().join("\n").as_bytes()).unwrap();
    assert_eq!((config.bridge.routes.len(), config.node.point_code), (2, PointCode(102)));
}

#[test]
fn a_file_saved_on_windows_reads_like_any_other() {
    let text = "[texts]\r\nbackend_failed = \"\"\"Désolé\r\nعذرا\"\"\"\r\n";
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect::<Vec<u8>>();
    let marked = format!("\u{feff}{text}");
    for bytes in [
        text.into(),
        marked.clone().into_bytes(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
    ] {
        assert_eq!(load(&bytes).unwrap().bridge.texts.backend_failed.unwrap(), "Désolé\nعذرا");
    }
    let error = load(b"[texts]\r\ntimed_out = \"D\xe9sol\xe9\"").unwrap_err();
    assert_eq!(error, "ussid.toml:2: this is not UTF-8 or UTF-16: save the file as UTF-8");
}

#[test]
fn a_point_code_is_a_number_or_three_parts() {
    let text = "[ss7]\npoint_code = '0.12.5'\nglobal_title = 1555\n[[ss7.link]]\naddress = 'tcp://[::1]:1'\nremote_point_code = 0x66";
    let ss7 = load(text.as_bytes()).unwrap().backends.signalling.unwrap().ss7;
    assert_eq!((ss7.point_code, ss7.links[0].remote_point_code), (PointCode(101), PointCode(102)));
}

#[test]
fn a_mistake_is_named_by_file_line_key_and_remedy() {
    const MENU: &str = "[backend.m]\nkind = 'menu'\nstart = 'a'\n";
    const ROUTE: &str = "screen.a.text = ''\n[[route]]\nbackend = 'm'\n";
    const SS7: &str = "[ss7]\npoint_code = 1\nglobal_title = 1555\n[[ss7.link]]\nremote_point_code = 2\n";
    const NODE: &str = "[backend.n]\nkind = 'map'\nglobal_title = 1556\n";
    for (text, expected) in [
        ("[cs]\npush = 'msc'", "1: cs.push: this needs an [ss7] section"),
        ("[cs]\ndial_from = ['1555*']", "1: cs.dial_from: this needs an [ss7] section"),
        ("[cs]\ndial_from = ['*']", "2: cs.dial_from: write up to 15 digits"),
        (
            "[cs]\nmore_label = 'Show the rest of this screen on the next page'",
            "1: cs.more_label: a page for 2G and 3G",
        ),
        ("[cs.euse]\naddress = '127.0.0.1:4222'\nname = 'EUSE-a'", "3: cs.euse.name: leave out"),
        ("\n[sipp]", "2: sipp: unknown key: did you mean `sip`?"),
        ("[sip]\nlisen = []", "2: sip.lisen: unknown key: did you mean `listen`?"),
        ("[sip]\nlisten = [\n'udp://127.0.0.1:1',\n'udp://host']", "4: sip.listen: write udp://"),
        ("[sip]\nlisten = ['udp://0.0.0.0:5060']", "2: sip.listen: this address cannot stand in Contact"),
        ("[sip]\ndomain = \"a\\r\\nRoute: b\"", "2: sip.domain: write a domain name"),
        ("[sip]\ndomain = ims.example.org", "2: domain: not valid TOML"),
        ("[sip]\ndomain = “a”", "use straight quotes"),
        ("[sip]\ntrusted_peers = ['any']", "2: sip.trusted_peers: write an IP address or a network"),
        ("[timers]\nuser = 60", "2: timers.user: write a time above zero with its unit"),
        ("[timers]\nuser = '0s'", "2: timers.user: write a time above zero"),
        ("[timers]\nuser = '999999999999years'", "2: timers.user: write a time"),
        (
            "[http]\nlisten = '0.0.0.0:8080'",
            "2: http.listen: this is not a loopback address, so add http.tokens",
        ),
        ("[http]\ntokens = ['env:USSID_UNSET']", "2: http.tokens: set the environment variable USSID_UNSET"),
        ("[http]\ntokens = ['file:absent']", "2: http.tokens: absent: No such file"),
        ("[store]\nurl = 'mysql://x'", "2: store.url: write a URL such as"),
        ("[numbering]\ntrunk_prefix = '0'", "1: numbering.country_code: missing: add a line"),
        ("[numbering]\ncountry_code = '0044'", "2: numbering.country_code: write the one to three digits"),
        ("[numbering]\ncountry_code = 44\ntrunk_prefix = 0", "3: numbering.trunk_prefix: write it as text"),
        (
            "[numbering]\ncountry_code = 44\ninternational_prefix = '0'",
            "numbering.trunk_prefix: it starts with",
        ),
        ("[sip]\ndscp = 96", "2: sip.dscp: write a whole number from 0 to 63"),
        ("[limits]\nrate = -1", "2: limits.rate: write a whole number from 1"),
        ("\n[[route]]\ncode = '*1#'", "2: route.backend: missing: add a line"),
        (
            "[[route]]\ncode = '*1#'\nbackend = 'x'",
            "3: route.backend: there is no [backend.x], and none is defined",
        ),
        ("[backend.m]\nkind = 'mapp'", "2: backend.m.kind: write \"menu\" or \"map\""),
        ("[backend.m]\nknd = 'map'", "2: backend.m.knd: unknown key: did you mean `kind`?"),
        (
            "[backend.m]\nkind = 'map'\nglobal_title = '1'",
            "2: backend.m.kind: this kind needs an [ss7] section",
        ),
        (&format!("{SS7}listen = 'tcp://192.0.2.1:2905'\nallow = []"), "ss7.link.allow: list at least one"),
        (
            &format!(
                "{SS7}listen = 'tcp://[::1]:1'\n[[ss7.link]]\nlisten = 'tcp://[::1]:1'\nallow = '::1'\nremote_point_code = 9"
            ),
            "ss7.link.allow: an earlier link on this address",
        ),
        (&format!("{SS7}listen = 'tcp://192.0.2.1:2905'"), "ss7.link.allow: missing: add a line"),
        (
            &format!("{SS7}listen = 'tcp://[::1]:1'\naddress = 'tcp://[::1]:2'"),
            "ss7.link.address: a link has",
        ),
        (
            &format!("{SS7}address = 'tcp://[::1]:2'\ntransfer_point = false\n{NODE}"),
            "ss7.link: no link leads to [backend.n]",
        ),
        (&format!("{NODE}numbering_plan = 'E.164'"), "backend.n.numbering_plan: write \"e164\" or"),
        (
            &format!("{NODE}called = 'subscriber'\nnumbering_plan = 'e214'"),
            "backend.n.e214: missing: add a line",
        ),
        ("[ss7]\npoint_code = 16384", "2: ss7.point_code: write an ITU point code"),
        (
            &format!("{MENU}screen.a = {{ text = '{{msidn}}' }}"),
            "4: backend.m.screen.a.text: {msidn} is no placeholder",
        ),
        (
            &format!("{MENU}screen.a = {{ text = '', next.1 = 'b' }}"),
            "4: backend.m.screen.a.next.1: there is no screen `b`",
        ),
        (&format!("{MENU}{ROUTE}code = 'defualt'"), "7: route.code: write a code such as"),
        (
            &format!("{MENU}{ROUTE}code = '*1#'\n[[route]]\ncode = '*1'\nbackend = 'm'"),
            "9: route.code: an earlier route has the same code",
        ),
    ] {
        let error = load(text.as_bytes()).unwrap_err();
        assert!(error.starts_with("ussid.toml:") && error.contains(expected), "{error}");
    }
}

#[test]
fn a_file_past_16_mib_is_not_read_whole() {
    let file = tempfile::NamedTempFile::new().unwrap();
    file.as_file().set_len(1 << 30).unwrap();
    crate::util::bound::within_mib(52, || {
        assert!(
            Config::load(file.path(), &Kinds::built_in())
                .unwrap_err()
                .to_string()
                .ends_with("larger than 16 MiB")
        )
    });
}
