//! The keys of the tables that hold sessions, subscriptions and client transactions.
//!
//! A key includes a generation number, so the key of a removed entry never finds a newer entry.

slotmap::new_key_type! {
    /// Identifies an INVITE session.
    pub struct SessionId;

    /// Identifies an event subscription (RFC 6665).
    pub struct SubscriptionId;

    /// Identifies a client transaction.
    pub struct ClientKey;
}
