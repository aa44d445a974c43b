//! What the driver takes for granted. The family's page lists these.

use super::frame::{Firmware, Levels};
use crate::driver::{Assumption, Evidence, Verdict};

pub static ASSUMPTIONS: &[Assumption] = &[
    Assumption {
        text: "Replies may end in CR LF, and the Cyrillic in the identity may be in any encoding.",
        judge: |seen| judge_reply_data(seen, '?', |data| Some(Firmware::parse(data.as_bytes()).is_some())),
    },
    Assumption {
        text: "A board that prints its sensors as `klmnop`, as one example does, is read by position and never \
               polled with `?%`.",
        judge: |seen| {
            judge_reply_data(seen, '=', |data| {
                Levels::parse(data.as_bytes(), true)
                    .map_or(Some(false), |levels| levels.has_shifted_letters.then_some(true))
            })
        },
    },
    Assumption::unseen("On firmware `r<n>` other than `r20`, the watchdog's unit is in proportion to n."),
    Assumption {
        text: "Any request that the board understands feeds its watchdog, and `?R` answers `w` while it is \
               armed.",
        judge: |seen| judge_reply_data(seen, 'R', |data| (!data.is_empty()).then_some(data == "w")),
    },
    Assumption::unseen("Ids and bases of unequal length are not refused, although the manual asks for equal ones."),
    Assumption::unseen("A count of 0 is refused, since the manual does not say what it does."),
    Assumption::unseen("A count may be started with no switches to apply."),
];

/// Judges by the data of each accepted reply to `?` and this character.
fn judge_reply_data(seen: &Evidence, asked: char, holds: impl Fn(&str) -> Option<bool>) -> Verdict {
    seen.by_exchanges(|request, reply| {
        let address = request.strip_suffix(asked)?.strip_suffix('?')?.rsplit('>').next()?;
        let (_base, rest) = reply.split_once('+')?;
        holds(if address == "!" {
            rest.split_once(asked)?.1
        } else {
            rest.strip_prefix(address)?.strip_prefix(asked)?
        })
    })
}
