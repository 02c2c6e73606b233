use super::syntax::{Params, cut, host_and_port, value_and_params};

/// One Via value (RFC 3261 20.42).
#[derive(Clone, Copy, Debug)]
pub struct Via<'a> {
    /// All before the parameters.
    pub sent: &'a str,
    pub host: &'a str,
    pub port: Option<u16>,
    pub params: Params<'a>,
}

impl<'a> Via<'a> {
    pub fn parse(value: &'a str) -> Option<Self> {
        let (sent, params) = value_and_params(value);
        let transport_and_host = cut(cut(sent, b'/')?.1, b'/')?.1.trim_ascii_start();
        let (_, sent_by) = transport_and_host.split_once([' ', '\t'])?;
        let (host, port) = host_and_port(sent_by.trim_ascii())?;
        Some(Self { sent, host, port, params })
    }

    pub fn branch(&self) -> &'a str {
        self.params.raw("branch").unwrap_or_default()
    }
}
