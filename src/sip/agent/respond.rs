//! Sends the final responses that create no dialog, including refusals and the response to OPTIONS.

use std::time::Instant;

use super::user_agent::Agent;
use crate::sip::syntax::Quoted;
use crate::sip::transaction::FinalResponse;
use crate::sip::{Draft, Header, Refusal, Request, charging};

/// All the methods that the agent serves, as the value of Allow.
pub const ALLOW: &str = "INVITE, ACK, CANCEL, BYE, INFO, UPDATE, OPTIONS, REGISTER, NOTIFY";
/// The option tags that we support. We send no provisional responses, so a request that requires
/// reliable provisional responses (`100rel`) needs nothing more from us.
pub const SUPPORTED: [&str; 2] = ["timer", "100rel"];

impl<T> Agent<T> {
    /// Sends a final response that creates no dialog. To accept an INVITE, use [`Self::accept`].
    pub fn respond(&mut self, now: Instant, request: &Request, status: u16, draft: Draft) {
        let icid =
            self.find_session(request).and_then(|id| self.sessions.get(id)).map(|session| &*session.icid);
        let draft = charging::add_to_response(draft, request, icid, self.local.ioi());
        // The response to a CANCEL has the same To tag as the response to its INVITE (RFC 3261 9.2).
        let invite_tag =
            (request.method() == "CANCEL").then(|| self.server_transactions.cancelled_invite_tag(request));
        let tag = invite_tag.flatten().unwrap_or(request.stateless_tag());
        let response = FinalResponse { status, tag, draft: &draft, session: None };
        self.server_transactions.respond(now, &mut self.local, request, response);
    }

    /// Sends a failure response, with the refusal's cause in a Warning header field.
    pub fn refuse(&mut self, now: Instant, request: &Request, refusal: Refusal) {
        let status = refusal.status;
        let draft = self.record_refusal(request, refusal);
        self.respond(now, request, status, draft);
    }

    /// Sends a failure response without creating a transaction, so a flood of such requests uses no memory.
    pub(super) fn refuse_statelessly(&mut self, request: &Request, refusal: Refusal) {
        let status = refusal.status;
        let draft = self.record_refusal(request, refusal);
        request.send_response(&mut self.local, status, request.stateless_tag(), &draft);
    }

    /// Counts and logs a refusal. Returns the draft of the response, whose Warning gives the cause.
    fn record_refusal(&mut self, request: &Request, refusal: Refusal) -> Draft {
        self.counters.refused += 1;
        tracing::debug!(peer = %request.source.peer, call_id = ?request.call_id(), ?refusal, "request refused");
        refusal.draft.with(Header::Warning, format_args!("399 ussid {}", Quoted(&refusal.cause)))
    }

    /// Responds to an OPTIONS with 200 and our capabilities (RFC 3261 11.2).
    pub(super) fn respond_to_options(&mut self, now: Instant, request: &Request) {
        let draft =
            self.with_capabilities(Draft::default(), ALLOW).with(Header::Supported, SUPPORTED.join(", "));
        self.respond(now, request, 200, draft);
    }
}
