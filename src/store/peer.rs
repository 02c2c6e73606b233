//! How the ussid servers that share one PostgreSQL database identify each other.

use std::collections::HashMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The most peers whose URLs are remembered. Any others are looked up in the database at each call.
pub const MAX_REMEMBERED: usize = 1024;

/// One of the ussid servers that share a PostgreSQL database. An API request about another peer's
/// dialogue is redirected to that peer.
#[derive(Clone, Debug)]
pub struct Peer {
    /// The base URL of the peer's HTTP API.
    pub url: String,
    /// A hash of `url`. The identifier of each of the peer's dialogues ends in these 32 bits.
    pub tag: u32,
}

impl Peer {
    pub fn new(url: String) -> Self {
        let digest = ring::digest::digest(&ring::digest::SHA256, url.as_bytes());
        Self { url, tag: digest.as_ref().first_chunk().map_or(0, |start| u32::from_be_bytes(*start)) }
    }
}

/// What a server knows of its peers without asking the database.
#[derive(Default)]
pub struct Peers {
    /// Each peer's URL by its tag. An entry never goes out of date, because the tag is a hash of the URL.
    urls: Mutex<HashMap<u32, String>>,
    is_following: AtomicBool,
}

impl Peers {
    fn urls(&self) -> MutexGuard<'_, HashMap<u32, String>> {
        self.urls.lock().unwrap_or_else(PoisonError::into_inner)
    }

    pub fn url(&self, tag: u32) -> Option<String> {
        self.urls().get(&tag).cloned()
    }

    /// Remembers rows of the table `nodes`, as far as there is room.
    pub fn remember(&self, rows: Vec<(i64, String)>) {
        let mut urls = self.urls();
        for (tag, url) in rows {
            if let Ok(tag) = u32::try_from(tag)
                && urls.len() < MAX_REMEMBERED
            {
                urls.insert(tag, url);
            }
        }
    }

    /// Returns true while this server has all of the stored registrations, and hears of each change.
    pub fn is_following(&self) -> bool {
        self.is_following.load(Ordering::Relaxed)
    }

    pub fn set_following(&self, is_following: bool) {
        self.is_following.store(is_following, Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_so_many_peers_are_remembered() {
        let peers = Peers::default();
        peers.remember((0..2000).map(|tag| (tag, format!("http://{tag}"))).collect());
        assert_eq!([peers.url(1023), peers.url(1024)], [Some("http://1023".to_owned()), None]);
    }
}
