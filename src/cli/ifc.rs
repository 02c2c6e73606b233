//! `ussid ifc`: initial filter criteria (TS 29.228 annexes B and E).

use clap::Args;
use quick_xml::escape::escape;

use super::terminal::print;
use super::{ConfigFile, Error};
use crate::bridge::Pattern;
use crate::config::Config;

const SIGN: &str = "([*#]|%2[3Aa])";

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// Of the first criterion; the second has the next. Lower numbers are tried first
    #[arg(long, default_value_t = 10)]
    priority: u16,
    /// The SIP URI to send to, such as a name for several servers. By default the first listener's
    #[arg(long, value_name = "URI", value_parser = |uri: &str| crate::sip::Query::for_uri(uri).map(|_| uri.to_owned()).ok_or("write a SIP URI"))]
    server_name: Option<String>,
}

pub fn run(arguments: &Arguments, kinds: &crate::backend::Kinds) -> Result<(), Error> {
    print(&criteria(&arguments.file.load(kinds)?, arguments.server_name.clone(), arguments.priority.into()))
}

fn criteria(config: &Config, server: Option<String>, priority: u32) -> String {
    let server = server.unwrap_or_else(|| config.sip.uri(0));
    let method = |name| vec![format!("<Method>{name}</Method>")];
    let uri = |pattern: &str| format!("<RequestURI>{}</RequestURI>", escape(pattern));
    let header = |name: &str, content: &str| {
        format!("<SIPHeader><Header>{name}</Header><Content>{}</Content></SIPHeader>", escape(content))
    };
    // TS 29.228 table F.1 tests RequestURI against a SIP URI's host and port, or a tel: URI's number,
    // while Kamailio tests the whole URI. So each test of the dial string is also made on To, which
    // has the same URI (RFC 3261 8.1.1.1).
    let starts_with = |start: &str| {
        [uri(&format!("^((sips?|tel):)?{start}")), header("To", &format!("(sips?|tel):{start}"))]
    };
    let stems = config.bridge.routes.iter().filter_map(|route| match &route.pattern {
        Pattern::Stem(stem) => Some(stem.chars().map(as_written).collect::<String>()),
        _ => None,
    });
    // Either alone is not enough: service codes for the telephony server are dial strings too, and
    // a voice call may list USSD among what the handset accepts.
    let mut is_dialled = vec![uri(";user=dialstring"), header("To", ";user=dialstring")];
    is_dialled.extend(starts_with(SIGN));
    let mut is_ussd = vec![header("Recv-Info", r"g\.3gpp\.ussd"), header("Accept", r"vnd\.3gpp\.ussd")];
    is_ussd.extend(stems.flat_map(|stem| starts_with(&format!("{stem}({SIGN}|[;@]|$)"))));
    let originating = vec!["<SessionCase>0</SessionCase>".to_owned()];
    let bodies = "\n    <Extension><IncludeRegisterRequest/><IncludeRegisterResponse/></Extension>";
    // DefaultHandling 0 lets the user register for voice while we are down.
    let register = criterion(priority, &[method("REGISTER")], &server, 0, bodies);
    register
        + "\n"
        + &criterion(priority + 1, &[method("INVITE"), originating, is_dialled, is_ussd], &server, 1, "")
}

fn as_written(sign: char) -> String {
    match sign {
        '*' => "([*]|%2[Aa])".to_owned(),
        '#' => "(#|%23)".to_owned(),
        digit => digit.to_string(),
    }
}

/// One test in each of `groups` must hold.
fn criterion(
    priority: u32,
    groups: &[Vec<String>],
    server: &str,
    default_handling: u8,
    extension: &str,
) -> String {
    let tests =
        groups.iter().enumerate().flat_map(|(group, tests)| tests.iter().map(move |test| (group, test)));
    let point = |(group, test)| {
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
        tests.map(point).collect::<String>(),
        escape(server),
    )
}
