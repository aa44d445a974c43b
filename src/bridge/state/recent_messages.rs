//! A device's recent warnings, errors and failed commands, for the status page.

use std::collections::VecDeque;
use std::time::SystemTime;

const MAX_MESSAGES: usize = 20;

/// The recent messages about one device, each with its time.
#[derive(Clone, Default)]
pub struct RecentMessages {
    /// The newest message comes first. A message that is repeated moves to the front, so that it pushes no other out.
    recent: VecDeque<(SystemTime, String)>,
    /// The last error is kept even when newer warnings have pushed it out of `recent`.
    last_error: Option<(SystemTime, String)>,
}

impl RecentMessages {
    pub fn record_message(&mut self, message: String) {
        self.recent.retain(|(_, previous)| *previous != message);
        self.recent.truncate(MAX_MESSAGES - 1);
        self.recent.push_front((SystemTime::now(), message));
    }

    pub fn record_error(&mut self, message: String) {
        self.record_message(message);
        self.last_error = self.recent.front().cloned();
    }

    pub fn recent(&self) -> impl Iterator<Item = &(SystemTime, String)> {
        self.recent.iter()
    }

    pub fn last_error(&self) -> Option<&(SystemTime, String)> {
        self.last_error.as_ref()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_newest_are_kept_and_a_repeat_pushes_none_out() {
        let mut messages = RecentMessages::default();
        for number in 0..100 {
            messages.record_error(number.to_string());
        }
        for _ in 0..100 {
            messages.record_message("again".into());
        }
        let texts: Vec<_> = messages.recent().map(|(_, text)| text.as_str()).collect();
        assert_eq!((texts.len(), texts[0], texts[1]), (MAX_MESSAGES, "again", "99"));
        assert_eq!(messages.last_error().unwrap().1, "99");
    }
}
