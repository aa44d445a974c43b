//! What the driver assumes about an instrument, and how `fieldbridge diagnose` checks that against recorded frames.
//!
//! The texts are copied into `docs/om621.md`.

use super::{BccRange, messbus};
use crate::driver::{Assumption, CheckResult, Evidence};

pub static ASSUMPTIONS: &[Assumption] = &[
    Assumption {
        text: "A selection is acknowledged, and its data is then fetched with `#AA`. An instrument that answers with \
               the data at once is recognised at start, and is then expected to do so every time.",
        check: check_selection,
    },
    Assumption {
        text: "A MessBus checksum runs from the first character to ETX. After a NAK the instrument repeats its frame \
               without being polled again.",
        check: check_bcc_range,
    },
    Assumption {
        text: "A status character before a value (`P` to `W`, `p` to `w`) is skipped, as on sibling models.",
        check: check_status_character,
    },
    Assumption::uncheckable(
        "In our copy of the manual, the lists of values are not aligned with their rows. Where a list is uncertain, \
         the point is a number: the index in that list. `hold_mode_option` and `key_function_option` give names to \
         two such lists, whose numeric points remain available.",
    ),
    Assumption::uncheckable(
        "The manual prints `3J` and `3I` on several rows. The bridge uses them for channel A's filter mode, because \
         `3j` and `3i` are channel B's.",
    ),
    Assumption::uncheckable(
        "An instrument that refuses every measurement and its display is taken to be in its menu, or to be another \
         model.",
    ),
    Assumption::uncheckable(
        "An instrument on a shared line may answer another family's frame that happens to contain its address.",
    ),
    Assumption::uncheckable("The manual does not give the unit of `limit_N_delay`."),
];

fn check_selection(evidence: &Evidence) -> CheckResult {
    evidence.check_exchanges(|request, reply| {
        let selects_channel_a = request.len() == "#001x".len() && request.ends_with("1x");
        let is_accepted = reply.starts_with(['!', '>']);
        (selects_channel_a && is_accepted).then_some(reply.starts_with('!'))
    })
}

fn check_bcc_range(evidence: &Evidence) -> CheckResult {
    evidence.check_frames(|frame| {
        let range = messbus::parse_data(frame)?.range?;
        Some(range == BccRange::IncludeStart)
    })
}

fn check_status_character(evidence: &Evidence) -> CheckResult {
    evidence.check_frames(|frame| {
        matches!(frame, [b'>' | 0x60..=0x7f, b'P'..=b'W' | b'p'..=b'w', b' ', ..]).then_some(true)
    })
}
