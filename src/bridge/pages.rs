//! Splits a screen that is too long for the handset.

use std::collections::VecDeque;

use crate::backend::Paging;
use crate::ussd::Text;

/// The pages of a screen that have not been shown yet.
pub struct Pages {
    rest: VecDeque<Text>,
    /// What the subscriber types to see the next page.
    pub more_key: String,
    /// True if the screen is a final text, so that its last page ends the dialogue.
    pub is_final: bool,
}

impl Pages {
    /// Splits a screen into pages. Returns `None` if the screen fits on one page.
    ///
    /// Pages break between lines. A line that is longer than a page is broken at a space, if it has a space.
    pub fn split(screen: &Text, paging: &Paging, is_final: bool) -> Option<Self> {
        let footer = format!("\n{} {}", paging.more_key, paging.more_label);
        let room = paging.size.saturating_sub(footer.chars().count()).max(1);
        let mut left = &*screen.string;
        let mut rest = VecDeque::new();
        while left.chars().nth(paging.size).is_some() {
            let limit = left.char_indices().nth(room).map_or(left.len(), |(at, _)| at);
            let last_break = |separator| {
                left.match_indices(separator)
                    .map(|(at, _)| at)
                    .take_while(|at| *at <= limit)
                    .filter(|at| *at > 0)
                    .last()
            };
            let (page_end, next_start) =
                last_break('\n').or_else(|| last_break(' ')).map_or((limit, limit), |at| (at, at + 1));
            rest.push_back(Text::new([left[..page_end].trim_end(), &footer].concat(), screen.language));
            left = &left[next_start..];
        }
        rest.push_back(Text::new(left, screen.language));
        (rest.len() > 1).then(|| Self { rest, more_key: paging.more_key.clone(), is_final })
    }

    pub fn next_page(&mut self) -> Text {
        self.rest.pop_front().unwrap_or_default()
    }

    pub fn is_empty(&self) -> bool {
        self.rest.is_empty()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pages(text: &str, size: usize) -> Vec<String> {
        let paging = Paging { size, more_key: "0".to_owned(), more_label: "More".to_owned() };
        Pages::split(&text.into(), &paging, false)
            .map_or(vec![text.to_owned()], |pages| pages.rest.into_iter().map(|page| page.string).collect())
    }

    #[test]
    fn lines_stay_whole_where_they_can() {
        assert_eq!(
            pages("1 Send money\n2 Airtime\n3 Pay a bill", 29),
            ["1 Send money\n2 Airtime\n0 More", "3 Pay a bill"]
        );
        assert_eq!(pages("1 Send money\n2 Airtime\n3 Pay a bill", 35).len(), 1);
        assert_eq!(pages("élan vital à tout prix", 18), ["élan vital\n0 More", "à tout prix"]);
    }

    proptest! {
        #[test]
        fn every_page_fits_and_nothing_is_lost(text in "[aé€ \n]{0,300}", size in 8..60usize) {
            let pages = pages(&text, size);
            prop_assert!(pages.iter().all(|page| page.chars().count() <= size));
            let letters = |text: &str| text.replace("0 More", "").split_whitespace().collect::<String>();
            prop_assert_eq!(letters(&pages.concat()), letters(&text));
        }
    }
}
