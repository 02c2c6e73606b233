//! The fuzz target for what the HLR sends.

use crate::backend::map::leg::{DIAL_INVOKE_ID, Leg};
use crate::gsup::wire::{self, Frame};

/// Decodes `data` as the stream of IPA frames from the HLR, and gives every component in it to one leg.
pub fn gsup(data: &[u8]) {
    let mut unread = data.to_vec();
    let mut leg = Leg { dial_invoke_id: Some(DIAL_INVOKE_ID), ..Leg::default() };
    while let Some(frame) = wire::take_frame(&mut unread) {
        if let Frame::Gsup(message) = frame {
            leg.handle_components(Vec::from_iter(message.component.and_then(super::leg::read_component)));
        }
    }
}
