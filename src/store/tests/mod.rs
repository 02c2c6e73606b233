//! The store's tests. They run on SQLite, or on PostgreSQL if `USSID_TEST_POSTGRES` is a server's URL.

mod benchmark;
mod database;
mod failing_disk;
mod fixture;
mod format_1;
mod lifecycle;
mod ownership;
mod spool;
mod stalled_disk;
