//! The receiving side of client transactions: matching a response to its transaction, changing the
//! transaction's state, and sending the ACK or PRACK that the response calls for.

use std::time::Instant;

use super::send::{ClientTransactions, MAGIC_COOKIE, add_via};
use super::state::{Outcome, State};
use crate::sip::dialog::Dialog;
use crate::sip::keys::ClientKey;
use crate::sip::label::Label;
use crate::sip::local::Local;
use crate::sip::outgoing::Outgoing;
use crate::sip::transaction::timer::{Backoff, T2, TIMER_D, TIMER_F, TIMER_M, TRANSACTION_TIMEOUT};
use crate::sip::{Header, Hop, Message, Output, Ticket, Undelivered};

impl<O: Copy> ClientTransactions<O> {
    /// Handles a response. A response that matches no transaction is ignored (RFC 3261 17.1.3).
    pub fn handle_response(&mut self, now: Instant, local: &mut Local, response: Message) {
        let branch =
            response.top_via().and_then(|via| Label::parse(via.branch().strip_prefix(MAGIC_COOKIE)?));
        let Some(branch) = branch else { return };
        let Some(status) = response.status() else { return };
        let key = branch.key();
        let Some(client) = self.find(Ticket { transaction: key, attempt: branch.secret }) else {
            return;
        };
        if response.method() == "CANCEL" {
            // A CANCEL has the same branch as its INVITE, so `client` is the INVITE's transaction.
            if let Some(cancel) =
                client.invite.as_ref().and_then(|invite| invite.cancel).filter(|_| status >= 200)
            {
                self.terminate(cancel);
            }
            return;
        }
        let Some((hop, _)) = client.sent else { return };
        if response.method() != client.request.method {
            return;
        }
        // The ACK for a failure response has the INVITE's branch and hop (RFC 3261 17.1.1.3).
        if client.invite.is_some()
            && status >= 300
            && let Some(ack) = client.request.cancel_or_ack("ACK", response.header(Header::To))
        {
            let data = add_via(local, &ack, hop, branch);
            local.outputs.push_back(Output::Send { hop, data, ticket: None });
        }
        match status {
            503 if !client.state.has_final_response() && !client.targets.is_empty() => {
                self.try_next_target(now, local, key, Undelivered::NoFinalResponse)
            }
            ..200 if client.invite.is_some() => {
                self.handle_invite_provisional(now, local, key, hop, &response)
            }
            _ if client.invite.is_some() => self.handle_invite_final(now, local, key, hop, response),
            ..200 => {
                // In Proceeding, timer E fires every T2 (RFC 3261 17.1.2.2).
                client.state = State::Proceeding;
                client.backoff.interval = client.backoff.interval.and(Some(T2));
                if !client.targets.is_empty() {
                    // This target is working, so timer F replaces the shorter failover timeout.
                    client.backoff.expires_at += TIMER_F;
                }
                client.backoff.expires_at = client.backoff.expires_at.min(now + TIMER_F);
            }
            _ => self.finish(key, Outcome::Final(response, hop)),
        }
    }

    /// Handles a 1xx to an INVITE: stops retransmitting, and sends a PRACK or a waiting CANCEL.
    fn handle_invite_provisional(
        &mut self,
        now: Instant,
        local: &mut Local,
        key: ClientKey,
        hop: Hop,
        response: &Message,
    ) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(invite) = &mut client.invite else { return };
        let previous = client.state;
        if previous.has_final_response() {
            return;
        }
        client.state = State::Proceeding;
        let prack = invite.prack_for(&client.request, response, hop);
        let is_cancelled = invite.is_cancelled;
        if previous == State::Calling {
            // An initial INVITE has no timeout in Proceeding: it may ring until its owner cancels it.
            let deadline = (!invite.is_initial).then_some(now + TRANSACTION_TIMEOUT);
            client.backoff = Backoff::timeout_only(now, TRANSACTION_TIMEOUT);
            self.table.set_deadline(key, deadline);
        }
        // Only 100 Trying can come from a proxy.
        if response.status() > Some(100) {
            self.note_possible_arrival(key);
        }
        if let Some(prack) = prack {
            self.send(now, local, prack, None);
        }
        if is_cancelled {
            self.cancel(now, local, key);
        }
    }

    /// Handles a final response to an INVITE, and sends the ACK if the response is a 2xx. The owner is
    /// told of the first final response, and of the first 2xx from each fork of an initial INVITE.
    fn handle_invite_final(
        &mut self,
        now: Instant,
        local: &mut Local,
        key: ClientKey,
        hop: Hop,
        response: Message,
    ) {
        let Some(client) = self.table.get_mut(key) else { return };
        let Some(invite) = &mut client.invite else { return };
        let owner = client.owner;
        let is_first = !client.state.has_final_response();
        let is_2xx = response.status() < Some(300);
        let mut ack = None;
        let outcome = if is_2xx && invite.is_initial {
            let mut dialog = Dialog::from_response(&response, hop);
            dialog.local_cseq = dialog.local_cseq.saturating_add(invite.pracks_sent);
            let is_new_dialog = invite.record_2xx(response.recipient_tag());
            ack = Some(dialog.request("ACK", response.cseq(), &client.request.charging_vector()));
            is_new_dialog.then(|| Outcome::Accepted(Box::new(dialog), client.request.charging_vector()))
        } else {
            if is_2xx && let Some(request) = client.request.cancel_or_ack("ACK", None) {
                ack = Some(Outgoing { request, next_hop: invite.next_hop.clone(), preferred_hop: Some(hop) });
            }
            is_first.then_some(Outcome::Final(response, hop))
        };
        if is_first {
            client.state = if is_2xx { State::Accepted } else { State::Completed };
            client.backoff = Backoff::timeout_only(now, if is_2xx { TIMER_M } else { TIMER_D });
            self.arm_timer(now, key);
        }
        if let Some(ack) = ack {
            self.send(now, local, ack, None);
        }
        if let Some(owner) = owner
            && let Some(outcome) = outcome
        {
            self.outcomes.push_back((owner, key, outcome));
        }
    }
}
