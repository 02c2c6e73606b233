//! The task that serves one dialogue with an HTTP application, in any dialect.

use std::sync::Arc;
use std::time::Duration;

use uuid::Uuid;

use super::client::{Client, Fault};
use super::conversation::{Conversation, Ending, Said};
use super::settings::Settings;
use crate::backend::{Dial, DialogueEnd, LegChannel};
use crate::ussd::FromApplication;

/// Past the back-end timer, so that the bridge is the one to call it a timeout.
const GRACE: Duration = Duration::from_secs(1);

pub(super) async fn serve(settings: Arc<Settings>, dial: Dial, mut channel: LegChannel) {
    let (id, timeout) = (dial.id, dial.timeout + GRACE);
    let mut conversation = settings.dialect.begin(dial, settings.url.clone());
    let Some(ending) =
        converse(id, &settings.name, &settings.client, &mut *conversation, &mut channel, timeout).await
    else {
        return;
    };
    let Some(farewell) = conversation.farewell(&ending) else { return };
    drop((conversation, channel));
    if let Err(fault) = settings.client.announce(&farewell, timeout).await {
        tracing::warn!(
            dialogue = %id, backend = &*settings.name,
            cause = fault.reason,
            "an application was not told that a dialogue has ended"
        );
    }
}

/// `None` if the application never heard of the dialogue.
async fn converse(
    id: Uuid,
    backend: &str,
    client: &Client,
    conversation: &mut dyn Conversation,
    channel: &mut LegChannel,
    timeout: Duration,
) -> Option<Ending> {
    let mut turn = None;
    loop {
        let is_first = turn.is_none();
        let reply = match conversation.step(turn.as_ref()) {
            Ok(post) => client.send(&post, timeout).await,
            Err(refusal) => {
                channel.send(refusal).await;
                return if is_first {
                    None
                } else {
                    Some(Ending { end: Some(wait_for_end(channel).await), fault: None })
                };
            }
        };
        // The application may have acted on the step, so a flawed text is better than none.
        if reply.as_ref().is_ok_and(|reply| reply.is_malformed) {
            tracing::warn!(
                dialogue = %id, backend,
                "a reply has bytes that are not valid in its charset, which were replaced"
            );
        }
        let said = match reply {
            Err(Fault { reason, is_unsent: true }) if is_first => {
                channel.send(FromApplication::Unavailable(reason)).await;
                return None;
            }
            reply => reply.map_err(|fault| fault.reason).and_then(|reply| conversation.read(&reply)),
        };
        let Said { turns, timeout } = match said {
            Ok(said) => said,
            Err(reason) => {
                channel.send(FromApplication::failed(&reason)).await;
                return Some(Ending { end: Some(wait_for_end(channel).await), fault: Some(reason) });
            }
        };
        let is_last = !matches!(turns.last(), Some(FromApplication::Show(_)));
        if let Some(end) = channel.take_end() {
            return Some(Ending { end: Some(end), fault: None });
        }
        let screens = turns.len();
        for turn in turns {
            channel.send(turn).await;
        }
        if is_last {
            return Some(Ending { end: None, fault: None });
        }
        if let Some(timeout) = timeout {
            channel.set_user_timeout(timeout).await;
        }
        // Each screen gets a turn from the subscriber. The application is sent only the last of them.
        for _ in 0..screens {
            match channel.recv().await {
                Ok(reply) => turn = Some(reply),
                Err(end) => return Some(Ending { end: Some(end), fault: None }),
            }
        }
    }
}

async fn wait_for_end(channel: &mut LegChannel) -> DialogueEnd {
    loop {
        if let Err(end) = channel.recv().await {
            return end;
        }
    }
}
