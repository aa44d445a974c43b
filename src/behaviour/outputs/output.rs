//! The state of one output, and how readings, writes and a new configuration change it.

use std::time::{Duration, Instant};

use super::roles::Roles;
use super::switch::Switch;
use crate::behaviour::retry::Retry;
use crate::behaviour::saving::WriteAhead;
use crate::behaviour::{Context, HostEvent, OutputKind, OutputSettings, ShutdownReason};
use crate::model::{AutoCommand, Cause, End, ErrorCode, RunBy, SavedOutput, Timer, Update};

/// A device that counts whole seconds may be one second out.
const ROUNDING: Duration = Duration::from_secs(1);
/// A device's clock may be wrong by one part in this many.
pub const CLOCK_DRIFT_DIVISOR: u32 = 50;
/// A pending timer is dropped after this time, since its command has expired by then.
const PENDING_TIMER_TIMEOUT: Duration = Duration::from_secs(15);

/// A timer that is saved before its output is switched on.
#[derive(Clone, Debug)]
pub struct PendingTimer {
    pub timer: Timer,
    pub write: WriteAhead,
}

/// A write that has been sent, and so may have moved the output.
#[derive(Clone, Copy, Debug)]
pub struct Write {
    pub is_on: bool,
    pub sent: Instant,
    /// The write was acknowledged, and the output's level agrees with it.
    pub is_confirmed: bool,
    /// The timer that the write starts.
    pub timer: Option<Timer>,
    /// The time that the device was given, for that timer or as a backstop.
    pub device_hold: Option<Duration>,
    /// The device's setting has just shown that a write replaces its running timer.
    pub replaces_device_timer: bool,
}

/// What is known of whether a later write replaces the device's running timer.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Replaceability {
    #[default]
    Unknown,
    /// The device's setting was on when the timer started. Such a timer need not be saved.
    ConfirmedAtStart,
    /// The setting was read after an OFF, and was off or unreadable.
    Denied,
}

/// What was last published on the output's `_until` point.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
enum PublishedUntil {
    #[default]
    Unpublished,
    NoEnd,
    At(Instant),
}

/// The times at which parts of an output's state expire.
struct Expiries {
    pending: Option<Instant>,
    timer: Option<Instant>,
    device_timer: Option<Instant>,
    min_off: Option<Instant>,
}

/// The change that the device's timer will make. Only the cause of a reading depends on this, and no write does.
#[derive(Clone, Copy, Debug)]
pub struct ExpectedEnd {
    pub level: bool,
    pub earliest: Instant,
    pub latest: Instant,
}

impl ExpectedEnd {
    /// The timer has started between `sent` and `now`.
    pub fn new(level: bool, sent: Instant, hold: Duration, now: Instant) -> Self {
        Self { level, earliest: sent + hold.saturating_sub(tolerance(hold)), latest: now + hold + tolerance(hold) }
    }
}

/// A switch that has guards or has been timed. ON and OFF are the user's words here; a `level` is the device's.
#[derive(Clone, Debug, Default)]
pub struct Output {
    pub settings: OutputSettings,
    pub switch: Switch,
    pub state: SavedOutput,
    pub pending: Option<PendingTimer>,
    pub replaceability: Replaceability,
    /// Since when an OFF is pending because the output was found on together with a partner.
    pub conflict_since: Option<Instant>,
    /// When the backstop must be armed again.
    pub renew_at: Option<Instant>,
    pub retry: Retry,
    /// When the output was last read to check on it.
    pub last_check: Option<Instant>,
    /// How often the output has been checked since its timer ended.
    pub checks_since_end: u8,
    /// The serial number of the unit that this state was inherited from, until this unit has reported its own.
    pub inherited_from: Option<String>,
    /// Since when the output has read as off.
    off_since: Option<Instant>,
    /// The duration of a device's timer whose request was not acknowledged. The request may still wait in the device,
    /// and start the timer late.
    pub unacknowledged_hold: Option<Duration>,
    pub expected_end: Option<ExpectedEnd>,
    /// No level has been confirmed since the saved state was restored.
    pub is_just_restored: bool,
    published_until: PublishedUntil,
}

/// How far the end of a device's timer of this length may be from its nominal time.
pub fn tolerance(hold: Duration) -> Duration {
    hold / CLOCK_DRIFT_DIVISOR + ROUNDING
}

/// Chooses, of two timers that may each be the true one, the one that leaves the output on for less time. If the other
/// is a timed OFF that the device may still run, the result is an OFF that is written at once.
pub fn safer_timer(timers: [Option<Timer>; 2], now: Instant) -> Option<Timer> {
    let winner = timers.into_iter().flatten().min_by_key(|timer| (timer.end.is_on(), timer.at));
    let is_left_running = |timer: Timer| Some(timer) != winner && timer.may_switch_on_in_device();
    if timers.into_iter().flatten().any(is_left_running) { Some(Timer::forced_off(now)) } else { winner }
}

impl Output {
    pub fn new(settings: OutputSettings, switch: Switch, roles: &Roles) -> Self {
        let state = SavedOutput {
            is_inverted: Some(roles.is_inverted(&settings.point)),
            shutter: settings.kind.shutter().map(str::to_owned),
            ..SavedOutput::default()
        };
        Self { settings, switch, state, ..Self::default() }
    }

    pub fn name(&self) -> &str {
        &self.settings.point
    }

    /// Converts the user's ON or OFF to the device's level, or the other way round.
    pub fn level_for(&self, is_on: bool) -> bool {
        is_on != (self.state.is_inverted == Some(true))
    }

    /// Whether the output is on, going by the last reading alone.
    pub fn is_on(&self) -> Option<bool> {
        self.switch.level.map(|level| self.level_for(level))
    }

    /// Whether two readings, or a write and its read-back, have shown this state.
    pub fn is_confirmed_as(&self, is_on: bool) -> bool {
        self.switch.confirmed_level() == Some(self.level_for(is_on))
    }

    pub fn is_guarded(&self) -> bool {
        self.has_time_guard() || self.settings.interlock.is_some()
    }

    /// Whether the output has a limit on its time on or off, and so needs to know when it went on.
    pub fn has_time_guard(&self) -> bool {
        self.settings.max_on.is_some() || self.settings.min_off.is_some()
    }

    pub fn is_motor(&self) -> bool {
        matches!(self.settings.kind, OutputKind::Motor { .. })
    }

    /// Whether the output is on only for a moment at a time, and so must not stay on while the bridge is not running.
    pub fn is_momentary(&self) -> bool {
        matches!(self.settings.kind, OutputKind::Pulsed | OutputKind::Motor { .. })
    }

    pub fn off_since(&self) -> Option<Instant> {
        self.off_since
    }

    pub fn min_off_end(&self) -> Option<Instant> {
        Some(self.state.went_off? + self.settings.min_off?)
    }

    /// The end of `max_on`. For an output that is off, it is counted as if the output went on `now`.
    pub fn max_on_end_from(&self, now: Instant) -> Option<Instant> {
        Some(self.state.on_since.unwrap_or(now) + self.settings.max_on?)
    }

    pub fn max_on_end(&self) -> Option<Instant> {
        self.max_on_end_from(self.state.on_since?)
    }

    /// When the timer has certainly ended. The device's own timer may end a little late.
    pub fn end_of(&self, timer: Timer) -> Instant {
        if timer.run_by == RunBy::Device { timer.at + ROUNDING } else { timer.at }
    }

    pub fn handle_host_event(&mut self, event: &HostEvent, cx: &mut Context) {
        match event {
            HostEvent::Online => {
                self.retry.set_earliest(cx.now);
                self.republish_until();
            }
            HostEvent::Offline => {
                self.handle_reading(None, cx);
                if self.is_motor() {
                    self.cut_short(cx.now);
                }
            }
            HostEvent::DeviceRestarted => {
                // A restart ends the device's timer. But an output that is being kept off stays guarded, because the
                // sign of a restart is a single reading too, and may be wrong.
                self.state.device_timer.take_if(|timer| !timer.is_overridden);
                self.expected_end = None;
            }
            HostEvent::RolesChanged(roles) => self.apply_role(roles, cx),
            HostEvent::OffQueued(point) if point == self.name() => {
                // The end of a timed OFF would go ahead of the queued OFF, and switch the output on for a moment.
                self.state.timer.take_if(|timer| timer.end.is_on() && timer.run_by == RunBy::Bridge);
            }
            HostEvent::OffFailed(point) if point == self.name() => self.cancel_on("a later OFF was given for it", cx),
            HostEvent::Stored(..) if self.pending.is_some() && !self.retry.has_failed() => {
                self.retry.set_earliest(cx.now)
            }
            HostEvent::Shutdown(reason) => {
                if *reason == ShutdownReason::Removal {
                    self.prepare_removal(cx.now);
                }
                if self.must_be_off_at(*reason) {
                    self.cut_short(cx.now);
                }
            }
            _ => {}
        }
    }

    pub fn handle_reading(&mut self, level: Option<bool>, cx: &Context) {
        let read_at = cx.now - cx.age;
        let is_first = self.switch.handle_reading(level);
        match self.is_on() {
            Some(true) => self.mark_on(read_at),
            Some(false) => {
                if is_first {
                    self.start_min_off(cx.now);
                }
                self.off_since.get_or_insert(cx.now);
                self.conflict_since = None;
            }
            None => {
                self.off_since = None;
                return;
            }
        }
        // The device has answered, so a request that it has not acknowledged has started its timer by now or never
        // will.
        if let Some(hold) = self.unacknowledged_hold.take()
            && let Some(timer) = &mut self.state.device_timer
        {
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
            // Something else has switched the output on, so the timed OFF is over.
            End::On { .. } => is_on,
        });
        if is_timer_over {
            self.set_timer(None);
        }
        // The bridge may have switched the output off early, just before a crash.
        let is_first_since_restore = std::mem::take(&mut self.is_just_restored);
        if is_first_since_restore
            && let Some(timer) = &mut self.state.device_timer
            && read_at < timer.latest_end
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

    fn start_min_off(&mut self, now: Instant) {
        if self.state.on_since.is_some() && self.settings.min_off.is_some() {
            self.state.went_off = Some(now);
        }
    }

    /// Prepares for writing an OFF. Unless the output is confirmed to be off already, `min_off` and the interlock's
    /// wait count from that write.
    pub fn prepare_off(&mut self, now: Instant) {
        if !self.is_confirmed_as(false) {
            // The read-back must not confirm a reading from before the write.
            self.switch.reset_reading_count();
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
        let previous = self.state.timer;
        // After a write that may have failed, a pending OFF stays. A pending ON stays only if the write was ON too.
        if !write.is_on {
            self.state.cancel_on(now);
        }
        let remaining = self.state.timer.filter(|_| !write.is_confirmed);
        self.state.timer = safer_timer([remaining, write.timer], now);
        if self.state.timer != previous || write.is_confirmed {
            self.set_timer(self.state.timer);
        }
        if write.is_on {
            return self.mark_on(write.sent);
        }
        self.start_min_off(now);
        if write.is_confirmed {
            self.state.on_since = None;
            self.conflict_since = None;
        }
    }

    /// Makes the timer end now, if its end is an OFF.
    pub fn cut_short(&mut self, now: Instant) {
        if self.state.has_off_timer() {
            self.state.cut_short(now);
            self.retry.set_earliest(now);
        }
    }

    /// Makes sure that no timer switches the output on, and gives the reason on `acted`.
    pub fn cancel_on(&mut self, reason: &str, cx: &mut Context) {
        if self.state.cancel_on(cx.now) {
            let outcome = ErrorCode::Refused.with_message(format!(
                "the output was not switched back on after its timed OFF, so it stays off: {reason}"
            ));
            cx.emit(Update::Acted(AutoCommand::new(Cause::Timer, self.name(), "ON", &outcome)));
        }
    }

    /// Makes every pending OFF due now and cancels any ON, because the device is being removed from the configuration.
    pub fn prepare_removal(&mut self, now: Instant) {
        if self.max_on_end().is_some() {
            self.state.cut_short(now);
        }
        self.state.prepare_removal(now);
    }

    /// Whether the output must be switched off before the station shuts down for this reason.
    pub fn must_be_off_at(&self, reason: ShutdownReason) -> bool {
        match reason {
            ShutdownReason::Removal => self.state.has_off_timer() || self.max_on_end().is_some(),
            ShutdownReason::Stop => {
                let is_ended_by_bridge = self.state.timer.is_some_and(|timer| timer.run_by != RunBy::Device);
                self.is_momentary() && self.state.has_off_timer() && is_ended_by_bridge
            }
        }
    }

    /// Cancels the ON at the end of a timed OFF if the configuration now uses the output for something else.
    pub fn apply_role(&mut self, roles: &Roles, cx: &mut Context) {
        let is_inverted = roles.is_inverted(self.name());
        let was_inverted = self.state.is_inverted.replace(is_inverted);
        if was_inverted == Some(!is_inverted) {
            return self.swap_on_and_off(cx);
        }
        let Some(Timer { end: End::On { drives }, run_by, .. }) = self.state.timer else { return };
        let has_same_role =
            roles.may_stay_on(self.name()) && drives.is_none_or(|drives| drives == roles.drives(self.name()));
        let would_bypass_guards = run_by != RunBy::Bridge && self.is_guarded();
        if !has_same_role || would_bypass_guards {
            self.cancel_on("the configuration has given it another role", cx);
        }
    }

    /// Handles a change of `invert`, after which the level that a timer ends with means the opposite.
    fn swap_on_and_off(&mut self, cx: &mut Context) {
        self.state.on_since = (self.is_on() == Some(true)).then_some(cx.now);
        self.off_since = None;
        self.renew_at = None;
        if let Some(timer) = &mut self.state.device_timer {
            timer.is_overridden = false;
        }
        if let Some(timer) = &mut self.state.timer {
            timer.end = if timer.end.is_on() { End::Off } else { End::On { drives: None } };
        }
        self.cancel_on("the configuration has changed its `invert`", cx);
    }

    /// When each part of the state expires that needs no command to end it.
    fn expiries(&self) -> Expiries {
        let timed_off_in_device = self.state.timer.filter(|timer| timer.end.is_on() && timer.run_by == RunBy::Device);
        let device_timer = self.state.device_timer.filter(|timer| !timer.is_overridden);
        Expiries {
            pending: self.pending.as_ref().map(|pending| pending.write.started + PENDING_TIMER_TIMEOUT),
            timer: timed_off_in_device.map(|timer| self.end_of(timer)),
            device_timer: device_timer.map(|timer| timer.latest_end),
            min_off: self.state.went_off.map(|since| since + self.settings.min_off.unwrap_or_default()),
        }
    }

    pub fn next_expiry(&self) -> Option<Instant> {
        let Expiries { pending, timer, device_timer, min_off } = self.expiries();
        [pending, timer, device_timer, min_off].into_iter().flatten().min()
    }

    /// Drops the parts of the state that have expired.
    pub fn expire(&mut self, now: Instant) {
        let expiries = self.expiries();
        let has_passed = |time: Option<Instant>| time.is_some_and(|time| time <= now);
        if has_passed(expiries.pending) {
            self.pending = None;
        }
        if has_passed(expiries.timer) {
            self.state.timer = None;
        }
        if has_passed(expiries.device_timer) {
            self.state.device_timer = None;
        }
        if has_passed(expiries.min_off) {
            self.state.went_off = None;
        }
        if self.state.timer.is_none() && self.max_on_end().is_none() {
            self.renew_at = None;
        }
    }

    pub fn republish_until(&mut self) {
        self.published_until = PublishedUntil::Unpublished;
    }

    /// Emits when the output will be switched back, if that has changed.
    pub fn emit_until(&mut self, cx: &mut Context) {
        let Some(point) = self.settings.until_point.as_ref().filter(|_| cx.is_online) else { return };
        let running = self.state.timer.filter(|timer| self.is_on() != Some(timer.end.is_on()));
        let max_on_end = self.max_on_end().filter(|_| self.is_on() != Some(false));
        let until = [running.map(|timer| timer.at), max_on_end].into_iter().flatten().min();
        let published = until.map_or(PublishedUntil::NoEnd, PublishedUntil::At);
        if self.published_until != published {
            self.published_until = published;
            cx.emit(Update::Time(point.clone(), until));
        }
    }
}
