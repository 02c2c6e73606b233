//! Accepts HTTP connections, within bounds.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::http::Request;
use futures_util::{StreamExt, stream};
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::{Service, service_fn};
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream};

use crate::net::limiter::{ConnectionLimiter, Permit};

/// Each push that waits for its subscriber holds one.
const MAX_CONNECTIONS: usize = 16_384;
/// For a request's header to arrive, which also closes an idle connection.
const HEADER_TIMEOUT: Duration = Duration::from_secs(30);
const MAX_HEADER: usize = 16 * 1024;

pub async fn serve(listener: TcpListener, router: Router) {
    let open_files = rlimit::increase_nofile_limit(u64::MAX).unwrap_or(1024);
    // Each takes two descriptors, and half of all are kept for signalling and the spool.
    let mut limiter =
        ConnectionLimiter::new(MAX_CONNECTIONS.min((open_files / 4).try_into().unwrap_or(usize::MAX)));
    loop {
        let stream = match listener.accept().await {
            Ok((stream, _)) => stream,
            Err(error) => {
                tracing::warn!(%error, "cannot accept an HTTP connection");
                tokio::time::sleep(Duration::from_millis(500)).await;
                continue;
            }
        };
        let (permit, routes) = (limiter.queue().await, TowerToHyperService::new(router.clone()));
        tokio::spawn(async move {
            let _ = stream.set_nodelay(true);
            let service = service_fn(|request: Request<Incoming>| {
                let (response, permit) =
                    (routes.call(request.map(|body| kept_once_read(body, &permit))), permit.clone());
                async move {
                    let response = response.await;
                    permit.refresh();
                    response
                }
            });
            let mut http = http1::Builder::new();
            http.timer(TokioTimer::new()).header_read_timeout(HEADER_TIMEOUT).max_buf_size(MAX_HEADER);
            let watched =
                stream.as_fd().try_clone_to_owned().and_then(|copy| TcpStream::from_std(copy.into()));
            tokio::select! {
                // A connection that has lost its place must not start a push first.
                biased;
                () = permit.displaced() => {}
                _ = http.serve_connection(TokioIo::new(stream), service) => {}
                true = hung_up(watched) => {}
            }
        });
    }
}

/// A connection keeps its place only while it waits for us, and not while we wait for it.
fn kept_once_read(body: Incoming, permit: &Arc<Permit>) -> Body {
    if body.is_end_stream() {
        permit.keep();
        return Body::empty();
    }
    let permit = permit.clone();
    let end = stream::poll_fn(move |_| {
        permit.keep();
        Poll::Ready(None)
    });
    Body::from_stream(Body::new(body).into_data_stream().chain(end))
}

/// hyper stops reading once it holds bytes of a further request, and so would miss the client's leaving.
async fn hung_up(stream: io::Result<TcpStream>) -> bool {
    let Ok(stream) = stream else { return false };
    while let Ok(ready) = stream.ready(Interest::READABLE).await {
        if ready.is_read_closed() {
            break;
        }
        // The bytes are hyper's to read. This only waits for the next event.
        let _ = stream.try_io(Interest::READABLE, || Err::<(), _>(io::ErrorKind::WouldBlock.into()));
    }
    true
}
