//! The options of one point, as a configuration writes them.
//!
//! Each option is declared once, below. Its doc comment is its help text in the JSON Schema and on the status page.
//! The errors of `check`, the merging of patterns and the page's forms follow from the rest of its declaration.
//!
//! The struct is flat, because names, patterns and a description's defaults are merged key by key. Code that needs
//! several options together reads [`TypedOptions`](super::TypedOptions) instead.

mod declaration;

pub use declaration::{Declaration, RoleScope};

use super::Appearance::{Button, Fan, Gate, Light, Lock, Shutter, Siren, Switch, Valve};
use super::{
    Alarm, Appearance, Category, FailSafe, FlagOr, GestureTimes, HumanDuration, Kind, Point, Row, Rules, StateClass,
};
use declaration::{Allowed, Scope, point_options};

const MAX_PRECISION: u8 = 10;

const NOT_ZERO: Allowed<HumanDuration> = Allowed(|time| !time.0.is_zero(), "longer than 0s");
const ONE_SECOND_OR_MORE: Allowed<HumanDuration> = Allowed(|time| time.0.as_secs() >= 1, "1s or more");
const ONLY_SHUTTER: RoleScope = RoleScope::Only(&[Shutter], "it is for a shutter; add `as: shutter`");

point_options! {
    /// The name shown in Home Assistant and on the status page.
    name: String { form: 10, scope: Scope::Any }

    /// Enable a point that is off by default, or hide one.
    enabled: bool { form: 20, scope: Scope::Any }

    /// Refuse every command to this point.
    read_only: bool { form: 240, scope: Scope::Any }

    /// Swap ON and OFF, in states and in commands.
    invert: bool {
        form: 230,
        scope: Scope::Binary,
        roles: RoleScope::Except(
            Gate,
            "a gate's pulse is always ON; if its state is the wrong way round, invert its contact",
        )
    }

    /// Multiply readings by this: published = reading × scale + offset. Commands are converted back.
    scale: f64 {
        form: 110,
        scope: Scope::Numeric,
        allowed: Allowed(|scale| (1e-12..=1e12).contains(&scale.abs()), "from 1e-12 to 1e12 in size, and not 0")
    }

    /// Add this to readings, after `scale`.
    offset: f64 {
        form: 120,
        scope: Scope::Numeric,
        allowed: Allowed(|offset| offset.abs() <= 1e12, "at most 1e12 in size")
    }

    /// Round to this many decimals.
    #[schemars(range(max = MAX_PRECISION))]
    precision: u8 {
        form: 130,
        scope: Scope::Numeric,
        allowed: Allowed(|decimals| *decimals <= MAX_PRECISION, "0 to 10")
    }

    /// Publish only when the value has moved this far from the last one published.
    deadband: f64 { form: 270, scope: Scope::Numeric, allowed: Allowed(|deadband| *deadband >= 0.0, "0 or more") }

    /// The lowest valid value, in published units. A reading below it is unknown, and a command below it is invalid.
    min: f64 { form: 250, scope: Scope::Numeric }

    /// The highest valid value, in published units. A reading above it is unknown, and a command above it is invalid.
    max: f64 { form: 260, scope: Scope::Numeric }

    /// The unit of the published value.
    unit: String { form: 100, scope: Scope::Numeric }

    /// A Home Assistant device class.
    device_class: String { form: 340, scope: Scope::Any }

    /// A Home Assistant state class. By default it follows from `device_class`.
    state_class: StateClass { form: 320, scope: Scope::Numeric }

    /// An icon such as `mdi:gate`.
    icon: String {
        form: 310,
        scope: Scope::Any,
        allowed: Allowed(|icon| icon.contains(':'), "a set and a name, like `mdi:gate`")
    }

    /// The section of the device's page in which Home Assistant lists the entity.
    entity_category: Category { form: 330, scope: Scope::Any }

    /// How often to read this point, if that differs from its device's `poll`.
    poll: HumanDuration { form: 290, scope: Scope::WithState }

    /// Publish the state this often even if it is unchanged, while the device is online.
    repeat: HumanDuration {
        form: 300,
        scope: Scope::WithState,
        allowed: Allowed(|interval| interval.0.as_millis() >= 100, "100ms or more")
    }

    /// What a switch drives, such as a light, a lock or a gate.
    appearance as "as": Appearance { form: 30, scope: Scope::SwitchOrLight }

    /// For a `button`, `lock` or `gate`: how long the output stays on.
    pulse: HumanDuration {
        form: 70,
        scope: Scope::Switch,
        roles: RoleScope::Only(&[Button, Lock, Gate], "it is for `as: button`, `lock` or `gate`; add one of them")
    }

    /// For a `gate`: the point of the same device that is ON while the gate is not closed.
    contact: String {
        form: 40,
        scope: Scope::Switch,
        roles: RoleScope::Only(&[Gate], "it is for a gate; add `as: gate`")
    }

    /// How long a `gate` may be moving after a pulse, or how long a `shutter` takes to open.
    travel_time: HumanDuration {
        form: 80,
        scope: Scope::Switch,
        roles: RoleScope::Only(&[Gate, Shutter], "it is for a gate or a shutter; add its `as`"),
        allowed: ONE_SECOND_OR_MORE
    }

    /// For a `shutter`: how long it takes to close, if that differs from `travel_time`.
    close_time: HumanDuration { form: 90, scope: Scope::Switch, roles: ONLY_SHUTTER, allowed: ONE_SECOND_OR_MORE }

    /// For a `shutter` that this output opens: the output that closes it.
    down: String { form: 50, scope: Scope::Switch, roles: ONLY_SHUTTER }

    /// For a `shutter` that this output powers: the output that is on while it moves down.
    direction: String { form: 60, scope: Scope::Switch, roles: ONLY_SHUTTER }

    /// Switch the output off once it has been on this long, whoever switched it on.
    max_on: HumanDuration { form: 140, scope: Scope::Switch, allowed: NOT_ZERO }

    /// Refuse ON for this long after the output has gone off.
    min_off: HumanDuration { form: 150, scope: Scope::Switch }

    /// Set the output to a safe value when the broker or Home Assistant is unreachable, or the bridge stops.
    fail_safe: FailSafe { form: 160, scope: Scope::Output }

    /// Write the last commanded value again this often, for a device that forgets it. Never for flash memory.
    rewrite: HumanDuration {
        form: 305,
        scope: Scope::OutputOrSelect,
        roles: RoleScope::Only(&[Switch, Light, Fan, Siren, Valve, Lock], "it is for an output that stays on; remove it"),
        allowed: ONE_SECOND_OR_MORE
    }

    /// The name of an interlock. A device's outputs that share this name are never on together.
    interlock: String { form: 170, scope: Scope::Switch }

    /// How long the interlock's other outputs must have been off, or how long a shutter pauses before it reverses.
    interlock_wait: HumanDuration { form: 180, scope: Scope::Switch }

    /// Ignore a change of an input until its new level has lasted this long.
    debounce: HumanDuration { form: 190, scope: Scope::Input }

    /// Detect a button's `single`, `double`, `hold` and `release`.
    gestures: FlagOr<GestureTimes> {
        form: 200,
        scope: Scope::Input,
        allowed: Allowed(has_detectable_times, "times of 50ms or more")
    }

    /// Rules: the commands to send on ON, OFF, a gesture or a tag.
    when: Rules { form: 210, scope: Scope::InputOrTag }

    /// Raise an alarm when a number leaves these bounds, or with `true` when a gate does not follow a command.
    alarm: FlagOr<Alarm> {
        form: 220,
        scope: Scope::NumberOrGate,
        roles: RoleScope::Only(&[Gate], "it is for a number or a gate; remove it")
    }

    /// The measuring range in volts, where there is a choice.
    range: f64 { form: 280, scope: Scope::WithRanges }
}

fn has_detectable_times(gestures: &FlagOr<GestureTimes>) -> bool {
    let FlagOr::Given(times) = gestures else { return true };
    [times.double(), times.hold()].into_iter().flatten().all(|time| time.as_millis() >= 50)
}

impl PointOptions {
    /// How long a gate may be moving, unless `travel_time` is set.
    pub const DEFAULT_TRAVEL_TIME: HumanDuration = HumanDuration::seconds(30);

    pub fn is_inverted(&self) -> bool {
        self.invert == Some(true)
    }

    pub fn is_read_only(&self) -> bool {
        self.read_only == Some(true)
    }

    /// The alarm's settings, unless `alarm` is left out or `false`.
    pub fn enabled_alarm(&self) -> Option<Alarm> {
        self.alarm?.resolve(Alarm::default())
    }

    /// The kind that a point has at run time, where a behaviour turns a switch into a gate or a shutter.
    pub fn effective_kind(&self, point: &Point) -> Kind {
        self.appearance.and_then(Appearance::cover_kind).unwrap_or_else(|| point.kind.clone())
    }

    /// These options without those that do not apply to this kind of point.
    pub fn for_kind(&self, kind: &Kind) -> Self {
        let mut applying = Self::default();
        applying.inherit(self, kind);
        applying
    }

    /// The first of these options that does not apply to the points of this row.
    pub fn first_misplaced(&self, row: &Row) -> Option<&'static Declaration> {
        // `invert: false` asks for nothing, so any point may have it.
        let is_asked_for =
            |option: &Declaration| (option.is_set)(self) && (option.key != "invert" || self.is_inverted());
        Self::DECLARATIONS.iter().find(|option| is_asked_for(option) && !option.applies_to(row, &row.point.kind, self))
    }
}
