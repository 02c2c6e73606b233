//! What ussid's SIP messages declare that they can carry.

use crate::sip::Profile;

/// The media types and the Info Package of USSD over IMS.
pub const PROFILE: Profile = Profile {
    accept: "application/vnd.3gpp.ussd+xml, application/sdp, multipart/mixed",
    info_package: "g.3gpp.ussd",
};
