//! What the driver assumes about a board, and how `fieldbridge diagnose` checks that against recorded frames.
//!
//! The texts are copied into `docs/swse.md`.

use super::firmware::Firmware;
use super::frame::{BROADCAST, Levels};
use crate::driver::{Assumption, CheckResult, Evidence};

pub static ASSUMPTIONS: &[Assumption] = &[
    Assumption {
        text: "Replies may end in CR LF, and the Cyrillic in the identity may be in any encoding.",
        check: |evidence| check_reply_data(evidence, '?', |data| Some(Firmware::parse(data.as_bytes()).is_some())),
    },
    Assumption {
        text: "A board that prints its sensors as `klmnop`, as one example does, is read by position and never \
               polled with `?%`.",
        check: |evidence| {
            check_reply_data(evidence, '=', |data| match Levels::parse_all(data.as_bytes()) {
                Some(levels) => levels.has_shifted_letters.then_some(true),
                None => Some(false),
            })
        },
    },
    Assumption::uncheckable("On firmware `r<n>` other than `r20`, the watchdog's unit is in proportion to n."),
    Assumption {
        text: "Any request that the board understands feeds its watchdog, and `?R` answers `w` while the watchdog is \
               armed.",
        check: |evidence| check_reply_data(evidence, 'R', |data| (!data.is_empty()).then_some(data == "w")),
    },
    Assumption::uncheckable(
        "Ids and bases of unequal length are accepted, although the manual asks for equal lengths.",
    ),
    Assumption::uncheckable("A count of 0 is refused, since the manual does not say what it does."),
    Assumption::uncheckable("A count may be started with no switches to apply."),
];

/// Applies `check` to the data of each accepted reply to the request `?<query>`.
fn check_reply_data(evidence: &Evidence, query: char, check: impl Fn(&str) -> Option<bool>) -> CheckResult {
    evidence.check_exchanges(|request, reply| {
        let route_and_address = request.strip_suffix(query)?.strip_suffix('?')?;
        let address = route_and_address.rsplit('>').next()?;
        let (_base, rest) = reply.split_once('+')?;
        let data = match address {
            BROADCAST => rest.split_once(query)?.1,
            _ => rest.strip_prefix(address)?.strip_prefix(query)?,
        };
        check(data)
    })
}
