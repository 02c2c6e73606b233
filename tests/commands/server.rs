//! A running server for tests, with a minimal HTTP client for its API.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::process::Child;

use serde_json::Value;

use crate::support::{Daemon, TIMEOUT, ussid};

/// A running `ussid serve` and the addresses that it listens on.
pub struct Server {
    pub daemon: Daemon,
    /// The address of the first SIP listener.
    pub sip: String,
    /// The host and port of the API.
    pub http: String,
}

impl Server {
    /// Starts a server with this configuration, and waits until it listens.
    pub fn new(config: &str) -> Self {
        let mut daemon = Daemon::start("serve", config);
        let sip = daemon.next_sip_listener();
        let http = daemon.await_log("listening for HTTP on http://");
        Self { daemon, sip, http }
    }

    /// Starts `ussid handset`, and waits until it has registered with this server.
    pub fn handset(&self, arguments: &[&str]) -> Child {
        let mut handset = ussid(&[&["handset", "--server", &self.sip], arguments].concat()).spawn().unwrap();
        let mut line = String::new();
        BufReader::new(handset.stderr.as_mut().unwrap()).read_line(&mut line).unwrap();
        assert!(line.contains("is registered"), "{line}");
        handset
    }

    /// Sends an HTTP request and returns the connection without reading from it. `request` is the method and
    /// path, such as `GET /readyz`. Each line of `headers` must end with CRLF.
    pub fn send(&self, request: &str, headers: &str, body: &str) -> TcpStream {
        let mut stream = TcpStream::connect(&self.http).unwrap();
        stream.set_read_timeout(Some(TIMEOUT)).unwrap();
        let host = if headers.contains("Host:") { String::new() } else { format!("Host: {}\r\n", self.http) };
        write!(
            stream,
            "{request} HTTP/1.1\r\n{host}{headers}Connection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        )
        .unwrap();
        stream
    }

    /// Sends an HTTP request as `send` does. Returns the status and the JSON body, which is null if the body
    /// is not JSON. Asserts that every error, except from `/readyz`, is `application/problem+json`.
    pub fn call_with(&self, request: &str, headers: &str, body: &str) -> (u16, Value) {
        let mut response = Vec::new();
        // A refused body may be left unread, which resets the connection after the response.
        let _ = self.send(request, headers, body).read_to_end(&mut response);
        let response = String::from_utf8(response).unwrap();
        let (head, body) = response.split_once("\r\n\r\n").unwrap();
        let status = response[9..12].parse().unwrap();
        assert!(
            status < 400 || request == "GET /readyz" || head.contains("application/problem+json"),
            "{head}"
        );
        (status, serde_json::from_str(body).unwrap_or_default())
    }

    pub fn get(&self, path: &str) -> (u16, Value) {
        self.call_with(&format!("GET {path}"), "", "")
    }

    pub fn post(&self, path: &str, body: &Value) -> (u16, Value) {
        self.call_with(&format!("POST {path}"), "", &body.to_string())
    }
}
