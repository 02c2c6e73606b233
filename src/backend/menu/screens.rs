//! A menu's screens, and the state of one dialogue with a menu.

use std::sync::Arc;

use super::template::Template;
use crate::ussd::{DialString, FromApplication, Language, Subscriber, Text};

/// A set of screens, which refer to each other by their index in `screens`.
#[derive(Debug)]
pub struct Menu {
    pub screens: Vec<Screen>,
    /// The index of the first screen.
    pub start: usize,
    /// The language of all the screens.
    pub language: Option<Language>,
}

/// One screen of a menu. If no input leads on from it, its text is the dialogue's final text.
#[derive(Debug)]
pub struct Screen {
    pub text: Template,
    /// Each input that the screen offers, with the index of the screen that it leads to.
    pub next: Vec<(String, usize)>,
    /// The screen that any other input leads to. If it is `None`, other input repeats this screen.
    pub otherwise: Option<usize>,
}

impl Screen {
    fn is_final(&self) -> bool {
        self.next.is_empty() && self.otherwise.is_none()
    }

    /// Returns the index of the screen that `input` leads to, or `None` if this screen does not accept it.
    fn next_screen(&self, input: &str) -> Option<usize> {
        let chosen = self.next.iter().find(|(choice, _)| choice == input.trim());
        chosen.map(|(_, screen)| *screen).or(self.otherwise)
    }
}

/// One subscriber's dialogue with a menu.
pub struct MenuSession {
    menu: Arc<Menu>,
    /// The value of the `{msisdn}` placeholder, which is the subscriber's name as records have it.
    subscriber: Box<str>,
    /// The index of the current screen.
    screen: usize,
    /// The current screen's text, with its placeholders filled in. It is kept so that invalid input repeats
    /// the same text, in which `{input}` is still the last valid input.
    current_text: String,
}

impl MenuSession {
    /// Starts a session, and returns it with its first turn.
    ///
    /// Inputs that follow `stem` in the dial string are applied in order, until a screen does not accept one
    /// of them.
    pub fn start(
        menu: Arc<Menu>,
        subscriber: &Subscriber,
        dial_string: &str,
        stem: &str,
    ) -> (Self, FromApplication) {
        let mut session = Self {
            screen: menu.start,
            menu,
            subscriber: subscriber.name().into(),
            current_text: String::new(),
        };
        session.show(session.screen, "");
        for input in DialString(dial_string).inputs_after(stem) {
            if !session.follow_input(input) {
                break;
            }
        }
        let turn = session.current_turn();
        (session, turn)
    }

    /// Takes the subscriber's answer and returns the next turn. Invalid input repeats the current screen.
    pub fn answer(&mut self, input: &str) -> FromApplication {
        self.follow_input(input);
        self.current_turn()
    }

    /// Moves to the screen that `input` leads to. Returns false if the current screen does not accept it.
    fn follow_input(&mut self, input: &str) -> bool {
        let Some(next) = self.menu.screens[self.screen].next_screen(input) else { return false };
        self.show(next, input);
        true
    }

    /// Makes `screen` the current screen, and fills in its text.
    fn show(&mut self, screen: usize, input: &str) {
        self.screen = screen;
        self.current_text = self.menu.screens[screen].text.fill(&self.subscriber, input);
    }

    fn current_turn(&self) -> FromApplication {
        let text = Text::new(&self.current_text, self.menu.language);
        if self.menu.screens[self.screen].is_final() {
            FromApplication::Final(text)
        } else {
            FromApplication::Show(crate::ussd::Screen::request(text))
        }
    }
}
