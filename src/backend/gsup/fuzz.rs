//! The fuzz target for what the HLR sends.

use super::wire::{self, Frame};
use crate::backend::map::leg::{DIAL, Leg};

/// Decodes `data` as the stream of IPA frames from the HLR, and gives every component in it to one leg.
pub fn gsup(data: &[u8]) {
    let mut unread = data.to_vec();
    let mut leg = Leg { dial: Some(DIAL), ..Leg::default() };
    while let Some(frame) = wire::take_frame(&mut unread) {
        if let Frame::Gsup(message) = frame {
            leg.receive(Vec::from_iter(message.component.and_then(super::leg::read_component)));
        }
    }
}
