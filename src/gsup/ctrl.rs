//! Looks up subscribers' numbers through osmo-hlr's control interface, because GSUP gives only the IMSI.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::time::{Instant, timeout};

use super::wire::{self, Frame};
use crate::ussd::{Imsi, Nature, Number};

/// How long one lookup may take, including any connecting.
const LOOKUP_TIMEOUT: Duration = Duration::from_secs(2);
/// How long after a timeout no lookup is tried, so that the waiting dial strings are not each held up in turn.
const PAUSE: Duration = Duration::from_secs(2);

/// A client of the control interface. It connects when it is first needed.
pub struct Ctrl {
    address: SocketAddr,
    connection: Option<Connection>,
    /// True if the latest lookup failed, so that a failure is logged only once.
    is_failing: bool,
    paused_until: Option<Instant>,
}

struct Connection {
    stream: TcpStream,
    unread: Vec<u8>,
}

impl Ctrl {
    pub fn new(address: SocketAddr) -> Self {
        Self { address, connection: None, is_failing: false, paused_until: None }
    }

    /// Returns the subscriber's number, or `None` if they have none or the HLR cannot be asked. The answer is
    /// never cached, because a number can move to another SIM at any time.
    pub async fn number_of(&mut self, imsi: Imsi) -> Option<Number> {
        if self.paused_until.is_some_and(|until| Instant::now() < until) {
            return None;
        }
        let result = timeout(LOOKUP_TIMEOUT, self.ask(imsi)).await.unwrap_or_else(|elapsed| {
            self.paused_until = Some(Instant::now() + PAUSE);
            Err(elapsed.into())
        });
        let was_failing = std::mem::replace(&mut self.is_failing, result.is_err());
        result.unwrap_or_else(|error| {
            if !was_failing {
                tracing::warn!(ctrl = %self.address, %error, "the HLR cannot be asked for subscribers' numbers: see cs.euse.ctrl");
            }
            None
        })
    }

    /// Asks on the open connection, and on a new connection if the HLR has closed that one. A connection is
    /// kept only after a success, so a late reply is never read.
    async fn ask(&mut self, imsi: Imsi) -> io::Result<Option<Number>> {
        if let Some(mut connection) = self.connection.take()
            && let Ok(number) = connection.get_number(imsi).await
        {
            self.connection = Some(connection);
            return Ok(number);
        }
        let mut connection =
            Connection { stream: TcpStream::connect(self.address).await?, unread: Vec::new() };
        connection.stream.set_nodelay(true)?;
        let number = connection.get_number(imsi).await?;
        self.connection = Some(connection);
        Ok(number)
    }
}

impl Connection {
    async fn get_number(&mut self, imsi: Imsi) -> io::Result<Option<Number>> {
        let variable = format!("subscriber.by-imsi-{}.msisdn", imsi.digits());
        self.stream.write_all(&wire::encode_ctrl(&format!("GET 1 {variable}"))).await?;
        loop {
            match wire::take_frame(&mut self.unread) {
                Some(Frame::Ctrl(reply)) => {
                    if let Some(result) = read_reply(&reply, &variable) {
                        return result;
                    }
                }
                Some(Frame::Ping | Frame::IdentityRequest | Frame::Gsup(_) | Frame::Other) => {}
                None if self.stream.read_buf(&mut self.unread).await? == 0 => {
                    return Err(io::Error::other("the HLR closed the connection"));
                }
                None => {}
            }
        }
    }
}

/// Reads the reply to a GET of `variable`. Returns `None` for any other message, such as a TRAP.
pub fn read_reply(reply: &str, variable: &str) -> Option<io::Result<Option<Number>>> {
    match reply.strip_prefix("ERROR 1 ") {
        Some("No such subscriber.") => Some(Ok(None)),
        Some(error) => Some(Err(io::Error::other(format!("{error:.100?}")))),
        None => {
            // The value is "none" for a subscriber without a number. The HLR does not say what kind a number is.
            let value = reply.strip_prefix("GET_REPLY 1 ")?.strip_prefix(variable)?.strip_prefix(' ')?;
            Some(Ok(Number::new(value, Nature::Unknown)))
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::net::TcpListener;

    use super::*;

    const VARIABLE: &str = "subscriber.by-imsi-001010123456789.msisdn";

    #[test]
    fn only_the_reply_about_this_subscriber_gives_a_number() {
        let read = |reply: &str| {
            read_reply(reply, VARIABLE)
                .map(|result| result.ok().map(|number| number.map(|number| number.digits().to_owned())))
        };
        assert_eq!(
            read(&format!("GET_REPLY 1 {VARIABLE} 15550100001")),
            Some(Some(Some("15550100001".to_owned())))
        );
        assert_eq!(read(&format!("GET_REPLY 1 {VARIABLE} none")), Some(Some(None)));
        assert_eq!(read("ERROR 1 No such subscriber."), Some(Some(None)));
        assert_eq!(read("ERROR 1 Command not found"), Some(None));
        assert_eq!(read("GET_REPLY 1 subscriber.by-imsi-001010123456780.msisdn 15550100002"), None);
        assert_eq!(read("TRAP 0 a b"), None);
    }

    #[tokio::test]
    async fn a_silent_control_interface_holds_up_one_dial_string_for_2_s() {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let mut ctrl = Ctrl::new(listener.local_addr().unwrap());
        tokio::time::pause();
        let started = Instant::now();
        for _ in 0..3 {
            assert_eq!(ctrl.number_of(Imsi::from_digits("001010123456789").unwrap()).await, None);
        }
        assert_eq!(started.elapsed().as_secs(), 2);
    }
}
