//! The pages of a screen that is too long for the handset or its network.

use std::collections::VecDeque;

use crate::access::Capabilities;
use crate::backend::Paging;
use crate::ussd::pages::{self, ScreenLimit};
use crate::ussd::{Screen, ScreenKind, Text};

/// The pages of a screen that have not been shown yet.
pub struct Pages {
    rest: VecDeque<Text>,
    /// The line that ends each page but the last.
    pub footer: String,
    /// What the subscriber types to see the next page.
    pub more_key: String,
    /// True if the screen is a final text, so that its last page ends the dialogue.
    pub is_final: bool,
}

impl Pages {
    /// Splits a screen into pages that respect both the configured page size and the network's `limit`. Returns
    /// `None` if the screen fits on one page.
    pub fn split(screen: &Text, paging: &Paging, limit: ScreenLimit, is_final: bool) -> Option<Box<Self>> {
        let size = paging.size.map_or(ScreenLimit::Unlimited, ScreenLimit::Characters);
        let fits = |page: &str| size.fits(page) && limit.fits(page);
        if fits(&screen.string) {
            return None;
        }
        let footer = paging.footer();
        let pages = pages::split(&screen.string, &footer, fits);
        let rest = pages.into_iter().map(|page| Text::new(page, screen.language)).collect();
        Some(Box::new(Self { rest, footer, more_key: paging.more_key.clone(), is_final }))
    }

    /// Shortens a pushed prompt to its first page if the network cannot carry it whole, and returns the other pages.
    pub fn split_pushed(
        screen: &mut Screen,
        paging: &Paging,
        capabilities: Capabilities,
    ) -> Option<Box<Self>> {
        if screen.kind == ScreenKind::Notify {
            return None;
        }
        let mut pages = Self::split(&screen.text, paging, capabilities.limit, false)?;
        screen.text = pages.next_page();
        Some(pages)
    }

    pub fn next_page(&mut self) -> Text {
        self.rest.pop_front().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }
}
