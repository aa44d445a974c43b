//! Commands flow while replies are dropped, delayed, duplicated and split, and the broker and ports are killed.
//! The six promises are then held against the simulators' own record.
//!
//! `CHAOS_COMMANDS` and `CHAOS_SEED` set the size and the seed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use serde_json::{Value, json};

use crate::support::{Message, Process, Sim, Site, device, eventually, fieldbridge};

const BATCH: usize = 50;
const DEVICES: [&str; 6] = ["garage", "one", "two", "yard", "gate", "panel"];

#[derive(Clone, Copy, PartialEq)]
enum Takes {
    Switch,
    Toggles,
    Number,
    Press,
}

/// A point, what it is sent, its simulator, and how that simulator's record of a write to it starts.
const OUTPUTS: [(&str, Takes, usize, &str); 10] = [
    ("garage/relay_1", Takes::Switch, 0, "relay_1 "),
    ("garage/relay_2", Takes::Toggles, 0, "relay_2 "),
    ("garage/var_1", Takes::Number, 0, "VAR,1 "),
    ("one/limit_1_threshold", Takes::Number, 1, "01 1L"),
    ("two/limit_1_threshold", Takes::Number, 1, "02 1L"),
    ("two/reset_sum", Takes::Press, 1, "02 3N"),
    ("yard/relay_1", Takes::Switch, 2, "051 relay_1 "),
    ("gate/gate_trigger", Takes::Press, 2, "052 pulse"),
    ("panel/contact_a", Takes::Switch, 3, "contact_a "),
    ("panel/contact_b", Takes::Toggles, 3, "contact_b "),
];

/// A reading, its simulator, and the control that sets it. No two ever hold the same value.
const READINGS: [(&str, usize, &str); 6] = [
    ("garage/adc_1", 0, "adc 1 {}"),
    ("one/channel_a", 1, "@01 value 1x {}"),
    ("one/channel_b", 1, "@01 value 2x {}"),
    ("two/channel_a", 1, "@02 value 1x {}"),
    ("two/channel_b", 1, "@02 value 2x {}"),
    ("yard/sensor_2", 2, "@051 fields 0;{};0"),
];

struct Sent {
    output: usize,
    value: String,
    /// The broker was killed while it was under way, so it is sent again until it is answered.
    is_repeated: bool,
}

struct Run {
    site: Site,
    sims: [Sim; 4],
    random: fastrand::Rng,
    sent: Vec<Sent>,
    /// The values that each reading has really had, in order.
    truth: [Vec<String>; 6],
    broker_starts: usize,
    port_kills: usize,
    edges_compared: usize,
    repeats: usize,
}

fn deduplicated<T: PartialEq>(items: impl IntoIterator<Item = T>) -> Vec<T> {
    let mut items: Vec<T> = items.into_iter().collect();
    items.dedup();
    items
}

fn result_of(message: &Message) -> Option<(usize, String)> {
    let result: Value = serde_json::from_str(message.topic.ends_with("/result").then_some(&message.payload)?).unwrap();
    Some((result["id"].as_u64()? as usize, result["error"].as_str().unwrap_or("ok").to_owned()))
}

impl Run {
    fn change_readings(&mut self) {
        for (index, ((_, sim, control), values)) in READINGS.iter().zip(&mut self.truth).enumerate() {
            values.push(((index + 1) * 100_000 + values.len()).to_string());
            self.sims[*sim].control(&control.replace("{}", values.last().unwrap()));
        }
    }

    fn send_command(&mut self, is_repeated: bool) {
        let (output, id) = (self.random.usize(..OUTPUTS.len()), self.sent.len());
        let value = match OUTPUTS[output].1 {
            Takes::Switch => ["ON", "OFF"][self.random.usize(..2)].into(),
            Takes::Toggles => ["ON", "OFF", "TOGGLE"][self.random.usize(..3)].into(),
            Takes::Number => (id % 1_000_000).to_string(),
            Takes::Press => "PRESS".to_owned(),
        };
        self.sent.push(Sent { output, value, is_repeated });
        self.publish_command(id);
    }

    fn publish_command(&self, id: usize) {
        let Sent { output, value, is_repeated } = &self.sent[id];
        let command = json!({"value": value, "id": id, "once": is_repeated.then_some(id)});
        self.site.client.publish(&format!("fieldbridge/{}/set", OUTPUTS[*output].0), command.to_string(), false);
    }

    fn unanswered(&self, from: usize, first_id: usize) -> Vec<usize> {
        let answered: BTreeSet<_> =
            self.site.client.since(from).iter().filter_map(result_of).map(|(id, _)| id).collect();
        (first_id..self.sent.len()).filter(|id| !answered.contains(id)).collect()
    }

    fn wait_until_online(&self) {
        self.site.client.expect("bridge/state", "online");
        DEVICES.iter().for_each(|id| self.site.client.expect(&format!("{id}/availability"), "online"));
    }

    /// A command that the broker has stored must be refused at every connection.
    fn plant_retained_command(&self) {
        let from = self.site.client.len();
        self.site.client.publish("fieldbridge/garage/relay_4/set", "ON", true);
        self.site.client.wait_from(from, "garage/relay_4/set", |_| true);
    }

    fn batch(&mut self, number: usize, bridge: &Process) {
        let (kill_broker, kill_port) = (number % 40 == 7, number % 10 == 3);
        let (from, recorded, first_id) = (self.site.client.len(), self.sims[0].out.len(), self.sent.len());
        let level_before = self.site.client.latest("garage/input_1").unwrap();
        let mut level = level_before.clone();
        self.change_readings();
        for step in 0..BATCH {
            if step < 6 {
                level = ["OFF", "ON"][self.random.usize(..2)].into();
                self.sims[0].control(&format!("input 1 {}", u8::from(level == "ON")));
                self.sims[0].control(&format!("report RFID,{:06X}", self.sent.len()));
            }
            self.send_command(kill_broker);
        }
        if kill_port {
            self.sims[self.port_kills % 4].control("hangup");
            self.port_kills += 1;
        }
        if kill_broker {
            self.site.client.wait_from(from, &format!("{}/set", OUTPUTS[self.sent.last().unwrap().output].0), |_| true);
            self.site.broker.kill();
            // The bridge is held until the test has planted its trap, which it would otherwise get as a live command.
            bridge.signal("STOP");
            self.site.broker.restart();
            self.broker_starts += 1;
            self.site.client.wait_for_subscription(self.broker_starts);
            self.plant_retained_command();
            let restarted = self.site.client.len();
            bridge.signal("CONT");
            self.site.client.wait_from(restarted, "garage/relay_4/result", |result| result.contains("retained"));
            self.site.client.wait_from(restarted, "bridge/state", |state| state == "online");
            let unanswered = self.unanswered(from, first_id);
            self.repeats += unanswered.len();
            unanswered.into_iter().for_each(|id| self.publish_command(id));
        }
        eventually(
            || format!("the results of commands {:?}", self.unanswered(from, first_id)),
            || self.unanswered(from, first_id).is_empty().then_some(()),
        );
        self.wait_until_online();
        // A read that is answered shows that all the module said before it has arrived.
        eventually(
            || "the module to answer".into(),
            || (self.site.client.set("garage/raw", "$KE") == "ok").then_some(()),
        );
        self.site.client.expect("garage/input_1", &level);
        if !kill_broker && !kill_port && self.site.client.payloads(from, "garage/availability").is_empty() {
            self.check_nothing_seen_was_lost(from, recorded, level_before);
        }
    }

    /// Promises 5 and 6, for a batch in which the broker and the module's connection stayed up.
    fn check_nothing_seen_was_lost(&mut self, from: usize, recorded: usize, level_before: String) {
        self.sims[0].control("");
        let record = self.sims[0].out.since(recorded);
        let delivered =
            || record.iter().filter(|line| !line.ends_with("(dropped)")).filter_map(|line| line.strip_prefix("> #M,"));
        let levels = delivered().filter_map(|report| report.strip_prefix("EIN,1,").or(report.strip_prefix("IN,")));
        let seen = levels.map(|level| if level.starts_with('1') { "ON" } else { "OFF" }.to_owned());
        let published = self.site.client.payloads(from, "garage/input_1");
        self.edges_compared += published.len();
        assert_eq!(
            deduplicated([level_before.clone()].into_iter().chain(seen)),
            [vec![level_before], published].concat()
        );
        let tags =
            deduplicated(delivered().filter_map(|report| report.strip_prefix("RFID,")?.get(..6)).map(str::to_owned));
        let events = self.site.client.payloads(from, "garage/rfid");
        assert_eq!(
            deduplicated(events.iter().map(|event| event.split(r#""tag":""#).nth(1).unwrap()[..6].to_owned())),
            tags
        );
    }

    /// Promises 1 and 2. Returns each command's result.
    fn check_results(&self, messages: &[Message]) -> Vec<String> {
        let (mut results, mut states) = (vec![None; self.sent.len()], HashMap::new());
        for message in messages {
            let Some((id, code)) = result_of(message) else {
                states.insert(&*message.topic, &*message.payload);
                continue;
            };
            let Sent { output, value, is_repeated } = &self.sent[id];
            if code == "ok" && !is_repeated && !matches!(&**value, "TOGGLE" | "PRESS") {
                assert_eq!(states[OUTPUTS[*output].0], value, "the state at the result of command {id}");
            }
            let earlier = results[id].replace(code.clone());
            assert!(earlier.is_none_or(|earlier| *is_repeated && earlier == code), "command {id} has two results");
        }
        results.into_iter().map(|result| result.expect("a command has no result")).collect()
    }

    /// Promise 3: what the devices did is the commands in order, with every `ok` and nothing that was turned down.
    fn check_nothing_moved_unasked(&self, results: &[String]) -> usize {
        let records = self.sims.each_ref().map(Sim::did);
        let mut explained = 0;
        for (output, (point, takes, sim, start)) in OUTPUTS.iter().enumerate() {
            let done: Vec<&str> = records[*sim].iter().filter_map(|line| line.strip_prefix(start)).collect();
            // How far into `done` the commands so far can have got.
            let mut reached = BTreeSet::from([0]);
            for (id, (sent, result)) in
                self.sent.iter().zip(results).enumerate().filter(|(_, (sent, _))| sent.output == output)
            {
                let fits = |at: &usize| match (done.get(*at), &*sent.value) {
                    (None, _) => false,
                    (Some(level), "TOGGLE") => *level != at.checked_sub(1).map_or("0", |before| done[before]),
                    (Some(level), "ON" | "OFF") => (*level == "1") == (sent.value == "ON"),
                    (Some(number), value) => *takes == Takes::Press || *number == value,
                };
                let carried_out: BTreeSet<usize> = reached.iter().filter(|at| fits(at)).map(|at| at + 1).collect();
                match result.as_str() {
                    "ok" => reached = carried_out,
                    "timeout" => reached.extend(carried_out),
                    "offline" | "superseded" | "expired" => {}
                    other => panic!("command {id} to {point} ended as {other}"),
                }
                assert!(!reached.is_empty(), "{point} did not carry out command {id} as its result says");
            }
            assert!(reached.contains(&done.len()), "{point} was written more often than it was asked");
            explained += done.len();
            if let (Takes::Toggles | Takes::Number, Some(last)) = (takes, done.last()) {
                self.site.client.expect(
                    point,
                    if *takes == Takes::Number { last } else { ["OFF", "ON"][usize::from(*last == "1")] },
                );
            }
        }
        assert_eq!(
            records.iter().map(Vec::len).sum::<usize>(),
            explained,
            "something was written that no command names"
        );
        explained
    }

    /// Promise 4, and the order and last word of promise 5.
    fn check_readings(&self, messages: &[Message]) -> usize {
        let mut checked = 0;
        for ((point, ..), truth) in READINGS.iter().zip(&self.truth) {
            let published = messages.iter().filter(|message| message.topic == *point && message.payload != "None");
            let places: Vec<_> = published.map(|message| truth.binary_search(&message.payload)).collect();
            assert!(
                places.iter().all(Result::is_ok) && places.is_sorted(),
                "{point} had a value it never held, or out of order"
            );
            self.site.client.expect(point, truth.last().unwrap());
            checked += places.len();
        }
        checked
    }

    /// Promise 6: a tag is published no more often than the module sent it, and never retained.
    fn check_events(&self, messages: &[Message]) -> usize {
        let mut allowed: HashMap<String, usize> = HashMap::new();
        for line in self.sims[0].out.since(0).iter().filter(|line| !line.ends_with("(dropped)")) {
            allowed.extend(
                line.strip_prefix("> #M,RFID,")
                    .map(|tag| (tag[..6].to_owned(), 1 + usize::from(line.ends_with("(twice)")))),
            );
        }
        let events: Vec<_> = messages.iter().filter(|message| message.topic == "garage/rfid").collect();
        for event in &events {
            let left = allowed
                .get_mut(serde_json::from_str::<Value>(&event.payload).unwrap()["tag"].as_str().unwrap())
                .unwrap();
            *left = left.checked_sub(1).expect("an event was repeated");
        }
        assert!(!self.site.client.retained().contains_key("garage/rfid"));
        events.len()
    }
}

#[test]
fn the_six_promises_hold_under_chaos() {
    let setting = |name: &str, default: u64| std::env::var(name).map_or(default, |text| text.parse().unwrap());
    let (commands, seed) = (setting("CHAOS_COMMANDS", 2000) as usize, setting("CHAOS_SEED", 1));
    let site = Site::new();
    let pty =
        |arguments: &str, name: &str| Sim::start(&format!("{arguments} --link {}", site.path(name).display()), &[]);
    let sims = [
        Sim::tcp("laurent", &["ke WGN,SET,1"]),
        pty("om621 --address 1,2", "meters"),
        Sim::tcp("gsnet --address 51,52", &["@052 nestor"]),
        pty("swse", "board"),
    ];
    let settings = [
        (0, "laurent", "raw: true, points: {var_1: {enabled: true}}"),
        (1, "om621", "address: 1"),
        (1, "om621", "address: 2"),
        (2, "gsnet", "address: 51, relays: 1"),
        (2, "gsnet", "address: 52, model: nestor"),
        (3, "swse", ""),
    ];
    let devices = DEVICES.iter().zip(settings).map(|(id, (sim, family, more))| {
        device(id, family, &sims[sim], &format!("timeout: 100ms, poll: 100ms, {more}"))
    });
    let file = site.configure(&devices.collect::<Vec<_>>());
    let random = fastrand::Rng::with_seed(seed);
    let mut run = Run {
        site,
        sims,
        random,
        sent: Vec::new(),
        truth: Default::default(),
        broker_starts: 1,
        port_kills: 0,
        edges_compared: 0,
        repeats: 0,
    };
    run.change_readings();
    run.plant_retained_command();
    let bridge = Process::start(&mut fieldbridge(&format!("run -c {file}")));
    run.wait_until_online();
    // Three frames in a hundred meet a fault, and a delay can outlast the time-out.
    (0..).zip(&run.sims).for_each(|(index, sim)| sim.control(&format!("chaos {} 3 160", seed * 4 + index)));
    (0..commands / BATCH).for_each(|number| run.batch(number, &bridge));
    run.sims.iter().for_each(|sim| sim.control("chaos off"));

    let messages = run.site.client.since(0);
    let results = run.check_results(&messages);
    let (writes, readings, events) =
        (run.check_nothing_moved_unasked(&results), run.check_readings(&messages), run.check_events(&messages));
    let mut outcomes = BTreeMap::new();
    results.iter().for_each(|result| *outcomes.entry(result.as_str()).or_insert(0) += 1);
    let faults = ["(dropped)", "(delayed)", "(twice)", "(split)"]
        .map(|fault| (fault, run.sims.iter().map(|sim| sim.out.count(fault)).sum::<usize>()));
    println!("seed {seed}, {} commands: {outcomes:?}\nframes: {faults:?}", run.sent.len());
    println!("broker kills: {}, port kills: {}, repeats: {}", run.broker_starts - 1, run.port_kills, run.repeats);
    println!("checked: {writes} writes, {readings} readings, {} input edges, {events} events", run.edges_compared);
    assert!(
        outcomes["ok"] * 2 > commands && run.edges_compared > 0 && faults.iter().all(|(_, count)| *count > 0),
        "the run proved too little"
    );
}
