//! Decides which sweeps a scan runs, in which formats and in which order.

use super::arguments::{Arguments, PARITIES};
use crate::driver::{Family, LinkKind, Parity, SerialFormat, Sweep};
use crate::families::FAMILIES;

/// A sweep with up to this many probes takes only a few seconds.
const MAX_QUICK_SWEEP: usize = 16;
/// A sweep with more probes than this is a long one.
const MAX_SHORT_SWEEP: usize = 100;

/// One of a family's sweeps, in one format.
pub struct Pass {
    pub family: &'static Family,
    pub sweep: Sweep,
    pub condition: Condition,
    /// The passes run in the ascending order of this.
    rank: u32,
}

impl Pass {
    /// The pass's format, and the name of its framing.
    pub fn settings(&self) -> (SerialFormat, String) {
        (self.sweep.format, self.sweep.framing.name.to_string())
    }
}

/// When a planned pass is run.
#[derive(Clone, Copy, PartialEq)]
pub enum Condition {
    Always,
    /// Some device has answered in the pass's format.
    FormatWorks,
    /// No device of another family has been heard, which the pass's frames could disturb.
    NoOtherFamily,
}

/// `chosen` is the family that `--type` names.
pub fn plan(arguments: &Arguments, chosen: Option<&Family>, link: LinkKind) -> Vec<Pass> {
    // A unit that is looked for at every speed is as likely to have another parity.
    let tries_other_parities = chosen.is_some_and(|family| family.is_scanned_alone)
        && arguments.bauds().len() > 1
        && arguments.parity.is_none();
    let parities = if tries_other_parities { &PARITIES } else { arguments.parities() };
    let mut passes = Vec::new();
    for (&baud, baud_weight) in arguments.bauds().iter().zip(1..) {
        for (&parity, parity_weight) in parities.iter().zip([1, 2, 6]) {
            let mut in_format = passes_in_format(arguments, chosen, link, baud, parity);
            for pass in &mut in_format {
                pass.rank = pass.rank.saturating_mul(baud_weight * parity_weight);
                if tries_other_parities && parity != Parity::None && pass.sweep.probes.len() > MAX_SHORT_SWEEP {
                    pass.condition = Condition::FormatWorks;
                }
            }
            passes.extend(in_format);
        }
    }
    // Ties keep the order of the families.
    passes.sort_by_key(|pass| pass.rank);
    // Sweeps of one protocol that follow each other become one, so that a late reply is still matched to its request.
    passes.dedup_by(|next, first| {
        let key = |pass: &Pass| (pass.sweep.title, pass.sweep.format, pass.condition);
        let is_same = key(next) == key(first);
        if is_same {
            first.sweep.probes.append(&mut next.sweep.probes);
        }
        is_same
    });
    passes
}

fn passes_in_format(
    arguments: &Arguments,
    chosen: Option<&Family>,
    link: LinkKind,
    baud: u32,
    parity: Parity,
) -> Vec<Pass> {
    let is_scanning_alone = chosen.is_some_and(|family| family.is_scanned_alone);
    let mut passes = Vec::new();
    for family in FAMILIES {
        let is_wanted = chosen.is_none_or(|chosen| chosen.name == family.name);
        let is_last_resort = family.is_scanned_alone && !is_scanning_alone;
        let condition = if is_last_resort { Condition::NoOtherFamily } else { Condition::Always };
        for sweep in (family.sweeps)(arguments.addresses.clone(), link) {
            let is_needed_as_guard = sweep.guards_others && !is_scanning_alone;
            // The user may be wrong about the type, and should not be sent to check the wiring for that.
            let is_worth_a_try = is_last_resort && sweep.probes.len() <= MAX_QUICK_SWEEP;
            if (is_wanted || is_needed_as_guard || is_worth_a_try) && !sweep.probes.is_empty() {
                let sweep = Sweep { format: SerialFormat { baud, parity, ..sweep.format }, ..sweep };
                passes.push(Pass { family, rank: length_weight(&sweep), sweep, condition });
            }
        }
    }
    let (alone, others): (Vec<_>, Vec<_>) = passes.iter_mut().partition(|pass| pass.family.is_scanned_alone);
    let last_of_others = others.iter().map(|pass| pass.rank).max().unwrap_or(0);
    for pass in alone {
        // A server may hang up on frames that are not its own, so on the network one protocol is finished first.
        pass.rank = if link == LinkKind::Serial { pass.rank.max(last_of_others) } else { u32::MAX };
    }
    passes
}

/// A short sweep asks the likeliest addresses, so it goes ahead of a long one even in a less likely format.
fn length_weight(sweep: &Sweep) -> u32 {
    match sweep.probes.len() {
        0..=1 => 1,
        2..=MAX_QUICK_SWEEP => 6,
        count if count <= MAX_SHORT_SWEEP => 24,
        _ => 200,
    }
}
