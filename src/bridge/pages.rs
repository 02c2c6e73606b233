//! Splits a screen that is too long for the handset.

use std::collections::VecDeque;

use crate::backend::Paging;
use crate::ussd::Text;

/// What is left of a screen.
pub struct Pages {
    rest: VecDeque<Text>,
    pub more_key: String,
    /// The last page ends the dialogue.
    pub is_final: bool,
}

impl Pages {
    /// `None` if it fits on one. Only a line that is longer than a page is broken, at a space if it has one.
    pub fn of(screen: &Text, paging: &Paging, is_final: bool) -> Option<Self> {
        let footer = format!("\n{} {}", paging.more_key, paging.more_label);
        let (room, mut left, mut rest) =
            (paging.size.saturating_sub(footer.chars().count()).max(1), &*screen.string, VecDeque::new());
        while left.chars().nth(paging.size).is_some() {
            let limit = left.char_indices().nth(room).map_or(left.len(), |(at, _)| at);
            let breaks = |sign| {
                left.match_indices(sign)
                    .map(|(at, _)| at)
                    .take_while(|at| *at <= limit)
                    .filter(|at| *at > 0)
                    .last()
            };
            let (page, next) = breaks('\n').or_else(|| breaks(' ')).map_or((limit, limit), |at| (at, at + 1));
            rest.push_back(Text::new([left[..page].trim_end(), &footer].concat(), screen.language));
            left = &left[next..];
        }
        rest.push_back(Text::new(left, screen.language));
        (rest.len() > 1).then(|| Self { rest, more_key: paging.more_key.clone(), is_final })
    }

    /// With whether it is the last.
    pub fn turn(&mut self) -> (Text, bool) {
        (self.rest.pop_front().unwrap_or_default(), self.rest.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn pages(text: &str, size: usize) -> Vec<String> {
        let paging = Paging { size, more_key: "0".to_owned(), more_label: "More".to_owned() };
        Pages::of(&text.into(), &paging, false)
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
