//! Finds the points whose last commanded value is written again at intervals.

use super::{ConfiguredPoint, DevicePoints};
use crate::behaviour::{RewriteSettings, ValueMeaning};
use crate::bridge::present;
use crate::config::warnings::Warnings;
use crate::driver::Profile;

impl DevicePoints<'_> {
    pub fn rewrites(&self, profile: &dyn Profile, warnings: &mut Warnings) -> Vec<RewriteSettings> {
        let mut rewrites = Vec::new();
        for ConfiguredPoint { point, options, typed } in self.enabled_with(|typed| typed.rewrite.is_some()) {
            let Some(every) = typed.rewrite else { continue };
            if options.is_read_only() || !typed.role.may_stay_on() {
                continue;
            }
            if point.is_setting() {
                let warning = "this is a setting, and a device that keeps it in flash memory wears that out; remove it";
                warnings.add_at(|| self.place(&point.name, "rewrite"), warning);
            }
            let guards = &typed.guards;
            rewrites.push(RewriteSettings {
                every,
                has_guard: guards.max_on.is_some() || guards.min_off.is_some() || guards.interlock.is_some(),
                meaning: ValueMeaning {
                    address: profile.output_address(&point.name),
                    shown_kind: present(&point, &options).kind,
                    conversion: (options.is_inverted(), options.scale, options.offset),
                },
                point: point.name,
            });
        }
        rewrites
    }
}
