//! 2G and 3G as an access network: USSD in the circuit-switched (CS) domain (GSM 03.90 clauses 5 and 6).
//!
//! [`Cs`] keeps one leg for each dialogue. A leg exchanges MAP components with the handset over a *bearer*,
//! which is a TCAP dialogue with an HLR or MSC, or a GSUP session with osmo-hlr.
//!
//! ```text
//! HLR or MSC                                        ussid
//!   ├─ TC-BEGIN     processUnstructuredSS-Request ───►│   the dial string
//!   │◄─ TC-CONTINUE unstructuredSS-Request ───────────┤   a prompt, or a notification
//!   ├─ TC-CONTINUE  result ──────────────────────────►│   the answer
//!   │◄─ TC-END      result of the first invoke ───────┤   the final text
//! ```
//!
//! The TCAP provider belongs to the SS7 stack that the back ends use too. That stack passes [`Indication`]s
//! in, and lends the provider to [`Cs::flush`]. Only [`net`] does I/O.

mod dial;
mod euse;
mod leg;
mod machine;
pub mod net;
mod network;
mod output;
mod push;
mod release;
mod replies;
mod settings;
mod tcap;

pub use self::dial::{has_dial_string, is_preamble};
pub use self::machine::Cs;
pub use self::output::{DialRequest, LegKey, SavedLeg};
pub use self::push::Target;
pub use self::settings::{EuseSettings, PushRoute, PushSettings, Settings};
pub use self::tcap::Indication;
