//! What `ussid dial` and `ussid load` need from simulated handsets, whichever network they are on.

use std::time::Instant;

use super::handset::Screen;
use crate::ussd::{Msisdn, Text};

/// Any number of simulated handsets that dial codes over real sockets.
pub trait Dialler: Send + 'static {
    /// Names a subscriber as this network does.
    type Identity: From<Msisdn>;
    /// Identifies one dialogue.
    type Session: slotmap::Key + Send;

    /// Makes room for this many open dialogues.
    fn reserve(&mut self, dialogues: usize);

    /// Starts a dialogue with the dial string `code`.
    fn dial(&mut self, now: Instant, from: &Self::Identity, code: Text) -> Self::Session;

    /// Sends the subscriber's answer to a prompt. Does nothing if the dialogue has ended.
    fn answer(&mut self, now: Instant, session: Self::Session, input: Text);

    /// Ends a dialogue from the handset's side. Does nothing if the dialogue has ended.
    fn hang_up(&mut self, now: Instant, session: Self::Session);

    /// Sends and receives messages until some dialogue has a screen. It is cancel safe: dropping the future
    /// loses no screen.
    fn next_screen(&mut self) -> impl Future<Output = (Self::Session, Screen)> + Send;

    /// Waits briefly for the last messages to be exchanged. Screens are discarded.
    fn finish(&mut self) -> impl Future<Output = ()> + Send;
}
