//! The task that serves one dialogue with an HTTP application, in any dialect.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::client::{Client, RequestError};
use super::session::{ApplicationTurns, DialectSession, EndReport};
use super::settings::Settings;
use crate::backend::{Dial, DialogueEnd, LegChannel};
use crate::ussd::FromApplication;

/// How much longer a request may take than `timers.backend`. The bridge's timer therefore expires first, and
/// the dialogue is recorded as a timeout, not as a failed request.
const TIMEOUT_MARGIN: Duration = Duration::from_secs(1);

/// Serves one dialogue, and then sends the application the dialect's end request, if there is any.
pub(super) async fn serve(settings: Arc<Settings>, dial: Dial, mut channel: LegChannel) {
    let id = dial.id;
    let timeout = dial.timeout + TIMEOUT_MARGIN;
    let mut session = settings.dialect.new_session(dial, settings.url.clone());
    let Some(report) =
        exchange_turns(id, &settings.name, &settings.client, &mut *session, &mut channel, timeout).await
    else {
        return;
    };
    let Some(end_request) = session.write_end_request(&report) else { return };
    // Retries can take a minute or more, so the dialogue's state is freed first.
    drop(session);
    drop(channel);
    if let Err(error) = settings.client.send_end_request(&end_request, timeout).await {
        tracing::warn!(
            dialogue = %id, backend = &*settings.name,
            cause = error.reason,
            "an application was not told that a dialogue has ended"
        );
    }
}

/// Posts the subscriber's turns and passes on the application's, until the dialogue ends.
///
/// Returns `None` if the first request was never sent, in which case the application does not know of the
/// dialogue.
async fn exchange_turns(
    id: Uuid,
    backend: &str,
    client: &Client,
    session: &mut dyn DialectSession,
    channel: &mut LegChannel,
    timeout: Duration,
) -> Option<EndReport> {
    let mut turn = None;
    loop {
        let is_first = turn.is_none();
        let reply = match session.write_request(turn.as_ref()) {
            Ok(post) => client.send(&post, timeout).await,
            Err(last_turn) => {
                channel.send(last_turn).await;
                return if is_first {
                    None
                } else {
                    Some(EndReport { end: Some(wait_for_end(channel).await), error: None })
                };
            }
        };
        // The application may already have acted on the request, so a text with replacement characters is
        // shown rather than failing the dialogue.
        if reply.as_ref().is_ok_and(|reply| reply.is_malformed) {
            tracing::warn!(
                dialogue = %id, backend,
                "a reply has bytes that are not valid in its charset, which were replaced"
            );
        }
        let result = match reply {
            Err(RequestError { reason, is_unsent: true }) if is_first => {
                channel.send(FromApplication::Unavailable(reason)).await;
                return None;
            }
            reply => reply.map_err(|error| error.reason).and_then(|reply| session.read_reply(&reply)),
        };
        let ApplicationTurns { turns, user_timeout } = match result {
            Ok(turns) => turns,
            Err(reason) => {
                channel.send(FromApplication::failed(&reason)).await;
                return Some(EndReport { end: Some(wait_for_end(channel).await), error: Some(reason) });
            }
        };
        let is_last = !matches!(turns.last(), Some(FromApplication::Show(_)));
        if let Some(end) = channel.ended() {
            return Some(EndReport { end: Some(end), error: None });
        }
        let screen_count = turns.len();
        for turn in turns {
            channel.send(turn).await;
        }
        if is_last {
            return Some(EndReport { end: None, error: None });
        }
        if let Some(user_timeout) = user_timeout {
            channel.set_user_timeout(user_timeout).await;
        }
        // The subscriber replies to each screen, but only the reply to the last screen is posted.
        for _ in 0..screen_count {
            match channel.recv().await {
                Ok(reply) => turn = Some(reply),
                Err(end) => return Some(EndReport { end: Some(end), error: None }),
            }
        }
    }
}

/// Discards the subscriber's turns until the bridge reports the end of the dialogue.
async fn wait_for_end(channel: &mut LegChannel) -> DialogueEnd {
    loop {
        if let Err(end) = channel.recv().await {
            return end;
        }
    }
}
