//! `ussid records`: exports dialogue records from the database to standard output, as CSV or JSON Lines.

use clap::{Args, ValueEnum};

use super::config_file::ConfigFile;
use super::error::Error;
use crate::backend::Kinds;
use crate::checkpoint;
use crate::store::{self, Filter, export};
use crate::ussd::{Access, Subscriber};
use crate::ussi::identity;

/// The number of records that one database query fetches.
const PAGE_SIZE: u32 = 5000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The output format
    #[arg(long, value_enum, default_value = "csv")]
    format: Format,
    /// The same as --format jsonl
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Export only this subscriber's records. Give the number, or the URI if the subscriber has no number
    #[arg(long)]
    subscriber: Option<String>,
    /// Export only the dialogues with this service code
    #[arg(long)]
    code: Option<String>,
    /// Export only the dialogues that ended with this outcome
    #[arg(long)]
    outcome: Option<String>,
    /// Export only the dialogues in which the subscriber may not have seen the result of an input
    #[arg(long)]
    in_doubt: bool,
    /// Export only the dialogues that the API token with this name began
    #[arg(long, value_name = "NAME")]
    client: Option<String>,
    /// Export only the dialogues over this network: ims, or cs for 2G and 3G
    #[arg(long, value_name = "NETWORK")]
    access: Option<Access>,
    /// Export only the dialogues that started at or after this date or RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = store::parse_time)]
    since: Option<i64>,
    /// Export only the dialogues that started before this date or RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = store::parse_time)]
    until: Option<i64>,
    /// Export only the newest N records
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

pub async fn run(arguments: Arguments, kinds: &Kinds) -> Result<(), Error> {
    let Arguments {
        file,
        format,
        json,
        subscriber,
        code,
        outcome,
        in_doubt,
        client,
        access,
        since,
        until,
        limit,
    } = arguments;
    let config = file.load(kinds)?;
    let subscriber = subscriber.map(|typed| identity::parse(&typed, &config.policy.numbering)).transpose();
    let subscriber = subscriber.map_err(|remedy| Error::InvalidInput(format!("--subscriber {remedy}")))?;
    let database = store::open_for_export(&config.store).await?;
    if checkpoint::has_abandoned_folder(&config.store.spool_folder()) {
        tracing::warn!(
            "a server has left checkpoints: any dialogues that it had open get their records at the next start"
        );
    }
    let mut filter = Filter {
        subscriber: subscriber.as_ref().map(Subscriber::name),
        service_code: code.as_deref().map(Filter::service_code),
        outcome,
        in_doubt: in_doubt.then_some(true),
        client,
        access,
        since,
        until,
        after: None,
        before: None,
    };
    let mut remaining = limit.unwrap_or(u64::MAX);
    loop {
        let page = database.records(&filter, remaining.min(PAGE_SIZE.into()) as u32).await?;
        let is_first_page = filter.after.is_none();
        let count = page.len() as u64;
        filter.after = page.last().map(|record| record.id);
        remaining -= count;
        let output = std::io::BufWriter::new(std::io::stdout().lock());
        if json || format == Format::Jsonl {
            export::write_json_lines(output, page)?;
        } else {
            export::write_csv(output, page, is_first_page)?;
        }
        if count < PAGE_SIZE.into() {
            database.close().await;
            return Ok(());
        }
    }
}
