//! The test rig: a bridge that runs in virtual time and has no sockets.
//!
//! A test passes messages in with the `receive` methods and advances the clock with [`Rig::wait`]. The rig
//! queues whatever the server sends, and the test takes it with methods such as [`Rig::expect`]. Two other
//! parsers also read each SIP message that the server sends, except final responses of 300 and above.

use std::collections::VecDeque;
use std::ops::Deref;
use std::path::Path;
use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, MessageType, ProtocolData};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::backend::TaskEvent;
use crate::bridge::{Bridge, Record};
use crate::checkpoint::{Part, Saved};
use crate::config::Config;
use crate::sip::{self, Header, Hop, Message, Query, Source, Ticket, Transport};
use crate::ss7::{m3ua::Output as LinkOutput, sccp};
use crate::ussd::{DialogueId, FromApplication};
use crate::util::clock::Clock;

/// The address of the IMS core, from which SIP messages arrive by default.
pub const CORE: &str = "127.0.0.2:5060";

/// The default configuration. `*135#` gives a final text at once, `*136#` asks for a password and echoes the
/// answer, and `*100#` goes to a legacy node over MAP.
pub const CONFIG: &str = r#"
route = [{ code = "*135#", backend = "credit" }, { code = "*136#", backend = "login" }, { code = "*100#", backend = "core" }]
sip.domain = "home1.net"
backend.credit = { kind = "menu", start = "a", screen.a.text = "Hello {msisdn}" }
backend.login.kind = "menu"
backend.login.start = "ask"
backend.login.screen.ask = { text = "Password:", otherwise = "done" }
backend.login.screen.done = { text = "Got [{input}]" }
backend.core.kind = "map"
backend.core.global_title = "15550109002"
ss7.point_code = 101
ss7.global_title = "15550109001"
ss7.link = [{ address = "tcp://127.0.0.3:2905", remote_point_code = 102, routing_context = 10, heartbeat = "1h" }]
"#;

/// Parses a configuration, and panics if it is invalid.
pub fn config(text: &str) -> Config {
    Config::parse(Path::new("test.toml"), text).unwrap()
}

/// A SIP message that the server sent. It dereferences to the parsed [`Message`].
pub struct Sent {
    pub text: String,
    pub hop: Hop,
    /// The ticket with which a test can report to the agent that sending this message failed.
    pub ticket: Option<Ticket>,
    /// The virtual time from the creation of the rig to the sending of this message.
    pub at: Duration,
    message: Message,
}

impl Deref for Sent {
    type Target = Message;

    fn deref(&self) -> &Message {
        &self.message
    }
}

impl Sent {
    /// Returns the method of a request, or the status code of a response.
    pub fn kind(&self) -> String {
        self.status().map_or(self.method().to_owned(), |status| status.to_string())
    }

    /// Returns the value of a header, and panics if the header is missing.
    pub fn get(&self, header: Header) -> &str {
        self.header(header).unwrap_or_else(|| panic!("no {header:?} in {}", self.text))
    }

    /// Returns the content of the first XML element with this name, without unescaping it.
    pub fn element(&self, name: &str) -> Option<&str> {
        Some(self.text.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
    }

    /// Returns what the USSD body shows: its `ussd-string`, or `error N` if it has the `error-code` N.
    pub fn screen(&self) -> String {
        match (self.element("ussd-string"), self.element("error-code")) {
            (Some(string), None) => string.to_owned(),
            (None, Some(code)) => format!("error {code}"),
            _ => panic!("expected either a ussd-string or an error-code: {}", self.text),
        }
    }
}

/// The server under test, with its virtual clock and the output that it has produced.
pub struct Rig {
    pub bridge: Bridge,
    /// The current virtual time.
    pub now: Instant,
    /// The SIP messages that the server has sent and the test has not yet taken.
    pub sent: VecDeque<Sent>,
    /// The DNS lookups that the server has asked for and the test has not yet answered.
    pub lookups: VecDeque<(Ticket, Query)>,
    /// The payloads of the M3UA DATA messages that the server has sent and the test has not yet taken.
    pub ss7_sent: VecDeque<ProtocolData>,
    /// The link and the destination point code of each M3UA DATA message that the server has sent.
    pub ss7_routes: Vec<(usize, u32)>,
    /// The records of the dialogues that have ended, oldest first.
    pub records: Vec<Record>,
    /// Every change of a registration that the server has asked to store, oldest first.
    pub stored: Vec<crate::ussi::registration::Binding>,
    /// What a server that started now would find in the checkpoints.
    pub checkpoints: Saved,
    /// How many times the checkpoints have been written to.
    pub checkpoint_writes: usize,
    /// While this is true, the rig writes no checkpoints, and does not confirm that registrations have been stored.
    pub is_disk_stalled: bool,
    start: Instant,
}

impl Rig {
    pub fn new() -> Self {
        Self::with("")
    }

    /// Creates a rig whose configuration is [`CONFIG`] followed by the TOML in `more`.
    pub fn with(more: &str) -> Self {
        Self::from_config(&format!("{CONFIG}{more}"))
    }

    /// Creates a rig from a whole configuration, and makes each of its M3UA links active.
    pub fn from_config(text: &str) -> Self {
        let config = config(text);
        let clock = Clock::now();
        let links = config.backends.links().len();
        let mut rig = Self {
            bridge: crate::server::assemble(&config, clock, &mut StdRng::seed_from_u64(1)),
            now: clock.instant,
            start: clock.instant,
            sent: VecDeque::new(),
            lookups: VecDeque::new(),
            ss7_sent: VecDeque::new(),
            ss7_routes: Vec::new(),
            records: Vec::new(),
            stored: Vec::new(),
            checkpoints: Saved::default(),
            checkpoint_writes: 0,
            is_disk_stalled: false,
        };
        rig.bridge.backends.start_at_the_first_udcp_port();
        for link in 0..links {
            rig.connect_link(link);
        }
        rig
    }

    /// Connects an M3UA link, and makes it active.
    pub fn connect_link(&mut self, link: usize) {
        self.bridge.backends.provider().unwrap().network.handle_connected(self.now, link);
        self.receive_m3ua(link, &M3uaMessage::asp_up_ack(None).encode());
        self.receive_m3ua(link, &M3uaMessage::asp_active_ack(None, None).encode());
    }

    /// Delivers a turn from the task that serves a dialogue.
    pub fn application_sends(&mut self, id: DialogueId, turn: FromApplication) {
        self.bridge.backends.handle_task_event(TaskEvent::Turn(id, turn));
        self.settle();
    }

    /// Lets the bridge finish its pending work, and moves all of its output into the rig's fields.
    pub fn settle(&mut self) {
        self.bridge.settle(self.now);
        self.write_checkpoints();
        self.stored.extend(std::iter::from_fn(|| self.bridge.networks.ims.registrar.poll_change()));
        if !self.is_disk_stalled {
            self.bridge.networks.ims.handle_stored(self.now, self.bridge.networks.ims.registrar.revision());
        }
        while let Some(output) = self.bridge.networks.ims.agent.poll_output() {
            match output {
                sip::Output::Locate { ticket, query } => self.lookups.push_back((ticket, query)),
                sip::Output::Send { hop, data, ticket } => {
                    let text = String::from_utf8(data.to_vec()).unwrap();
                    let message = Message::parse(&data).unwrap();
                    // Refusals are not checked, because they must echo the headers of a malformed request.
                    if message.status().is_none_or(|status| status < 300) {
                        check_with_other_parsers(&text, &message);
                    }
                    self.sent.push_back(Sent { text, hop, ticket, at: self.now - self.start, message });
                }
            }
        }
        while let Some(output) =
            self.bridge.backends.provider().and_then(|provider| provider.network.poll_output())
        {
            let LinkOutput::Send { link, data, .. } = output else { continue };
            let message = M3uaMessage::decode(&data).unwrap();
            if message.message_type == MessageType::Data {
                let data = message.protocol_data().unwrap();
                self.ss7_routes.push((link, data.dpc));
                self.ss7_sent.push_back(data);
            }
        }
        self.records.extend(std::iter::from_fn(|| self.bridge.poll_record()));
    }

    /// Applies the bridge's changes to [`Self::checkpoints`], and lets the turns that waited for them go on.
    fn write_checkpoints(&mut self) {
        while !self.is_disk_stalled {
            let state = &mut self.bridge.checkpointing;
            for id in state.recorded.drain(..) {
                state.changes.remove(Part::Dialogue.of(id));
                state.changes.remove(Part::Progress.of(id));
            }
            if state.changes.is_empty() {
                return;
            }
            self.checkpoint_writes += 1;
            self.checkpoints.apply(&mut state.changes);
            let revision = state.revision;
            self.bridge.handle_checkpoints_written(self.now, revision);
            self.bridge.settle(self.now);
        }
    }

    /// Delivers a SIP message from `peer` to the first listener that has this transport and the peer's IP
    /// version.
    pub fn receive_from(&mut self, transport: Transport, peer: &str, data: &[u8]) {
        let peer: std::net::SocketAddr = peer.parse().unwrap();
        let mut listeners = self.bridge.networks.ims.agent.settings().listen.iter();
        let listener =
            listeners.position(|own| own.transport == transport && own.address.is_ipv4() == peer.is_ipv4());
        self.bridge.networks.ims.agent.handle_message(
            self.now,
            Source { transport, listener: listener.unwrap(), peer },
            data,
        );
        self.settle();
    }

    /// Delivers a SIP message over UDP from [`CORE`].
    pub fn receive(&mut self, text: &str) {
        self.receive_from(Transport::Udp, CORE, text.as_bytes());
    }

    /// Delivers an M3UA message on a link.
    pub fn receive_m3ua(&mut self, link: usize, data: &[u8]) {
        self.bridge.backends.provider().unwrap().handle_message(self.now, link, data);
        self.settle();
    }

    /// Delivers an SCCP message on the first link, from point code 102.
    pub fn receive_sccp(&mut self, message: Vec<u8>) {
        self.receive_sccp_on(0, 102, message);
    }

    /// Delivers an SCCP message on a link, from the point code `origin`.
    pub fn receive_sccp_on(&mut self, link: usize, origin: u32, message: Vec<u8>) {
        let data = ProtocolData::new(origin, 101, 3, 0, 0, 0, message);
        self.receive_m3ua(link, &M3uaMessage::data(None, Some(10), data, None).encode());
    }

    /// Delivers a TCAP message from the legacy node of [`CONFIG`], in SCCP segments if it is long.
    pub fn receive_tcap(&mut self, tcap: &[u8]) {
        let segments =
            sccp::encode(&sccp::address("15550109001", 6), &sccp::address("15550109002", 147), tcap, 1);
        for segment in segments.unwrap() {
            self.receive_sccp(segment);
        }
    }

    /// Takes the next TCAP message that the server sent, and returns it reassembled and in hexadecimal.
    #[track_caller]
    pub fn tcap_sent(&mut self) -> String {
        let mut reassembler = sccp::Reassembler::default();
        loop {
            let data = self.ss7_sent.pop_front().expect("expected a TCAP message, but none was sent");
            if let Some(unit) =
                reassembler.handle_message(self.now, crate::ss7::PointCode(101), &data.user_data).unwrap()
            {
                return hex::encode(unit.data);
            }
        }
    }

    /// Advances virtual time, and fires each timer that expires on the way.
    pub fn wait(&mut self, seconds: f64) {
        let until = self.now + Duration::from_secs_f64(seconds);
        while let Some(deadline) = self.bridge.next_deadline().filter(|deadline| *deadline <= until) {
            self.now = self.now.max(deadline);
            self.bridge.handle_timeout(self.now);
            self.settle();
        }
        self.now = until;
    }

    /// Takes the next SIP message that the server sent, and asserts that `kind` is its method or status code.
    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Sent {
        let sent = self.sent.pop_front().unwrap_or_else(|| panic!("expected {kind}, but nothing was sent"));
        assert_eq!(sent.kind(), kind, "{}", sent.text);
        sent
    }

    /// Delivers a SIP message, and then takes the server's next message as [`Self::expect`] does.
    #[track_caller]
    pub fn exchange(&mut self, text: &str, kind: &str) -> Sent {
        self.receive(text);
        self.expect(kind)
    }

    /// Asserts that the server has sent no SIP or SS7 message that the test has not taken.
    #[track_caller]
    pub fn expect_silence(&self) {
        assert_eq!(self.sent.iter().map(|sent| &sent.text).collect::<Vec<_>>(), Vec::<&String>::new());
        assert_eq!(
            self.ss7_sent.iter().map(|data| hex::encode(&data.user_data)).collect::<Vec<_>>(),
            Vec::<String>::new()
        );
    }

    /// Lets the remaining timers expire. Then asserts that the server sent nothing more, that its dialogues
    /// ended with these outcomes in this order, and that it holds no state for them.
    #[track_caller]
    pub fn expect_end(&mut self, outcomes: &[&str]) {
        self.wait(700.0);
        self.expect_silence();
        assert_eq!(self.records.iter().map(|record| &*record.outcome).collect::<Vec<_>>(), outcomes);
        assert_eq!(self.bridge.footprint() + self.bridge.networks.ims.agent.footprint(), 0);
        assert_eq!(self.checkpoints.first_key(), None);
    }
}

/// Asserts that ussid's parser finds no defect in a message, and that `sipx-sip` and `rsip` parse it and find
/// the same body.
fn check_with_other_parsers(text: &str, ours: &Message) {
    assert_eq!(ours.defect(), None, "{text}");
    let sipx = sipx_sip::parse_datagram(text.to_owned().into(), &sipx_sip::Limits::datagram()).expect(text);
    assert_eq!(sipx.body(), ours.body());
    // rsip cannot parse a Request-URI that has an IPv6 reference or is a GRUU.
    if !ours.uri().contains('[') && !ours.uri().contains(";gr=") {
        assert_eq!(rsip::SipMessage::try_from(text).expect(text).body(), ours.body());
    }
}
