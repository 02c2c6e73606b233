//! Bounds the memory that replies hold while their clients do not read them, and for how long they hold it.
//!
//! A reply stays in memory until its last byte is in the socket. Each connection writes through a
//! [`WatchedStream`], which enters the reply in the shared [`Backlog`] when the socket is full. The stream
//! fails, which closes the connection, if the client is too slow or if newer replies need the room. This
//! works below HTTP, so it covers every route.

use std::collections::HashMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep};

/// The total size of the replies that may wait for their clients. A single larger reply may wait alone.
const MAX_BYTES: usize = 32 << 20;
/// The backlog is crowded if the replies that are being read add up to more than this. The rest of
/// [`MAX_BYTES`] is room for the listings that are being built.
const CROWDED_BYTES: usize = 24 << 20;
/// A reply counts as being read if its client has taken some of it within this time.
const READING_WITHIN: Duration = Duration::from_millis(500);
/// How long a client may take nothing of a reply.
const STALL_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a client may take over a whole reply.
const REPLY_TIMEOUT: Duration = Duration::from_secs(120);

/// The replies that wait for their clients to read them. Clones share the replies.
#[derive(Clone, Default)]
pub struct Backlog(Arc<Mutex<Replies>>);

#[derive(Default)]
struct Replies {
    by_key: HashMap<u64, Reply>,
    /// The total size of the replies in `by_key`.
    bytes: usize,
    next_key: u64,
}

struct Reply {
    bytes: usize,
    /// When the client last took some of the reply.
    read_at: Instant,
    /// Wakes the connection's task, so that it notices an eviction.
    waker: Waker,
}

impl Backlog {
    fn replies(&self) -> MutexGuard<'_, Replies> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// True if a further large reply might evict a reply that is being read.
    pub(super) fn is_crowded(&self) -> bool {
        let now = Instant::now();
        let replies = self.replies();
        let being_read = replies.by_key.values().filter(|reply| now < reply.read_at + READING_WITHIN);
        being_read.map(|reply| reply.bytes).sum::<usize>() > CROWDED_BYTES
    }
}

impl Replies {
    /// Adds a reply and returns its key. To make room, it evicts the replies that have gone unread longest.
    fn insert(&mut self, reply: Reply) -> u64 {
        while self.bytes + reply.bytes > MAX_BYTES {
            let stalest = self.by_key.iter().min_by_key(|(_, reply)| reply.read_at).map(|(key, _)| *key);
            let Some(evicted) = stalest.and_then(|key| self.remove(key)) else { break };
            evicted.waker.wake();
        }
        self.next_key += 1;
        self.bytes += reply.bytes;
        self.by_key.insert(self.next_key, reply);
        self.next_key
    }

    fn remove(&mut self, key: u64) -> Option<Reply> {
        self.by_key.remove(&key).inspect(|reply| self.bytes -= reply.bytes)
    }
}

/// A reply's place in the backlog. Dropping it frees the place.
struct Place {
    backlog: Backlog,
    key: u64,
    /// When [`REPLY_TIMEOUT`] runs out.
    expires_at: Instant,
    /// Runs until the earlier of the two timeouts.
    timer: Pin<Box<Sleep>>,
}

impl Place {
    fn new(backlog: &Backlog, bytes: usize, waker: Waker) -> Self {
        let now = Instant::now();
        Self {
            backlog: backlog.clone(),
            key: backlog.replies().insert(Reply { bytes, read_at: now, waker }),
            expires_at: now + REPLY_TIMEOUT,
            timer: Box::pin(tokio::time::sleep(STALL_TIMEOUT)),
        }
    }

    /// Notes that the client has taken some of the reply.
    fn mark_read(&mut self) {
        let now = Instant::now();
        if let Some(reply) = self.backlog.replies().by_key.get_mut(&self.key) {
            reply.read_at = now;
        }
        self.timer.as_mut().reset(self.expires_at.min(now + STALL_TIMEOUT));
    }

    /// True if the reply was evicted or its time has run out. Otherwise the task is woken when that happens.
    fn is_lost(&mut self, context: &mut Context<'_>) -> bool {
        self.timer.as_mut().poll(context).is_ready() || !self.backlog.replies().by_key.contains_key(&self.key)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.backlog.replies().remove(self.key);
    }
}

/// A connection whose unsent reply counts towards a [`Backlog`].
///
/// It relies on two things that hyper does. hyper offers all that it has buffered in each write, and it
/// flushes the stream only when its buffer is empty.
pub struct WatchedStream<S> {
    stream: S,
    backlog: Backlog,
    /// The size of the reply that is being written. A reply is freed only as a whole, so this does not fall
    /// as parts of it are sent.
    reply_bytes: usize,
    /// The reply's place, from the first time that the socket was full.
    place: Option<Place>,
}

impl<S> WatchedStream<S> {
    pub fn new(stream: S, backlog: Backlog) -> Self {
        Self { stream, backlog, reply_bytes: 0, place: None }
    }

    /// True if a reply still waits for the client to read it.
    pub fn is_behind(&self) -> bool {
        self.place.is_some()
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for WatchedStream<S> {
    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let this = self.get_mut();
        this.reply_bytes = this.reply_bytes.max(parts.iter().map(|part| part.len()).sum());
        let written = Pin::new(&mut this.stream).poll_write_vectored(context, parts);
        if written.is_pending() {
            let place = this
                .place
                .get_or_insert_with(|| Place::new(&this.backlog, this.reply_bytes, context.waker().clone()));
            if place.is_lost(context) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
        } else if let Some(place) = &mut this.place {
            place.mark_read();
        }
        written
    }

    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    /// Always true, because hyper would otherwise copy each reply into a buffer that it never shrinks.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.reply_bytes = 0;
        self.place = None;
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WatchedStream<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

#[cfg(test)]
mod tests {
    use std::convert::Infallible;

    use axum::body::Body;
    use axum::response::Response;
    use hyper::server::conn::http1;
    use hyper::service::service_fn;
    use hyper_util::rt::TokioIo;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
    use tokio::task::JoinHandle;
    use tokio::time::sleep;

    use super::*;

    const SOCKET_BYTES: usize = 1 << 16;
    static BODY: [u8; 10 << 20] = [0; 10 << 20];

    /// Asks hyper for a reply of 10 MiB. Returns the client's end, and the task that serves the connection.
    async fn request(backlog: &Backlog) -> (DuplexStream, JoinHandle<hyper::Result<()>>) {
        let (mut client, server) = tokio::io::duplex(SOCKET_BYTES);
        let stream = TokioIo::new(WatchedStream::new(server, backlog.clone()));
        let service = service_fn(|_| async { Ok::<_, Infallible>(Response::new(Body::from(&BODY[..]))) });
        let task = tokio::spawn(http1::Builder::new().serve_connection(stream, service));
        client.write_all(b"GET / HTTP/1.1\r\n\r\n").await.unwrap();
        sleep(Duration::from_millis(1)).await;
        (client, task)
    }

    async fn read_some(client: &mut DuplexStream) -> usize {
        client.read(&mut vec![0; SOCKET_BYTES]).await.unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn a_client_has_20_seconds_to_read_on_and_2_minutes_for_a_reply() {
        let backlog = Backlog::default();
        let started = Instant::now();
        let (_silent, task) = request(&backlog).await;
        assert!(task.await.unwrap().is_err());
        assert_eq!(started.elapsed().as_secs(), 20);

        let started = Instant::now();
        let (mut slow, task) = request(&backlog).await;
        tokio::spawn(async move {
            while read_some(&mut slow).await > 0 {
                sleep(Duration::from_secs(19)).await;
            }
        });
        assert!(task.await.unwrap().is_err());
        assert_eq!((started.elapsed().as_secs(), backlog.replies().bytes), (120, 0));
    }

    #[tokio::test(start_paused = true)]
    async fn a_reply_that_was_read_leaves_its_connection_open_and_holds_no_room() {
        let backlog = Backlog::default();
        let (mut client, task) = request(&backlog).await;
        assert!(backlog.replies().bytes > BODY.len());
        client.read_exact(&mut vec![0; BODY.len()]).await.unwrap();
        sleep(2 * REPLY_TIMEOUT).await;
        assert!(!task.is_finished() && backlog.replies().bytes == 0);
    }

    #[tokio::test(start_paused = true)]
    async fn past_32_mib_of_unread_replies_the_stalest_gives_way() {
        let backlog = Backlog::default();
        let mut clients = vec![request(&backlog).await, request(&backlog).await, request(&backlog).await];
        assert!(backlog.is_crowded());
        sleep(READING_WITHIN).await;
        assert!(!backlog.is_crowded());
        read_some(&mut clients[0].0).await;
        sleep(Duration::from_millis(1)).await;
        clients.push(request(&backlog).await);
        let closed = Vec::from_iter(clients.iter().map(|(_, task)| task.is_finished()));
        assert_eq!(closed, [false, true, false, false]);
    }
}
