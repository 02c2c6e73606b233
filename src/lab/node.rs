//! A legacy USSD node: a menu behind MAP, on the listening end of the M3UA links.

use std::io;
use std::net::Ipv4Addr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rand::Rng;

use crate::alarm::Alarm;
use crate::backend::menu::{Menu, Visit};
use crate::ss7::m3ua::Role;
use crate::ss7::map::{
    Component, MAX_STRING, Open, Operation, Reference, Reply, SSN_GSM_SCF, UssdArg, error,
};
use crate::ss7::net::Links;
use crate::ss7::{self, Event, GlobalTitle, LinkAddress, LinkSettings, PointCode, Provider, TransactionId};
use crate::table::{Table, earliest};
use crate::ussd::{DialString, FromApplication, Screen, Subscriber, dcs};

const MAX_LINKS: usize = 16;
/// The timer of processUnstructuredSS-Request (TS 29.002 17.6.4).
const DIALOGUE_TIMER: Duration = Duration::from_secs(600);

#[derive(Clone, Debug)]
pub struct Settings {
    pub listen: LinkAddress,
    pub point_code: PointCode,
    pub peer_point_code: PointCode,
    pub network_indicator: u8,
    /// `None` answers under whichever title was called.
    pub global_title: Option<GlobalTitle>,
    pub menu: Arc<Menu>,
}

impl Settings {
    pub fn new(menu: Arc<Menu>) -> Self {
        Self {
            listen: LinkAddress::Tcp((Ipv4Addr::LOCALHOST, 2905).into()),
            point_code: PointCode(102),
            peer_point_code: PointCode(101),
            network_indicator: 0,
            global_title: None,
            menu,
        }
    }
}

slotmap::new_key_type! { pub struct CallKey; }

struct Call {
    transaction: TransactionId,
    open: Open,
    /// The invoke that the final text answers, and where the subscriber is in the menu.
    visit: Option<(i8, Visit)>,
    last_invoke: i8,
}

pub struct Node {
    pub provider: Provider<CallKey>,
    menu: Arc<Menu>,
    calls: Table<CallKey, Call>,
}

impl Node {
    pub fn new(settings: &Settings, seed: &mut impl Rng) -> Self {
        let link = LinkSettings {
            address: settings.listen.clone(),
            remote_point_code: settings.peer_point_code,
            routing_context: None,
            heartbeat: LinkSettings::HEARTBEAT,
        };
        let ss7 = ss7::Settings {
            point_code: settings.point_code,
            global_title: settings.global_title.clone(),
            ssn: SSN_GSM_SCF,
            network_indicator: settings.network_indicator,
            links: vec![link; MAX_LINKS],
        };
        Self {
            provider: Provider::new(&ss7, Role::Gateway, seed),
            menu: settings.menu.clone(),
            calls: Table::default(),
        }
    }

    pub fn settle(&mut self, now: Instant) {
        while let Some(event) = self.provider.poll_event() {
            match event {
                Event::Opened(transaction, opening) => {
                    let key = self.calls.insert(Call {
                        transaction,
                        open: opening.open,
                        visit: None,
                        last_invoke: 1,
                    });
                    self.calls.set_deadline(key, now + DIALOGUE_TIMER);
                    self.provider.adopt(transaction, key);
                    if opening.components.is_empty() {
                        self.provider.proceed(transaction, &[]);
                    }
                    opening.components.into_iter().for_each(|component| self.receive(key, component));
                }
                Event::Continued(transaction, components) => {
                    let Some(&mut key) = self.provider.data(transaction) else { continue };
                    components.into_iter().for_each(|component| self.receive(key, component));
                }
                Event::Closed(key, _) => drop(self.calls.remove(key)),
            }
        }
    }

    fn receive(&mut self, key: CallKey, component: Component) {
        let Some(call) = self.calls.get_mut(key) else { return };
        let transaction = call.transaction;
        match call.serve(&self.menu, component) {
            Some(prompt @ Component::Invoke { .. }) => return self.provider.proceed(transaction, &[prompt]),
            Some(last) => self.provider.end(transaction, &[last]),
            None => self.provider.abort(transaction),
        };
        self.calls.remove(key);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.provider.handle_timeout(now);
        while let Some(call) = self.calls.pop_due(now).and_then(|key| self.calls.remove(key)) {
            self.provider.abort(call.transaction);
        }
    }

    pub fn next_deadline(&self) -> Option<Instant> {
        earliest([self.provider.next_deadline(), self.calls.next_deadline()])
    }
}

impl Call {
    /// The component to send back. `None` where the peer makes no sense.
    fn serve(&mut self, menu: &Arc<Menu>, component: Component) -> Option<Component> {
        let (dial, turn) = match (component, &mut self.visit) {
            (Component::Invoke { id, operation: Operation::ProcessRequest(argument) }, None) => {
                let Some(text) = dcs::decode(&argument.string) else {
                    return Some(Component::Error { id, code: error::UNKNOWN_ALPHABET });
                };
                let msisdn = argument
                    .msisdn
                    .or(self.open.msisdn)
                    .or(self.open.destination.and_then(Reference::number));
                let subscriber = Subscriber { uri: "unknown".to_owned(), msisdn, imsi: None };
                let (visit, turn) =
                    Visit::start(menu.clone(), &subscriber, &text.string, DialString(&text.string).stem());
                self.visit = Some((id, visit));
                (id, turn)
            }
            (Component::Result { id, reply }, Some((dial, visit))) if id == self.last_invoke => {
                let input = if let Reply::Request(string) = reply {
                    dcs::decode(&string)?.string
                } else {
                    String::new()
                };
                (*dial, visit.answer(&input))
            }
            _ => return None,
        };
        let (FromApplication::Show(Screen { text, .. }) | FromApplication::Final(text)) = &turn else {
            return None;
        };
        let string = dcs::encode(&text.string, text.language);
        if string.octets.len() > MAX_STRING {
            tracing::warn!("a screen is longer than the 160 octets that MAP carries");
            return Some(Component::Error { id: dial, code: error::SYSTEM_FAILURE });
        }
        if matches!(turn, FromApplication::Final(_)) {
            return Some(Component::Result { id: dial, reply: Reply::ProcessRequest(string) });
        }
        self.last_invoke = self.last_invoke.wrapping_add(1);
        Some(Component::Invoke { id: self.last_invoke, operation: Operation::Request(UssdArg::new(string)) })
    }
}

/// Listens, and returns the node's main loop. Port 0 in `settings` becomes the port chosen.
pub async fn start(settings: &mut Settings) -> io::Result<impl Future<Output = ()> + use<>> {
    let mut links = Links::listen(&mut settings.listen, MAX_LINKS).await?;
    let (mut node, mut alarm) = (Node::new(settings, &mut rand::rng()), Alarm::default());
    Ok(async move {
        loop {
            let deadline = node.next_deadline();
            tokio::select! {
                () = links.feed(Some(&mut node.provider)) => {}
                () = alarm.wait(deadline) => node.handle_timeout(Instant::now()),
            }
            node.settle(Instant::now());
            links.flush(Some(&mut node.provider));
        }
    })
}
