//! `ussid trace`: prints a capture or a trace as ladder diagrams, as JSON, or in ussid's text form.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use clap::Args;
use serde_json::json;

use super::error::Error;
use super::terminal::print;
use crate::trace::describe::{Description, describe};
use crate::trace::roles::Roles;
use crate::trace::{Step, anonymise, ladder, read, text};

#[derive(Args)]
pub struct Arguments {
    /// The file to read: pcap, pcapng, a sipp message log, or ussid's text form
    file: PathBuf,
    /// Print the trace in the text form, anonymised. Anything that cannot be anonymised is left out
    #[arg(long, conflicts_with = "json")]
    text: bool,
    /// With --text, do not anonymise: replace nothing and leave nothing out
    #[arg(long, requires = "text")]
    verbatim: bool,
    /// Print one JSON object for each message
    #[arg(long)]
    json: bool,
    /// The application server's SIP address in the trace, in case ussid does not guess it correctly
    #[arg(long, value_name = "IP:PORT")]
    server: Option<SocketAddr>,
}

/// Prints the trace. If the file is damaged, the messages before the damage are printed and then an error is
/// returned.
pub fn run(arguments: &Arguments) -> Result<(), Error> {
    let (steps, read_result) = read::file(&arguments.file);
    if arguments.text && arguments.verbatim {
        print(text::write(&steps).trim_end_matches('\n'))?;
    } else if arguments.text {
        print_anonymised(steps, &arguments.file)?;
    } else {
        print_by_subscriber(&steps, arguments)?;
    }
    read_result.map_err(Error::InvalidInput)
}

/// Prints the anonymised trace in the text form. The omissions are reported in two places: on standard error
/// for the user who converts the trace, and in a comment at the top of the trace for its later readers.
fn print_anonymised(steps: Vec<Step>, file: &Path) -> Result<(), Error> {
    let (steps, omissions) = anonymise::anonymise(steps)
        .map_err(|cause| Error::InvalidInput(format!("{}: {cause}", file.display())))?;
    let lines = omissions.lines();
    let mut comments = String::new();
    if !lines.is_empty() {
        eprintln!("ussid: {}", lines.join("\n"));
        comments = format!("# This was {}\n\n", lines.join("\n# "));
    }
    print((comments + &text::write(&steps)).trim_end_matches('\n'))
}

/// Prints each subscriber's messages, as a ladder diagram or, with `--json`, as one JSON object for each
/// message.
fn print_by_subscriber(steps: &[Step], arguments: &Arguments) -> Result<(), Error> {
    let roles = Roles::find(steps, arguments.server);
    for (subscriber, steps) in ladder::by_subscriber(steps) {
        if !arguments.json {
            let chart = ladder::around_server(&steps, &roles);
            print(&format!("{subscriber}, from {}\n\n{chart}", steps[0].position))?;
            continue;
        }
        for step in steps {
            let Description { title, text } = describe(&step.content);
            let position = step.position.to_string();
            let line = json!({
                "place": position,
                "seconds": step.at.as_secs_f64(),
                "subscriber": subscriber,
                "from": step.from,
                "to": step.to,
                "message": title,
                "text": text,
            });
            print(&line.to_string())?;
        }
    }
    Ok(())
}
