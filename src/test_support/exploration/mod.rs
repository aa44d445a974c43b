//! An exhaustive search of short histories. It tries every order of a few disturbances on the real behaviours, plan and
//! saved state, and checks what a model device does. Histories that lead to the same state are followed only once.

mod checker;
mod device;
mod machine;
mod scenarios;
mod world;

use std::collections::HashSet;
use std::fmt::Write;
use std::hash::{DefaultHasher, Hasher};
use std::time::Instant;

use scenarios::{Edit, Guard, SCENARIOS, Scenario};
use world::{Disturbance, Fault, World};

/// One wait is shorter than the scenarios' timers, and the other is longer.
const WAIT_SECONDS: [u64; 2] = [2, 6];
/// After this long without a disturbance, everything that was pending must have been done.
const SETTLE_SECONDS: u64 = 10;

/// The disturbances that can come next.
fn possible_disturbances(world: &World) -> Vec<Disturbance> {
    let mut all = Vec::from(WAIT_SECONDS.map(Disturbance::Wait));
    all.extend(Edit::ALL.map(Disturbance::Edit));
    all.extend([Disturbance::Plug, Disturbance::RestartDevice, Disturbance::Reboot, Disturbance::Disk]);
    if !world.is_running() {
        // A running bridge does not go by the date.
        all.extend([Disturbance::Start, Disturbance::StepClock]);
        return all;
    }
    all.extend([Disturbance::Crash, Disturbance::Stop]);
    if world.scenario.guard == Guard::FailSafe {
        all.push(Disturbance::Outage);
    }
    if !world.state.has_outage {
        all.extend(world.scenario.commands.iter().map(|(output, payload)| Disturbance::Command(*output, payload)));
    }
    if world.state.fault.is_none() {
        all.extend([Fault::LostRequest, Fault::LostReply, Fault::CrashAfterWrite].map(Disturbance::Fault));
        if world.scenario.model.is_readable && !world.state.was_misread {
            all.push(Disturbance::Fault(Fault::WrongReading));
        }
    }
    all
}

/// Reconnects the device, starts the bridge, and lets time pass until nothing can be pending.
fn run_undisturbed(world: &mut World) -> Result<(), &'static str> {
    if world.state.is_unplugged {
        world.apply(Disturbance::Plug)?;
    }
    loop {
        if !world.is_running() {
            world.apply(Disturbance::Start)?;
        }
        let had_fault = world.state.fault.is_some();
        world.apply(Disturbance::Wait(SETTLE_SECONDS))?;
        if world.is_running() && had_fault == world.state.fault.is_some() {
            return Ok(());
        }
    }
}

/// The behaviours can be printed but not hashed, so the state is hashed as text.
fn fingerprint(world: &World, text: &mut String) -> u64 {
    text.clear();
    write!(text, "{:?}", world.state).unwrap();
    let mut hasher = DefaultHasher::new();
    hasher.write(text.as_bytes());
    hasher.finish()
}

struct Search {
    /// Each state that has been seen, with each number of further disturbances that were tried from it.
    seen: HashSet<(u64, usize)>,
    states: HashSet<u64>,
    history: Vec<Disturbance>,
    text: String,
}

impl Search {
    fn visit(&mut self, world: &World, depth: usize) -> Result<(), &'static str> {
        let fingerprint = fingerprint(world, &mut self.text);
        if self.states.insert(fingerprint) {
            run_undisturbed(&mut world.clone())?;
        }
        if depth == 0 || self.seen.contains(&(fingerprint, depth)) {
            return Ok(());
        }
        self.seen.extend((1..=depth).map(|depth| (fingerprint, depth)));
        for disturbance in possible_disturbances(world) {
            let mut next = world.clone();
            self.history.push(disturbance);
            next.apply(disturbance)?;
            self.visit(&next, depth - 1)?;
            self.history.pop();
        }
        Ok(())
    }
}

/// Plays a failing history again, and lists each disturbance and each exchange with the levels before it.
fn replay(start: &World, history: &[Disturbance]) -> String {
    let mut world = World { trace: Some(Vec::new()), ..start.clone() };
    let result = history.iter().try_for_each(|disturbance| world.apply(*disturbance));
    assert!(result.and_then(|()| run_undisturbed(&mut world)).is_err());
    world.trace.unwrap_or_default().join("\n")
}

/// Returns the number of states, or one of the shortest histories that break a promise.
fn explore(scenario: &'static Scenario, depth: usize) -> Result<usize, String> {
    let start = World::new(scenario, Instant::now());
    let search = |depth| {
        let mut search =
            Search { seen: HashSet::new(), states: HashSet::new(), history: Vec::new(), text: String::new() };
        match search.visit(&start, depth) {
            Ok(()) => Ok(search.states.len()),
            Err(message) => Err(format!("{}: {message}\n{}", scenario.name, replay(&start, &search.history))),
        }
    };
    search(depth).map_err(|longer| (1..depth).find_map(|depth| search(depth).err()).unwrap_or(longer))
}

/// A depth of more than 3 needs the optimised build of `.ci/thorough`.
#[test]
fn every_order_of_a_few_disturbances_keeps_the_promises() {
    let default_depth = if super::is_thorough() { 5 } else { 3 };
    let depth = std::env::var("DEPTH").map_or(default_depth, |depth| depth.parse().expect("DEPTH is a number"));
    let wanted = std::env::var("SCENARIO").unwrap_or_default();
    let scenarios: Vec<_> = SCENARIOS.iter().filter(|scenario| scenario.name.contains(&wanted)).collect();
    assert!(!scenarios.is_empty(), "no scenario has `{wanted}` in its name");
    let results: Vec<_> = std::thread::scope(|threads| {
        let running: Vec<_> =
            scenarios.iter().copied().map(|scenario| threads.spawn(move || explore(scenario, depth))).collect();
        running.into_iter().map(|thread| thread.join().unwrap()).collect()
    });
    for (scenario, result) in scenarios.iter().zip(&results) {
        if let Ok(states) = result {
            println!("{states:>9} states: {}", scenario.name);
        }
    }
    println!("{:>9} states in all, at a depth of {depth}", results.iter().flatten().sum::<usize>());
    let failures: Vec<_> = results.into_iter().filter_map(Result::err).collect();
    assert!(failures.is_empty(), "{}", failures.join("\n"));
}
