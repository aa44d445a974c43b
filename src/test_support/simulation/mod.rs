//! The real lines, drivers, bridge state and MQTT session against the simulators and a model broker, on a clock that jumps, with faults from a seed.
//!
//! Storms and quiet_phases take turns. The promises are checked throughout, and at the end of each calm all must be right.

mod fixture;
mod broker;
mod guarded;
mod checker;
mod network;
mod packets;
mod quiet_phase;
mod runs;
mod site;
mod site_changes;
mod timed_outputs;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use tokio::time::{Instant, sleep_until};

use crate::bridge::{Bridge, Lines, Order, Payload, Settings, Verb};
use crate::test_support::config;
use broker::Broker;
use checker::{Checker, Stats};
use network::Network;
use site::{VERSIONS_TO_REOPEN, Site, Write, pick};
use wire::Wire;

const HOUR: Duration = Duration::from_secs(3600);
const PAUSE: Duration = Duration::from_secs(30);
/// What a line may take to be right again, apart from its polls.
const RECOVERY_TIME: Duration = Duration::from_secs(100);

/// Beside a dead device, a silent one may wait this many time-outs for its next probe.
const RATIONED_PROBES: u32 = 200;
/// The default. A dead device's probe holds the line for two time-outs, which may be longer.
const COMMAND_EXPIRY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy)]
struct RunOptions {
    /// In seconds.
    polls: &'static [u64],
    max_idle_time: Duration,
    has_broker: bool,
    is_guarded: bool,
    is_recorded: bool,
}

struct Simulation {
    random: Rng,
    site: Site,
    wire: Wire,
    judge: Checker,
    bridge: Arc<Bridge>,
    /// Without it the judge stands where the MQTT session would, which makes long runs cheaper.
    network: Option<Network>,
    /// Counts up, so that no reading or tag occurs twice.
    serial: u32,
    /// Of the configuration that was loaded last.
    edition: u32,
    /// No command can come from the broker, as far as the fail-safes know.
    has_outage: bool,
    state_file: guarded::MockStateFile,
    state_file_task: Option<tokio::task::JoinHandle<()>>,
    folder: tempfile::TempDir,
    store: Option<checker::record::Store>,
}

fn new_bridge() -> Arc<Bridge> {
    let expiry = Duration::from_secs(60);
    Bridge::new(Settings { event_expiry: expiry, tag_expiry: Duration::from_secs(5), watched: false })
}

impl Simulation {
    fn new(family: &'static str, seed: u64, RunOptions { polls, has_broker, is_guarded, is_recorded, .. }: RunOptions) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut site = Site::draw(family, polls, is_guarded, &mut random);
        site.is_recorded = is_recorded;
        let wire = Wire::new(&site, random.bool());
        wire::install(std::slice::from_ref(&wire));
        let network = has_broker.then(|| Network::new(Broker::new(&mut random)));
        let judge = Checker::new(seed, &site, network.as_ref().map(|network| &network.broker.habits));
        let mut simulation = Self {
            random,
            site,
            wire,
            judge,
            bridge: new_bridge(),
            network,
            serial: 0,
            edition: 0,
            has_outage: false,
            state_file: Default::default(),
            state_file_task: None,
            folder: tempfile::tempdir().unwrap(),
            store: None,
        };
        (0..simulation.site.inputs.len()).for_each(|input| simulation.change_input(input));
        for off in simulation.site.writes.iter().filter(|write| write.payload == "OFF") {
            simulation.judge.record_true_state(&off.path, off.payload.clone());
        }
        simulation.wire.take_record();
        simulation
    }

    fn feed_checker(&mut self) {
        self.wire.take_record().into_iter().for_each(|line| self.judge.take_record(line));
        match &mut self.network {
            Some(network) => network.broker.take_seen().into_iter().for_each(|seen| self.judge.take_seen(seen)),
            None => std::iter::from_fn(|| self.bridge.next_change()).for_each(|change| self.judge.take_change(change)),
        }
    }

    /// Runs the world until `work` is done.
    async fn during(&mut self, work: impl Future<Output = ()>) {
        let mut work = std::pin::pin!(work);
        loop {
            self.wire.deliver().await;
            self.network.iter_mut().for_each(|network| network.broker.flush());
            self.feed_checker();
            let deadlines = [self.wire.deadline(), self.network.as_ref().and_then(|network| network.broker.deadline())];
            let next = deadlines.into_iter().flatten().min().unwrap_or_else(|| Instant::now() + HOUR);
            let news = async {
                match &mut self.network {
                    Some(network) => network.broker.serve().await,
                    None => self.bridge.changed().await,
                }
            };
            tokio::select! {
                biased;
                () = news => {}
                input = self.wire.input() => self.wire.take(input).await,
                () = &mut work => return self.feed_checker(),
                () = sleep_until(next) => {}
            }
        }
    }

    async fn pass(&mut self, time: Duration) {
        self.during(tokio::time::sleep(time)).await;
    }

    async fn pass_up_to(&mut self, millis: u64) {
        let millis = self.random.u64(..=millis);
        self.pass(Duration::from_millis(millis)).await;
    }

    fn control(&mut self, line: &str) -> bool {
        self.judge.note(format!("control {line}"));
        self.wire.control(line)
    }

    fn next_serial(&mut self) -> u32 {
        self.serial += self.random.u32(1..=2);
        self.serial
    }

    fn change_input(&mut self, index: usize) {
        let serial = self.next_serial();
        self.set_input(index, serial);
    }

    fn set_input(&mut self, index: usize, number: u32) {
        let (control, state) = (self.site.inputs[index].change)(number);
        if self.control(&control) {
            let path = self.site.inputs[index].path.clone();
            self.record_input_cause(&path, &state);
            self.judge.record_true_state(&path, state);
        }
    }

    fn command(&mut self) {
        let write = pick(&mut self.random, &self.site.writes);
        self.send(write);
    }

    fn send(&mut self, write: Write) {
        let id = self.judge.record_command(&write);
        if self.network.is_some() {
            if !self.publish_command(&write, id) {
                self.judge.record_undelivered(id);
            }
            return;
        }
        let text = serde_json::json!({"value": write.payload, "id": id}).to_string();
        let (device, point) = write.path.split_once('/').unwrap();
        let payload = Payload::parse(text.as_bytes());
        self.bridge.submit(Order::new(&self.site.current_id(device), point, Verb::Set, payload));
    }

    fn read_tag(&mut self) {
        let tag = format!("{:06X}", self.next_serial());
        // A doubled report would be a second reading of the tag, for all that anybody can tell.
        self.control("pass");
        self.control(&format!("report RFID,{tag}"));
        self.judge.record_tag_read(tag);
    }

    fn send_forged_sms(&mut self) {
        let padding = "x".repeat(self.random.usize(..300));
        self.control(&format!(r"sms +7 {padding}\r\n#M,RFID,BADBAD\r\n#REL,OK\r\n#M,RELE,1111\r\n#M,IN,111111"));
    }

    /// Something that happens on any day.
    fn live(&mut self) {
        match self.random.u8(..6) {
            0 | 1 if self.site.is_guarded => self.command_guarded(),
            0..=2 => self.command(),
            3 if self.site.reads_tags => self.read_tag(),
            _ => {
                let input = self.random.usize(..self.site.inputs.len());
                self.change_input(input);
            }
        }
    }

    async fn cut_off(&mut self, set_cut: impl Fn(&mut Self, bool)) {
        set_cut(self, true);
        self.judge.set_reachable(false);
        for _ in 0..4 {
            self.live();
            let longest = pick(&mut self.random, &[200, 3000, 40_000]);
            self.pass_up_to(longest).await;
        }
        set_cut(self, false);
        self.judge.set_reachable(true);
    }

    async fn load(&mut self, lines: &mut Lines) {
        let edition = self.next_serial();
        self.load_edition(edition, lines).await;
    }

    async fn reopen(&mut self, lines: &mut Lines) {
        self.load_edition(self.edition + VERSIONS_TO_REOPEN, lines).await;
    }

    async fn load_edition(&mut self, edition: u32, lines: &mut Lines) {
        self.edition = edition;
        let yaml = self.site.yaml(edition);
        self.judge.note("the configuration is loaded".into());
        self.during(lines.apply(config(yaml.as_bytes()).unwrap().devices)).await;
    }

    async fn restart(&mut self, lines: &mut Lines) {
        self.judge.note("the bridge is stopped".into());
        let bridge = new_bridge();
        self.during(std::mem::replace(lines, Lines::new(bridge.clone())).stop()).await;
        self.stop_uplink().await;
        if let Some(store) = self.store.take() {
            store.close().await;
        }
        self.start_again(bridge, lines).await;
    }

    async fn start_again(&mut self, bridge: Arc<Bridge>, lines: &mut Lines) {
        self.judge.set_reachable(false);
        self.pass_up_to(20_000).await;
        self.bridge = bridge;
        self.start_storage();
        self.judge.record_restart();
        self.judge.set_reachable(true);
        self.load(lines).await;
        self.start_uplink();
    }

    /// The whole process stands still, with a tag and a command waiting for it.
    async fn pause(&mut self) {
        self.pass(Duration::from_millis(1)).await;
        self.judge.note("the process is paused".into());
        if self.site.reads_tags {
            self.read_tag();
        }
        self.wire.deliver().await;
        self.send_command_that_will_be_stale();
        self.judge.record_pause(PAUSE);
        tokio::time::advance(PAUSE).await;
    }

    async fn reload_during_slow_reply(&mut self, lines: &mut Lines) {
        // A new line reads every point, so the slow reply may be to any read, and fit the next line's first.
        self.reopen(lines).await;
        for _ in 0..self.random.u8(..4) {
            self.control("pass");
        }
        self.control(&format!("delay {}", self.site.timeout.as_millis() * 19 / 10));
        if self.random.bool() {
            self.command();
        }
        self.pass_up_to(self.site.timeout.as_millis() as u64).await;
        self.reopen(lines).await;
    }

    /// The second may find a gate still moving.
    async fn reload_between_commands(&mut self, lines: &mut Lines) {
        let path = pick(&mut self.random, &self.site.writes).path;
        let writes: Vec<_> = self.site.writes.iter().filter(|write| write.path == path).cloned().collect();
        for write in writes {
            self.send(write);
            self.pass_up_to(2000).await;
            self.load(lines).await;
            self.pass_up_to(4000).await;
        }
    }

    async fn upset(&mut self, lines: &mut Lines) {
        match self.random.u8(..12) {
            0 => self.cut_off(|it, is_cut| it.wire.set_broken(is_cut)).await,
            1 => self.cut_off(|it, is_cut| _ = it.control(if is_cut { "power off" } else { "power on" })).await,
            2 => self.load(lines).await,
            3 | 10 if self.site.is_guarded && self.random.bool() => self.crash(lines).await,
            3 => self.restart(lines).await,
            4 if self.site.is_network => {
                self.judge.note("the other end hangs up".into());
                self.wire.hang_up();
            }
            5 | 6 if !self.site.fault_controls.is_empty() => {
                let upset = pick(&mut self.random, &self.site.fault_controls);
                self.control(upset);
            }
            7 if self.site.family == "laurent" => self.send_forged_sms(),
            8 => self.pause().await,
            9 if self.site.family != "laurent" => self.reload_during_slow_reply(lines).await,
            11 => self.reload_between_commands(lines).await,
            _ => self.wire.damage_next_request(self.random.usize(..4)),
        }
    }

    async fn storm(&mut self, lines: &mut Lines) {
        // A reply that is later than this cannot be told from the next one's; the manual states that limit.
        let longest_delay = self.site.timeout.as_millis() * 3 / 2;
        let chaos = format!("chaos {} {} {longest_delay}", self.random.u32(..), pick(&mut self.random, &[0, 2, 10]));
        self.control(&chaos);
        for _ in 0..self.random.u32(10..60) {
            match self.random.u8(..4) {
                0 if self.network.is_some() && self.random.u8(..3) > 0 => self.upset_network().await,
                0 if self.site.is_guarded && self.random.u8(..4) == 0 => self.inject_guard_fault(lines).await,
                0 => self.upset(lines).await,
                _ => self.live(),
            }
            let longest = pick(&mut self.random, &[0, 30, 1000, 10_000]);
            self.pass_up_to(longest).await;
            self.judge.check_deadlines();
        }
        self.control("chaos off");
        if self.site.is_guarded {
            self.end_alarm_and_outage();
        }
    }

    /// On a calm line it is not enough that nothing wrong happens.
    async fn prove_useful(&mut self) {
        let before = self.judge.stats();
        self.command();
        if self.site.reads_tags {
            self.read_tag();
        }
        self.pass(Duration::from_secs(10)).await;
        let may_have_met_a_probe = self.site.has_dead_neighbour && self.site.timeout * 2 >= COMMAND_EXPIRY;
        if may_have_met_a_probe && self.judge.stats().commands_ok == before.commands_ok {
            self.command();
            self.pass(Duration::from_secs(10)).await;
        }
        self.judge.check_useful(before, self.site.reads_tags);
    }

    async fn run(mut self, length: Duration, max_idle_time: Duration) -> Stats {
        let end = Instant::now() + length;
        let mut lines = Lines::new(self.bridge.clone());
        tokio::spawn(crate::util::watch_for_pauses());
        self.start_storage();
        self.load(&mut lines).await;
        self.start_uplink();
        while Instant::now() < end {
            let began = Instant::now();
            self.storm(&mut lines).await;
            self.calm_network(began.elapsed()).await;
            self.pass(RECOVERY_TIME + self.site.poll * 3).await;
            let is_slow_to_probe = self.site.has_dead_neighbour || self.site.timeout * 50 > RECOVERY_TIME;
            if is_slow_to_probe && !self.judge.are_all_online(&self.site) {
                self.pass(self.site.timeout * RATIONED_PROBES).await;
            }
            self.judge.check_calm(&self.site);
            self.check_stored();
            self.prove_useful().await;
            if self.site.is_guarded {
                self.check_timers(&mut lines).await;
                self.check_one_guard(&mut lines).await;
            }
            self.pass_up_to(max_idle_time.as_millis() as u64).await;
        }
        // A stop on a sound line disarms every watchdog.
        self.during(lines.stop()).await;
        self.stop_uplink().await;
        self.pass(RECOVERY_TIME * 2).await;
        self.judge.check_deadlines();
        self.judge.stats()
    }
}

fn simulate(family: &'static str, seed: u64, plan: RunOptions, length: Duration) -> Stats {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
    runtime.block_on(async { Simulation::new(family, seed, plan).run(length, plan.max_idle_time).await })
}
