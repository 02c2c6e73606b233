//! A temporary store and sample entries for the tests.

use std::path::Path;
use std::time::{Duration, Instant};

use tempfile::TempDir;

use crate::bridge::{Direction, Record};
use crate::store::{Database, Entry, Error, Filter, Location, Settings, Spool, Store};
use crate::ussi::registration::{AccessInfo, Binding};
use crate::util::clock::Clock;

/// An hour in microseconds.
pub const HOUR: i64 = 3_600_000_000;

/// A temporary folder for one test's store, and a separate connection to the store's database.
pub struct Fixture {
    pub settings: Settings,
    pub database: Database,
    _folder: TempDir,
}

/// Creates a folder and an empty, migrated database.
pub async fn fixture() -> Fixture {
    let fixture = without_tables().await;
    fixture.database.migrate().await.unwrap();
    fixture
}

/// Polls `condition` until it holds. Panics after 20 s.
pub async fn eventually(mut condition: impl AsyncFnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(20);
    while !condition().await {
        assert!(Instant::now() < deadline, "timed out waiting for the condition");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Adds `count` records to the store, and sends them to its `spool` thread at once.
pub fn write_records(store: &mut Store, count: i64) {
    for entry in recent_records(count) {
        store.writer.add(Instant::now(), entry);
    }
    store.writer.flush(Instant::now() + Duration::from_secs(1));
}

/// Creates a folder and a database that has had no migration.
pub async fn without_tables() -> Fixture {
    let folder = tempfile::tempdir().unwrap();
    let mut settings = Settings::new(folder.path());
    if let Ok(url) = std::env::var("USSID_TEST_POSTGRES") {
        let server = Location::parse(&url, Path::new("")).unwrap();
        let name = format!("test{}", rand::random::<u64>());
        Database::new(&server, true).unwrap().execute(format!("CREATE DATABASE {name}")).await;
        let Location::Postgres(options) = server else { panic!("not a PostgreSQL URL") };
        settings.location = Location::Postgres(Box::new(options.database(&name)));
    }
    let database = Database::new(&settings.location, true).unwrap();
    Fixture { settings, database, _folder: folder }
}

impl Fixture {
    /// Opens the store, and returns it with the bindings that it restored.
    pub async fn open(&self) -> Result<(Store, Vec<Binding>), Error> {
        let mut restored = Vec::new();
        let store = Store::open(&self.settings, &tokio::runtime::Handle::current(), |bindings| {
            restored.extend(bindings)
        })
        .await?;
        Ok((store, restored))
    }

    /// Opens the spool as another process would.
    pub fn spool(&self) -> Spool {
        Spool::open(&self.settings.spool_folder(), self.settings.spool_limit).unwrap()
    }

    /// Returns the files in the spool's folder, apart from its marker.
    pub fn spool_files(&self) -> Vec<std::path::PathBuf> {
        let files = std::fs::read_dir(self.settings.spool_folder()).unwrap().map(|file| file.unwrap().path());
        files.filter(|path| !path.ends_with("database")).collect()
    }

    pub async fn records(&self) -> Vec<Record> {
        self.database.records(&Filter::default(), 10_000).await.unwrap()
    }
}

pub fn record(started_at: i64, subscriber: &str) -> Record {
    Record {
        service_code: Some("*135#".into()),
        outcome: "completed".into(),
        call_id: "'); DROP TABLE records; --é".into(),
        ..Record::open(started_at, Direction::User, subscriber.into(), &mut rand::rng())
    }
}

pub fn recent_records(count: i64) -> Vec<Entry> {
    (0..count).map(|n| Entry::Record(record(Clock::now().micros() + n, "+15550100001"))).collect()
}

/// Returns a binding of realistic size for subscriber number `user`. It expires in an hour.
pub fn binding(user: u64, updated_at: i64) -> Binding {
    let identity = format!("sip:00101{user:010}@ims.mnc001.mcc001.3gppnetwork.org");
    Binding {
        names: format!(
            "sip:+1555{user:07}@ims.example.org tel:+1555{user:07} {identity} imsi:00101{user:010}"
        )
        .into(),
        identity: identity.into(),
        contact: format!("sip:{user:x}@[2001:db8::{:x}]:5060", user % 0xffff).into(),
        features: format!(
            "+sip.instance=\"<urn:gsma:imei:35000000-{user:06}-0>\";+g.3gpp.smsip;+g.3gpp.nw-init-ussi"
        )
        .into(),
        gruu: "".into(),
        absent_until: 0,
        place: AccessInfo {
            access: "3GPP-E-UTRAN".into(),
            network_provided: true,
            visited_network: "ims.example.org".into(),
        },
        scscf: "sip:scscf.ims.example.org:6060".into(),
        expires_at: Clock::now().micros() + HOUR,
        updated_at,
    }
}
