//! Parses the Via header field.

use super::syntax::{Params, host_and_port, split_once, value_and_params};

/// One value of a Via header field (RFC 3261 20.42).
#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// The text before the parameters, such as `SIP/2.0/UDP host:5060`.
    pub protocol_and_sent_by: &'a str,
    /// The host in `sent-by`.
    pub host: &'a str,
    /// The port in `sent-by`, if it has one.
    pub port: Option<u16>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    /// Parses one Via value. Returns `None` if it is malformed.
    pub fn parse(value: &'a str) -> Option<Self> {
        let (protocol_and_sent_by, params) = value_and_params(value);
        let transport_and_host =
            split_once(split_once(protocol_and_sent_by, b'/')?.1, b'/')?.1.trim_ascii_start();
        let (_, sent_by) = transport_and_host.split_once([' ', '\t'])?;
        let (host, port) = host_and_port(sent_by.trim_ascii())?;
        Some(Self { protocol_and_sent_by, host, port, params })
    }

    /// Returns the `branch` parameter, or an empty string if there is none.
    pub fn branch(&self) -> &'a str {
        self.params.raw("branch").unwrap_or_default()
    }
}
