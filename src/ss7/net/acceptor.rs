//! Accepts the associations that far ends make to us, and assigns each to a link whose allow list contains
//! the source address.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::association::{Association, Listener};
use crate::ss7::{LinkAddress, LinkSettings};
use crate::util::retry::Retry;

/// The associations assigned to one link. The link is assigned no further association until the permit that
/// came with the previous association is dropped.
pub type Incoming = mpsc::Receiver<(Association, OwnedSemaphorePermit)>;

/// The acceptor's record of one link that listens on its address.
struct ListeningLink {
    /// The IP networks from which the link accepts associations.
    allow: Vec<IpNet>,
    /// A semaphore with one permit, which is available while the link has no association.
    free: Arc<Semaphore>,
    sender: mpsc::Sender<(Association, OwnedSemaphorePermit)>,
}

/// The listener for one local address. Several links may share the address, such as the links to a mated pair
/// of STPs.
pub struct Acceptor {
    address: LinkAddress,
    listener: Listener,
    links: Vec<ListeningLink>,
}

impl Acceptor {
    /// Adds `link` to the acceptor for its address, and first binds a new acceptor if `acceptors` has none
    /// for that address. Returns the link's incoming associations, or `None` if the link connects rather than
    /// listens.
    pub fn register(acceptors: &mut Vec<Self>, link: &LinkSettings) -> io::Result<Option<Incoming>> {
        let Some(allow) = link.accepts_from.clone() else { return Ok(None) };
        let (sender, incoming) = mpsc::channel(1);
        let listening = ListeningLink { allow, free: Arc::new(Semaphore::new(1)), sender };
        if let Some(shared) = acceptors.iter_mut().find(|acceptor| acceptor.address == link.address) {
            shared.links.push(listening);
            return Ok(Some(incoming));
        }
        let mut bound = link.address.clone();
        let listener = Listener::bind(&mut bound)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot use {}: {error}", link.address)))?;
        tracing::info!("listening for M3UA on {bound}");
        acceptors.push(Self { address: link.address.clone(), listener, links: vec![listening] });
        Ok(Some(incoming))
    }

    /// Gives an association to the first free link that allows the address `peer`. An error gives the reason
    /// why the association was refused.
    fn assign(&self, association: Association, peer: SocketAddr) -> Result<(), &'static str> {
        let allows_peer = |listening: &&ListeningLink| {
            listening.allow.iter().any(|network| network.contains(&peer.ip().to_canonical()))
        };
        let mut allowed = self.links.iter().filter(allows_peer).peekable();
        allowed.peek().ok_or("its address is in no link's allow list")?;
        let free_link =
            allowed.find_map(|listening| Some((listening, listening.free.clone().try_acquire_owned().ok()?)));
        let (listening, permit) = free_link.ok_or("each link that allows its address has an association")?;
        listening.sender.try_send((association, permit)).map_err(|_| "the link has stopped")
    }

    /// Accepts and assigns associations for as long as the task runs.
    pub async fn run(self) {
        // A refused far end keeps retrying, so each cause gets only one warning until an association is next
        // assigned.
        let mut logged_causes = Vec::new();
        loop {
            let Ok(association) = self.listener.accept().await else {
                Retry::default().pause().await;
                continue;
            };
            let Ok((_, peer)) = association.addresses() else { continue };
            match self.assign(association, peer) {
                Ok(()) => logged_causes.clear(),
                Err(cause) if logged_causes.contains(&cause) => {
                    tracing::debug!(%peer, cause, "an M3UA association was refused")
                }
                Err(cause) => {
                    tracing::warn!(%peer, cause, "an M3UA association was refused");
                    logged_causes.push(cause);
                }
            }
        }
    }
}
