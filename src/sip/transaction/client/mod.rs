//! Client transactions (RFC 3261 17.1), with failover between the addresses of a name (RFC 3263 4.3).
//!
//! ```text
//! INVITE:      Locating ─► Calling ─► Proceeding ─┬─ 2xx ─────► Accepted  ─ timer M ─► removed
//!                                                 └─ 300-699 ─► Completed ─ timer D ─► removed
//! non-INVITE:  Locating ─► Trying  ─► Proceeding ─── 200-699 ─► removed
//! ```
//!
//! A final response may also arrive in Calling or Trying. If a target sends no response, cannot be
//! reached or answers 503, the transaction starts again in Calling or Trying with the next target.
//!
//! An INVITE's transaction also sends the INVITE's CANCEL, PRACKs and ACKs. These requests are
//! therefore sent even if the session that sent the INVITE no longer exists.

mod invite;
mod receive;
mod send;
mod state;

pub use send::ClientTransactions;
pub use state::Outcome;
