//! What to say about a word that is not known.

/// A longer list would bury the message.
const MOST_LISTED: usize = 40;

/// The candidate that `wrong` is a slip for, if one is close.
pub fn nearest<S: AsRef<str>>(wrong: &str, candidates: impl IntoIterator<Item = S>) -> Option<S> {
    let typed: String = wrong.chars().take(64).collect();
    let wrong = typed.to_lowercase();
    let length = wrong.chars().count();
    let most_edits = (length / 3).min(3);
    let distance = |candidate: &str| {
        let lower = candidate.to_lowercase();
        let shared_start = lower.chars().zip(wrong.chars()).take_while(|(a, b)| a == b).count();
        let edits = strsim::damerau_levenshtein(&wrong, &lower);
        // `user` for `username` is many edits, but no stranger than one.
        let extends = shared_start >= 4 && shared_start == length.min(lower.chars().count());
        let rank = if extends { edits.min(2) } else { edits };
        let with_case = strsim::damerau_levenshtein(&typed, candidate);
        (extends || edits <= most_edits).then_some((rank, with_case, usize::MAX - shared_start))
    };
    let close = candidates.into_iter().filter_map(|candidate| Some((distance(candidate.as_ref())?, candidate)));
    close.min_by_key(|(distance, _)| *distance).map(|(_, candidate)| candidate)
}

pub fn list_of<S: AsRef<str>>(words: impl IntoIterator<Item = S>) -> String {
    let mut words = words.into_iter();
    let listed: Vec<_> = words.by_ref().take(MOST_LISTED).map(|word| format!("`{}`", word.as_ref())).collect();
    match words.count() {
        0 => listed.join(", "),
        more => format!("{} and {more} more", listed.join(", ")),
    }
}

/// Names the candidate that is close, or else all of them.
pub fn suggest<S: AsRef<str>>(wrong: &str, candidates: impl IntoIterator<Item = S>) -> String {
    let candidates: Vec<S> = candidates.into_iter().collect();
    match nearest(wrong, &candidates) {
        Some(near) => format!("did you mean `{}`?", near.as_ref()),
        None if candidates.is_empty() => "there are none".into(),
        None => format!("use one of {}", list_of(&candidates)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_close_word_is_suggested() {
        assert_eq!(nearest("adress", ["baud", "address", "base"]), Some("address"));
        assert_eq!(nearest("user", ["url", "username"]), Some("username"));
        assert_eq!(nearest("baudrate", ["address", "baud"]), Some("baud"));
        assert_eq!(nearest("Mwh", ["mWh", "MWh"]), Some("MWh"));
    }

    #[test]
    fn without_a_close_word_the_valid_ones_are_listed() {
        assert_eq!(suggest("C", ["K", "W"]), "use one of `K`, `W`");
        assert_eq!(suggest("update_interval", ["data_bits", "poll"]), "use one of `data_bits`, `poll`");
        assert!(suggest("none", (0..50).map(|number| number.to_string())).ends_with("`39` and 10 more"));
    }
}
