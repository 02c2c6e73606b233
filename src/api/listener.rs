//! Accepts HTTP/1 connections, and limits their number, the size of a header, the time to send a
//! header, and what a client that does not read can hold.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::body::{Body, HttpBody};
use axum::http::Request;
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use socket2::SockRef;
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream};

use super::backlog::WatchedStream;
use super::caller::ClientAddress;
use super::router::router;
use super::state::Api;
use super::trends;
use crate::net::limiter::{ConnectionLimiter, Permit};

/// The most connections that may be open at once. The limit is high because each push holds a connection
/// while it waits for the subscriber.
const MAX_CONNECTIONS: usize = 16_384;
/// How long a client has to send a request's header. This timeout also closes idle connections.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
/// The size of the largest request header, in bytes.
const MAX_HEADER: usize = 16 * 1024;
/// The size of each socket's send buffer, which Linux doubles. Left to itself, Linux would hold up to 4 MiB
/// for each client that does not read.
const SEND_BUFFER: usize = 64 * 1024;

/// Serves the API on `listener`, with a task for each connection and one that keeps the history. This
/// function never returns.
pub async fn serve(listener: TcpListener, api: Api) {
    let backlog = api.listings.backlog.clone();
    tokio::spawn(trends::keep_history(api.clone()));
    let router = router(api);
    let open_files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(1024);
    // Each connection takes two file descriptors, and half of the process's descriptors are reserved for
    // signalling and the spool.
    let mut limiter =
        ConnectionLimiter::new(MAX_CONNECTIONS.min((open_files / 4).try_into().unwrap_or(usize::MAX)));
    loop {
        let (mut stream, address) = match listener.accept().await {
            Ok(accepted) => accepted,
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
        };
        let permit = limiter.acquire().await;
        let routes = TowerToHyperService::new(router.clone());
        let backlog = backlog.clone();
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            let _ = SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER);
            let service = service_fn(|mut request: Request<Incoming>| {
                request.extensions_mut().insert(ClientAddress(address));
                let response = routes.call(request.map(|body| protect_after_body(body, &permit)));
                let permit = permit.clone();
                async move {
                    let response = response.await;
                    permit.mark_active();
                    response
                }
            });
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEADER);
            let duplicate =
                stream.as_fd().try_clone_to_owned().and_then(|copy| TcpStream::from_std(copy.into()));
            let mut watched = WatchedStream::new(&mut stream, backlog);
            tokio::select! {
                // Eviction is checked first, so that an evicted connection cannot start a push.
                biased;
                () = permit.evicted() => {}
                _ = http.serve_connection(TokioIo::new(&mut watched), service) => {}
                true = closed_by_client(duplicate) => {}
            }
            // A reset makes the kernel discard its part of a reply that will never be completed.
            if watched.is_behind() {
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            }
        });
    }
}

/// Wraps a request's body so that, once the body has been read, a new connection cannot evict this
/// connection. A client is thus protected while it waits for the response, but not while it is slow to send.
fn protect_after_body(body: Incoming, permit: &Arc<Permit>) -> Body {
    if body.is_end_stream() {
        permit.protect();
        return Body::empty();
    }
    let permit = permit.clone();
    let end = stream::poll_fn(move |_| {
        permit.protect();
        Poll::Ready(None)
    });
    Body::from_stream(Body::new(body).into_data_stream().chain(end))
}

/// Waits until the client closes the connection, and then returns true. `stream` is a duplicate of the
/// connection's socket. Returns false at once if the socket could not be duplicated.
///
/// hyper stops reading once it has buffered bytes of a pipelined request, so hyper alone would miss the
/// close.
async fn closed_by_client(stream: io::Result<TcpStream>) -> bool {
    let Ok(stream) = stream else { return false };
    while let Ok(ready) = stream.ready(Interest::READABLE).await {
        if ready.is_read_closed() {
            break;
        }
        // Only hyper may read the bytes. Reporting `WouldBlock` clears the readiness flag without reading, so
        // that the loop waits for the socket's next event.
        let _ = stream.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into()));
    }
    true
}
