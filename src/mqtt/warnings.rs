//! Warnings that would otherwise come with every message or every connection.

use std::collections::HashMap;
use std::fmt::Display;
use std::time::Duration;

use tokio::time::Instant;

const AGAIN_AFTER: Duration = Duration::from_secs(3600);

#[derive(Default)]
pub struct Warnings {
    last_given: HashMap<String, Instant>,
}

impl Warnings {
    /// Warns once an hour for each `kind`, which must not hold anybody's text. The rest goes to the debug log.
    pub fn give(&mut self, kind: &str, warning: impl Display) {
        let now = Instant::now();
        if self.last_given.get(kind).is_some_and(|last| now - *last < AGAIN_AFTER) {
            return tracing::debug!("{warning}");
        }
        self.last_given.insert(kind.to_owned(), now);
        tracing::warn!("{warning}");
    }
}
