//! The latest steps of all dialogues, in memory, for the console's ladders. Typed input is masked.

use std::collections::VecDeque;
use std::time::Instant;

use serde::Serialize;

use super::{Bridge, Dialogue};
use crate::ussd::DialogueId;
use crate::ussd::typed::MASK;

const MAX_STEPS: usize = crate::util::bound::scaled(50_000, 1000);
const MAX_TEXT: usize = 512;

#[derive(Clone, Copy, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Arrow {
    FromHandset,
    ToHandset,
    FromApplication,
    ToApplication,
}

pub enum Words<'a> {
    None,
    Dialled(&'a str),
    Typed(&'a str),
    Shown(&'a str),
}

#[derive(Clone, Serialize)]
pub struct Step {
    #[serde(skip)]
    dialogue: uuid::Uuid,
    /// Since the dialogue began.
    micros: u64,
    arrow: Arrow,
    title: &'static str,
    text: Option<Box<str>>,
}

/// `None` where nobody could read it.
pub struct Journal(pub Option<VecDeque<Step>>);

impl Journal {
    pub(super) fn add(
        &mut self,
        now: Instant,
        dialogue: &mut Dialogue,
        arrow: Arrow,
        title: &'static str,
        words: Words<'_>,
    ) {
        let Some(steps) = &mut self.0 else { return };
        let text = match words {
            Words::None => None,
            Words::Dialled(text) => {
                let stem = dialogue.record.service_code.as_deref().map(|code| code.trim_end_matches('#'));
                Some(dialogue.typed.dialled(text, stem.as_slice()))
            }
            Words::Typed(text) => {
                dialogue.typed.answered(text);
                Some(MASK.to_owned())
            }
            Words::Shown(text) => Some(dialogue.typed.hide_in(text, false)),
        };
        if steps.len() == MAX_STEPS {
            steps.pop_front();
        }
        let text = text.map(|text| text[..text.floor_char_boundary(MAX_TEXT)].into());
        let micros = now.duration_since(dialogue.started).as_micros() as u64;
        steps.push_back(Step { dialogue: dialogue.record.id, micros, arrow, title, text });
    }
}

impl Bridge {
    pub(super) fn jot(
        &mut self,
        now: Instant,
        id: DialogueId,
        arrow: Arrow,
        title: &'static str,
        words: Words<'_>,
    ) {
        if let Some(dialogue) = self.dialogues.get_mut(id) {
            self.journal.add(now, dialogue, arrow, title, words);
        }
    }

    pub fn steps_of(&self, dialogue: uuid::Uuid) -> Vec<Step> {
        self.journal.0.iter().flatten().filter(|step| step.dialogue == dialogue).cloned().collect()
    }
}
