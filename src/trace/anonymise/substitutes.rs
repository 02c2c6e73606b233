//! Finds and replaces numbers, names and addresses in text: SIP, the API's JSON and screens.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use regex_lite::Captures;
use serde_json::Value;

use super::numbers::{Form, Numbers, SHORTEST_IMSI, TAIL};
use crate::backend::traced::{Message, Protocol, Turn};
use crate::trace::rebuild::{Omission, Omissions};
use crate::trace::sip_text::SipText;
use crate::trace::{Content, Pattern, pattern};
use crate::ussd::typed::Cuts;
use crate::ussd::{Imsi, Numbering, typed_digits};
use crate::ussi::identity;

/// Matches a number or an IMSI of 7 to 15 digits after a plus sign, a URI scheme or `username=`.
static IDENTITY: Pattern = pattern!(r#"(?i)(?:\+|%2b|sips?:|tel:|username=")(\d(?:[-.]?\d){6,14})\b"#);
/// Matches a URI whose number is too short for [`IDENTITY`]. It captures the scheme, the digits and the rest.
static SHORT_IDENTITY: Pattern =
    pattern!(r#"(?i)((?:sips?:|tel:)(?:\+|%2b)?)(\d{3,6})([@;][^>\s<"]*|[>\s<"]|$)"#);
/// Captures five or six digits that are not part of a URI or of a longer number. In a screen, fewer
/// digits are more likely an amount or a code than a number.
static SHORT_DIGITS: Pattern =
    pattern!(r#"(?i)(?:sips?:|tel:)(?:\+|%2b)?\d{3,6}(?:[@;>\s<"]|$)|\d(?:-?\d){6,}|\b(\d{5,6})\b"#);
/// Matches seven digits or more, in groups as people write them. A match may be several numbers in a row.
static DIGITS: Pattern = pattern!(r"\d(?:[-./ \u{a0}()]{0,2}\d){6,}");
/// Matches three digits or more at the start of a text, which is enough to reveal part of a number.
static FIRST_DIGITS: Pattern = pattern!(r"^(?:[-./ ()]{0,2}\d){3,}");
/// Matches three digits or more at the end of a text.
static LAST_DIGITS: Pattern = pattern!(r"(?:\d[-./ ()]{0,2}){3,}$");
/// Matches what may be an IPv4 or an IPv6 address.
static ADDRESS: Pattern = pattern!(r"\b\d{1,3}(?:\.\d{1,3}){3}\b|[0-9a-fA-F]{0,4}(?::[0-9a-fA-F]{0,4}){2,7}");
/// Matches a user name that begins with a letter, in a SIP URI or in credentials.
static USER: Pattern = pattern!(r#"(?i)(sips?:|username=")([a-z][-\w.]*)@"#);
/// Matches the identifier of a device, a cell or an access node, or a nonce or response of digest
/// authentication.
static DEVICE_OR_SECRET: Pattern =
    pattern!(r#"(?i)(imei:|uuid:|cell-id-3gpp=|node-id=|nonce="|response=")([-\w+/=]+)"#);
/// Matches the display name before a URI in a header field.
static DISPLAY_NAME: Pattern =
    pattern!(r#"(?i)([:,])\s*(?:"(?:[^"\\]|\\.)*"|[^\s<>:,"][^<>:,"]*)\s*(<(?:sips?|tel):)"#);
/// Matches a `sip` or `tel` URI written in hexadecimal, as Kamailio writes the served user in its route
/// marks.
static URI_IN_HEX: Pattern = pattern!(r"\b(?:736970|74656c)(?:[2-7][0-9a-f])+\b");

/// The substitute for each identity in a trace.
#[derive(Default)]
pub struct Substitutes {
    pub numbers: Numbers,
    addresses: HashMap<IpAddr, IpAddr>,
    /// The serial number of each user name. Its substitute is `user` followed by that number.
    users: HashMap<String, usize>,
}

/// Returns the number that an API call pushes to, without punctuation. A national number stays national.
fn pushed_number(body: &Value) -> Option<String> {
    let to = body["to"].as_str()?;
    let international = identity::parse(to, Numbering::NONE).ok().and_then(|to| to.msisdn);
    international.map(|msisdn| msisdn.to_string()).or_else(|| typed_digits(to).ok())
}

/// Whether a match of [`SHORT_IDENTITY`] is a service's code, which has to stay for the route to match.
fn is_dial_string(found: &Captures<'_>) -> bool {
    found[3].to_ascii_lowercase().contains("user=dialstring")
}

/// Whether a SIP body is UTF-16 or binary, as an SMS is. A search would find no number in such a body.
fn is_unsearchable(body: &[u8]) -> bool {
    let has_control = body.iter().any(|octet| *octet < b' ' && !octet.is_ascii_whitespace());
    body.contains(&0) || (has_control && memchr::memmem::find(body, b"ussd-data").is_none())
}

impl Substitutes {
    pub fn len(&self) -> usize {
        self.numbers.len() + self.addresses.len() + self.users.len()
    }

    /// Learns the numbers that SIP, the API and applications' legs name.
    pub fn learn(&mut self, content: &Content) {
        match content {
            Content::Sip(data) => {
                let text = String::from_utf8_lossy(data);
                for found in IDENTITY.captures_iter(&text) {
                    let digits = found[1].replace(['-', '.'], "");
                    let form = if found[0].contains(['+', '%']) {
                        Form::International
                    } else if digits.len() >= SHORTEST_IMSI {
                        Form::Imsi
                    } else {
                        Form::Other
                    };
                    // An IPv4 address after `sip:` also matches the pattern, but is not a number.
                    if found[1].parse::<Ipv4Addr>().is_err() {
                        self.numbers.learn(&digits, form);
                    }
                }
                for found in SHORT_IDENTITY.captures_iter(&text).filter(|found| !is_dial_string(found)) {
                    self.numbers.learn(&found[2], Form::International);
                }
            }
            Content::ApiRequest { body, .. } => {
                if let Some(number) = pushed_number(body) {
                    let form = if number.starts_with('+') { Form::International } else { Form::Other };
                    self.numbers.learn(number.trim_start_matches('+'), form);
                }
            }
            Content::Application(message) => {
                if let Some(number) = message.label.to_subscriber().msisdn {
                    self.numbers.learn(number.digits(), Form::International);
                }
                if let Some(imsi) = message.label.imsi {
                    self.numbers.learn(imsi.digits(), Form::Imsi);
                }
            }
            Content::Ss7(_) | Content::ApiResponse { .. } => {}
        }
    }

    pub fn finish_learning(&mut self) {
        self.numbers.finish_learning();
    }

    /// Replaces the known numbers of seven digits or more.
    pub fn replace_numbers(&self, text: &str) -> String {
        DIGITS.replace_all(text, |found: &Captures<'_>| self.replace_in_groups(&found[0])).into_owned()
    }

    /// Replaces the known numbers in a run of digit groups, and keeps the punctuation. A number is recognised
    /// only where it ends at the end of a group.
    fn replace_in_groups(&self, groups: &str) -> String {
        let mut digits = String::new();
        let mut ends = Vec::new();
        for group in groups.split(|c: char| !c.is_ascii_digit()) {
            digits += group;
            ends.push(digits.len());
        }
        let mut replaced_from = digits.len();
        for end in ends.into_iter().rev().filter(|end| *end >= TAIL) {
            if let Some(substitute) =
                self.numbers.suffix_substitute(&digits[..end]).filter(|_| end <= replaced_from)
            {
                replaced_from = end - substitute.len();
                digits.replace_range(replaced_from..end, substitute);
            }
        }
        let mut digits = digits.chars();
        groups.chars().filter_map(|c| if c.is_ascii_digit() { digits.next() } else { Some(c) }).collect()
    }

    /// Turns the digits at a segment's cuts into zeros, unless they hold a known number. They may be part of
    /// a number that neither segment shows whole.
    pub fn zero_digits_at_cuts(&self, text: &str, cuts: Cuts, omissions: &mut Omissions) -> String {
        let mut text = text.to_owned();
        for (is_cut, pattern) in [(cuts.start, &FIRST_DIGITS), (cuts.end, &LAST_DIGITS)] {
            let Some(found) = pattern.find(&text).filter(|_| is_cut) else { continue };
            if self.replace_numbers(found.as_str()) == found.as_str() {
                let zeros = found.as_str().replace(|c: char| c.is_ascii_digit(), "0");
                text.replace_range(found.range(), &zeros);
                omissions.add(Omission::SplitNumber);
            }
        }
        text
    }

    /// Returns the substitute for an IP address, from the networks that RFC 2544 and RFC 3849 set aside.
    pub fn replace_address(&mut self, real: IpAddr) -> IpAddr {
        let count = self.addresses.len() as u32 + 1;
        *self.addresses.entry(real).or_insert(match real {
            _ if real.is_unspecified() => real,
            IpAddr::V4(_) => Ipv4Addr::from_bits(0xc612_0000 + count % 0x2_0000).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits((0x2001_0db8 << 96) + u128::from(count)).into(),
        })
    }

    /// Replaces every kind of identity in a text, including those in URIs that are written in hexadecimal.
    fn replace_in_text(&mut self, text: &str) -> String {
        let text = URI_IN_HEX.replace_all(text, |found: &Captures<'_>| {
            let uri = String::from_utf8(hex::decode(&found[0]).unwrap_or_default()).unwrap_or_default();
            hex::encode(self.replace_in_plain_text(&uri))
        });
        self.replace_in_plain_text(&text)
    }

    /// Replaces device identifiers, secrets, IP addresses, user names and numbers.
    fn replace_in_plain_text(&mut self, text: &str) -> String {
        let text = DEVICE_OR_SECRET.replace_all(text, |found: &Captures<'_>| {
            found[1].to_owned() + &found[2].replace(|c: char| c.is_ascii_alphanumeric(), "0")
        });
        let text = ADDRESS.replace_all(&text, |found: &Captures<'_>| {
            found[0].parse().map_or(found[0].to_owned(), |real| self.replace_address(real).to_string())
        });
        let text = USER.replace_all(&text, |found: &Captures<'_>| {
            let count = self.users.len() + 1;
            format!("{}user{}@", &found[1], self.users.entry(found[2].to_owned()).or_insert(count))
        });
        let text = SHORT_IDENTITY.replace_all(&text, |found: &Captures<'_>| {
            if is_dial_string(found) {
                return found[0].to_owned();
            }
            [&found[1], &self.numbers.replace(&found[2], Form::International), &found[3]].concat()
        });
        self.replace_numbers(&text)
    }

    /// Replaces the known numbers of five or six digits outside URIs. [`Self::replace_in_plain_text`]
    /// replaces the short numbers in URIs.
    fn replace_short_numbers(&self, text: &str) -> String {
        let replace = |found: &Captures<'_>| {
            let substitute = found.get(1).and_then(|digits| self.numbers.suffix_substitute(digits.as_str()));
            substitute.unwrap_or(&found[0]).to_owned()
        };
        SHORT_DIGITS.replace_all(text, replace).into_owned()
    }

    /// Replaces the identities in a screen, in a subscriber's input, or in one line of a SIP body.
    pub fn replace_in_screen(&mut self, text: &str) -> String {
        let text = self.replace_short_numbers(text);
        self.replace_in_text(&text)
    }

    /// Replaces only the numbers in a segment of UDCP's data, because a segment must keep its length.
    pub fn replace_in_segment(&self, text: &str) -> String {
        self.replace_numbers(&self.replace_short_numbers(text))
    }

    /// Replaces the identities in a SIP message, and removes its display names and any unsearchable body.
    pub fn replace_in_sip(&mut self, data: &[u8], omissions: &mut Omissions) -> Vec<u8> {
        let mut message = SipText::new(data);
        for line in message.fields.iter_mut().chain([&mut message.start_line]) {
            *line = self.replace_in_text(&without_display_name(line));
        }
        if is_unsearchable(&message.body) {
            message.body.clear();
            omissions.add(Omission::SipBody);
        }
        message.body = edit_text(&message.body, |text| {
            text.split_inclusive('\n')
                .map(|line| self.replace_in_screen(&without_display_name(line)))
                .collect()
        });
        message.to_bytes()
    }

    /// Replaces the identities in a message of an application's leg. Octets that are not text are left out.
    pub fn replace_in_application(&mut self, message: &mut Message, omissions: &mut Omissions) {
        let label = &mut message.label;
        label.imsi =
            label.imsi.and_then(|imsi| Imsi::from_digits(&self.numbers.replace(imsi.digits(), Form::Imsi)));
        let name = self.replace_in_screen(&label.subscriber);
        let real_name = std::mem::replace(&mut label.subscriber, name);
        for text in message.turns.iter_mut().filter_map(Turn::text_mut) {
            *text = self.replace_in_screen(text);
        }
        match message.label.protocol {
            Protocol::Http => {
                // A subscriber who has no number is named by a URI, which a request may have percent-encoded.
                let [real, substitute] = [&real_name, &message.label.subscriber]
                    .map(|name| name.replace(':', "%3A").replace('@', "%40"));
                message.wire = edit_text(&message.wire, |text| {
                    let text = self.replace_in_screen(text);
                    if real.contains("%40") { text.replace(&real, &substitute) } else { text }
                });
            }
            Protocol::Smpp | Protocol::Gsup => {
                if !std::mem::take(&mut message.wire).is_empty() {
                    omissions.add(Omission::ApplicationOctets);
                }
            }
        }
    }

    /// Replaces the identities in the top-level strings of an API request or response, except its `id`.
    pub fn replace_in_json(&mut self, body: &mut Value) {
        let pushed = pushed_number(body);
        for (name, value) in body.as_object_mut().into_iter().flatten() {
            let Value::String(text) = value else { continue };
            match (name.as_str(), &pushed) {
                ("id", _) => {}
                ("to", Some(number)) => {
                    let digits = number.trim_start_matches('+');
                    *text = number.replace(digits, &self.numbers.replace(digits, Form::Other));
                }
                _ => *text = self.replace_in_screen(text),
            }
        }
    }
}

fn without_display_name(line: &str) -> String {
    DISPLAY_NAME.replace_all(line, "$1 $2").into_owned()
}

/// Applies `edit` to each run of valid UTF-8 in `octets`, and keeps the octets between the runs.
pub fn edit_text(octets: &[u8], mut edit: impl FnMut(&str) -> String) -> Vec<u8> {
    octets
        .utf8_chunks()
        .flat_map(|chunk| [edit(chunk.valid()).as_bytes(), chunk.invalid()].concat())
        .collect()
}
