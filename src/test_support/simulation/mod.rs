//! A deterministic simulation of the whole bridge, with faults that are drawn from a seed.
//!
//! The real lines, drivers, bridge state and MQTT session run against the device simulators and a model broker, on
//! tokio's paused clock. A run alternates between a [fault phase](fault_phase) and a [quiet phase](quiet_phase). The
//! [checker] holds the bridge to its invariants throughout, and in each quiet phase everything must become right again.
//!
//! A seed must always give the same run, so every random choice comes from `Simulation::random`.

mod broker;
mod causes;
mod checker;
mod fault_phase;
mod fixture;
mod guarded;
mod lifecycle;
mod network;
mod packets;
mod quiet_phase;
mod replacements;
mod runs;
mod site;
mod site_changes;
mod storage;
mod timed_outputs;
mod wire;
mod workload;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::runtime::Runtime;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep_until};

use crate::bridge::{Bridge, Lines, Settings};
use broker::Broker;
use checker::{Checker, Stats};
use network::Network;
use site::Site;
use storage::{MockStateFile, RecordStoreTask};
use wire::Wire;

const HOUR: Duration = Duration::from_secs(3600);
/// How long a line may take to recover from faults, not counting the time for its polls.
const RECOVERY_TIME: Duration = Duration::from_secs(100);

/// The choices about a run that are not left to its seed.
#[derive(Clone, Copy)]
struct RunOptions {
    /// The poll intervals that the seed chooses from, in seconds.
    polls: &'static [u64],
    /// After its checks, a quiet phase goes on for a random time up to this.
    max_idle_time: Duration,
    /// Whether the real MQTT session and the model broker take part.
    has_broker: bool,
    /// Whether the first device has the outputs of [`guarded`].
    is_guarded: bool,
    /// Whether the devices have `record: true`.
    is_recorded: bool,
}

/// One run: a bridge, the line that it serves, and the checker that watches both.
struct Simulation {
    random: Rng,
    site: Site,
    wire: Wire,
    checker: Checker,
    bridge: Arc<Bridge>,
    /// Without a network, the checker reads the bridge's queue in place of the MQTT session. That makes long runs
    /// cheaper.
    network: Option<Network>,
    /// A number that only counts up, so that no reading or tag occurs twice.
    serial: u32,
    /// The version of the configuration that was loaded last. See [`Site::yaml`].
    config_version: u32,
    /// Whether the fail-safes are told that no command can come from the broker.
    has_outage: bool,
    state_file: MockStateFile,
    state_file_task: Option<JoinHandle<()>>,
    /// The folder in which the record is stored.
    folder: tempfile::TempDir,
    record_store: Option<RecordStoreTask>,
}

fn new_bridge() -> Arc<Bridge> {
    Bridge::new(Settings {
        event_expiry: Duration::from_secs(60),
        tag_expiry: Duration::from_secs(5),
        has_status_page: true,
    })
}

/// Returns a runtime whose clock jumps to the next timer whenever all tasks are waiting.
fn paused_runtime() -> Runtime {
    tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap()
}

impl Simulation {
    fn new(family: &'static str, seed: u64, options: RunOptions) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut site = Site::draw(family, options.polls, options.is_guarded, &mut random);
        site.is_recorded = options.is_recorded;
        let keeps_backlog = random.bool();
        let wire = Wire::new(&site, keeps_backlog);
        wire::install(std::slice::from_ref(&wire));
        let network = if options.has_broker { Some(Network::new(Broker::new(&mut random))) } else { None };
        let checker = Checker::new(seed, &site, network.as_ref().map(|network| &network.broker.quirks));
        let mut simulation = Self {
            random,
            site,
            wire,
            checker,
            bridge: new_bridge(),
            network,
            serial: 0,
            config_version: 0,
            has_outage: false,
            state_file: MockStateFile::default(),
            state_file_task: None,
            folder: tempfile::tempdir().unwrap(),
            record_store: None,
        };
        simulation.set_initial_states();
        simulation
    }

    /// Gives each input a first value, and tells the checker that each switch begins as OFF.
    fn set_initial_states(&mut self) {
        for index in 0..self.site.inputs.len() {
            self.change_input(index);
        }
        for write in self.site.writes.iter().filter(|write| write.payload == "OFF") {
            self.checker.record_true_state(&write.path, write.payload.clone());
        }
        // What the simulators have logged during their set-up was not the bridge's doing.
        self.wire.take_log();
    }

    /// Passes to the checker all that the simulators have logged and the bridge has published since the last call.
    fn feed_checker(&mut self) {
        for line in self.wire.take_log() {
            self.checker.handle_simulator_log(line);
        }
        if let Some(network) = &mut self.network {
            for observation in network.broker.take_observations() {
                self.checker.handle_broker_event(observation);
            }
        } else {
            while let Some(change) = self.bridge.next_change() {
                self.checker.handle_change(change);
            }
        }
    }

    /// Returns the next time at which the simulators or the broker have something to do.
    fn next_deadline(&self) -> Instant {
        let broker_deadline = self.network.as_ref().and_then(|network| network.broker.deadline());
        let earliest = [self.wire.deadline(), broker_deadline].into_iter().flatten().min();
        earliest.unwrap_or_else(|| Instant::now() + HOUR)
    }

    /// Runs the simulators, the broker and the checker until `work` is done.
    async fn run_until(&mut self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        loop {
            self.wire.deliver().await;
            if let Some(network) = &mut self.network {
                network.broker.flush();
            }
            self.feed_checker();
            let deadline = self.next_deadline();
            let bridge_output = async {
                match &mut self.network {
                    Some(network) => network.broker.serve().await,
                    None => self.bridge.changed().await,
                }
            };
            tokio::select! {
                biased;
                () = bridge_output => {}
                event = self.wire.next_event() => self.wire.handle_event(event).await,
                () = &mut work => break,
                () = sleep_until(deadline) => {}
            }
        }
        self.feed_checker();
    }

    /// Runs the simulation for this time.
    async fn run_for(&mut self, time: Duration) {
        self.run_until(tokio::time::sleep(time)).await;
    }

    /// Runs the simulation for a random time of at most `max_millis`.
    async fn run_for_up_to(&mut self, max_millis: u64) {
        let millis = self.random.u64(..=max_millis);
        self.run_for(Duration::from_millis(millis)).await;
    }

    async fn run(mut self, length: Duration, max_idle_time: Duration) -> Stats {
        let end = Instant::now() + length;
        let mut lines = Lines::new(self.bridge.clone());
        tokio::spawn(crate::util::watch_for_pauses());
        self.start_storage();
        self.reload(&mut lines).await;
        self.start_uplink();
        while Instant::now() < end {
            let faults_began = Instant::now();
            self.run_fault_phase(&mut lines).await;
            self.run_quiet_phase(faults_began.elapsed(), &mut lines).await;
            self.run_for_up_to(max_idle_time.as_millis() as u64).await;
        }
        // A stop on a working line must disarm every watchdog, so none may fire in the time that follows.
        self.run_until(lines.stop()).await;
        self.stop_uplink().await;
        self.run_for(RECOVERY_TIME * 2).await;
        self.checker.check_deadlines();
        self.checker.stats()
    }
}

/// Runs one seed for at least `length` of simulated time. Panics if an invariant is broken.
fn simulate(family: &'static str, seed: u64, options: RunOptions, length: Duration) -> Stats {
    paused_runtime().block_on(async { Simulation::new(family, seed, options).run(length, options.max_idle_time).await })
}
