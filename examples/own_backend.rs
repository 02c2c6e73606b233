//! ussid with one more kind of back end, which asks for a name and then greets the subscriber.
//! Run `cargo run --example own_backend -- serve --config examples/own_backend.toml`, and dial `*500#`.

use std::sync::Arc;

use ussid::{Backend, BackendConfig, Connection, Handler, Kinds, LegChannel, SettingError};
use ussid::{FromApplication, FromSubscriber, Screen};

struct Greeter {
    greeting: String,
}

impl Greeter {
    async fn serve(self: Arc<Self>, mut channel: LegChannel) {
        channel.send(FromApplication::Show(Screen::request("What is your name?".into()))).await;
        let Ok(FromSubscriber::Answer(name)) = channel.recv().await else { return };
        let text = format!("{}, {}!", self.greeting, name.string);
        channel.send(FromApplication::Final(text.into())).await;
    }
}

impl Backend for Greeter {
    const KIND: &str = "greeter";
    const MAX_DIALOGUES: usize = 10_000;

    fn keys() -> Vec<&'static str> {
        vec!["greeting"]
    }

    fn from_config(config: &BackendConfig<'_>) -> Result<Self, SettingError> {
        Ok(Self { greeting: config.required("greeting", "\"Hello\"")? })
    }

    fn handler(self: Arc<Self>) -> Handler {
        Handler::task(move |_dial, channel| self.clone().serve(channel))
    }

    fn connection(&self) -> Connection {
        Connection::Up
    }

    fn is_remote(&self) -> bool {
        false
    }

    fn needs_whereabouts(&self) -> bool {
        false
    }
}

fn main() -> std::process::ExitCode {
    ussid::run_with(Kinds::built_in().with::<Greeter>())
}
