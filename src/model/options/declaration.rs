//! What is declared about each point option: where it applies, which values it allows, and its place in a form.

use super::PointOptions;
use crate::model::{Appearance, Kind, Row};

/// The points that an option applies to.
#[derive(Clone, Copy)]
pub enum Scope {
    Any,
    /// Points that are ON or OFF.
    Binary,
    Numeric,
    /// Points that have a state, unlike buttons and events.
    WithState,
    Switch,
    /// Switches, and dimmers as long as `as` is `light`, which is what a dimmer is anyway.
    SwitchOrLight,
    /// Outputs that hold a level: switches, dimmers and numbers.
    Output,
    OutputOrSelect,
    /// Inputs, including the switches that a device may turn out to have as inputs.
    Input,
    /// The same inputs, and tag readers.
    InputOrTag,
    /// Numbers, and gates as long as `alarm` has no bounds. Any switch may be a gate.
    NumberOrGate,
    /// Points whose row offers measuring ranges.
    WithRanges,
}

impl Scope {
    /// Whether a point of this kind can be in the scope. Its row may still rule it out.
    pub(super) fn includes_kind(self, kind: &Kind, options: &PointOptions) -> bool {
        match self {
            Self::Any | Self::WithRanges => true,
            Self::Binary => kind.is_binary(),
            Self::Numeric => kind.is_numeric(),
            Self::WithState => kind.has_state(),
            Self::Switch => *kind == Kind::Switch,
            Self::SwitchOrLight => {
                let may_be_light = options.appearance.is_none_or(|appearance| appearance == Appearance::Light);
                *kind == Kind::Switch || (*kind == Kind::Dimmer && may_be_light)
            }
            Self::Output => matches!(kind, Kind::Switch | Kind::Dimmer | Kind::Number(_)),
            Self::OutputOrSelect => matches!(kind, Kind::Switch | Kind::Dimmer | Kind::Number(_) | Kind::Select(_)),
            Self::Input => matches!(kind, Kind::BinarySensor | Kind::Switch),
            Self::InputOrTag => matches!(kind, Kind::BinarySensor | Kind::Switch | Kind::Tag),
            Self::NumberOrGate => {
                let has_bounds = options.enabled_alarm().is_some_and(|alarm| alarm.has_bounds());
                kind.is_numeric() || (matches!(kind, Kind::Switch | Kind::Gate) && !has_bounds)
            }
        }
    }

    fn includes_row(self, row: &Row, kind: &Kind) -> bool {
        match self {
            Self::Input | Self::InputOrTag => *kind != Kind::Switch || row.may_be_input,
            Self::WithRanges => !row.ranges.is_empty(),
            _ => true,
        }
    }
}

/// The values of `as` with which a switch takes an option. The text is the error message for the others.
#[derive(Clone, Copy)]
pub enum RoleScope {
    Any,
    /// Other roles have no use for the option. They ignore it if it comes from a pattern.
    Only(&'static [Appearance], &'static str),
    /// The option would make this role misbehave, so it is an error even if it comes from a pattern.
    Except(Appearance, &'static str),
}

/// The values that an option allows: a test, and the words that complete "it must be".
pub struct Allowed<T>(pub fn(&T) -> bool, pub &'static str);

impl<T> Allowed<T> {
    /// The words for the allowed values, if `value` is set and is not one of them.
    pub fn violated_by(&self, value: &Option<T>) -> Option<&'static str> {
        let Self(is_allowed, description) = self;
        if value.as_ref().is_none_or(is_allowed) { None } else { Some(description) }
    }
}

/// One option's declaration, in a form that code can loop over.
pub struct Declaration {
    /// The option's key in a configuration file.
    pub key: &'static str,
    /// The status page lists a point's options in the ascending order of this number.
    pub form_position: u16,
    pub scope: Scope,
    pub roles: RoleScope,
    pub is_set: fn(&PointOptions) -> bool,
    /// Gives the words for the allowed values, if the option has a value that is not allowed.
    pub violated_range: fn(&PointOptions) -> Option<&'static str>,
}

impl Declaration {
    /// Whether the option applies to a point of this kind in this row of a family's table.
    pub fn applies_to(&self, row: &Row, kind: &Kind, options: &PointOptions) -> bool {
        self.scope.includes_kind(kind, options) && self.scope.includes_row(row, kind)
    }

    /// The error message, if the point is a switch whose `as` does not take the option.
    pub fn role_error(&self, kind: &Kind, options: &PointOptions) -> Option<&'static str> {
        if *kind != Kind::Switch {
            return None;
        }
        let appearance = options.appearance.unwrap_or(Appearance::Switch);
        match self.roles {
            RoleScope::Only(roles, message) if !roles.contains(&appearance) => Some(message),
            RoleScope::Except(role, message) if role == appearance => Some(message),
            _ => None,
        }
    }
}

/// Makes the struct `PointOptions`, its merging and its table of [`Declaration`]s from one list of options.
///
/// An option is written `name: Type { form: …, scope: …, roles: …, allowed: … }`, of which `roles` and `allowed` may
/// be left out. `name as "key"` gives the option another key than the name of its field.
macro_rules! point_options {
    ($(
        $(#[$attribute:meta])*
        $name:ident $(as $key:literal)?: $type:ty {
            form: $form_position:literal,
            scope: $scope:expr
            $(, roles: $roles:expr)?
            $(, allowed: $allowed:expr)?
        }
    )*) => {
        /// Options of one point.
        #[derive(Clone, Debug, Default, PartialEq, serde::Deserialize, serde::Serialize, schemars::JsonSchema)]
        #[serde(default, deny_unknown_fields)]
        pub struct PointOptions {
            $(
                $(#[$attribute])*
                $(#[serde(rename = $key)])?
                #[serde(skip_serializing_if = "Option::is_none")]
                pub $name: Option<$type>,
            )*
        }

        impl PointOptions {
            /// The declaration of each option, in the order of the fields.
            pub const DECLARATIONS: &[Declaration] = &[$({
                #[allow(unused_mut, reason = "most options keep the defaults")]
                let mut declaration = Declaration {
                    key: stringify!($name),
                    form_position: $form_position,
                    scope: $scope,
                    roles: RoleScope::Any,
                    is_set: |options| options.$name.is_some(),
                    violated_range: |_| None,
                };
                $(declaration.key = $key;)?
                $(declaration.roles = $roles;)?
                $(declaration.violated_range = |options| Allowed::<$type>::violated_by(&$allowed, &options.$name);)?
                declaration
            }),*];

            /// Merges two sets of options key by key. `weaker` fills in the keys that `self` leaves out.
            pub fn or(self, weaker: Self) -> Self {
                Self { $($name: self.$name.or(weaker.$name),)* }
            }

            /// Fills in the keys that `self` leaves out with those of `weaker` that apply to this kind of point.
            pub fn inherit(&mut self, weaker: &Self, kind: &Kind) {
                $(if weaker.$name.is_some() && self.$name.is_none() && $scope.includes_kind(kind, weaker) {
                    self.$name.clone_from(&weaker.$name);
                })*
            }

            /// Whether all of these options apply to this kind of point.
            pub fn all_apply_to(&self, kind: &Kind) -> bool {
                $((self.$name.is_none() || $scope.includes_kind(kind, self)))&&*
            }
        }
    };
}

pub(super) use point_options;
