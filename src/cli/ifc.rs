//! `ussid ifc`: prints the initial filter criteria that the HSS needs, as XML (TS 29.228 annexes B and E).
//!
//! There are two criteria. The first makes the S-CSCF send third-party REGISTER requests to ussid. The second
//! makes it send ussid each originating INVITE that dials a USSD code.

use clap::Args;
use quick_xml::escape::escape;

use super::config_file::ConfigFile;
use super::error::Error;
use super::terminal::print;
use crate::backend::Kinds;
use crate::bridge::Pattern;
use crate::config::Config;
use crate::sip::Query;

/// A regular expression that matches `*` or `#`, whether literal or percent-encoded.
const STAR_OR_HASH: &str = "([*#]|%2[3Aa])";

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The priority of the first criterion. The second criterion gets the next number. Lower numbers are
    /// tried first
    #[arg(long, default_value_t = 10)]
    priority: u16,
    /// The SIP URI that the S-CSCF sends to, such as a name that several servers share. The default is the
    /// URI of the first listener
    #[arg(long, value_name = "URI", value_parser = |uri: &str| Query::for_uri(uri).map(|_| uri.to_owned()).ok_or("write a SIP URI"))]
    server_name: Option<String>,
}

pub fn run(arguments: &Arguments, kinds: &Kinds) -> Result<(), Error> {
    print(&criteria(&arguments.file.load(kinds)?, arguments.server_name.clone(), arguments.priority.into()))
}

/// Returns the XML of the REGISTER criterion, followed by the XML of the INVITE criterion.
fn criteria(config: &Config, server: Option<String>, priority: u32) -> String {
    let server = server.unwrap_or_else(|| config.sip.uri(0));
    let method = |name| vec![format!("<Method>{name}</Method>")];
    let uri = |pattern: &str| format!("<RequestURI>{}</RequestURI>", escape(pattern));
    let header = |name: &str, content: &str| {
        format!("<SIPHeader><Header>{name}</Header><Content>{}</Content></SIPHeader>", escape(content))
    };
    // TS 29.228 table F.1 tests RequestURI against a SIP URI's host and port, or a tel: URI's number,
    // while Kamailio tests the whole URI. Each test of the dial string is therefore also made on the
    // To header, which has the same URI (RFC 3261 8.1.1.1).
    let starts_with = |start: &str| {
        [uri(&format!("^((sips?|tel):)?{start}")), header("To", &format!("(sips?|tel):{start}"))]
    };
    let stems = config.bridge.routes.iter().filter_map(|route| match &route.pattern {
        Pattern::Stem(stem) => Some(stem.chars().map(char_pattern).collect::<String>()),
        _ => None,
    });
    // An INVITE must match both `is_dialled` and `is_ussd`, because neither group is enough alone. Service
    // codes for the telephony server are dial strings too, and the INVITE of a voice call may list USSD
    // among the types that the handset accepts.
    let mut is_dialled = vec![uri(";user=dialstring"), header("To", ";user=dialstring")];
    is_dialled.extend(starts_with(STAR_OR_HASH));
    let mut is_ussd = vec![header("Recv-Info", r"g\.3gpp\.ussd"), header("Accept", r"vnd\.3gpp\.ussd")];
    is_ussd.extend(stems.flat_map(|stem| starts_with(&format!("{stem}({STAR_OR_HASH}|[;@]|$)"))));
    let originating = vec!["<SessionCase>0</SessionCase>".to_owned()];
    let include_register = "\n    <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
    // DefaultHandling 0 (SESSION_CONTINUED) lets the subscriber register for voice while ussid is down.
    let register = criterion(priority, &[method("REGISTER")], &server, 0, include_register);
    let invite_groups = [method("INVITE"), originating, is_dialled, is_ussd];
    let invite = criterion(priority + 1, &invite_groups, &server, 1, "");
    format!("{register}\n{invite}")
}

/// Returns a regular expression that matches one character of a code in a URI, whether literal or
/// percent-encoded.
fn char_pattern(character: char) -> String {
    match character {
        '*' => "([*]|%2[Aa])".to_owned(),
        '#' => "(#|%23)".to_owned(),
        digit => digit.to_string(),
    }
}

/// Returns the XML of one criterion. Its trigger point is in conjunctive normal form: a request matches if it
/// passes at least one test in each of `groups`.
fn criterion(
    priority: u32,
    groups: &[Vec<String>],
    server: &str,
    default_handling: u8,
    extension: &str,
) -> String {
    let tests =
        groups.iter().enumerate().flat_map(|(group, tests)| tests.iter().map(move |test| (group, test)));
    let service_point_trigger = |(group, test)| {
        format!("    <SPT><ConditionNegated>0</ConditionNegated><Group>{group}</Group>{test}</SPT>\n")
    };
    format!(
        "<InitialFilterCriteria>
  <Priority>{priority}</Priority>
  <TriggerPoint>
    <ConditionTypeCNF>1</ConditionTypeCNF>
{}  </TriggerPoint>
  <ApplicationServer>
    <ServerName>{}</ServerName>
    <DefaultHandling>{default_handling}</DefaultHandling>{extension}
  </ApplicationServer>
</InitialFilterCriteria>",
        tests.map(service_point_trigger).collect::<String>(),
        escape(server),
    )
}
