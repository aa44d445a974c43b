//! The last steps of a run, which are printed when an invariant is broken.

use std::collections::VecDeque;
use std::fmt;

use tokio::time::Instant;

const MAX_LINES: usize = 60;

pub struct Trace {
    /// The seed and what was drawn from it.
    heading: String,
    start: Instant,
    lines: VecDeque<(Instant, String)>,
}

impl Trace {
    pub fn new(heading: String) -> Self {
        Self { heading, start: Instant::now(), lines: VecDeque::new() }
    }

    pub fn push(&mut self, line: String) {
        if self.lines.len() >= MAX_LINES {
            self.lines.pop_front();
        }
        self.lines.push_back((Instant::now(), line));
    }
}

impl fmt::Display for Trace {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.heading)?;
        for (time, line) in &self.lines {
            writeln!(f, "{:10.3} {line}", (*time - self.start).as_secs_f64())?;
        }
        Ok(())
    }
}
