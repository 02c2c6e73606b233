//! `ussid demo`: runs a handset, the server and a legacy node in one process, joined by real sockets on
//! loopback.
//!
//! The demo plays a dialled dialogue, a push over IMS and a push that falls back to 2G, and prints a ladder
//! diagram for each. If standard input is a terminal, the user can then operate the handset.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::app_arguments::AppArguments;
use super::error::Error;
use super::push;
use super::terminal::{Keyboard, print, stop_or_hang_up_signal, stop_signal};
use super::terminal_handset::TerminalHandset;
use crate::config::Config;
use crate::net::tap::PacketReceiver;
use crate::server::Server;
use crate::ss7::map::{SSN_HLR, SSN_MSC};
use crate::ss7::{LinkAddress, sccp};
use crate::tools::dialler::Dialler;
use crate::tools::handset::Screen;
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::tools::{console_phone, node};
use crate::trace::{Assembler, Content, Position, Step, ladder};

/// The columns of the ladder diagrams, from left to right.
const PARTIES: [&str; 3] = ["handset", "ussid", "MAP node"];
/// The columns of the diagram of the push that falls back.
const PARTIES_ON_2G: [&str; 3] = ["HLR", "ussid", "MSC"];
/// How long the demo waits for the SS7 link, for each scripted dialogue, and for each screen.
const TIMEOUT: Duration = Duration::from_secs(10);

/// The demo's handset, and the state that is needed to draw the server's traffic.
struct Demo {
    handset: TerminalHandset<Phone>,
    /// Receives a copy of every message that the server sends or receives.
    packets: Option<PacketReceiver>,
    /// Decodes those packets into the steps of a ladder diagram.
    assembler: Assembler,
    /// The server's SIP address.
    server: SocketAddr,
    /// The legacy node's M3UA address.
    node: LinkAddress,
    /// The base URL of the server's HTTP API.
    api_url: String,
}

pub async fn run() -> Result<(), Error> {
    let interrupted = stop_signal()?;
    let (stop, stopped) = oneshot::channel::<()>();
    let (mut demo, server) = Demo::start().await?;
    let play = async {
        let result = tokio::select! {
            result = demo.play() => result,
            () = interrupted => Ok(()),
        };
        drop(stop);
        result
    };
    tokio::join!(play, server.run(async { drop(stopped.await) })).0
}

/// Serves the console for an HTTP application, until the user interrupts it.
pub async fn run_with_app(arguments: &AppArguments) -> Result<(), Error> {
    let interrupted = stop_or_hang_up_signal()?;
    let server = arguments.start_server(true).await?;
    let console = server.http_address().map(|address| format!("http://{address}/")).unwrap_or_default();
    print(&format!("Open {console} and dial your code on its phone. Press Ctrl-C to stop."))?;
    server.run(interrupted).await;
    Ok(())
}

/// Pushes the bank's question through the API, and returns the response.
async fn ask_as_bank(api_url: String, to: String) -> Result<Value, Error> {
    let body = json!({"to": to, "kind": "request", "text": "Pay 5.00? 1 Yes 2 No"});
    let response = push::post(&api_url, None, &body).await?;
    push::check_response(&response).map(|()| response)
}

impl Demo {
    /// Starts the node and the server, waits for the SS7 link between them, and creates the handset. The
    /// caller must run the returned server.
    async fn start() -> Result<(Self, Server), Error> {
        let mut config = Config::parse(Path::new("demo.toml"), include_str!("demo.toml"))?;
        tokio::spawn(node::start(&mut config.node, drop)?);
        let node = config.node.listen.clone();
        let domain = config.sip.domain.clone();
        // The node's port is known only now that the node is listening.
        if let Some(signalling) = &mut config.backends.signalling {
            for link in &mut signalling.ss7.links {
                link.address = node.clone();
            }
        }
        let mut server = Server::start(config, Some(console_phone::start)).await?;
        let packets = server.watch();
        tokio::time::timeout(TIMEOUT, server.await_link()).await.map_err(io::Error::from)?;
        let listener = server.listeners()[0];
        let api = server.http_address().map(|address| format!("http://{address}")).unwrap_or_default();
        print(&format!(
            "ussid takes SIP on {listener} and reaches a MAP node on {node}.\nIts console and API are at {api}/"
        ))?;
        let handset = TerminalHandset {
            phone: Phone::new(listener, &domain, None)?,
            keyboard: Keyboard::default(),
            from: "+15550100001".parse().map_err(io::Error::other)?,
            language: None,
            timeout: TIMEOUT,
            as_json: false,
            remedy: None,
        };
        let demo = Self {
            handset,
            packets,
            assembler: Assembler::default(),
            server: listener.address,
            node,
            api_url: api,
        };
        Ok((demo, server))
    }

    /// Plays the scripted dialogues, and then hands the handset to the user if there is a terminal.
    async fn play(&mut self) -> Result<(), Error> {
        print(&format!("\n{} dials *135# and chooses 1.\n", self.handset.from))?;
        tokio::time::timeout(TIMEOUT, self.play_dial()).await.map_err(io::Error::from)??;
        self.print_ladder(&PARTIES).await?;
        print("The handset registers, and a bank asks it a question through the HTTP API.\n")?;
        let reply = tokio::time::timeout(TIMEOUT, self.play_push()).await.map_err(io::Error::from)??;
        self.print_ladder(&PARTIES).await?;
        print(&format!("The bank gets {reply}\n"))?;
        print(
            "The handset moves to 2G, and so leaves IMS. The bank makes the same call, and ussid falls back to MAP.\n",
        )?;
        let reply = tokio::time::timeout(TIMEOUT, self.play_fallback()).await.map_err(io::Error::from)??;
        self.print_ladder(&PARTIES_ON_2G).await?;
        print(&format!("The bank gets {reply}\n"))?;
        if io::stdin().is_terminal() { self.run_interactively().await } else { Ok(()) }
    }

    /// Registers the handset, pushes a request to it through the API, and answers. Returns the API's
    /// response.
    async fn play_push(&mut self) -> Result<Value, Error> {
        self.handset.phone.register(&Registration::new(self.handset.from.clone())).await?;
        let bank = ask_as_bank(self.api_url.clone(), self.handset.from.to_string());
        Ok(tokio::try_join!(bank, self.answer_with_1())?.0)
    }

    /// Deregisters the handset, and pushes the same request, which the node's 2G handset answers. Returns the
    /// API's response.
    async fn play_fallback(&mut self) -> Result<Value, Error> {
        self.handset.phone.deregister(&Registration::new(self.handset.from.clone())).await;
        self.discard_packets();
        ask_as_bank(self.api_url.clone(), self.handset.from.to_string()).await
    }

    async fn play_dial(&mut self) -> Result<(), Error> {
        self.handset.dial("*135#");
        self.answer_with_1().await
    }

    /// Answers each prompt with "1", until the dialogue ends.
    async fn answer_with_1(&mut self) -> Result<(), Error> {
        loop {
            match self.handset.phone.next_screen().await {
                (session, Screen::Prompt(_)) => {
                    self.handset.phone.handsets.answer(Instant::now(), session, "1".into())
                }
                (_, Screen::Final(_)) => return Ok(()),
                (_, failure) => return Err(Error::Failed(format!("the dialogue failed: {failure:?}"))),
            }
        }
    }

    /// Keeps the messages so far out of the next diagram.
    fn discard_packets(&mut self) {
        while self.packets.as_mut().is_some_and(|packets| packets.try_recv().is_ok()) {}
    }

    /// Prints a ladder diagram of the SIP and SS7 messages that have passed since the previous diagram.
    async fn print_ladder(&mut self, columns: &[&str]) -> Result<(), Error> {
        // This pause gives the server time to read the handset's last response.
        tokio::time::sleep(Duration::from_millis(100)).await;
        let mut steps = Vec::new();
        while let Some((_, packet)) = self.packets.as_mut().and_then(|packets| packets.try_recv().ok()) {
            steps.extend(self.assembler.handle_packet(Position::Nowhere, packet));
        }
        let party_names = |step: &Step| {
            [step.from, step.to].map(|address| match &step.content {
                Content::Sip(_) if address != self.server => PARTIES[0].to_owned(),
                Content::Ss7(signal) if self.node == LinkAddress::Tcp(address) => {
                    let node = if address == step.from { &signal.from } else { &signal.to };
                    match sccp::ssn_of(&node.address) {
                        Some(SSN_HLR) => PARTIES_ON_2G[0].to_owned(),
                        Some(SSN_MSC) => PARTIES_ON_2G[2].to_owned(),
                        _ => PARTIES[2].to_owned(),
                    }
                }
                _ => PARTIES[1].to_owned(),
            })
        };
        let shown: Vec<&Step> =
            steps.iter().filter(|step| matches!(step.content, Content::Sip(_) | Content::Ss7(_))).collect();
        print(&ladder::render(&shown, columns, party_names))
    }

    /// Lets the user dial codes and answer pushes from the terminal, until standard input ends.
    async fn run_interactively(&mut self) -> Result<(), Error> {
        self.handset
            .phone
            .register(&Registration { expires: 86400, ..Registration::new(self.handset.from.clone()) })
            .await?;
        print(&format!(
            "The console is at {1}/\nTo push from another terminal: ussid push {0} 'Hello?' --server {1}",
            self.handset.from, self.api_url
        ))?;
        self.discard_packets();
        loop {
            print("You are the handset. Dial a code such as *135#, or press Ctrl-D to stop.")?;
            let (session, first) = tokio::select! {
                code = self.handset.keyboard.read_line() => match code.as_deref().map(str::trim) {
                    None => return Ok(()),
                    Some("") => continue,
                    Some(code) => (self.handset.dial(code), None),
                },
                (session, pushed) = self.handset.phone.next_screen() => (session, Some(pushed)),
            };
            if let Err(failure) = self.handset.run_dialogue(session, first, [].into()).await {
                print(&failure.to_string())?;
            }
            self.handset.hang_up(session).await;
            print("")?;
            self.print_ladder(&PARTIES).await?;
        }
    }
}
