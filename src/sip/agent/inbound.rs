//! The entry point for received messages. It checks each request as RFC 3261 8.2 requires, then passes
//! the request to the code that serves its method. Responses and ACKs go to the transaction layer.

use std::time::Instant;

use super::event::Event;
use super::respond::{ALLOW, SUPPORTED};
use super::session_timer::SessionTimer;
use super::user_agent::Agent;
use crate::sip::dialog::Dialog;
use crate::sip::syntax::split_once;
use crate::sip::transaction::TransactionMatch;
use crate::sip::{Draft, Header, Message, Refusal, Request, Source, Traffic};

/// The option tag for security agreement, which we ignore in Require.
///
/// Security agreement concerns only the handset and its P-CSCF (RFC 3329 2.3.1). Some P-CSCFs forward the
/// tag anyway, and refusing it would refuse every request that the handset sends in a dialog.
const SEC_AGREE: &str = "sec-agree";

impl<T> Agent<T> {
    /// Parses and handles a received message. Only tests use this, because the sockets parse messages
    /// themselves.
    #[cfg(any(test, fuzzing))]
    pub fn handle_message(&mut self, now: Instant, source: Source, data: &[u8]) {
        self.handle_parsed(now, source, Message::parse(data));
    }

    /// Handles a received message. `message` is `None` if the data could not be parsed as SIP.
    pub fn handle_parsed(&mut self, now: Instant, source: Source, message: Option<Message>) {
        let Some(message) = message else { return self.record_dropped(source, "not SIP") };
        let refusal = if self.local.settings.trusts(source.peer.ip()) {
            message.defect().map(|defect| Refusal::new(defect.status, defect.cause))
        } else {
            Some(Refusal::new(403, "not a trusted peer"))
        };
        if message.status().is_some() || message.method() == "ACK" {
            if let Some(refusal) = refusal {
                // SIP allows no response to a response or to an ACK.
                self.record_dropped(source, &refusal.cause);
            } else if let Some(status) = message.status() {
                Traffic::count_response(&mut self.local.traffic.responses_received, status);
                self.client_transactions.handle_response(now, &mut self.local, message);
            } else if let Some(id) = self.server_transactions.handle_ack(&message) {
                self.stop_awaiting_ack(now, id, Event::Established(id));
            }
            return;
        }
        let Some(request) = self.server_transactions.make_request(message, source) else {
            return self.record_dropped(source, "no usable Via");
        };
        if let Some(refusal) = refusal {
            return self.refuse_statelessly(&request, refusal);
        }
        match self.server_transactions.handle_request(&mut self.local, &request) {
            TransactionMatch::Retransmission => {}
            TransactionMatch::Merged => {
                self.refuse_statelessly(
                    &request,
                    Refusal::new(482, "this INVITE has already come by another path"),
                );
            }
            TransactionMatch::New => match check_supported(&request) {
                Ok(()) => self.dispatch(now, request),
                Err(refusal) => self.refuse(now, &request, refusal),
            },
        }
    }

    /// Adds messages that the sockets dropped to the count of dropped messages.
    pub fn count_socket_drops(&mut self, count: u64) {
        self.counters.dropped += count;
    }

    /// Counts and logs a message that is discarded without a response.
    fn record_dropped(&mut self, source: Source, cause: &str) {
        self.counters.dropped += 1;
        tracing::debug!(peer = %source.peer, cause, "message dropped");
    }

    /// Serves a new, valid request according to its method and whether it has a To tag.
    fn dispatch(&mut self, now: Instant, request: Request) {
        match (request.method(), request.recipient_tag()) {
            // Every INVITE gets its final response at once, so a CANCEL never has any effect (RFC 3261 9.2).
            ("CANCEL", _) if self.server_transactions.cancelled_invite_tag(&request).is_some() => {
                self.respond(now, &request, 200, Draft::default());
            }
            ("CANCEL", _) => self.refuse(now, &request, Refusal::new(481, "no such transaction")),
            ("OPTIONS", "") if self.is_draining => {
                self.refuse(now, &request, Refusal::new(503, "the server is draining"))
            }
            ("INVITE", "") => {
                match Dialog::check(&request).and_then(|()| SessionTimer::negotiate(&request)) {
                    Ok(_) => self.events.push_back(Event::Invite(request)),
                    Err(refusal) => self.refuse(now, &request, refusal),
                }
            }
            ("REGISTER", _) => {
                self.server_transactions.start_trying(now, &request);
                self.events.push_back(Event::Register(request));
            }
            ("NOTIFY", _) => self.handle_notify(now, request),
            ("OPTIONS", "") => self.respond_to_options(now, &request),
            _ => match self.find_session(&request) {
                Some(id) => self.handle_in_dialog_request(now, id, request),
                None => self.refuse(now, &request, Refusal::new(481, "no such dialog")),
            },
        }
    }
}

/// Checks that we support the method, the scheme of the Request-URI and every required extension
/// (RFC 3261 8.2.1 and 8.2.2).
fn check_supported(request: &Message) -> Result<(), Refusal> {
    match request.method() {
        "CANCEL" => return Ok(()),
        "INVITE" | "BYE" | "INFO" | "UPDATE" | "OPTIONS" | "PRACK" | "REGISTER" | "NOTIFY" => {}
        "SUBSCRIBE" | "MESSAGE" | "REFER" | "PUBLISH" => {
            return Err(Refusal::new(405, "this method is not served").with(Header::Allow, ALLOW));
        }
        _ => return Err(Refusal::new(501, "unknown method").with(Header::Allow, ALLOW)),
    }
    let scheme = split_once(request.uri(), b':').map_or("", |(scheme, _)| scheme);
    if !["sip", "sips", "tel"].iter().any(|known| known.eq_ignore_ascii_case(scheme)) {
        return Err(Refusal::new(416, "the Request-URI must be sip: or tel:"));
    }
    let is_supported =
        |option: &str| SUPPORTED.iter().chain([&SEC_AGREE]).any(|known| known.eq_ignore_ascii_case(option));
    let unsupported: Vec<&str> =
        request.list(Header::Require).filter(|option| !is_supported(option)).collect();
    if unsupported.is_empty() {
        return Ok(());
    }
    Err(Refusal::new(420, "a required extension is not supported")
        .with(Header::Unsupported, unsupported.join(", ")))
}
