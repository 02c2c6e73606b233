//! Joins the HLR of `ussid dial --cs` and `ussid load --cs` to a server, which it starts if none is running.

use std::io;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

use super::cs_arguments::{ANY_PORT, Target};
use super::error::Error;
use crate::config::Config;
use crate::server::{Control, Server};
use crate::sip::{self, Endpoint, Transport};
use crate::ss7::LinkSettings;
use crate::store::Location;
use crate::tools::cs_phone::{self, CsPhone};
use crate::tools::dialler::Dialler;
use crate::ussd::Msisdn;

/// The longest wait for the link. A server that connects pauses for up to 4 s between its attempts.
const LINK_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a temporary server that is stopping has to read the last release.
const DRAIN: Duration = Duration::from_millis(200);
/// How to give the HLR a link that nothing else uses.
const OWN_LINK: &str = "add a link for this command to the server: [[ss7.link]] with listen = \"tcp://127.0.0.1:2906\", remote_point_code = 103 and transfer_point = false";

/// The server's end of the HLR's link.
pub struct CsNetwork {
    hlr_number: Msisdn,
    /// The temporary server's task, and the sender that controls it.
    server: Option<(JoinHandle<()>, mpsc::Sender<Control>)>,
}

impl CsNetwork {
    /// Opens the HLR's sockets on `runtime`, and returns once its link is active. The wait lasts `timeout` at
    /// most.
    pub async fn join(target: Target, runtime: Handle, timeout: Duration) -> Result<(Self, CsPhone), Error> {
        let Target { phone: mut settings, temporary } = target;
        let opened = {
            let _in_runtime = runtime.enter();
            CsPhone::open(&mut settings)
        };
        let mut phone = opened.map_err(|error| explain_open_failure(error, &settings))?;
        let mut network = Self { hlr_number: settings.hlr_number, server: None };
        if let Some(mut config) = temporary {
            eprintln!("ussid: no server is running with this configuration, so a temporary one is used");
            isolate(&mut config, &settings);
            let server = Server::start(config, None).await?;
            let (control, controls) = mpsc::channel(1);
            network.server = Some((tokio::spawn(server.serve(controls)), control));
        }
        if tokio::time::timeout(timeout.min(LINK_TIMEOUT), phone.await_link()).await.is_err() {
            network.leave(phone).await;
            return Err(explain_no_link(&settings));
        }
        Ok((network, phone))
    }

    /// Says what to check if the server does not accept a dialogue.
    pub fn remedy(&self) -> String {
        format!(
            "The server needs a [cs] section whose dial_from lists the HLR's title, {}",
            self.hlr_number.digits()
        )
    }

    /// Leaves the link. A temporary server is stopped instead, so that it tells its applications and removes its
    /// store.
    pub async fn leave(self, mut phone: CsPhone) {
        let Some((mut task, control)) = self.server else { return phone.leave().await };
        let _ = control.send(Control::Drain).await;
        // The phone keeps running, because the server waits for it to acknowledge ASP Down.
        loop {
            tokio::select! {
                _ = &mut task => return,
                _ = phone.next_screen() => {}
            }
        }
    }
}

fn explain_open_failure(error: io::Error, settings: &cs_phone::Settings) -> Error {
    let address = &settings.link.address;
    match error.kind() {
        io::ErrorKind::AddrInUse => Error::Failed(format!(
            "the server connects to {address}, which another program holds. If that is `ussid node`, stop it, as this command plays the node too. Or {OWN_LINK}"
        )),
        io::ErrorKind::AddrNotAvailable => Error::Failed(format!(
            "the server connects to {address}, which is on another machine: {OWN_LINK}"
        )),
        _ => error.into(),
    }
}

fn explain_no_link(settings: &cs_phone::Settings) -> Error {
    let address = &settings.link.address;
    Error::Failed(if settings.listens {
        format!("no server has connected to {address}: is it running, with a link that has this address?")
    } else {
        format!(
            "the link to {address} did not come up: is the server running, does the link allow this machine, and is no other peer using it? If the server connects to that address itself, give it with --listen"
        )
    })
}

/// Changes `config` so that a temporary server takes none of the real server's ports, links and files. Its
/// only link leads to the HLR. Its applications are the real ones.
fn isolate(config: &mut Config, hlr: &cs_phone::Settings) {
    config.sip = sip::Settings {
        listen: vec![Endpoint { transport: Transport::Udp, address: ANY_PORT }],
        domain: config.sip.domain.clone(),
        ..sip::Settings::default()
    };
    config.http = None;
    config.bridge.timers.drain = DRAIN;
    config.cs.euse = None;
    if let Some(listener) = &mut config.backends.smpp {
        listener.address = ANY_PORT;
    }
    if let Some(signalling) = &mut config.backends.signalling {
        let link = LinkSettings::new(hlr.link.address.clone(), hlr.point_code);
        signalling.ss7.links = vec![LinkSettings { transfer_point: Some(true), ..link }];
    }
    config.store.location = Location::Temporary;
    config.trace.switch_off();
}
