//! The wire: the devices on it, its speed, and the faults it can be given. It takes the time as an argument.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use super::{Device, FAMILIES, Output, escape, parse, unescape};

const MAX_QUEUED: usize = 100_000;
const SECOND: Duration = Duration::from_secs(1);

#[derive(Clone, Copy)]
enum Fault {
    Drop,
    Delay(Duration),
    Duplicate,
    Split,
}

pub struct Bus {
    /// Each device, and whether it is switched on.
    devices: Vec<(Box<dyn Device>, bool)>,
    /// What is on its way to the host, and when each part arrives.
    outgoing: VecDeque<(Instant, Vec<u8>)>,
    wire_free_at: Instant,
    baud: Option<u32>,
    /// At any other speed than this, the host is not understood and hears noise.
    only_baud: Option<u32>,
    echo: bool,
    /// One for each of the next frames.
    faults: VecDeque<Fault>,
    /// Random faults: their source, how many in a hundred frames, and the longest delay in milliseconds.
    chaos: Option<(fastrand::Rng, f64, u64)>,
    wandering: Option<(Instant, u32)>,
    next_tick: Option<Instant>,
    /// What was heard (`<`), sent (`>`) and done (`=`).
    pub record: Vec<String>,
}

impl Bus {
    /// A device of the family at each address, or one at its usual address.
    pub fn new(family: &str, addresses: &[String], now: Instant) -> Result<Self, String> {
        let (_, make) = FAMILIES.iter().find(|(name, _)| *name == family).ok_or("this family has no simulator")?;
        Self::of(addresses, now, |address| make(address, now))
    }

    /// What `make` gives for each address, or for none.
    pub fn of(
        addresses: &[String],
        now: Instant,
        make: impl Fn(Option<&str>) -> Result<Box<dyn Device>, String>,
    ) -> Result<Self, String> {
        let addresses: Vec<_> =
            if addresses.is_empty() { vec![None] } else { addresses.iter().map(|a| Some(a.as_str())).collect() };
        Ok(Self {
            devices: addresses.into_iter().map(|address| Ok((make(address)?, true))).collect::<Result<_, String>>()?,
            outgoing: VecDeque::new(),
            wire_free_at: now,
            baud: None,
            only_baud: None,
            echo: false,
            faults: VecDeque::new(),
            chaos: None,
            wandering: None,
            next_tick: Some(now),
            record: Vec::new(),
        })
    }

    pub fn is_paced(&self) -> bool {
        self.baud.is_some()
    }

    pub fn connected(&mut self, interface: char) {
        self.outgoing.clear();
        self.devices.iter_mut().for_each(|(device, _)| device.connected(interface));
        // A device may greet its host.
        self.next_tick = Some(self.next_tick.map_or(self.wire_free_at, |tick| tick.min(self.wire_free_at)));
    }

    /// Takes bytes from a host whose port is set to `baud`.
    pub fn receive_at(&mut self, baud: Option<u32>, bytes: &[u8], now: Instant) {
        match self.only_baud.zip(baud) {
            Some((own, hosts)) if own != hosts => {
                self.transmit(bytes.iter().map(|byte| byte | 0xe0).collect(), Duration::ZERO, now)
            }
            _ => self.receive(bytes, now),
        }
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        if self.echo {
            self.transmit(bytes.to_vec(), Duration::ZERO, now);
        } else {
            self.wire_free_at = self.wire_free_at.max(now) + self.transmission_time(bytes.len());
        }
        self.for_each_powered_device(now, |device, out| bytes.iter().for_each(|byte| device.receive(*byte, out)));
    }

    /// Does what is due, and returns what has reached the host by now.
    pub fn advance(&mut self, now: Instant) -> Vec<u8> {
        if let Some((at, second)) = self.wandering.filter(|(at, _)| *at <= now) {
            self.wandering = Some((at.max(now - SECOND) + SECOND, second.wrapping_add(1)));
            self.for_each_powered_device(now, |device, out| device.wander(second, out));
        }
        if self.next_tick.is_some_and(|at| at <= now) {
            self.for_each_powered_device(now, |_, _| {});
        }
        let arrived = self.outgoing.iter().take_while(|(at, _)| *at <= now).count();
        self.outgoing.drain(..arrived).flat_map(|(_, bytes)| bytes).collect()
    }

    pub fn deadline(&self) -> Option<Instant> {
        [self.outgoing.front().map(|(at, _)| *at), self.next_tick, self.wandering.map(|(at, _)| at)]
            .into_iter()
            .flatten()
            .min()
    }

    /// Carries out one line of control. A leading `@address` picks one device.
    pub fn control(&mut self, line: &str, now: Instant) -> Result<(), String> {
        let words: Vec<&str> = line.split_whitespace().collect();
        let (only, words) = match words.split_first() {
            Some((first, rest)) if first.starts_with('@') => (first.strip_prefix('@'), rest),
            _ => (None, &words[..]),
        };
        let bare = |address: &str| address.trim_start_matches('0').to_owned();
        let addresses = || self.devices.iter().map(|(device, _)| device.address());
        let only = only.map(|wanted| {
            let alike = addresses().filter(|address| bare(address) == bare(wanted));
            alike.max_by_key(|address| address == wanted).unwrap_or_else(|| wanted.to_owned())
        });
        let chosen = |device: &dyn Device| only.as_ref().is_none_or(|address| device.address() == *address);
        if !self.devices.iter().any(|(device, _)| chosen(&**device)) {
            let known: Vec<_> = addresses().map(|address| format!("@{address}")).collect();
            return Err(format!("no device has that address; there are {}", known.join(", ")));
        }
        match *words {
            [] => {}
            ["baud", rate] => self.baud = Some(parse(rate)?).filter(|rate| *rate > 0),
            ["only", rate] => self.only_baud = Some(parse(rate)?),
            ["echo", state] => self.echo = state == "on",
            ["wander", state] => self.wandering = (state == "on").then_some((now, 0)),
            ["power", state @ ("on" | "off")] => {
                for (device, is_on) in self.devices.iter_mut().filter(|(device, _)| chosen(&**device)) {
                    *is_on = state == "on";
                    if !*is_on {
                        device.lose_power();
                    }
                }
                self.next_tick = Some(now);
            }
            ["pass"] => self.faults.push_back(Fault::Delay(Duration::ZERO)),
            ["drop"] => self.faults.push_back(Fault::Drop),
            ["duplicate"] => self.faults.push_back(Fault::Duplicate),
            ["split"] => self.faults.push_back(Fault::Split),
            ["delay", millis] => {
                self.faults.push_back(Fault::Delay(Duration::from_millis(parse::<u32>(millis)?.into())))
            }
            ["chaos", "off"] => self.chaos = None,
            ["chaos", seed, percent, millis] => {
                self.chaos =
                    Some((fastrand::Rng::with_seed(parse(seed)?), parse(percent)?, parse::<u32>(millis)?.into()));
            }
            ["send", ..] => self.transmit(unescape(&words[1..].join(" ")), Duration::ZERO, now),
            _ => {
                let mut result = Err("the device is powered off".to_owned());
                self.for_each_powered_device(now, |device, out| {
                    if chosen(device) {
                        result = device.control(words, out);
                    }
                });
                return result;
            }
        }
        Ok(())
    }

    fn for_each_powered_device(&mut self, now: Instant, mut act: impl FnMut(&mut dyn Device, &mut Output)) {
        let mut out = Output::new(now);
        self.next_tick = None;
        for (device, _) in self.devices.iter_mut().filter(|(_, on)| *on) {
            act(&mut **device, &mut out);
            self.next_tick = self.next_tick.into_iter().chain(device.tick(&mut out)).min();
        }
        self.record.append(&mut out.record);
        out.frames.into_iter().for_each(|frame| self.send(frame, now));
    }

    fn next_fault(&mut self) -> Option<Fault> {
        self.faults.pop_front().or_else(|| {
            let (random, percent, longest) = self.chaos.as_mut()?;
            let delay = Fault::Delay(Duration::from_millis(random.u64(..=*longest)));
            (random.f64() * 100.0 < *percent)
                .then(|| [Fault::Drop, delay, Fault::Duplicate, Fault::Split][random.usize(..4)])
        })
    }

    fn send(&mut self, mut frame: Vec<u8>, now: Instant) {
        let fault = self.next_fault();
        let note = ["", " (dropped)", " (delayed)", " (twice)", " (split)"][match fault {
            None | Some(Fault::Delay(Duration::ZERO)) => 0,
            Some(Fault::Drop) => 1,
            Some(Fault::Delay(_)) => 2,
            Some(Fault::Duplicate) => 3,
            Some(Fault::Split) => 4,
        }];
        self.record.push(format!("> {}{note}", escape(&frame)));
        match fault {
            None => self.transmit(frame, Duration::ZERO, now),
            Some(Fault::Drop) => {}
            Some(Fault::Delay(delay)) => self.transmit(frame, delay, now),
            Some(Fault::Duplicate) => self.transmit(frame.repeat(2), Duration::ZERO, now),
            Some(Fault::Split) => {
                let rest = frame.split_off(frame.len() / 2);
                self.transmit(frame, Duration::ZERO, now);
                self.transmit(rest, Duration::from_millis(2), now);
            }
        }
    }

    fn transmit(&mut self, bytes: Vec<u8>, delay: Duration, now: Instant) {
        if self.outgoing.len() < MAX_QUEUED {
            self.wire_free_at = self.wire_free_at.max(now) + delay + self.transmission_time(bytes.len());
            self.outgoing.push_back((self.wire_free_at, bytes));
        }
    }

    fn transmission_time(&self, bytes: usize) -> Duration {
        self.baud.map_or(Duration::ZERO, |baud| Duration::from_secs_f64(10.0 * bytes as f64 / f64::from(baud)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_control_finds_its_device_with_or_without_zeros_and_says_so_if_there_is_none() {
        let now = Instant::now();
        let mut bus = Bus::new("om621", &["1".into(), "2".into()], now).unwrap();
        assert_eq!(bus.control("@3 power off", now).unwrap_err(), "no device has that address; there are @01, @02");
        bus.control("@1 power off", now).unwrap();
        bus.receive(b"#011x\r#021x\r", now);
        assert_eq!(bus.advance(now), b"!02\r");
    }
}
