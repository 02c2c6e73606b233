//! The value that the node attaches to each TCAP dialogue, to find the service that handles it.

use super::menu::MenuDialogue;

slotmap::new_key_type! {
    /// Identifies a UDCP relay in the node's table of relays.
    pub struct RelayKey;
    /// Identifies a dialogue that the server has begun with the HLR or the MSC.
    pub struct PushKey;
    /// Identifies a dialogue that a simulated 2G subscriber has dialled.
    pub struct CallKey;
}

/// The service that handles a TCAP dialogue.
pub enum Owner {
    /// The dialogue is with the menu. It needs no timer of its own, because TCAP's invoke timer ends a
    /// dialogue that the subscriber has abandoned.
    Menu(MenuDialogue),
    /// The dialogue carries UDCP for this relay.
    Relay(RelayKey),
    /// The server pushes to a simulated 2G handset, or has yet to send its first operation.
    Push(PushKey),
    /// A simulated 2G subscriber has dialled a code.
    Call(CallKey),
}
