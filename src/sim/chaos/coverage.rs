//! Moves subscribers between IMS and 2G, and sets how the server of a world serves 2G.

use super::label;
use super::ss7::{HLR, MSC, title_of};
use super::world::World;
use crate::tools::registration::Registration;
use crate::ussd::Access;

/// The `[cs]` section of a world.
#[derive(Clone, Copy)]
pub struct CsMode {
    /// The value of `cs.push`.
    pub push: &'static str,
    opens_first: bool,
}

/// The modes that worlds take in turn. `None` is a world without `[cs]`.
pub const CS_MODES: [Option<CsMode>; 5] = [
    Some(CsMode { push: "msc", opens_first: false }),
    Some(CsMode { push: "hlr", opens_first: false }),
    None,
    Some(CsMode { push: "msc", opens_first: true }),
    Some(CsMode { push: "hlr", opens_first: true }),
];

impl CsMode {
    /// Returns this part of the server's configuration. The HLR and the MSC may push and ask for routing
    /// information too, so that only the server's own check keeps a push from looping through them.
    pub fn config(self) -> String {
        let Self { push, opens_first } = self;
        let nodes = [HLR, MSC].map(title_of);
        format!(
            "cs.push = '{push}'\ncs.open_first = {opens_first}\ncs.dial_from = {nodes:?}\n\
             ss7.push_from = {nodes:?}\nss7.answer_routing_info = true\n"
        )
    }

    /// Returns the name under which the mode's completed pushes are counted.
    pub fn name(self) -> String {
        format!("{}{}", self.push, if self.opens_first { ", opened first" } else { "" })
    }
}

/// Where a subscriber really is, whatever the server believes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Coverage {
    Ims,
    /// On 2G, and deregistered from IMS.
    Cs,
    /// On 2G, having left IMS without a word. Their registration is stale.
    CsStale,
}

impl Coverage {
    pub fn access(self) -> Access {
        match self {
            Self::Ims => Access::Ims,
            Self::Cs | Self::CsStale => Access::Cs,
        }
    }
}

impl World {
    pub fn coverage_of(&self, subscriber: u32) -> Coverage {
        self.coverage[subscriber as usize]
    }

    /// Moves a subscriber to the other network. Their dialogues on the network that they leave are cut off.
    pub fn move_subscriber(&mut self, subscriber: u32) {
        let destination = match self.coverage_of(subscriber) {
            Coverage::Ims => self.one_of(&[Coverage::Cs, Coverage::CsStale, Coverage::CsStale]),
            Coverage::Cs | Coverage::CsStale => Coverage::Ims,
        };
        self.coverage[subscriber as usize] = destination;
        self.count(format!("moved to {}", destination.access().name()));
        if destination == Coverage::Ims {
            return self.register(subscriber);
        }
        self.subscribers.vanished.extend(self.checker.calls_of(subscriber));
        if destination == Coverage::Cs {
            let registration =
                Registration { expires: 0, ..Registration::new(label::number(subscriber).into()) };
            self.subscribers.handsets.register(self.now, &registration);
        }
    }

    /// Sometimes moves the recipient of a push that is about to begin, either while its first message is in
    /// flight or while it awaits the reply.
    pub fn maybe_move_during_push(&mut self, subscriber: u32) {
        if self.chance(0.15) {
            self.count("moved during a push".to_owned());
            let latest_ms = self.one_of(&[30, 3000]);
            self.schedule(0..latest_ms, move |world| world.move_subscriber(subscriber));
        }
    }
}
