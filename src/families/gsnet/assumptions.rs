//! What the driver assumes without having seen it on hardware, and how a diagnosis checks each assumption.
//! The family's page in the manual lists the texts.

use super::frame::Reply;
use crate::driver::{Assumption, CheckResult, Evidence};

pub static ASSUMPTIONS: &[Assumption] = &[
    Assumption {
        text: "The default line settings are right. The protocol's description does not give any.",
        check: |evidence| evidence.check_exchanges(|_, reply| Reply::parse(reply).map(|_| true)),
    },
    Assumption {
        text: "Fields are zero-padded decimals that may carry a sign, and `RC1` gives the first field of \
               `RC0`.",
        check: check_fields,
    },
    Assumption {
        text: "A timed relay takes five digits, although one table prints six.",
        check: |evidence| {
            check_accepted(evidence, |body| {
                body.starts_with("TR") && !body.ends_with("00000") && !body.ends_with("99999")
            })
        },
    },
    Assumption::uncheckable(
        "A relay has one timer, which each `TR` restarts, so a later command replaces a running `for`.",
    ),
    Assumption {
        text: "A NESTOR is triggered with `TR199999`, as in the example. `RAB` is acknowledged before the \
               module restarts.",
        check: |evidence| {
            check_accepted(evidence, |body| body == "RAB" || (body == "TR199999" && is_configured_as_nestor(evidence)))
        },
    },
    Assumption {
        text: "A NESTOR's status contains the word NESTOR, and its contact shows only whether the gate is closed.",
        check: check_nestor_status,
    },
    Assumption {
        text: "`TR0` is for a module that counts its relays from 0. The description allows the number and does \
               not say what it drives.",
        check: |evidence| check_accepted(evidence, |body| body.starts_with("TR0")),
    },
    Assumption::uncheckable(
        "`PK` to `RC0` can mean one bad sensor, and `PK` to `RST` that the base station cannot reach the module.",
    ),
    Assumption::uncheckable(
        "A dump is lines of text; the description does not give its format. A record may start with `PK`; only a bare `PK` at its \
               start is a refusal.",
    ),
];

/// A request without the header that addresses its module.
fn body(request: &str) -> &str {
    request.get("ATX000052".len()..).unwrap_or_default()
}

/// Checks that each request whose body is relevant was answered with OK.
fn check_accepted(evidence: &Evidence, is_relevant: impl Fn(&str) -> bool) -> CheckResult {
    evidence.check_exchanges(|request, reply| is_relevant(body(request)).then(|| reply.starts_with("OK")))
}

fn is_configured_as_nestor(evidence: &Evidence) -> bool {
    evidence.settings["model"] == "nestor"
}

fn check_fields(evidence: &Evidence) -> CheckResult {
    evidence.check_exchanges(|request, reply| {
        let fields = Reply::parse(reply).filter(|reply| reply.accepted)?.fields();
        match body(request) {
            "RC0" if !fields.is_empty() => Some(fields.iter().all(Option::is_some)),
            "RC1" => Some(matches!(fields[..], [Some(_)])),
            _ => None,
        }
    })
}

fn check_nestor_status(evidence: &Evidence) -> CheckResult {
    evidence.check_exchanges(|request, reply| {
        let is_status = body(request) == "RST" && !reply.is_empty() && Reply::parse(reply).is_none();
        let says_nestor = reply.to_uppercase().contains("NESTOR");
        (is_status && (says_nestor || is_configured_as_nestor(evidence))).then_some(says_nestor)
    })
}
