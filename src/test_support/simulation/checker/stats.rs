//! Counts of what happened in a run, which show that its checks had something to check.

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Stats {
    /// The commands that were sent, without those to guarded outputs.
    pub commands: u64,
    pub commands_ok: u64,
    /// The published states that were checked.
    pub states: u64,
    /// The published tags that were checked.
    pub events: u64,
    pub quiet_phases: u64,
    /// How often a guarded output was written.
    pub guarded_writes: u64,
    /// Reloads and restarts that changed an id, a port, a role or the set of devices.
    pub site_changes: u64,
    /// How often an alarm was seen to switch its output.
    pub alarms: u64,
    /// How often a fail-safe was seen to switch its output.
    pub fail_safes: u64,
    /// How often a command was refused because of `min_off`.
    pub min_off_refusals: u64,
    /// How often a shutter with a `direction` was seen to run the right way.
    pub runs_by_direction: u64,
}

impl std::ops::AddAssign for Stats {
    fn add_assign(&mut self, other: Self) {
        self.commands += other.commands;
        self.commands_ok += other.commands_ok;
        self.states += other.states;
        self.events += other.events;
        self.quiet_phases += other.quiet_phases;
        self.guarded_writes += other.guarded_writes;
        self.site_changes += other.site_changes;
        self.alarms += other.alarms;
        self.fail_safes += other.fail_safes;
        self.min_off_refusals += other.min_off_refusals;
        self.runs_by_direction += other.runs_by_direction;
    }
}
