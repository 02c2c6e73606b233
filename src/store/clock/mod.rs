//! The store's time, which outlasts steps of the system clock and is the same on every server of a database.
//!
//! Once a second, the timekeeper reads a reference clock and gives the reading to a steady clock, which
//! decides what to believe. With PostgreSQL the reference is the database's clock, so one server's wrong clock
//! harms nothing. The steady clock is saved in the database, and the next start continues from there.
//!
//! ```text
//! reference ─► timekeeper ─► steady ─► handle ─┬► the bridge and the registrar
//!                  ▲▼                          └► retention
//!                  row
//! ```

pub(super) mod handle;
mod row;
mod steady;
pub(super) mod timekeeper;
