//! The flags with which `ussid dial` and `ussid demo` try an HTTP application, and the server that they start for it.

use std::path::Path;

use clap::Args;

use super::app_report;
use super::error::Error;
use crate::backend::http;
use crate::config::Config;
use crate::server::Server;
use crate::tools::console_phone;

/// The configuration of a server that listens only on loopback, on ports that the system chooses, and keeps no file.
const BASE: &str = r#"
sip = { listen = ["udp://127.0.0.1:0"], domain = "ims.example.org" }
store.url = "sqlite::memory:"
"#;
const CONSOLE: &str = r#"http = { listen = "127.0.0.1:0", test_numbers = ["+15550100001", "+15550100002"] }"#;
/// Each key of the generated configuration that a flag fills, with that flag.
const FLAGS: [(&str, &str); 7] = [
    ("backend.app.url", "--app"),
    ("backend.app.dialect", "--dialect"),
    ("backend.app.settings.", "--setting "),
    ("backend.app.settings", "--setting"),
    ("backend.app.headers.", "--header "),
    ("backend.app.headers", "--header"),
    ("route.code", "--service-code"),
];

#[derive(Args)]
#[command(next_help_heading = "Trying an HTTP application")]
pub struct AppArguments {
    /// The application's URL. A temporary server is started for it, which needs no configuration
    #[arg(long, value_name = "URL", requires = "dialect")]
    pub app: Option<String>,
    /// The application's dialect: a name that `ussid dialect` lists, or file:PATH
    #[arg(long, value_name = "NAME", requires = "app")]
    dialect: Option<String>,
    /// A setting of the dialect, such as userid=demo. It may be repeated
    #[arg(long, value_name = "NAME=VALUE", requires = "app", value_parser = |text: &str| split(text, '='))]
    setting: Vec<(String, String)>,
    /// A header for every request, such as 'Authorization: Bearer k3y'. It may be repeated
    #[arg(long, value_name = "NAME: VALUE", requires = "app", value_parser = |text: &str| split(text, ':'))]
    header: Vec<(String, String)>,
    /// The application's own code, if it is longer than one number, such as '*384*70421#'
    #[arg(long, value_name = "CODE", requires = "app")]
    service_code: Option<String>,
    /// Show each request and reply on standard error
    #[arg(long, short, requires = "app")]
    verbose: bool,
}

fn split(text: &str, separator: char) -> Result<(String, String), String> {
    let (name, value) =
        text.split_once(separator).ok_or(format!("put {separator} between the name and the value"))?;
    Ok((name.trim().to_owned(), value.trim().to_owned()))
}

/// Writes a TOML string. JSON's escapes are TOML's too.
fn quoted(text: &str) -> String {
    serde_json::Value::from(text).to_string()
}

impl AppArguments {
    /// Starts a server whose only back end is the application. The caller must run it.
    pub async fn start_server(&self, has_console: bool) -> Result<Server, Error> {
        let text = self.configuration(has_console);
        let config = Config::parse(Path::new(""), &text).map_err(|error| {
            let in_flags = |message: String, (key, flag)| message.replacen(key, flag, 1);
            Error::InvalidInput(FLAGS.into_iter().fold(error.message().to_owned(), in_flags))
        })?;
        for application in
            config.backends.all.iter().filter_map(|backend| backend.of_kind::<http::Settings>())
        {
            let is_verbose = self.verbose;
            application
                .client
                .observer
                .get_or_init(|| Box::new(move |observed| app_report::print(&observed, is_verbose)));
        }
        Ok(Server::start(config, Some(console_phone::start)).await?)
    }

    fn configuration(&self, has_console: bool) -> String {
        let url = self.app.as_deref().unwrap_or_default();
        // People leave the scheme out, as curl lets them.
        let is_bare = !url.contains("://") && !url.starts_with("env:") && !url.starts_with("file:");
        let url = if is_bare { format!("http://{url}") } else { url.to_owned() };
        let dialect = self.dialect.as_deref().unwrap_or_default();
        let dialect = if dialect.ends_with(".toml") && !dialect.starts_with("file:") {
            format!("file:{dialect}")
        } else {
            dialect.to_owned()
        };
        let mut lines = vec![
            BASE.to_owned(),
            if has_console { CONSOLE } else { "" }.to_owned(),
            format!(
                "route = [{{ code = {}, backend = \"app\" }}]",
                quoted(self.service_code.as_deref().unwrap_or("default"))
            ),
            format!("[backend.app]\nkind = \"http\"\nurl = {}\ndialect = {}", quoted(&url), quoted(&dialect)),
        ];
        for (table, pairs) in [("settings", &self.setting), ("headers", &self.header)] {
            lines.extend(
                pairs.iter().map(|(name, value)| format!("{table}.{} = {}", quoted(name), quoted(value))),
            );
        }
        lines.join("\n")
    }
}
