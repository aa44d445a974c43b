//! Collects the dump of a module's logger. The dump has no end marker, so only silence ends it.

use crate::driver::Step;
use crate::model::{ErrorCode, Outcome};

const MAX_DUMP_BYTES: usize = 512 * 1024;

/// Adds a line, and goes on listening unless the dump has grown too long.
pub fn collect(dump: &mut String, line: &str) -> Step {
    if !dump.is_empty() {
        dump.push('\n');
    }
    dump.push_str(line);
    if dump.len() <= MAX_DUMP_BYTES {
        return Step::listen_until_quiet();
    }
    let outcome = ErrorCode::Invalid.with_message("the dump is over the limit of 512 KiB; `reply` holds its start");
    Step::Done(Outcome { reply: Some(std::mem::take(dump)), ..outcome })
}
