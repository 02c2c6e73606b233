//! `ussid demo`: a handset, the server and a legacy node, joined by real sockets on loopback.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::Path;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use super::Error;
use super::dial::Caller;
use super::terminal::{Keyboard, print};
use crate::config::Config;
use crate::lab::handset::Screen;
use crate::lab::node;
use crate::lab::phone::Phone;
use crate::server::Server;
use crate::ss7::LinkAddress;
use crate::tap::{Packet, Protocol, Tap};
use crate::trace::ladder;

const PARTIES: [&str; 3] = ["handset", "ussid", "MAP node"];
const PATIENCE: Duration = Duration::from_secs(10);
const MAX_PACKETS: usize = 1024;

struct Demo {
    caller: Caller,
    packets: mpsc::Receiver<Packet>,
    server: SocketAddr,
    node: LinkAddress,
}

pub async fn run() -> Result<(), Error> {
    let mut demo = Demo::start().await?;
    print(&format!("{} dials *135# and chooses 1.\n", demo.caller.from))?;
    tokio::time::timeout(PATIENCE, demo.play()).await.map_err(io::Error::from)??;
    demo.print_ladder().await?;
    if io::stdin().is_terminal() {
        demo.be_a_handset().await?;
    }
    Ok(())
}

impl Demo {
    async fn start() -> Result<Self, Error> {
        let mut config = Config::parse(Path::new("demo.toml"), include_str!("demo.toml"))?;
        tokio::spawn(node::start(&mut config.node).await?);
        let (node, domain) = (config.node.listen.clone(), config.sip.domain.clone());
        config.ss7.iter_mut().flat_map(|ss7| &mut ss7.links).for_each(|link| link.address = node.clone());
        let (observer, packets) = mpsc::sync_channel(MAX_PACKETS);
        let mut server = Server::bind(config, Tap::new(move |packet| drop(observer.try_send(packet))))?;
        tokio::time::timeout(PATIENCE, server.await_link()).await.map_err(io::Error::from)?;
        let listener = server.listeners()[0];
        tokio::spawn(server.run(std::future::pending()));
        print(&format!("ussid listens for SIP on {listener}, and reaches a MAP node on {node}."))?;
        let caller = Caller {
            phone: Phone::new(listener, &domain)?,
            keyboard: Keyboard::default(),
            from: "+15550100001".parse().map_err(io::Error::other)?,
            language: None,
            timeout: PATIENCE,
            json: false,
        };
        Ok(Self { caller, packets, server: listener.address, node })
    }

    async fn play(&mut self) -> Result<(), Error> {
        self.caller.dial("*135#");
        loop {
            match self.caller.phone.next_screen().await {
                (session, Screen::Prompt(_)) => {
                    self.caller.phone.handsets.answer(Instant::now(), session, "1".into())
                }
                (_, Screen::Final(_)) => return Ok(()),
                (_, failure) => return Err(Error::Failed(format!("the dialogue failed: {failure:?}"))),
            }
        }
    }

    async fn print_ladder(&mut self) -> Result<(), Error> {
        // Lets the server read the handset's last response.
        tokio::time::sleep(Duration::from_millis(100)).await;
        let name = |protocol, address| match protocol {
            Protocol::Sip if address != self.server => PARTIES[0],
            Protocol::M3ua if self.node == LinkAddress::Tcp(address) => PARTIES[2],
            _ => PARTIES[1],
        };
        let packets: Vec<Packet> = self.packets.try_iter().collect();
        print(&ladder::render(&packets, &PARTIES, |protocol, address| name(protocol, address).to_owned()))
    }

    async fn be_a_handset(&mut self) -> Result<(), Error> {
        loop {
            print("You are the handset. Dial a code such as *135#, or press Ctrl-D to stop.")?;
            let Some(code) = self.caller.keyboard.line().await else { return Ok(()) };
            if code.trim().is_empty() {
                continue;
            }
            let session = self.caller.dial(code.trim());
            if let Err(failure) = self.caller.converse(session, [].into()).await {
                print(&failure.to_string())?;
            }
            self.caller.hang_up(session).await;
            print("")?;
            self.print_ladder().await?;
        }
    }
}
