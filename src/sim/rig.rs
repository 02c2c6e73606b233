//! A bridge with no sockets. Every SIP message that it sends is also read by two other parsers.

use std::collections::VecDeque;
use std::ops::Deref;
use std::path::Path;
use std::time::{Duration, Instant};

use m3ua::{M3uaMessage, MessageType, ProtocolData};
use rand::SeedableRng;
use rand::rngs::StdRng;

use crate::bridge::{Bridge, Record};
use crate::config::Config;
use crate::sip::{self, Header, Hop, Message, Query, Source, Ticket, Transport};
use crate::ss7::{m3ua::Output as LinkOutput, sccp};
use crate::ussi::Ims;
use crate::util::clock::Clock;

pub const CORE: &str = "127.0.0.2:5060";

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

pub fn config(text: &str) -> Config {
    Config::parse(Path::new("test.toml"), text).unwrap()
}

pub struct Sent {
    pub text: String,
    pub hop: Hop,
    pub ticket: Option<Ticket>,
    /// Since the rig was made.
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
    /// The method of a request, or the status of a response.
    pub fn kind(&self) -> String {
        self.status().map_or(self.method().to_owned(), |status| status.to_string())
    }

    pub fn get(&self, header: Header) -> &str {
        self.header(header).unwrap_or_else(|| panic!("no {header:?} in {}", self.text))
    }

    /// What stands between the tags, still escaped.
    pub fn element(&self, name: &str) -> Option<&str> {
        Some(self.text.split_once(&format!("<{name}>"))?.1.split_once(&format!("</{name}>"))?.0)
    }

    /// The string, or `error N`.
    pub fn screen(&self) -> String {
        match (self.element("ussd-string"), self.element("error-code")) {
            (Some(string), None) => string.to_owned(),
            (None, Some(code)) => format!("error {code}"),
            _ => panic!("either a string or an error-code is due: {}", self.text),
        }
    }
}

pub struct Rig {
    pub bridge: Bridge<Ims>,
    pub now: Instant,
    pub sent: VecDeque<Sent>,
    pub lookups: VecDeque<(Ticket, Query)>,
    pub ss7_sent: VecDeque<ProtocolData>,
    /// The link and the destination point code of every DATA message so far.
    pub ss7_routes: Vec<(usize, u32)>,
    pub records: Vec<Record>,
    pub stored: Vec<crate::ussi::registration::Binding>,
    pub is_disk_stalled: bool,
    start: Instant,
}

impl Rig {
    pub fn new() -> Self {
        Self::with("")
    }

    /// [`CONFIG`] and `more`.
    pub fn with(more: &str) -> Self {
        Self::from_config(&format!("{CONFIG}{more}"))
    }

    pub fn from_config(text: &str) -> Self {
        let (config, clock) = (config(text), Clock::now());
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
            is_disk_stalled: false,
        };
        rig.bridge.backends.start_at_the_first_udcp_port();
        for link in 0..links {
            rig.bridge.backends.provider().unwrap().network.handle_connected(rig.now, link);
            rig.receive_m3ua(link, &M3uaMessage::asp_up_ack(None).encode());
            rig.receive_m3ua(link, &M3uaMessage::asp_active_ack(None, None).encode());
        }
        rig
    }

    pub fn settle(&mut self) {
        self.bridge.settle(self.now);
        self.stored.extend(std::iter::from_fn(|| self.bridge.access.registrar.poll_change()));
        if !self.is_disk_stalled {
            self.bridge.access.handle_stored(self.now, self.bridge.access.registrar.revision());
        }
        while let Some(output) = self.bridge.access.agent.poll_output() {
            match output {
                sip::Output::Locate { ticket, query } => self.lookups.push_back((ticket, query)),
                sip::Output::Send { hop, data, ticket } => {
                    let (text, message) =
                        (String::from_utf8(data.to_vec()).unwrap(), Message::parse(&data).unwrap());
                    // A refusal has to echo whatever was wrong with the request.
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

    pub fn receive_from(&mut self, transport: Transport, peer: &str, data: &[u8]) {
        let peer: std::net::SocketAddr = peer.parse().unwrap();
        let mut listeners = self.bridge.access.agent.settings().listen.iter();
        let listener =
            listeners.position(|own| own.transport == transport && own.address.is_ipv4() == peer.is_ipv4());
        self.bridge.access.agent.handle_message(
            self.now,
            Source { transport, listener: listener.unwrap(), peer },
            data,
        );
        self.settle();
    }

    pub fn receive(&mut self, text: &str) {
        self.receive_from(Transport::Udp, CORE, text.as_bytes());
    }

    pub fn receive_m3ua(&mut self, link: usize, data: &[u8]) {
        self.bridge.backends.provider().unwrap().handle_message(self.now, link, data);
        self.settle();
    }

    pub fn receive_sccp(&mut self, message: Vec<u8>) {
        self.receive_sccp_on(0, 102, message);
    }

    pub fn receive_sccp_on(&mut self, link: usize, origin: u32, message: Vec<u8>) {
        let data = ProtocolData::new(origin, 101, 3, 0, 0, 0, message);
        self.receive_m3ua(link, &M3uaMessage::data(None, Some(10), data, None).encode());
    }

    pub fn receive_tcap(&mut self, tcap: &[u8]) {
        let segments =
            sccp::encode(&sccp::address("15550109001", 6), &sccp::address("15550109002", 147), tcap, 1);
        segments.unwrap().into_iter().for_each(|segment| self.receive_sccp(segment));
    }

    /// The next TCAP message that we sent, in hexadecimal.
    #[track_caller]
    pub fn tcap_sent(&mut self) -> String {
        let mut reassembler = sccp::Reassembler::default();
        loop {
            let data = self.ss7_sent.pop_front().expect("a TCAP message is due");
            if let Some(unit) =
                reassembler.receive(self.now, crate::ss7::PointCode(101), &data.user_data).unwrap()
            {
                return hex::encode(unit.data);
            }
        }
    }

    pub fn wait(&mut self, seconds: f64) {
        let until = self.now + Duration::from_secs_f64(seconds);
        while let Some(deadline) = self.bridge.next_deadline().filter(|deadline| *deadline <= until) {
            self.now = self.now.max(deadline);
            self.bridge.handle_timeout(self.now);
            self.settle();
        }
        self.now = until;
    }

    /// The next SIP message, which must be of that method or status.
    #[track_caller]
    pub fn expect(&mut self, kind: &str) -> Sent {
        let sent = self.sent.pop_front().unwrap_or_else(|| panic!("{kind} is due, and nothing was sent"));
        assert_eq!(sent.kind(), kind, "{}", sent.text);
        sent
    }

    #[track_caller]
    pub fn exchange(&mut self, text: &str, kind: &str) -> Sent {
        self.receive(text);
        self.expect(kind)
    }

    /// Expects a request, and answers it with 200.
    #[track_caller]
    pub fn accept(&mut self, method: &str) -> Sent {
        let request = self.expect(method);
        self.receive(&super::script::response(&request, 200, ""));
        request
    }

    #[track_caller]
    pub fn expect_silence(&self) {
        assert_eq!(self.sent.iter().map(|sent| &sent.text).collect::<Vec<_>>(), Vec::<&String>::new());
        assert_eq!(
            self.ss7_sent.iter().map(|data| hex::encode(&data.user_data)).collect::<Vec<_>>(),
            Vec::<String>::new()
        );
    }

    /// The dialogues ended this way, and once the timers have run out nothing was sent and nothing is kept.
    #[track_caller]
    pub fn expect_end(&mut self, outcomes: &[&str]) {
        self.wait(700.0);
        self.expect_silence();
        assert_eq!(self.records.iter().map(|record| &*record.outcome).collect::<Vec<_>>(), outcomes);
        assert_eq!(self.bridge.footprint() + self.bridge.access.agent.footprint(), 0);
    }
}

fn check_with_other_parsers(text: &str, ours: &Message) {
    assert_eq!(ours.defect(), None, "{text}");
    let sipx = sipx_sip::parse_datagram(text.to_owned().into(), &sipx_sip::Limits::datagram()).expect(text);
    assert_eq!(sipx.body(), ours.body());
    // rsip reads neither an IPv6 reference nor a GRUU in a Request-URI.
    if !ours.uri().contains('[') && !ours.uri().contains(";gr=") {
        assert_eq!(rsip::SipMessage::try_from(text).expect(text).body(), ours.body());
    }
}
