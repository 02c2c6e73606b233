//! The release that tells an ESME that a dialogue has ended. It is the `smpp` kind's end event.

use std::sync::Arc;
use std::time::{Duration, Instant};

use rusmpp::CommandStatus;
use serde::{Deserialize, Serialize};
use tokio::sync::{mpsc, oneshot};

use super::account::Account;
use super::deliver::Delivery;
use super::router::Closing;
use super::session::{DialogueKey, SessionId};
use super::smsc::{Outgoing, ReceiverBind, Smsc};
use crate::ussd::Msisdn;
use crate::util::retry::wait_for;

/// How long one attempt waits for a slot in the bind's window.
const WINDOW_TIMEOUT: Duration = Duration::from_secs(10);

/// The values of a dialogue that its release repeats. Checkpoints store it under these field names.
#[derive(Clone, Serialize, Deserialize)]
pub struct Release {
    pub msisdn: Msisdn,
    /// The service code.
    pub code: String,
    pub session: SessionId,
    /// The sequence number within its_session_info.
    pub sequence: u8,
}

impl Release {
    /// Makes one attempt on whichever bind the ESME has now, because the dialogue's own bind may be gone.
    pub async fn send_later(&self, smsc: &Smsc, name: &Arc<str>, account: &Account) -> Result<(), String> {
        let receiver = wait_for(|| smsc.next_receiver(name)).await.ok_or("the application is not bound")?;
        let key = DialogueKey { backend: name.clone(), msisdn: self.msisdn };
        if !smsc.state().router.is_open(&key) {
            // The router must not take the ESME's answer to the release for a push.
            smsc.state().router.close(Instant::now(), &key, self.session, Closing::Released);
        }
        self.send(smsc, &key, account, &receiver).await
    }

    /// Sends the release on `receiver`, and waits for the response.
    ///
    /// Nothing is sent if the subscriber is in a newer dialogue with the ESME. An ESME that identifies
    /// dialogues by MSISDN alone would take the release for the end of that dialogue.
    pub async fn send(
        &self,
        smsc: &Smsc,
        key: &DialogueKey,
        account: &Account,
        receiver: &ReceiverBind,
    ) -> Result<(), String> {
        let Self { msisdn, code, session, sequence } = self;
        let delivery = Delivery {
            msisdn: *msisdn,
            code,
            session: *session,
            sequence: *sequence,
            op: account.release_op,
            text: "",
        };
        let Some(pdu) = delivery.encode(account).map(Box::new) else { return Ok(()) };
        let slot = tokio::time::timeout(WINDOW_TIMEOUT, receiver.window.clone().acquire_owned()).await;
        let slot = slot.ok().and_then(Result::ok).ok_or("the bind's window stays full")?;
        if smsc.state().router.is_open(key) {
            return Ok(());
        }
        let (error_statuses, mut error_status) = mpsc::channel(1);
        let (responded, response) = oneshot::channel();
        let _ = receiver
            .queue
            .send(Outgoing::Deliver { pdu, slot, error_statuses, responded: Some(responded) })
            .await;
        response.await.map_err(|_| "the bind was lost")?;
        // These three statuses ask for a later attempt (SMPP 3.4 5.1.3). Any other is the ESME's last word.
        match error_status.try_recv() {
            Ok(CommandStatus::EsmeRxTAppn | CommandStatus::EsmeRthrottled | CommandStatus::EsmeRmsgqful) => {
                Err("the application is busy".to_owned())
            }
            Ok(_) | Err(_) => Ok(()),
        }
    }
}
