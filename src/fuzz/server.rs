//! Fuzzes the whole server with sequences of SIP or SS7 messages, so that malformed input reaches dialogues
//! in every state.

use std::path::Path;
use std::sync::LazyLock;
use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, ProtocolData};
use rand::SeedableRng;
use rand::rngs::StdRng;

use super::messages;
use crate::access::AccessNetwork;
use crate::bridge::{self, Bridge, Record};
use crate::config::Config;
use crate::sip::{Message, Output, Source, Transport};
use crate::ss7::{m3ua::Output as LinkOutput, sccp, tcap};
use crate::tools::node::Node;
use crate::trace::Signal;
use crate::ussd::{Msisdn, Screen};
use crate::util::clock::Clock;

const CONFIG: &str = r#"
route = [{ code = "*100#", backend = "core" }, { code = "*138#", backend = "wap" }, { code = "default", backend = "menu" }]
sip = { domain = "home1.net", reg_event = true, trusted_peers = ["0.0.0.0/0"], listen = ["udp://127.0.0.1:5060"] }
backend.menu = { kind = "menu", start = "ask", page_size = 20, screen.ask = { text = "{input}?", next = { 0 = "done" }, otherwise = "ask" }, screen.done.text = "Bye" }
backend.core = { kind = "map", global_title = "15550109002" }
backend.wap = { kind = "udcp", global_title = "15550109002", service_code = "*138#" }
ss7 = { point_code = 101, global_title = "15550109001", link = [{ address = "tcp://127.0.0.3:2905", remote_point_code = 102 }] }
"#;
pub static SETTINGS: LazyLock<Config> =
    LazyLock::new(|| Config::parse(Path::new("fuzz.toml"), CONFIG).unwrap());
/// The same settings with `[cs]`: pushes to the MSC, pushes to the HLR, and pushes to the HLR that open first.
pub static CS_SETTINGS: LazyLock<[Config; 3]> = LazyLock::new(|| {
    ["push = 'msc'", "push = 'hlr'", "push = 'hlr', open_first = true"].map(|push| {
        let cs = format!("cs = {{ {push}, dial_from = ['15550109002'], euse.address = '127.0.0.1:4222' }}");
        Config::parse(Path::new("fuzz.toml"), &format!("{CONFIG}{cs}")).unwrap()
    })
});

/// What has happened in the server when the `ss7` target sends its first message.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Prelude {
    /// A subscriber on IMS has dialled this code, on a server without `[cs]`.
    Dialled(&'static str),
    /// Nothing has happened, and the server takes dial strings from 2G.
    Idle,
    /// A push has begun over 2G, with the settings that have this index in `CS_SETTINGS`.
    Pushed(usize),
}

/// The preludes, among which the first byte of an input chooses.
pub const PRELUDES: [Prelude; 7] = [
    Prelude::Dialled("*100#"),
    Prelude::Dialled("*138#"),
    Prelude::Dialled("*1#"),
    Prelude::Idle,
    Prelude::Pushed(0),
    Prelude::Pushed(1),
    Prelude::Pushed(2),
];

/// A bridge with no sockets, in virtual time. It remembers the random identifiers that the bridge last sent
/// and substitutes them into the input, because a fuzzer could not guess them.
pub struct Server {
    pub bridge: Bridge,
    pub now: Instant,
    /// The server's latest SIP request other than ACK. A response needs the branch of this request.
    request: Option<Message>,
    /// The server's tag in its latest SIP dialog.
    tag: String,
    transaction: Option<tcap::TransactionId>,
}

impl Server {
    /// Builds a server whose M3UA link is active.
    pub fn new() -> Self {
        Self::with(&SETTINGS)
    }

    /// Builds such a server with other settings.
    pub fn with(settings: &Config) -> Self {
        let clock = Clock::now();
        let bridge = crate::server::assemble(settings, clock, &mut StdRng::seed_from_u64(1));
        let mut server =
            Self { bridge, now: clock.instant, request: None, tag: String::new(), transaction: None };
        server.bridge.keep_journal();
        server.bridge.backends.provider().unwrap().network.handle_connected(server.now, 0);
        server.m3ua(&M3uaMessage::asp_up_ack(None).encode());
        server.m3ua(&M3uaMessage::asp_active_ack(None, None).encode());
        server
    }

    /// Lets the bridge finish its pending work, and discards its output after noting the identifiers in it.
    pub fn settle(&mut self) {
        self.bridge.settle(self.now);
        while self.bridge.networks.ims.registrar.poll_change().is_some() {}
        self.bridge.networks.ims.handle_stored(self.now, u64::MAX);
        while let Some(output) = self.bridge.networks.ims.agent.poll_output() {
            let Output::Send { data, .. } = output else { continue };
            let sent = Message::parse(&data).expect("a message that the server sent must parse as SIP");
            match sent.status() {
                Some(200) if sent.method() == "INVITE" => sent.recipient_tag().clone_into(&mut self.tag),
                None if sent.method() != "ACK" => {
                    self.tag = sent.sender_tag().to_owned();
                    self.request = Some(sent);
                }
                _ => {}
            }
        }
        while let Some(output) = self.bridge.backends.provider().unwrap().network.poll_output() {
            let LinkOutput::Send { data, .. } = output else { continue };
            let signal = Signal::from_m3ua(&mut sccp::Reassembler::default(), &data);
            self.transaction = signal.and_then(|signal| signal.ids().0.cloned()).or(self.transaction.take());
        }
    }

    /// Delivers a SIP message. A request is first given the server's latest tag, and a response the branch of
    /// the server's latest request.
    fn sip(&mut self, data: &[u8]) {
        let mut text = String::from_utf8_lossy(data).into_owned();
        let mut substitute = |theirs: &str, ours: &str| {
            if theirs.len() > 3 {
                text = text.replacen(theirs, ours, 1);
            }
        };
        let branch =
            |message: &Message| message.top_via().map_or(String::new(), |via| via.branch().to_owned());
        if let Some(message) = Message::parse(data) {
            match (message.status(), &self.request) {
                (None, _) => substitute(message.recipient_tag(), &self.tag),
                (Some(_), Some(request)) => substitute(&branch(&message), &branch(request)),
                _ => {}
            }
        }
        let source = Source { transport: Transport::Udp, listener: 0, peer: ([127, 0, 0, 2], 5060).into() };
        self.bridge.networks.ims.agent.handle_message(self.now, source, text.as_bytes());
        self.settle();
    }

    /// Delivers an M3UA message.
    fn m3ua(&mut self, data: &[u8]) {
        self.bridge.backends.provider().unwrap().handle_message(self.now, 0, data);
        self.settle();
    }

    /// Advances the clock and fires the timers that are due.
    pub fn wait(&mut self, seconds: u64) {
        self.now += Duration::from_secs(seconds);
        self.bridge.handle_timeout(self.now);
        self.settle();
    }

    /// Pushes a prompt through the API, in a dialogue that is kept open.
    fn push(&mut self) -> bridge::PendingReply {
        let push = bridge::Message { screen: Screen::request("Pay?".into()), keep_open: true };
        let (_, reply) = self.bridge.call(self.now, &"+15550100001".parse::<Msisdn>().unwrap().into(), push);
        self.settle();
        reply
    }

    /// Lets every timer expire, and asserts that no dialogue is still open, whatever the input was. Returns the
    /// records.
    pub fn finish(mut self) -> Vec<Record> {
        for seconds in [1, 40, 700, 40, 2] {
            self.wait(seconds);
        }
        assert_eq!(self.bridge.open_count(), 0);
        assert!(!self.bridge.networks.cs.is_busy());
        std::iter::from_fn(|| self.bridge.poll_record()).collect()
    }
}

/// Sends a sequence of SIP messages to the server. An empty message advances the clock by 20 s. Each REGISTER
/// is followed by a push, so that the input can answer the push.
pub fn dialogues(data: &[u8]) {
    let mut server = Server::new();
    for message in messages(data) {
        if message.is_empty() {
            server.wait(20);
        }
        server.sip(message);
        if message.starts_with(b"REGISTER") {
            server.push();
        }
    }
    server.finish();
}

/// Returns a minimal INVITE that dials `code`.
fn invite(code: &str) -> String {
    format!(
        "INVITE sip:{code}@a SIP/2.0\nVia: SIP/2.0/UDP a\nFrom: <sip:a@a>;tag=1\nTo: <sip:b@a>\nCall-ID: 1\nCSeq: 1 INVITE\n\
         Contact: <sip:127.0.0.2>\nP-Asserted-Identity: <tel:+15550100001>\n\n"
    )
}

/// Sends a sequence of SS7 messages to both the server and the simulated legacy node.
///
/// The first byte of the input selects one of `PRELUDES`. A message is taken as M3UA if it starts
/// with the M3UA version, as SCCP if it starts with an SCCP message type, and otherwise as TCAP. The missing
/// lower layers are added. An empty message advances the clock by 20 s.
pub fn ss7(data: &[u8]) {
    run_ss7(data);
}

/// Runs the `ss7` target, and returns the server's records.
pub fn run_ss7(data: &[u8]) -> Vec<Record> {
    let Some((choice, data)) = data.split_first() else { return Vec::new() };
    let prelude = PRELUDES[usize::from(*choice) % PRELUDES.len()];
    let mut server = match prelude {
        Prelude::Dialled(_) => Server::new(),
        Prelude::Idle => Server::with(&CS_SETTINGS[0]),
        Prelude::Pushed(mode) => Server::with(&CS_SETTINGS[mode]),
    };
    let mut node = Node::new(&SETTINGS.node, &mut StdRng::seed_from_u64(1));
    node.provider.network.handle_connected(server.now, 0);
    for request in [M3uaMessage::asp_up(None, None), M3uaMessage::asp_active(None, None)] {
        node.provider.handle_message(server.now, 0, &request.encode());
    }
    if let Prelude::Dialled(code) = prelude {
        server.sip(invite(code).as_bytes());
    }
    // The API's client waits until the end, because the push would otherwise be cancelled.
    let _reply = matches!(prelude, Prelude::Pushed(_)).then(|| server.push());
    for message in messages(data) {
        if message.is_empty() {
            server.wait(20);
        }
        tcap::compare_with_crate(message);
        let mut message = message.to_vec();
        // Replace the destination transaction ID 0a000001, which the seeds use, with the server's real ID.
        if let (Some(at), Some(ours)) =
            (memchr::memmem::find(&message, &[0x49, 4, 0x0a, 0, 0, 1]), &server.transaction)
        {
            message[at + 2..at + 6].copy_from_slice(ours);
        }
        let in_m3ua = |unit| {
            M3uaMessage::data(None, None, ProtocolData::new(102, 101, 3, 0, 0, 0, unit), None).encode()
        };
        let called = sccp::address("15550109001", 6);
        let calling = sccp::address("15550109002", 147);
        let framed = match message.first() {
            Some(1) => vec![message],
            Some(2..0x20) => vec![in_m3ua(message)],
            _ => sccp::encode(&called, &calling, &message, 1).into_iter().flatten().map(in_m3ua).collect(),
        };
        for message in framed {
            server.m3ua(&message);
            node.provider.handle_message(server.now, 0, &message);
            node.settle(server.now);
        }
    }
    server.finish()
}
