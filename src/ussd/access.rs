//! The kinds of network over which a subscriber is reached.

use std::str::FromStr;

use serde::{Deserialize, Serialize};

/// The network that carries the subscriber's leg of a dialogue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[cfg_attr(test, derive(utoipa::ToSchema))]
#[serde(rename_all = "lowercase")]
pub enum Access {
    /// VoLTE, VoNR or Wi-Fi calling.
    #[default]
    Ims,
    /// The circuit-switched domain of 2G and 3G.
    Cs,
}

impl Access {
    /// The name that records, metrics and the configuration use.
    pub fn name(self) -> &'static str {
        match self {
            Self::Ims => "ims",
            Self::Cs => "cs",
        }
    }

    pub fn is_ims(&self) -> bool {
        *self == Self::Ims
    }
}

impl FromStr for Access {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        [Self::Ims, Self::Cs]
            .into_iter()
            .find(|access| access.name() == name)
            .ok_or("must be \"ims\" or \"cs\"")
    }
}
