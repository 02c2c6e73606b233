//! An abort that is prepared in advance, so that a server that has restarted can end the dialogues of the
//! process before it.

use std::time::Instant;

use serde::{Deserialize, Serialize};

use super::Provider;
use super::dialogue::TransactionId;
use crate::ss7::m3ua::Destination;
use crate::ss7::tcap::{self, Abort, TcapMessage};
use crate::ss7::{map, sccp};

/// A MAP-U-ABORT that is ready to send. Checkpoints store it under these field names.
#[derive(Clone, Serialize, Deserialize)]
pub struct SavedAbort {
    destination: Destination,
    sls: u8,
    /// The SCCP message, in hexadecimal. An abort is short, so it never needs segments.
    sccp: String,
}

impl<T> Provider<T> {
    /// Whether the remote node's transaction ID is known, without which a dialogue cannot be aborted.
    pub fn can_abort(&self, id: TransactionId) -> bool {
        self.dialogues.get(&id).is_some_and(|dialogue| dialogue.remote.is_some())
    }

    /// Builds the message that [`Self::abort`] would send now.
    pub fn save_abort(&self, id: TransactionId) -> Option<SavedAbort> {
        let dialogue = self.dialogues.get(&id)?;
        let abort = TcapMessage::Abort(Abort::u_abort(dialogue.remote.clone()?, Some(map::user_abort())));
        let remote = &dialogue.addresses.remote;
        let segments =
            sccp::encode(&remote.address, &dialogue.addresses.local, &tcap::encode(&abort)?, id.0)?;
        Some(SavedAbort {
            destination: remote.destination,
            sls: id.sls(),
            sccp: hex::encode(segments.first()?),
        })
    }

    /// Sends a saved abort. Returns false if no link can take it yet.
    pub fn send_saved_abort(&mut self, now: Instant, abort: &SavedAbort) -> bool {
        let Ok(message) = hex::decode(&abort.sccp) else { return true };
        self.network.send(now, abort.destination, abort.sls, message)
    }
}
