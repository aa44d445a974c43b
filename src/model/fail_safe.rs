//! The point option `fail_safe`.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::HumanDuration;

/// Sets an output when the broker or Home Assistant has been unreachable for some time, or when the bridge stops.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub struct FailSafe {
    /// The value to set, written as for the point's set-topic.
    #[schemars(extend("type" = ["string", "number", "boolean"]))]
    pub value: String,
    /// How long the outage must have lasted.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub after: Option<HumanDuration>,
    /// The outages that trigger the fail-safe.
    #[serde(default = "default_causes")]
    pub causes: Vec<Outage>,
}

/// A situation in which users cannot switch an output.
#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
pub enum Outage {
    /// The bridge cannot receive commands from the broker.
    Broker,
    /// Home Assistant's status is `offline`.
    HomeAssistant,
    /// The bridge is shutting down cleanly.
    Stop,
}

fn default_causes() -> Vec<Outage> {
    vec![Outage::Broker, Outage::HomeAssistant]
}
