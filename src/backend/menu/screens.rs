//! A menu's screens, and a subscriber's way through them.

use std::sync::Arc;

use super::template::Template;
use crate::ussd::{DialString, FromApplication, Language, Subscriber, Text};

/// Screens refer to each other by their place in `screens`.
#[derive(Debug)]
pub struct Menu {
    pub screens: Vec<Screen>,
    pub start: usize,
    pub language: Option<Language>,
}

#[derive(Debug)]
pub struct Screen {
    pub text: Template,
    pub next: Vec<(String, usize)>,
    pub otherwise: Option<usize>,
}

impl Screen {
    fn is_final(&self) -> bool {
        self.next.is_empty() && self.otherwise.is_none()
    }

    fn after(&self, input: &str) -> Option<usize> {
        let chosen = self.next.iter().find(|(choice, _)| choice == input.trim());
        chosen.map(|(_, screen)| *screen).or(self.otherwise)
    }
}

/// One subscriber's way through a menu.
pub struct Visit {
    menu: Arc<Menu>,
    subscriber: Box<str>,
    screen: usize,
    /// Asking again repeats this, and not the screen filled in with the input that it refused.
    shown: String,
}

impl Visit {
    /// Inputs dialled after `stem` are taken for as long as the screens accept them.
    pub fn start(
        menu: Arc<Menu>,
        subscriber: &Subscriber,
        dialled: &str,
        stem: &str,
    ) -> (Self, FromApplication) {
        let mut visit =
            Self { screen: menu.start, menu, subscriber: subscriber.name().into(), shown: String::new() };
        visit.show(visit.screen, "");
        DialString(dialled).inputs_after(stem).all(|input| visit.take(input));
        let turn = visit.turn();
        (visit, turn)
    }

    pub fn answer(&mut self, input: &str) -> FromApplication {
        self.take(input);
        self.turn()
    }

    fn take(&mut self, input: &str) -> bool {
        let next = self.menu.screens[self.screen].after(input);
        next.map(|screen| self.show(screen, input)).is_some()
    }

    fn show(&mut self, screen: usize, input: &str) {
        (self.screen, self.shown) = (screen, self.menu.screens[screen].text.fill(&self.subscriber, input));
    }

    fn turn(&self) -> FromApplication {
        let text = Text::new(&self.shown, self.menu.language);
        if self.menu.screens[self.screen].is_final() {
            FromApplication::Final(text)
        } else {
            FromApplication::Show(crate::ussd::Screen::request(text))
        }
    }
}
