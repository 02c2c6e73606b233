//! A way to watch what passes through the sockets.

use std::net::SocketAddr;
use std::sync::Arc;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Protocol {
    Sip,
    M3ua,
}

/// One whole message.
#[derive(Clone)]
pub struct Packet {
    pub protocol: Protocol,
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub data: Vec<u8>,
}

/// Off by default. The observer is called on the path of every message, so it must not wait.
#[derive(Clone, Default)]
pub struct Tap(Option<Arc<dyn Fn(Packet) + Send + Sync>>);

impl Tap {
    pub fn new(observer: impl Fn(Packet) + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(observer)))
    }

    pub fn observe(&self, protocol: Protocol, from: SocketAddr, to: SocketAddr, data: &[u8]) {
        if let Some(observer) = &self.0 {
            observer(Packet { protocol, from, to, data: data.to_vec() });
        }
    }
}
