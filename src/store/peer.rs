//! How the ussid servers that share one PostgreSQL database identify each other.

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
