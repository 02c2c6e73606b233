//! The latest steps of all dialogues, kept in memory for the console's ladders. Typed input is masked.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use serde::Serialize;
use uuid::Uuid;

use super::dialogue::Dialogue;
use crate::ussd::typed::{Cuts, MASK};

/// When the journal has this many steps, each new step replaces the oldest.
const MAX_STEPS: usize = crate::util::bound::scaled(50_000, 1000);
/// A longer text is cut to this many bytes.
const MAX_TEXT: usize = 512;

/// Which way a step goes in the ladder.
#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Arrow {
    FromHandset,
    ToHandset,
    FromApplication,
    ToApplication,
}

/// The text of a step. The variant decides how the text is masked.
pub enum Content<'a> {
    None,
    /// A dial string, in which everything after the service code is masked.
    Dialled(&'a str),
    /// An answer, which is masked whole.
    Typed(&'a str),
    /// A screen or a reason, in which anything that the subscriber typed earlier is masked.
    Shown(&'a str),
}

/// One message on one leg.
#[derive(Clone, Serialize)]
pub struct Step {
    #[serde(skip)]
    dialogue: Uuid,
    /// The `client` of the dialogue's record, which decides who may see the step after the dialogue has ended.
    #[serde(skip)]
    pub client: Option<Arc<str>>,
    /// Microseconds since the dialogue began.
    micros: u64,
    arrow: Arrow,
    title: &'static str,
    text: Option<Box<str>>,
}

/// Masks a screen for the handset. If it is a page, the part of an input at either break is masked too.
fn mask_screen(dialogue: &mut Dialogue, screen: &str) -> String {
    let body = dialogue.pages.as_ref().and_then(|pages| screen.strip_suffix(&pages.footer));
    let cuts = Cuts { start: dialogue.is_between_pages, end: body.is_some() };
    dialogue.is_between_pages = cuts.end;
    let (body, footer) = screen.split_at(body.unwrap_or(screen).len());
    dialogue.typed.mask_in_segment(body, cuts, false) + footer
}

/// The steps, oldest first. A server without the HTTP API keeps none, because nobody could read them.
pub struct Journal(Option<VecDeque<Step>>);

impl Journal {
    pub fn on() -> Self {
        Self(Some(VecDeque::new()))
    }

    pub fn off() -> Self {
        Self(None)
    }

    pub fn add(
        &mut self,
        now: Instant,
        dialogue: &mut Dialogue,
        arrow: Arrow,
        title: &'static str,
        content: Content<'_>,
    ) {
        let Some(steps) = &mut self.0 else { return };
        let text = match content {
            Content::None => None,
            Content::Dialled(text) => {
                let stem = dialogue.record.service_code.as_deref().map(|code| code.trim_end_matches('#'));
                Some(dialogue.typed.record_dial_string(text, stem.as_slice()))
            }
            Content::Typed(text) => {
                dialogue.typed.record_input(text);
                Some(MASK.to_owned())
            }
            Content::Shown(text) if matches!(arrow, Arrow::ToHandset) => Some(mask_screen(dialogue, text)),
            Content::Shown(text) => Some(dialogue.typed.mask_in(text, false)),
        };
        if steps.len() == MAX_STEPS {
            steps.pop_front();
        }
        let text = text.map(|text| text[..text.floor_char_boundary(MAX_TEXT)].into());
        let micros = now.duration_since(dialogue.times.started).as_micros() as u64;
        let client = dialogue.record.client.clone();
        steps.push_back(Step { dialogue: dialogue.record.id, client, micros, arrow, title, text });
    }

    pub fn steps_of(&self, dialogue: Uuid) -> Vec<Step> {
        self.0.iter().flatten().filter(|step| step.dialogue == dialogue).cloned().collect()
    }
}
