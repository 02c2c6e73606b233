//! `ussid records`.

use clap::{Args, ValueEnum};

use super::{ConfigFile, Error};
use crate::store::{self, Filter, export};
use crate::ussd::Subscriber;
use crate::ussi::identity;

const PAGE: u32 = 5000;

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Format {
    Csv,
    Jsonl,
}

#[derive(Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    #[arg(long, value_enum, default_value = "csv")]
    format: Format,
    /// The same as --format jsonl
    #[arg(long, conflicts_with = "format")]
    json: bool,
    /// Only this subscriber's: a number, or the URI of one who has none
    #[arg(long)]
    subscriber: Option<String>,
    /// Only this service code's
    #[arg(long)]
    code: Option<String>,
    /// Only those that ended this way
    #[arg(long)]
    outcome: Option<String>,
    /// Only those that started at or after this date or RFC 3339 time
    #[arg(long, value_name = "TIME", value_parser = store::parse_time)]
    since: Option<i64>,
    /// Only the newest so many
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
}

pub async fn run(arguments: Arguments, kinds: &crate::backend::Kinds) -> Result<(), Error> {
    let Arguments { file, format, json, subscriber, code, outcome, since, limit } = arguments;
    let config = file.load(kinds)?;
    let subscriber = subscriber.map(|typed| identity::parse(&typed, &config.policy.numbering)).transpose();
    let subscriber = subscriber.map_err(|remedy| Error::Unusable(format!("--subscriber {remedy}")))?;
    let database = store::open_for_export(&config.store).await?;
    let (subscriber, service_code) =
        (subscriber.as_ref().map(Subscriber::name), code.as_deref().map(Filter::service_code));
    let (mut filter, mut wanted) =
        (Filter { subscriber, service_code, outcome, since, after: None }, limit.unwrap_or(u64::MAX));
    loop {
        let page = database.records(&filter, wanted.min(PAGE.into()) as u32).await?;
        let (is_first, count) = (filter.after.is_none(), page.len() as u64);
        (filter.after, wanted) = (page.last().map(|record| record.id), wanted - count);
        let output = std::io::BufWriter::new(std::io::stdout().lock());
        if json || format == Format::Jsonl {
            export::write_json_lines(output, page)
        } else {
            export::write_csv(output, page, is_first)
        }?;
        if count < PAGE.into() {
            database.close().await;
            return Ok(());
        }
    }
}
