//! Takes the associations that peers make to us, and gives each to a link that lists its address.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use ipnet::IpNet;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::association::{Association, Listener};
use crate::ss7::{LinkAddress, LinkSettings};
use crate::util::retry::Retry;

/// A link's associations. The link takes no other until the permit is dropped.
pub type Admissions = mpsc::Receiver<(Association, OwnedSemaphorePermit)>;

struct Member {
    allow: Vec<IpNet>,
    vacancy: Arc<Semaphore>,
    admit: mpsc::Sender<(Association, OwnedSemaphorePermit)>,
}

/// One listening address, which several links may share, as those to a mated pair do.
pub struct Acceptor {
    address: LinkAddress,
    listener: Listener,
    members: Vec<Member>,
}

impl Acceptor {
    /// Adds `link` to the acceptor of its address, which is made if need be. `None` if we make its associations.
    pub fn enrol(acceptors: &mut Vec<Self>, link: &LinkSettings) -> io::Result<Option<Admissions>> {
        let Some(allow) = link.accepts_from.clone() else { return Ok(None) };
        let (admit, admissions) = mpsc::channel(1);
        let member = Member { allow, vacancy: Arc::new(Semaphore::new(1)), admit };
        if let Some(shared) = acceptors.iter_mut().find(|acceptor| acceptor.address == link.address) {
            shared.members.push(member);
            return Ok(Some(admissions));
        }
        let mut bound = link.address.clone();
        let listener = Listener::bind(&mut bound)
            .map_err(|error| io::Error::new(error.kind(), format!("cannot use {}: {error}", link.address)))?;
        tracing::info!("listening for M3UA on {bound}");
        acceptors.push(Self { address: link.address.clone(), listener, members: vec![member] });
        Ok(Some(admissions))
    }

    fn admit(&self, association: Association, peer: SocketAddr) -> Result<(), &'static str> {
        let lists =
            |member: &&Member| member.allow.iter().any(|network| network.contains(&peer.ip().to_canonical()));
        let mut listing = self.members.iter().filter(lists).peekable();
        listing.peek().ok_or("its address is in no link's allow list")?;
        let vacant =
            listing.find_map(|member| Some((member, member.vacancy.clone().try_acquire_owned().ok()?)));
        let (member, permit) = vacant.ok_or("each link that allows its address has an association")?;
        member.admit.try_send((association, permit)).map_err(|_| "the link has stopped")
    }

    pub async fn run(self) {
        // A peer that is refused tries again and again, and one line for each cause is enough.
        let mut logged = Vec::new();
        loop {
            let Ok(association) = self.listener.accept().await else {
                Retry::default().pause().await;
                continue;
            };
            let Ok((_, peer)) = association.addresses() else { continue };
            match self.admit(association, peer) {
                Ok(()) => logged.clear(),
                Err(cause) if logged.contains(&cause) => {
                    tracing::debug!(%peer, cause, "an M3UA association was refused")
                }
                Err(cause) => {
                    tracing::warn!(%peer, cause, "an M3UA association was refused");
                    logged.push(cause);
                }
            }
        }
    }
}
