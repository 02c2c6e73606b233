use super::wire::{self, Frame};
use crate::backend::map::leg::{DIAL, Leg};

/// What the HLR's connection carries.
pub fn gsup(data: &[u8]) {
    let (mut unread, mut leg) = (data.to_vec(), Leg { dial: Some(DIAL), ..Leg::default() });
    while let Some(frame) = wire::take_frame(&mut unread) {
        if let Frame::Message(message) = frame {
            leg.receive(Vec::from_iter(message.component.and_then(super::leg::read_component)));
        }
    }
}
