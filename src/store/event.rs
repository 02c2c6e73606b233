//! What the store reports to the signalling thread.

use crate::ussi::registration::Binding;

/// A report from the store to the registrar.
pub enum StoreEvent {
    /// Every change to the registrations up to this revision has been written to the disk, or the
    /// store has given up writing it. The REGISTERs that made those changes can now be answered.
    Stored(u64),
    /// These bindings came from the database, either in a full load or because a server changed them.
    Restored(Vec<Binding>),
}
