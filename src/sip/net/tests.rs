//! Tests of the SIP transport layer: the order of messages, the limits and the timeouts.

use std::net::{SocketAddr, UdpSocket};

use tokio::io::{AsyncWriteExt, DuplexStream};

use super::connection::{Connection, SendQueue};
use super::*;
use crate::net::limiter::ConnectionLimiter;
use crate::sip::{Draft, Message, Parties};
use crate::ussi::PROFILE;
use crate::util::bound::within_mib;

/// Writes an OPTIONS request with `n` in its branch and CSeq.
fn options(n: usize) -> String {
    format!(
        "OPTIONS sip:a SIP/2.0\r\nVia: SIP/2.0/UDP a;rport;branch=z9hG4bK{n}\r\nFrom: <sip:a@b>;tag=1\r\nTo: <sip:c@d>\r\n\
         Call-ID: 1\r\nCSeq: {n} OPTIONS\r\nContent-Length: 0\r\n\r\n"
    )
}

/// Runs an async test that may hold at most `mib` MiB on the heap. If `is_paused` is true, tokio's clock is
/// simulated.
fn run(mib: u64, is_paused: bool, test: impl Future<Output = ()>) {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().start_paused(is_paused).build();
    within_mib(mib, || runtime.unwrap().block_on(test));
}

/// A user agent on a loopback UDP socket, and a peer's socket that is connected to it.
struct Fixture {
    sockets: Sockets,
    agent: Agent<()>,
    peer: UdpSocket,
}

impl Fixture {
    /// Creates a user agent that trusts only the network `trusted`.
    fn new(trusted: &str) -> Self {
        let listen = vec!["udp://127.0.0.1:0".parse().unwrap()];
        let trusted_peers = vec![trusted.parse().unwrap()];
        let mut settings = Settings { listen, trusted_peers, ..Settings::default() };
        let sockets = Sockets::bind(&mut settings, Tap::default(), Threading::Dedicated).unwrap();
        let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
        peer.connect(settings.listen[0].address).and(peer.set_nonblocking(true)).unwrap();
        Self { sockets, agent: Agent::new(settings, PROFILE, &mut rand::rng()), peer }
    }

    /// Runs the user agent until no more input arrives, and returns the CSeq of each response that the peer
    /// received.
    async fn serve(&mut self) -> Vec<u32> {
        while tokio::time::timeout(Duration::from_millis(20), self.sockets.receive()).await.is_ok() {
            while self.sockets.deliver(Instant::now(), &mut self.agent) {}
            self.sockets.flush(&mut self.agent);
        }
        self.sockets.flush(&mut self.agent);
        self.sockets.drain().await;
        let mut buffer = [0; 1024];
        std::iter::from_fn(|| {
            self.peer.recv(&mut buffer).ok().map(|length| Message::parse(&buffer[..length]).unwrap().cseq())
        })
        .collect()
    }
}

#[test]
fn batches_that_other_threads_parse_and_send_keep_their_order() {
    run(4, false, async {
        let mut fixture = Fixture::new("127.0.0.0/8");
        for count in [1, 100, 3, 70, 130] {
            // Make the meter report heavy load, so that large batches go to the other threads.
            let now = Instant::now();
            fixture.sockets.udp_receiver.meter = load_meter::LoadMeter::default();
            fixture.sockets.udp_receiver.meter.add(now - Duration::from_millis(100), 0);
            fixture.sockets.udp_receiver.meter.add(now, 100_000);
            for n in 0..count {
                let _ = fixture.peer.send(options(1000 * count + n).as_bytes());
            }
            let expected = Vec::from_iter((0..count).map(|n| (1000 * count + n) as u32));
            let mut answered = Vec::new();
            while answered.len() < count && now.elapsed() < Duration::from_secs(20) {
                answered.extend(fixture.serve().await);
            }
            assert_eq!(answered, expected);
        }
    });
}

#[test]
fn a_keep_alive_is_no_fault_and_a_flood_from_strangers_is_dropped_unread() {
    run(2, false, async {
        let mut fixture = Fixture::new("192.0.2.1/32");
        let started = Instant::now();
        let mut answered = 0;
        fixture.peer.send(b"\r\n\r\n").unwrap();
        assert!(fixture.serve().await.is_empty() && fixture.agent.counters().dropped == 0);
        for round in 0..30 {
            for n in 0..100 {
                let _ = fixture.peer.send(options(100 * round + n).as_bytes());
            }
            answered += fixture.serve().await.len();
        }
        assert_eq!(answered as u64 + fixture.agent.counters().dropped, 3000);
        assert!((1000..=1000 + started.elapsed().as_millis() as usize).contains(&answered), "{answered}");
    });
}

#[test]
fn reports_that_pile_up_mean_behind_and_lookups_past_their_limit_fail() {
    run(2, false, async {
        let mut fixture = Fixture::new("127.0.0.0/8");
        for waiting in 1..=769 {
            fixture.sockets.reporter.try_send(Report::Closed(source())).ok().unwrap();
            // While `ready` holds input, `receive` measures the report queue without taking from it.
            fixture.sockets.ready = [Report::Closed(source())].into();
            fixture.sockets.receive().await;
            let is_behind = |after| fixture.sockets.is_behind(Instant::now() + after);
            assert_eq!(is_behind(BEHIND_AFTER), waiting > 768);
        }
        assert!(
            !fixture.sockets.is_behind(fixture.sockets.backlog_since.unwrap()),
            "so far it is only a burst"
        );
        fixture.sockets.ready.clear();
        fixture.sockets.lookup_permits.try_acquire_many(4096).unwrap().forget();
        let parties = Parties { from: "sip:a@b", to: "sip:a@b.invalid", proxy: None };
        let invitation =
            crate::sip::Invitation { parties, headers: Draft::default(), part: Draft::default() };
        fixture.agent.invite(Instant::now(), invitation, ());
        fixture.sockets.flush(&mut fixture.agent);
        assert!(matches!(fixture.sockets.ready.pop_front(), Some(Report::SendFailed(_))));
    });
}

#[test]
fn strangers_make_100_connections_a_second() {
    run(8, false, async {
        let mut fixture = Fixture::new("192.0.2.1/32");
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut pairs = Vec::new();
        for _ in 0..200 {
            let theirs = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
            pairs.push((theirs, listener.accept().await.unwrap()));
        }
        let Sockets { connections, settings, .. } = &mut fixture.sockets;
        let started = Instant::now();
        let add = |(theirs, (ours, peer))| {
            connections.add_accepted(settings, Source { peer, ..source() }, ours);
            theirs
        };
        let theirs: Vec<std::net::TcpStream> = pairs.into_iter().map(add).collect();
        // Admitted connections evict each other, but the last ten would all still be open if the rate limit
        // had not refused them.
        let is_open =
            |stream: &&std::net::TcpStream| stream.set_nonblocking(true).and(stream.peek(&mut [0])).is_err();
        assert!(
            theirs[190..].iter().filter(is_open).count() < 10
                || started.elapsed() > Duration::from_millis(900)
        );
    });
}

fn source() -> Source {
    Source { transport: Transport::Tcp, listener: 0, peer: SocketAddr::from(([127, 0, 0, 1], 9)) }
}

fn connection(trusted: bool) -> (Connection, SendQueue) {
    Connection::new(source(), trusted, ConnectionLimiter::new(1).try_acquire().unwrap(), mpsc::channel(1).0)
}

#[test]
fn a_connections_queue_takes_4096_messages_or_4_mib() {
    run(6, false, async {
        for (length, capacity) in [(10, 4096), (65_536, 64)] {
            let (_unread, queue) = connection(true);
            assert_eq!((0..5000).filter(|_| queue.push(vec![0; length].into(), None)).count(), capacity);
        }
    });
}

#[test]
fn a_connection_is_closed_when_its_peer_is_slow_idle_or_a_stranger() {
    async fn seconds_until_closed(
        trusted: bool,
        peer: impl AsyncFnOnce(&mut DuplexStream, SendQueue),
    ) -> u64 {
        let (mut connection, queue) = connection(trusted);
        let (ours, mut theirs) = tokio::io::duplex(1024);
        let started = tokio::time::Instant::now();
        let acting = async {
            peer(&mut theirs, queue).await;
            std::future::pending().await
        };
        tokio::select! {
            _ = connection.serve(ours) => started.elapsed().as_secs(),
            never = acting => never,
        }
    }
    let send_every_second = |bytes: &'static [u8]| {
        async move |stream: &mut DuplexStream, _| {
            for _ in 0..100 {
                stream.write_all(bytes).await.unwrap();
                tokio::time::sleep(Duration::from_secs(1)).await;
            }
        }
    };
    run(1, true, async {
        assert_eq!(seconds_until_closed(true, send_every_second(b"x")).await, 10);
        assert_eq!(seconds_until_closed(true, async |_, _| {}).await, 900);
        assert_eq!(
            seconds_until_closed(true, async |_, queue| assert!(queue.push(vec![0; 2000].into(), None)))
                .await,
            10
        );
        assert_eq!(seconds_until_closed(false, send_every_second(b"\r\n\r\n")).await, 10);
        assert_eq!(seconds_until_closed(false, send_every_second(options(1).leak().as_bytes())).await, 1);
    });
}
