//! "Did you mean" suggestions for error messages about an unknown word.

use std::cmp::Reverse;

/// A longer list would bury the message.
const MAX_LISTED_WORDS: usize = 40;
/// Only this much of a word is compared, since the edit distance of long words is costly.
const MAX_COMPARED_CHARS: usize = 64;

/// The candidate that `typed` is most likely a misspelling of, if any is close enough.
pub fn closest_match<S: AsRef<str>>(typed: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    let typed: String = typed.chars().take(MAX_COMPARED_CHARS).collect();
    let typed_lower = typed.to_lowercase();
    let length = typed_lower.chars().count();
    let max_edits = (length / 3).min(3);
    // Fewer edits rank first. Ties go to fewer edits when case counts, and then to the longer common prefix.
    let rank = |candidate: &str| {
        let lower = candidate.to_lowercase();
        let common_prefix = lower.chars().zip(typed_lower.chars()).take_while(|(a, b)| a == b).count();
        let edits = strsim::damerau_levenshtein(&typed_lower, &lower);
        // `user` for `username` takes many edits, but is as likely a mistake as a typo.
        let is_prefix = common_prefix >= 4 && common_prefix == length.min(lower.chars().count());
        if !is_prefix && edits > max_edits {
            return None;
        }
        let counted_edits = if is_prefix { edits.min(2) } else { edits };
        let edits_with_case = strsim::damerau_levenshtein(&typed, candidate);
        Some((counted_edits, edits_with_case, Reverse(common_prefix)))
    };
    let close = candidates.into_iter().filter_map(|candidate| Some((rank(candidate.as_ref())?, candidate)));
    close.min_by_key(|(rank, _)| *rank).map(|(_, candidate)| candidate)
}

/// Joins words in backticks with commas. A long list is cut short with "and 10 more".
pub fn format_list<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    let mut words = words.into_iter();
    let listed: Vec<_> = words.by_ref().take(MAX_LISTED_WORDS).map(|word| format!("`{}`", word.as_ref())).collect();
    match words.count() {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}

/// Advice for the end of an error message: the candidate that is close to `typed`, or else a list of all candidates.
pub fn suggest<S: AsRef<str>>(typed: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let candidates: Vec<S> = candidates.into_iter().collect();
    match closest_match(typed, &candidates) {
        Some(closest) => format!("did you mean `{}`?", closest.as_ref()),
        None if candidates.is_empty() => "there are none".into(),
        None => format!("use one of {}", format_list(&candidates)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_word_is_suggested() {
        assert_eq!(closest_match("adress", ["baud", "address", "base"]), Some("address"));
        assert_eq!(closest_match("user", ["url", "username"]), Some("username"));
        assert_eq!(closest_match("baudrate", ["address", "baud"]), Some("baud"));
        assert_eq!(closest_match("Mwh", ["mWh", "MWh"]), Some("MWh"));
    }

    #[test]
    fn without_a_close_word_the_valid_ones_are_listed() {
        assert_eq!(suggest("C", ["K", "W"]), "use one of `K`, `W`");
        assert_eq!(suggest("update_interval", ["data_bits", "poll"]), "use one of `data_bits`, `poll`");
        assert!(suggest("none", (0..50).map(|number| number.to_string())).ends_with("`39` and 10 more"));
    }
}
