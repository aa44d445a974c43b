//! The state of one output, and how readings, writes and a new configuration change it.

use std::time::{Duration, Instant};

use super::roles::Roles;
use super::switch::Switch;
use crate::behaviour::retry::Retry;
use crate::behaviour::saving::{LONGEST_STORING, WriteAhead};
use crate::behaviour::{Context, Departure, OutputSettings};
use crate::model::{Act, Cause, Code, DeviceTimer, End, Replacement, RunBy, SavedOutput, Timer, Update};

/// A device that counts whole seconds may be one out, and its clock wrong by one part in so many.
const ROUNDING: Duration = Duration::from_secs(1);
const DRIFT: u32 = 50;
/// A backstop ends at least this long after the bridge's timer.
const BACKSTOP_MARGIN: Duration = Duration::from_secs(2);
/// A backstop that needs renewing lasts at least this long.
const SHORTEST_RENEWED: Duration = Duration::from_secs(10);
/// A pending timer is dropped after this time, since its command has then ended.
const PENDING_FOR: Duration = Duration::from_secs(15);

/// A timer that is saved before its output is switched on.
#[derive(Clone, Debug)]
pub struct PendingTimer {
    pub timer: Timer,
    pub write: WriteAhead,
}

/// The device's timer, set to end a little after the bridge's.
#[derive(Clone, Copy, Debug)]
pub struct Backstop {
    pub hold: Duration,
    /// When it must be set again, if it cannot cover the whole time.
    pub renewal: Option<Instant>,
}

/// A write that has gone out, and so may have moved the output.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub is_on: bool,
    pub sent: Instant,
    pub is_confirmed: bool,
    /// The timer that it starts.
    pub timer: Option<Timer>,
    /// The time that the device was given, for that timer or as a backstop.
    pub device_hold: Option<Duration>,
    /// The device has just said that a write takes the place of its running timer.
    pub replaces_device_timer: bool,
}

/// What is known of whether a later write replaces the device's running timer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Replaceability {
    #[default]
    Unknown,
    /// It was so when the timer started. Such a timer needs no saving.
    AtItsStart,
    /// The device was asked after an OFF, and did not say that it is so.
    Denied,
}

#[derive(Clone, Debug, Default)]
pub struct Output {
    pub settings: OutputSettings,
    pub switch: Switch,
    pub state: SavedOutput,
    pub pending: Option<PendingTimer>,
    pub replaceability: Replaceability,
    /// Since when it is owed an OFF for being on together with a partner.
    pub clash: Option<Instant>,
    /// When its backstop is to be set anew.
    pub renewal: Option<Instant>,
    pub retry: Retry,
    /// When it was last read to check on it, and how often since its timer has ended.
    pub last_check: Option<Instant>,
    pub checks_since_end: u8,
    /// The serial number of the unit that its state has come from, if that may be another unit.
    pub inherited_from: Option<String>,
    /// Since when it is known to be off.
    off_since: Option<Instant>,
    /// The time of a device's timer whose request was not acknowledged, and may still lie in the device.
    unacknowledged_hold: Option<Duration>,
    /// No level has been confirmed since its saved state was taken up.
    is_just_restored: bool,
    told_until: Option<Option<Instant>>,
}

fn tolerance(hold: Duration) -> Duration {
    hold / DRIFT + ROUNDING
}

/// Of two timers that may each be the true one, the one that leaves the output on for less. The device may still run
/// a timed OFF that loses here, so then an OFF is written at once.
fn safer(timers: [Option<Timer>; 2], now: Instant) -> Option<Timer> {
    let winner = timers.into_iter().flatten().min_by_key(|timer| (timer.end.is_on(), timer.at));
    let is_left_running = |timer: Timer| Some(timer) != winner && timer.may_switch_on_in_device();
    if timers.into_iter().flatten().any(is_left_running) { Some(Timer::cancel_on(now)) } else { winner }
}

impl Output {
    pub fn new(settings: OutputSettings, switch: Switch, roles: &Roles) -> Self {
        let state = SavedOutput {
            is_inverted: Some(roles.is_inverted(&settings.point)),
            shutter: settings.shutter.clone(),
            ..SavedOutput::default()
        };
        Self { settings, switch, state, ..Self::default() }
    }

    pub fn name(&self) -> &str {
        &self.settings.point
    }

    /// The device's level for the user's ON or OFF, and the other way round.
    pub fn level_for(&self, is_on: bool) -> bool {
        is_on != (self.state.is_inverted == Some(true))
    }

    /// Going by the last reading alone.
    pub fn is_on(&self) -> Option<bool> {
        self.switch.level.map(|level| self.level_for(level))
    }

    pub fn is_confirmed_as(&self, is_on: bool) -> bool {
        self.switch.confirmed_level() == Some(self.level_for(is_on))
    }

    pub fn is_guarded(&self) -> bool {
        self.settings.max_on.or(self.settings.min_off).is_some() || self.settings.interlock.is_some()
    }

    pub fn is_motor(&self) -> bool {
        self.settings.shutter.is_some()
    }

    /// Whether it is on only for a moment at a time, and so must not stay on while no bridge runs.
    pub fn is_momentary(&self) -> bool {
        self.is_motor() || self.settings.is_pulsed
    }

    pub fn off_since(&self) -> Option<Instant> {
        self.off_since
    }

    pub fn rests_until(&self) -> Option<Instant> {
        Some(self.state.went_off? + self.settings.min_off?)
    }

    /// The end of `max_on`, which for an output that is off would count from `now`.
    pub fn limit_from(&self, now: Instant) -> Option<Instant> {
        Some(self.state.on_since.unwrap_or(now) + self.settings.max_on?)
    }

    pub fn limit(&self) -> Option<Instant> {
        self.limit_from(self.state.on_since?)
    }

    /// When the timer has certainly ended. A device's own may end a little late.
    pub fn end_of(&self, timer: Timer) -> Instant {
        if timer.run_by == RunBy::Device { timer.at + ROUNDING } else { timer.at }
    }

    pub fn handle_reading(&mut self, level: Option<bool>, cx: &Context) {
        let read_at = cx.now - cx.age;
        let is_first = self.switch.handle_reading(level);
        match self.is_on() {
            Some(true) => self.mark_on(read_at),
            Some(false) => {
                if is_first {
                    self.start_rest(cx.now);
                }
                self.off_since.get_or_insert(cx.now);
                self.clash = None;
            }
            None => return self.off_since = None,
        }
        if let Some((timer, hold)) = self.state.device_timer.as_mut().zip(self.unacknowledged_hold.take()) {
            timer.latest_end = cx.now + hold + tolerance(hold);
        }
        if self.is_confirmed_as(false) {
            self.state.on_since = None;
        } else if self.is_confirmed_as(true) {
            self.state.went_off = None;
        }
        if !self.switch.is_assumed {
            self.end_confirmed_timers(read_at);
        }
    }

    /// Ends the timers that the readings up to `read_at` have shown to be over.
    fn end_confirmed_timers(&mut self, read_at: Instant) {
        let Some(level) = self.switch.confirmed_level() else { return };
        let is_on = self.level_for(level);
        let is_timer_over = self.state.timer.is_some_and(|timer| match timer.end {
            End::Off | End::CutShort => !is_on && self.end_of(timer) <= read_at,
            End::CancelOn => false,
            // Something else has switched it on, and that has the last word.
            End::On { .. } => is_on,
        });
        if is_timer_over {
            self.set_timer(None);
        }
        // The bridge may have switched it off early, just before a crash.
        let is_first_since_restore = std::mem::take(&mut self.is_just_restored);
        if let Some(timer) =
            self.state.device_timer.as_mut().filter(|it| is_first_since_restore && read_at < it.latest_end)
        {
            timer.is_overridden |= !is_on && level == timer.end_level;
        }
        self.state.device_timer.take_if(|timer| match timer.is_overridden {
            true => !is_on && timer.latest_end <= read_at,
            false => level == timer.end_level && timer.earliest_end <= read_at,
        });
    }

    fn mark_on(&mut self, since: Instant) {
        self.state.on_since.get_or_insert(since);
        self.off_since = None;
    }

    fn start_rest(&mut self, now: Instant) {
        if self.state.on_since.is_some() && self.settings.min_off.is_some() {
            self.state.went_off = Some(now);
        }
    }

    /// An OFF is about to be written. Unless it is known to be off already, its rest and its wait count from that.
    pub fn prepare_off(&mut self, now: Instant) {
        if !self.is_confirmed_as(false) {
            // The read-back must not confirm a reading from before the write.
            self.switch.handle_write(false);
            self.off_since = None;
            self.state.went_off = self.settings.min_off.map(|_| now);
        }
    }

    pub fn set_timer(&mut self, timer: Option<Timer>) {
        self.state.timer = timer;
        self.checks_since_end = 0;
        self.retry = Retry::default();
    }

    pub fn handle_write(&mut self, write: Write, now: Instant) {
        self.switch.handle_write(write.is_confirmed);
        self.track_device_timer(write, now);
        let earlier = self.state.timer;
        // After a write that may have failed, an OFF stays owed, and an ON stays only if the write was ON too.
        if !write.is_on {
            self.state.cancel_on(now);
        }
        let standing = self.state.timer.filter(|_| !write.is_confirmed);
        self.state.timer = safer([standing, write.timer], now);
        if self.state.timer != earlier || write.is_confirmed {
            self.set_timer(self.state.timer);
        }
        if write.is_on {
            return self.mark_on(write.sent);
        }
        self.start_rest(now);
        if write.is_confirmed {
            self.state.on_since = None;
            self.clash = None;
        }
    }

    /// Follows the device's own timer through a write, unless every write is known to replace it.
    pub fn track_device_timer(&mut self, write: Write, now: Instant) {
        if self.switch.replacement() == Replacement::Always {
            return;
        }
        let running = self.state.device_timer.filter(|_| !(write.replaces_device_timer && write.is_confirmed));
        self.state.device_timer = match write.device_hold {
            Some(hold) => {
                self.replaceability =
                    if write.replaces_device_timer { Replaceability::AtItsStart } else { Replaceability::Unknown };
                self.unacknowledged_hold = (!write.is_confirmed).then_some(hold);
                // A timer that may never have started may be over at any time.
                let least = if write.is_confirmed { hold.saturating_sub(tolerance(hold)) } else { Duration::ZERO };
                let latest_end = now + hold + tolerance(hold);
                Some(DeviceTimer {
                    earliest_end: write.sent + least,
                    latest_end: running.map_or(latest_end, |old| old.latest_end.max(latest_end)),
                    end_level: self.level_for(!write.is_on),
                    is_overridden: false,
                })
            }
            None if write.is_on => running,
            None => {
                let is_over = |timer: &DeviceTimer| write.is_confirmed && timer.latest_end <= write.sent;
                let running = running.filter(|timer| !is_over(timer));
                running.map(|timer| DeviceTimer { is_overridden: true, ..timer })
            }
        };
    }

    /// The backstop for an output that is switched to `is_on` now and back at `end`, if the device can time one.
    pub fn backstop(&self, is_on: bool, end: Instant, now: Instant) -> Option<Backstop> {
        let own = self.switch.timer.filter(|own| own.replacement != Replacement::Never)?;
        let left = end.saturating_duration_since(now);
        let wanted = left + left / DRIFT + BACKSTOP_MARGIN;
        let hold = Duration::from_secs((wanted.as_secs() + 1).min(own.longest.as_secs()));
        let covers_all = hold > wanted;
        // A device's timer that switches on would bypass the guards, and would come early if it were not renewed.
        let is_safe = if is_on { covers_all || hold >= SHORTEST_RENEWED } else { covers_all && !self.is_guarded() };
        let renewal = (!covers_all).then(|| now + hold / 2);
        (is_safe && own.can_time(self.level_for(is_on), hold)).then_some(Backstop { hold, renewal })
    }

    /// Has its timer end now, if that switches it off.
    pub fn cut_short(&mut self, now: Instant) {
        if self.state.has_off_timer() {
            self.state.cut_short(now);
            self.retry.put_off(now);
        }
    }

    /// Makes sure that no timer switches it on, and says why on `acted`.
    pub fn cancel_on(&mut self, why: &str, cx: &mut Context) {
        if self.state.cancel_on(cx.now) {
            let outcome = Code::Refused.because(format!("its timed OFF was not ended, so it stays off: {why}"));
            cx.tell(Update::Acted(Act::new(Cause::Timer, self.name(), "ON", &outcome)));
        }
    }

    /// Its device leaves the configuration, so every OFF is due now and no ON ever is.
    pub fn prepare_removal(&mut self, now: Instant) {
        if self.limit().is_some() {
            self.state.cut_short(now);
        }
        self.state.prepare_removal(now);
    }

    pub fn must_be_off_at(&self, departure: Departure) -> bool {
        match departure {
            Departure::Removal => self.state.has_off_timer() || self.limit().is_some(),
            Departure::Stop => {
                let is_ended_by_bridge = self.state.timer.is_some_and(|timer| timer.run_by != RunBy::Device);
                self.is_momentary() && self.state.has_off_timer() && is_ended_by_bridge
            }
        }
    }

    /// Holds its timer against what the configuration makes of it now.
    pub fn apply_role(&mut self, roles: &Roles, cx: &mut Context) {
        let is_inverted = roles.is_inverted(self.name());
        if self.state.is_inverted.replace(is_inverted) == Some(!is_inverted) {
            return self.swap_on_and_off(cx);
        }
        let Some(Timer { end: End::On { drives }, run_by, .. }) = self.state.timer else { return };
        let has_same_role = roles.may_stay_on(self.name()) && drives.is_none_or(|it| it == roles.drives(self.name()));
        let would_bypass_guards = run_by != RunBy::Bridge && self.is_guarded();
        if !has_same_role || would_bypass_guards {
            self.cancel_on("the configuration has given it another role", cx);
        }
    }

    /// After a change of `invert`, the level that a timer ends with means the opposite.
    fn swap_on_and_off(&mut self, cx: &mut Context) {
        self.state.on_since = (self.is_on() == Some(true)).then_some(cx.now);
        self.off_since = None;
        self.renewal = None;
        if let Some(timer) = &mut self.state.device_timer {
            timer.is_overridden = false;
        }
        if let Some(timer) = &mut self.state.timer {
            timer.end = if timer.end.is_on() { End::Off } else { End::On { drives: None } };
        }
        self.cancel_on("the configuration has changed its `invert`", cx);
    }

    /// The timer that the write which waits for the disk may have started if the bridge then crashes.
    fn pending_device_timer(&self) -> Option<DeviceTimer> {
        let PendingTimer { timer, write } = self.pending.as_ref().filter(|it| it.timer.run_by == RunBy::Device)?;
        (self.switch.replacement() != Replacement::Always).then(|| DeviceTimer {
            earliest_end: write.started,
            latest_end: timer.at + LONGEST_STORING + tolerance(timer.at - write.started),
            end_level: self.level_for(false),
            is_overridden: false,
        })
    }

    pub fn save(&self) -> Option<SavedOutput> {
        let with_pending = |it: &PendingTimer| safer([self.state.timer, Some(it.timer)], it.write.started);
        let running = self.state.device_timer.filter(|_| self.replaceability != Replaceability::AtItsStart);
        let about_to_go_on = self.pending.as_ref().map(|pending| pending.write.started);
        let counts_time_on = self.settings.max_on.or(self.settings.min_off).is_some();
        let saved = SavedOutput {
            timer: self.pending.as_ref().map_or(self.state.timer, with_pending),
            device_timer: self.pending_device_timer().or(running),
            needs_renewal: self.renewal.is_some(),
            on_since: self.state.on_since.or(about_to_go_on).filter(|_| counts_time_on),
            max_on_end: self.limit(),
            ..self.state.clone()
        };
        saved.is_worth_saving().then_some(saved)
    }

    pub fn restore(&mut self, saved: &SavedOutput, roles: &Roles, cx: &mut Context) {
        self.state = SavedOutput { shutter: self.settings.shutter.clone(), max_on_end: None, ..saved.clone() };
        // It was switched on under `max_on`, so that limit still ends this run even if the option has gone.
        if let Some(at) = saved.max_on_end.filter(|_| self.settings.max_on.is_none()) {
            let limit = Timer { at, end: End::Off, run_by: RunBy::Bridge };
            self.state.timer = safer([saved.timer, Some(limit)], cx.now);
        }
        self.is_just_restored = true;
        self.renewal = saved.needs_renewal.then_some(cx.now);
        self.apply_role(roles, cx);
        // A motor must not run on in another role, nor another load as a motor.
        let has_other_motor = saved.shutter != self.state.shutter;
        if has_other_motor || saved.timer.is_some_and(|timer| timer.end == End::CutShort) {
            self.cut_short(cx.now);
        }
    }

    /// Adds the OFFs and the rest of an output that may be this one to its own.
    pub fn inherit(&mut self, other: &SavedOutput, roles: &Roles, cx: &mut Context) {
        let (own, renewal) = (self.state.clone(), self.renewal);
        self.restore(&SavedOutput { max_on_end: None, ..other.clone() }, roles, cx);
        let owed = self.state.timer.filter(|timer| !timer.end.is_on());
        self.renewal = renewal;
        self.state = SavedOutput {
            timer: safer([own.timer, owed], cx.now),
            device_timer: self.state.device_timer.or(own.device_timer),
            on_since: own.on_since.into_iter().chain(self.state.on_since).min(),
            went_off: self.state.went_off.max(own.went_off),
            ..own
        };
    }

    /// When each thing that simply runs out does so.
    fn expiries(&self) -> [Option<Instant>; 4] {
        let pending = self.pending.as_ref().map(|pending| pending.write.started + PENDING_FOR);
        let devices_on = self.state.timer.filter(|timer| timer.end.is_on() && timer.run_by == RunBy::Device);
        let device_timer = self.state.device_timer.filter(|timer| !timer.is_overridden);
        let rest = self.state.went_off.map(|since| since + self.settings.min_off.unwrap_or_default());
        [pending, devices_on.map(|timer| self.end_of(timer)), device_timer.map(|timer| timer.latest_end), rest]
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        self.expiries().into_iter().flatten().min()
    }

    pub fn expire(&mut self, now: Instant) {
        let [pending, timer, device_timer, rest] = self.expiries().map(|end| end.is_some_and(|end| end <= now));
        self.pending.take_if(|_| pending);
        self.state.timer.take_if(|_| timer);
        self.state.device_timer.take_if(|_| device_timer);
        self.state.went_off.take_if(|_| rest);
        if self.state.timer.is_none() && self.limit().is_none() {
            self.renewal = None;
        }
    }

    pub fn forget_told(&mut self) {
        self.told_until = None;
    }

    pub fn tell_until(&mut self, cx: &mut Context) {
        let Some(point) = self.settings.until_point.as_ref().filter(|_| cx.is_online) else { return };
        let running = self.state.timer.filter(|timer| self.is_on() != Some(timer.end.is_on()));
        let limit = self.limit().filter(|_| self.is_on() != Some(false));
        let until = running.map(|timer| timer.at).into_iter().chain(limit).min();
        if self.told_until.replace(until) != Some(until) {
            cx.tell(Update::Time(point.clone(), until));
        }
    }
}
