//! The store's tests. They run on SQLite, or on PostgreSQL if `USSID_TEST_POSTGRES` is a server's URL.

mod benchmark;
mod database;
mod fixture;
mod lifecycle;
mod spool;
mod stalled_disk;
