//! `ussid demo`: a handset, the server and a legacy node, joined by real sockets on loopback.

use std::io::{self, IsTerminal};
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use tokio::sync::oneshot;

use super::caller::Caller;
use super::terminal::{Keyboard, print, stop_signal};
use super::{Error, push};
use crate::config::Config;
use crate::net::tap::Watched;
use crate::server::Server;
use crate::ss7::LinkAddress;
use crate::tools::handset::Screen;
use crate::tools::node;
use crate::tools::phone::Phone;
use crate::tools::registration::Registration;
use crate::trace::{Assembler, Content, Place, Step, ladder};

const PARTIES: [&str; 3] = ["handset", "ussid", "MAP node"];
const PATIENCE: Duration = Duration::from_secs(10);

struct Demo {
    caller: Caller,
    packets: Option<Watched>,
    assembler: Assembler,
    server: SocketAddr,
    node: LinkAddress,
    api: String,
}

pub async fn run() -> Result<(), Error> {
    let interrupted = stop_signal()?;
    let (stop, stopped) = oneshot::channel::<()>();
    let (mut demo, server) = Demo::start().await?;
    let show = async {
        let shown = tokio::select! {
            shown = demo.show() => shown,
            () = interrupted => Ok(()),
        };
        drop(stop);
        shown
    };
    tokio::join!(show, server.run(async { drop(stopped.await) })).0
}

impl Demo {
    async fn start() -> Result<(Self, Server), Error> {
        let mut config = Config::parse(Path::new("demo.toml"), include_str!("demo.toml"))?;
        tokio::spawn(node::start(&mut config.node)?);
        let (node, domain) = (config.node.listen.clone(), config.sip.domain.clone());
        config
            .backends
            .signalling
            .iter_mut()
            .flat_map(|signalling| &mut signalling.ss7.links)
            .for_each(|link| link.address = node.clone());
        let mut server = Server::start(config, Some(crate::tools::console_phone::start)).await?;
        let packets = server.watch();
        tokio::time::timeout(PATIENCE, server.await_link()).await.map_err(io::Error::from)?;
        let listener = server.listeners()[0];
        let api = server.http_address().map(|address| format!("http://{address}")).unwrap_or_default();
        print(&format!(
            "ussid takes SIP on {listener} and reaches a MAP node on {node}.\nIts console and API are at {api}/"
        ))?;
        let caller = Caller {
            phone: Phone::new(listener, &domain, None)?,
            keyboard: Keyboard::default(),
            from: "+15550100001".parse().map_err(io::Error::other)?,
            language: None,
            timeout: PATIENCE,
            json: false,
        };
        Ok((
            Self { caller, packets, assembler: Assembler::default(), server: listener.address, node, api },
            server,
        ))
    }

    async fn show(&mut self) -> Result<(), Error> {
        print(&format!("\n{} dials *135# and chooses 1.\n", self.caller.from))?;
        tokio::time::timeout(PATIENCE, self.play_dial()).await.map_err(io::Error::from)??;
        self.print_ladder().await?;
        print("The handset registers, and a bank asks it a question through the HTTP API.\n")?;
        let reply = tokio::time::timeout(PATIENCE, self.play_push()).await.map_err(io::Error::from)??;
        self.print_ladder().await?;
        print(&format!("The bank gets {reply}\n"))?;
        if io::stdin().is_terminal() { self.be_a_handset().await } else { Ok(()) }
    }

    async fn play_push(&mut self) -> Result<Value, Error> {
        self.caller.phone.register(&Registration::new(self.caller.from.clone())).await?;
        let body =
            json!({"to": self.caller.from.to_string(), "kind": "request", "text": "Pay 5.00? 1 Yes 2 No"});
        let api = self.api.clone();
        let bank = async {
            push::post(&api, None, &body).await.and_then(|reply| push::failure_in(&reply).map(|()| reply))
        };
        Ok(tokio::try_join!(bank, self.answer_with_1())?.0)
    }

    async fn play_dial(&mut self) -> Result<(), Error> {
        self.caller.dial("*135#");
        self.answer_with_1().await
    }

    async fn answer_with_1(&mut self) -> Result<(), Error> {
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
        let mut steps = Vec::new();
        while let Some((_, packet)) = self.packets.as_mut().and_then(|packets| packets.try_recv().ok()) {
            steps.extend(self.assembler.step(Place::Nowhere, packet));
        }
        let name = |step: &Step| {
            [step.from, step.to].map(|address| match step.content {
                Content::Sip(_) if address != self.server => PARTIES[0].to_owned(),
                Content::Ss7(_) if self.node == LinkAddress::Tcp(address) => PARTIES[2].to_owned(),
                _ => PARTIES[1].to_owned(),
            })
        };
        let shown: Vec<&Step> = steps.iter().filter(|step| step.content.http_parts().is_none()).collect();
        print(&ladder::render(&shown, &PARTIES, name))
    }

    async fn be_a_handset(&mut self) -> Result<(), Error> {
        self.caller
            .phone
            .register(&Registration { seconds: 86400, ..Registration::new(self.caller.from.clone()) })
            .await?;
        print(&format!(
            "The console is at {1}/\nTo push from another terminal: ussid push {0} 'Hello?' --server {1}",
            self.caller.from, self.api
        ))?;
        while self.packets.as_mut().is_some_and(|packets| packets.try_recv().is_ok()) {}
        loop {
            print("You are the handset. Dial a code such as *135#, or press Ctrl-D to stop.")?;
            let (session, first) = tokio::select! {
                code = self.caller.keyboard.line() => match code.as_deref().map(str::trim) {
                    None => return Ok(()),
                    Some("") => continue,
                    Some(code) => (self.caller.dial(code), None),
                },
                (session, pushed) = self.caller.phone.next_screen() => (session, Some(pushed)),
            };
            if let Err(failure) = self.caller.converse(session, first, [].into()).await {
                print(&failure.to_string())?;
            }
            self.caller.hang_up(session).await;
            print("")?;
            self.print_ladder().await?;
        }
    }
}
