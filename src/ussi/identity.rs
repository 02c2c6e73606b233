//! Works out who a subscriber is from SIP and tel URIs.
//!
//! The sender of a request is whoever the core asserts in P-Served-User and P-Asserted-Identity. From is
//! never used, because a handset can put anything there.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

use crate::sip::{Header, Message, Refusal, Uri};
use crate::ussd::{Imsi, Msisdn, Nature, Numbering, Subscriber};

/// The most bytes that the user part and the host of an identity may have together.
const MAX_IDENTITY_LEN: usize = 256;

/// Returns the subscriber that a public user identity names, with the number or the IMSI that the URI holds.
/// Returns `None` if the URI has no user part or is too long.
pub fn of_uri(uri: &Uri<'_>, numbering: &Numbering) -> Option<Subscriber> {
    let user = uri.bare_user();
    if user.is_empty() || uri.user.len() + uri.host.len() > MAX_IDENTITY_LEN {
        return None;
    }
    let host = uri.host.to_ascii_lowercase();
    let imsi = derived_imsi(&user, &host);
    let msisdn = msisdn_of(uri, &user, numbering).filter(|_| imsi.is_none());
    let is_number_inferred = msisdn.is_some() && !user.starts_with('+');
    // A number without a `+` keeps its original spelling in the URI, so that its registration can be found.
    let canonical = match (uri.is_tel(), msisdn) {
        (true, Some(msisdn)) if !is_number_inferred => format!("tel:{msisdn}"),
        (true, _) => format!("tel:{}", uri.user),
        (false, _) => ["sip:", uri.user.split([';', ':']).next().unwrap_or_default(), "@", &host].concat(),
    };
    Some(Subscriber { uri: canonical, msisdn, is_number_inferred, imsi })
}

/// Returns the MCC and MNC at the start of `imsi`, if `host` is the home network domain that is derived from
/// them (TS 23.003 13.2).
pub fn network_code<'a>(imsi: &'a str, host: &str) -> Option<&'a str> {
    let (mnc, mcc) = host.strip_prefix("ims.mnc")?.strip_suffix(".3gppnetwork.org")?.split_once(".mcc")?;
    let after_country = imsi.strip_prefix(mcc)?;
    // The domain pads a two-digit MNC with a leading 0.
    let mnc = mnc.strip_prefix('0').into_iter().chain([mnc]).find(|mnc| after_country.starts_with(mnc))?;
    imsi.get(..mcc.len() + mnc.len())
}

/// Returns the IMSI in an identity that is derived from it (TS 23.003 13.4B). In such an identity the user
/// part is the IMSI, and the host is the domain of that IMSI's MNC and MCC.
pub fn derived_imsi(user: &str, host: &str) -> Option<Imsi> {
    Imsi::from_digits(user).filter(|_| user.len() >= 14 && network_code(user, host).is_some())
}

/// Reads `user`, which is the user part of `uri`, as a telephone number.
fn msisdn_of(uri: &Uri<'_>, user: &str, numbering: &Numbering) -> Option<Msisdn> {
    let is_plain = user.bytes().all(|byte| byte.is_ascii_digit() || byte == b'+');
    let digits: Cow<'_, str> =
        if is_plain { user.into() } else { user.replace(['-', '.', '(', ')'], "").into() };
    if let Some(global) = digits.strip_prefix('+') {
        return Msisdn::from_digits(global);
    }
    // Digits without a `+` are a number only if the URI or the numbering plan says so. In a SIP URI they are
    // never a number if they may be an IMSI.
    let may_be_imsi = digits.len() >= 14 && uri.host.to_ascii_lowercase().ends_with(".3gppnetwork.org");
    let is_number_by_plan = is_plain && numbering.sip_user_is_number(&digits);
    if !uri.is_tel() && (may_be_imsi || !(uri.params.has_value("user", "phone") || is_number_by_plan)) {
        return None;
    }
    match uri.user_params().get("phone-context") {
        Some(context) => numbering.read_in_context(&digits, &percent_decode_str(context).decode_utf8_lossy()),
        None => numbering.read(&digits, Nature::Unknown),
    }
}

/// Parses a subscriber as an operator or an application writes them: a number, a `sip:` URI or a `tel:` URI.
/// The error completes a sentence that starts with the name of the input.
pub fn parse(typed: &str, numbering: &Numbering) -> Result<Subscriber, &'static str> {
    let typed = typed.trim().trim_start_matches('<').trim_end_matches('>');
    let as_uri = || of_uri(&Uri::parse(typed).filter(|_| typed.is_ascii())?, numbering);
    if typed.get(..3).is_some_and(|scheme| scheme.eq_ignore_ascii_case("sip")) {
        return as_uri().ok_or("is not a SIP URI with a user and a host, such as sip:alice@ims.example.org");
    }
    let msisdn = numbering.parse(typed)?;
    if numbering.0.is_some() && typed.to_ascii_lowercase().contains(";phone-context=") {
        return as_uri()
            .filter(|subscriber| subscriber.msisdn.is_some())
            .ok_or("has a phone-context that [numbering] does not cover: start with + and the country code");
    }
    Ok(msisdn.into())
}

/// Whether two identities have the same number, even if one identity spells it without its country code.
fn share_number(one: &Subscriber, other: &Subscriber) -> bool {
    let Some((a, b)) = one.msisdn.zip(other.msisdn) else { return false };
    match (one.is_number_inferred, other.is_number_inferred) {
        (false, true) => a.is_misread_as(b),
        (true, false) => b.is_misread_as(a),
        _ => a == b,
    }
}

/// Returns the subscriber that each usable address in `header` names.
fn identities_in(
    request: &Message,
    header: Header,
    numbering: &Numbering,
) -> impl Iterator<Item = Subscriber> {
    request.addresses(header).filter_map(|address| of_uri(&address.uri()?, numbering))
}

/// Returns the user in P-Served-User, unless P-Asserted-Identity lists the same URI. If it does, both header
/// fields describe the same person.
pub fn served_user_if_not_asserted(request: &Message, numbering: &Numbering) -> Option<Subscriber> {
    let served = identities_in(request, Header::PServedUser, numbering).next()?;
    identities_in(request, Header::PAssertedIdentity, numbering)
        .all(|asserted| asserted.uri != served.uri)
        .then_some(served)
}

/// Returns the subscriber that the core asserts as the sender of a request.
///
/// P-Served-User takes precedence (RFC 5502). P-Asserted-Identity adds a missing number or IMSI, unless it
/// names another user. A number with a `+` is preferred to a number without, whichever header field has it.
/// The request is refused with 403 if it asserts nobody, or if the served user did not originate it.
pub fn asserted(request: &Message, numbering: &Numbering) -> Result<Subscriber, Refusal> {
    let served = request.addresses(Header::PServedUser).next();
    if served
        .is_some_and(|served| served.params.has_value("sescase", "term") || served.params.has("orig-cdiv"))
    {
        // Someone else is calling the served user, and must not act on that user's account.
        return Err(Refusal::new(403, "USSD is served only to the originating user"));
    }
    let mut identities: Vec<Subscriber> =
        identities_in(request, Header::PAssertedIdentity, numbering).take(4).collect();
    if let Some(served) = identities_in(request, Header::PServedUser, numbering).next() {
        let is_alias = |other: &Subscriber| other.uri == served.uri || share_number(other, &served);
        let is_other_user = |other: &Subscriber| match (other.msisdn, served.msisdn) {
            (Some(theirs), Some(ours)) => theirs != ours,
            _ => {
                other.uri.starts_with("sip:")
                    && served.uri.starts_with("sip:")
                    && other.imsi.or(served.imsi).is_none()
            }
        };
        if !identities.iter().any(is_alias) && identities.iter().any(is_other_user) {
            identities.clear();
        }
        identities.insert(0, served);
    }
    let merged = identities.into_iter().reduce(|mut first, other| {
        let is_better = first.msisdn.is_none() || (first.is_number_inferred && !other.is_number_inferred);
        if other.msisdn.is_some() && is_better {
            first.msisdn = other.msisdn;
            first.is_number_inferred = other.is_number_inferred;
        }
        first.imsi = first.imsi.or(other.imsi);
        first
    });
    merged.ok_or(Refusal::new(403, "no usable P-Served-User or P-Asserted-Identity"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn who(headers: &str) -> Result<(String, Option<String>), u16> {
        let text = format!("INVITE sip:a SIP/2.0\r\nFrom: <tel:+15550199999>\r\n{headers}\r\n\r\n");
        let subscriber = asserted(&Message::parse(text.as_bytes()).unwrap(), Numbering::NONE)
            .map_err(|refusal| refusal.status)?;
        Ok((subscriber.name(), subscriber.imsi.map(|imsi| imsi.digits().to_owned())))
    }

    #[test]
    fn the_identity_that_parses_is_used() {
        for (asserted, name) in [
            ("<sip:+15550100001@home1.net>", "+15550100001"),
            ("\"A, B\" <sip:alice@HOME1.net>, <tel:+1-555-010-0001>", "+15550100001"),
            ("<sip:04955501@<null>>, <tel:15550100001>", "+15550100001"),
            ("<sip:039855501>\r\nP-Asserted-Identity: tel:+15550100001", "+15550100001"),
            ("<sip:15550100001@home1.net;user=phone>", "+15550100001"),
            ("<sip:15550100001@home1.net>", "sip:15550100001@home1.net"),
            ("<sip:alice@HOME1.net:5060;x=y>", "sip:alice@home1.net"),
            ("<tel:05550100001>", "tel:05550100001"),
            ("<tel:5550100;phone-context=+1>", "tel:5550100;phone-context=+1"),
        ] {
            assert_eq!(
                who(&format!("P-Asserted-Identity: {asserted}")),
                Ok((name.to_owned(), None)),
                "{asserted}"
            );
        }
    }

    #[test]
    fn an_imsi_is_never_taken_for_a_number() {
        let home = "sip:262011234567890@ims.mnc001.mcc262.3gppnetwork.org";
        let imsi = Some("262011234567890".to_owned());
        assert_eq!(
            who(&format!("P-Asserted-Identity: <{home};user=phone>")),
            Ok((home.to_owned(), imsi.clone()))
        );
        let both = format!("P-Served-User: <{home}>\r\nP-Asserted-Identity: <sip:+15550100001@home1.net>");
        assert_eq!(who(&both), Ok(("+15550100001".to_owned(), imsi)));
        let shared = "sip:262031234567890@ims.mnc001.mcc262.3gppnetwork.org";
        assert_eq!(
            who(&format!("P-Asserted-Identity: <{shared};user=phone>")),
            Ok((shared.to_owned(), None))
        );
    }

    #[test]
    fn the_served_user_wins_and_borrows_no_strangers_number() {
        for (served, asserted, name) in [
            ("<tel:+15550100001>", "<tel:+15550100002>", "+15550100001"),
            ("<sip:alice@h>;sescase=orig", "<sip:alice@h>, <tel:+15550100001>", "+15550100001"),
            ("<sip:alice@h>", "<tel:+15550100001>", "+15550100001"),
            ("<sip:alice@h>", "<sip:bob@h>, <tel:+15550100002>", "sip:alice@h"),
        ] {
            assert_eq!(
                who(&format!("P-Served-User: {served}\r\nP-Asserted-Identity: {asserted}")).unwrap().0,
                name
            );
        }
    }

    #[test]
    fn from_alone_or_a_terminating_request_is_refused() {
        assert_eq!(who("Subject: none"), Err(403));
        assert_eq!(who("P-Asserted-Identity: <sip:039855501>"), Err(403));
        assert_eq!(who("P-Served-User: <tel:+15550100001>;sescase=term"), Err(403));
    }
}
