//! The player's HTTP client, which stands in for the applications that called the API in the trace.

use std::io;
use std::net::SocketAddr;

use serde_json::Value;
use tokio::task::JoinSet;

use crate::trace::Content;

/// Sends API requests to the fresh server, and collects the responses as they arrive.
pub struct ApiClient {
    /// The fresh server's HTTP address, or `None` if the script has no API requests and the API is switched
    /// off.
    server: Option<SocketAddr>,
    client: reqwest::Client,
    /// The requests in progress. Each task yields the address of the client in the trace, and the response.
    requests: JoinSet<(SocketAddr, reqwest::Result<Content>)>,
}

impl ApiClient {
    pub fn new(server: Option<SocketAddr>) -> io::Result<Self> {
        let client = reqwest::Client::builder()
            .no_proxy()
            .redirect(reqwest::redirect::Policy::none())
            .tls_certs_only([]);
        Ok(Self { server, client: client.build().map_err(io::Error::other)?, requests: JoinSet::new() })
    }

    /// Starts a request in the background. `path` must start with a slash. `caller` is the client's address
    /// in the trace, and [`Self::receive`] returns it with the response.
    pub fn send(&mut self, caller: SocketAddr, method: &str, path: &str, body: &Value) {
        let Some(server) = self.server else { return };
        let url = format!("http://{server}{path}");
        let request =
            if method == "DELETE" { self.client.delete(url) } else { self.client.post(url).json(body) };
        let response = async {
            let response = request.send().await?;
            Ok(Content::ApiResponse {
                status: response.status().as_u16(),
                body: response.json().await.unwrap_or_default(),
            })
        };
        self.requests.spawn(async move { (caller, response.await) });
    }

    /// Waits for the next response, and returns it with the `caller` of its request. If no request is in
    /// progress, this method waits forever. It is cancel safe.
    pub async fn receive(&mut self) -> io::Result<(SocketAddr, Content)> {
        let Some(joined) = self.requests.join_next().await else { return std::future::pending().await };
        let (caller, response) = joined?;
        Ok((caller, response.map_err(io::Error::other)?))
    }
}
