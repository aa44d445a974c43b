//! A simulated Laurent module: its state, its timers and its controls.

mod commands;
mod reports;

use std::collections::{BTreeSet, HashMap};
use std::time::{Duration, Instant};

use super::{Device, Output, RequestBuffer, parse, unescape, unknown_control};

const CONTROLS: &str = "model 5|5G|2|112|128, equip, password TEXT|off, serial TEXT, interface S|C|U, input LINE 0|1, \
    io LINE 0|1, adc CHANNEL VOLTS, current CHANNEL AMPERES, pulses L|I LINE COUNT, sensor ROM CELSIUS|missing, \
    dht FIELDS, report TEXT, sms FROM TEXT, ke COMMAND, lock, reboot, door RELAY INPUT, \
    quirk flt|dollar|unmirrored|collide|stuck|forgetful|terse|inverting";
const SECOND: Duration = Duration::from_secs(1);

/// A group of lines that commands can switch.
#[derive(Clone, Copy, PartialEq)]
enum Bank {
    Relay,
    Output,
    Io,
}

impl Bank {
    fn name(self) -> &'static str {
        match self {
            Self::Relay => "relay",
            Self::Output => "output",
            Self::Io => "io",
        }
    }
}

/// A line that goes back by itself after a timed command.
struct Timer {
    ends_at: Instant,
    bank: Bank,
    index: usize,
    end_level: bool,
}

/// A PWM channel on its way from one level to another.
struct Fade {
    channel: usize,
    from: f64,
    to: f64,
    start: Instant,
    duration: Duration,
}

impl Fade {
    fn has_ended(&self, now: Instant) -> bool {
        now >= self.start + self.duration
    }

    fn level_at(&self, now: Instant) -> f64 {
        let progress = if self.has_ended(now) { 1.0 } else { (now - self.start).div_duration_f64(self.duration) };
        self.from + (self.to - self.from) * progress
    }
}

/// A door that opens or closes at the end of each pulse of a relay.
struct Door {
    relay_index: usize,
    /// The number of the input that the door's contact is wired to.
    input: String,
}

struct Module {
    model: &'static str,
    firmware: &'static str,
    /// The module has old firmware, with `EVT` and `DAT` instead of `MSG`, and none of the newer commands.
    is_old: bool,
    serial: String,
    password: Option<String>,
    is_unlocked: bool,
    interface: char,
    buffer: RequestBuffer,
    /// The names of the deviations that the control `quirk` has switched on.
    quirks: BTreeSet<String>,
    booted_at: Instant,
    /// When the timed reports are sent next.
    next_second: Instant,
    /// The levels of the lines that can be switched, indexed by [`Bank`].
    lines: [Vec<bool>; 3],
    inputs: Vec<bool>,
    timers: Vec<Timer>,
    fades: Vec<Fade>,
    door: Option<Door>,
    volts: Vec<f64>,
    amperes: [f64; 4],
    /// Each DS18B20's ROM id in hex, and its reading as it is sent.
    sensors: Vec<(String, String)>,
    /// The fields of the DHT sensor's report.
    dht: String,
    /// The settings, variables and counters that have been set, by the start of their command.
    registers: HashMap<String, String>,
}

pub fn new(address: Option<&str>, now: Instant) -> Result<Box<dyn Device>, String> {
    if address.is_some() {
        return Err("a Laurent has no address".into());
    }
    let mut module = Module {
        model: "",
        firmware: "",
        is_old: false,
        serial: "BG78-NJ7A-6ZU2-K892".into(),
        password: Some("Laurent".into()),
        is_unlocked: false,
        interface: 'S',
        buffer: RequestBuffer::default(),
        quirks: BTreeSet::new(),
        booted_at: now.checked_sub(100 * SECOND).unwrap_or(now),
        next_second: now + SECOND,
        lines: Default::default(),
        inputs: Vec::new(),
        timers: Vec::new(),
        fades: Vec::new(),
        door: None,
        volts: Vec::new(),
        amperes: [0.0; 4],
        sensors: Vec::new(),
        dht: "1,1,35.0,26.0".into(),
        registers: HashMap::new(),
    };
    module.set_model("5")?;
    Ok(Box::new(module))
}

/// The item with this number, counting from 1.
fn item_at<'a, T>(items: &'a mut [T], number: &str) -> Result<&'a mut T, String> {
    let index = parse::<usize>(number)?.checked_sub(1);
    index.and_then(|index| items.get_mut(index)).ok_or(format!("there is no number {number}"))
}

impl Module {
    fn set_model(&mut self, name: &str) -> Result<(), String> {
        let (model, firmware, [relays, outputs, io, inputs, adc]) = match name {
            "5" => ("Laurent-5", "1.501", [4, 5, 8, 6, 5]),
            "5G" => ("Laurent-5G", "G.501", [4, 5, 8, 6, 5]),
            "2" => ("Laurent-2", "L211", [4, 12, 0, 6, 2]),
            "112" => ("Laurent-112", "LR05", [12, 0, 0, 0, 0]),
            "128" => ("Laurent-128", "LX11", [28, 0, 0, 0, 0]),
            _ => return Err("the models are 5, 5G, 2, 112 and 128".into()),
        };
        self.model = model;
        self.firmware = firmware;
        self.is_old = io == 0;
        self.lines = [relays, outputs, io].map(|count| vec![false; count]);
        self.inputs = vec![false; inputs];
        self.volts = vec![0.0; adc];
        Ok(())
    }

    /// Sets the module up to use something of every kind: PWM, current, 1-Wire, Wiegand, a counter and a flow meter.
    fn equip(&mut self) {
        let settings = [
            ("PSM,4", "1"),
            ("IOD,7", "1"),
            ("IOD,8", "1"),
            ("ACS,5,MOD", "AC"),
            ("OWI,A,MOD", "1"),
            ("OWI,B,MOD", "2"),
            ("WGN", "1"),
            ("IPL,ENB,L,4", "1"),
            ("IPL,VAL,L,4", "5780"),
            ("FLM,VAL,L,4", "57.80"),
            ("FLM,COF,L,4", "0.01"),
            ("FLM,TXT,L,4", "eac2f22af7"),
        ];
        self.registers.extend(settings.map(|(key, value)| (key.into(), value.into())));
        self.sensors = vec![("28091FEA09000047".into(), "26.06".into())];
        self.amperes[3] = 1.25;
    }

    fn send_line(&mut self, line: impl AsRef<[u8]>, out: &mut Output) {
        // This quirk applies once: the line cuts another one short.
        let collides = self.quirks.remove("collide");
        let truncated_line = if collides { "#RID,ALL," } else { "" };
        out.send([truncated_line.as_bytes(), line.as_ref(), b"\r\n"].concat());
    }

    fn reboot(&mut self, out: &mut Output) {
        self.booted_at = out.now;
        self.is_unlocked = false;
        self.timers.clear();
        if self.get("SAV,REL") != "1" {
            self.lines[Bank::Relay as usize].fill(false);
        }
        self.lines[Bank::Output as usize].fill(false);
        self.lines[Bank::Io as usize].fill(false);
        self.registers.remove("EVT");
        self.registers.remove("DAT");
        if self.quirks.contains("forgetful") {
            self.registers.retain(|key, _| !key.starts_with("MSG"));
        }
        out.log_action("reboot".into());
        for line in ["#FLG,AB,11,11", "JConfig from FLASH", "#SLINF", "#FLAGS", "#DATA_SAVE", "#"] {
            self.send_line(line, out);
        }
    }

    /// Switches a line, and logs that with `cause` appended.
    fn set_line(&mut self, bank: Bank, index: usize, on: bool, cause: &str, out: &mut Output) {
        if !self.quirks.contains("stuck")
            && let Some(line) = self.lines[bank as usize].get_mut(index)
        {
            *line = on;
            out.log_action(format!("{}_{} {}{cause}", bank.name(), index + 1, u8::from(on)));
        }
        if let Some(door) = &self.door
            && bank == Bank::Relay
            && index == door.relay_index
            && !on
        {
            let input = door.input.clone();
            let is_open = item_at(&mut self.inputs, &input).is_ok_and(|level| *level);
            _ = self.set_input(&input, if is_open { "0" } else { "1" }, out);
        }
    }

    /// Counts pulses on a line such as `L,4`. `FLM,NEW` is not a real register: it holds the flow since the last
    /// report.
    fn add_pulses(&mut self, line: &str, pulses: f64) {
        let flow = pulses * self.number(&format!("FLM,COF,{line}"));
        let sums = [("IPL,VAL", pulses, 0), ("FLM,VAL", flow, 2), ("FLM,NEW", flow, 2)];
        for (register, amount, decimals) in sums {
            let key = format!("{register},{line}");
            self.registers.insert(key.clone(), format!("{:.decimals$}", self.number(&key) + amount));
        }
    }

    fn set_input(&mut self, line: &str, level: &str, out: &mut Output) -> Result<(), String> {
        let is_on = level == "1";
        let was_on = std::mem::replace(item_at(&mut self.inputs, line)?, is_on);
        if was_on != is_on {
            self.report(format!("EIN,{line},{level}"), out);
            if self.registers.contains_key("EVT") {
                self.send_line(format!("#EVT,IN,{},{line},{level}", self.uptime(out)), out);
            }
        }
        Ok(())
    }

    fn uptime(&self, out: &Output) -> u64 {
        (out.now - self.booted_at).as_secs()
    }
}

impl Device for Module {
    fn address(&self) -> String {
        self.serial.clone()
    }

    fn handle_connect(&mut self, interface: char) {
        self.interface = interface;
        self.is_unlocked = false;
        self.buffer = RequestBuffer::default();
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        let Some(request) = self.buffer.push(byte, b'\n') else { return };
        let request = request.trim_ascii_end();
        out.log_request(request);
        if let Some(reply) = self.answer(&String::from_utf8_lossy(request), out) {
            self.send_line(reply, out);
        }
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        let now = out.now;
        let ended: Vec<_> = self.timers.extract_if(.., |timer| timer.ends_at <= now).collect();
        for Timer { bank, index, end_level, .. } in ended {
            let level = if self.quirks.contains("inverting") { !self.lines[bank as usize][index] } else { end_level };
            self.set_line(bank, index, level, " (timer)", out);
        }
        for fade in &self.fades {
            self.registers.insert(format!("PWM,{}", fade.channel), format!("{:.0}", fade.level_at(now)));
        }
        self.fades.retain(|fade| !fade.has_ended(now));
        if self.next_second <= now {
            self.next_second = (self.next_second + SECOND).max(now + SECOND / 2);
            if self.is_old { self.send_old_stream(out) } else { self.send_timed_reports(out) }
        }
        self.timers.iter().map(|timer| timer.ends_at).chain([self.next_second]).min()
    }

    fn control(&mut self, words: &[&str], out: &mut Output) -> Result<(), String> {
        match *words {
            ["model", name] => self.set_model(name)?,
            ["equip"] => self.equip(),
            ["password", password] => self.password = (password != "off").then(|| password.into()),
            ["serial", serial] => self.serial = serial.into(),
            ["interface", letter] => self.interface = parse(letter)?,
            ["input", line, level] => self.set_input(line, level, out)?,
            ["io", line, level] => {
                *item_at(&mut self.lines[Bank::Io as usize], line)? = level == "1";
                self.report(format!("EIOI,{line},{level}"), out);
            }
            ["adc", channel, volts] => *item_at(&mut self.volts, channel)? = parse(volts)?,
            ["current", channel, amperes] => {
                let amperes = parse(amperes)?;
                // The current sensors are on the channels 2 to 5.
                let sensor = parse::<usize>(channel)?.saturating_sub(1);
                *item_at(&mut self.amperes, &sensor.to_string())? = amperes;
            }
            ["pulses", kind, line, count] => self.add_pulses(&format!("{kind},{line}"), parse(count)?),
            ["sensor", rom, reading] => {
                match self.sensors.iter().position(|(known, _)| known.eq_ignore_ascii_case(rom)) {
                    Some(index) if reading == "missing" => drop(self.sensors.remove(index)),
                    Some(index) => self.sensors[index].1 = reading.into(),
                    // A new sensor comes first, which moves the others' indexes as a rescan can.
                    None => self.sensors.insert(0, (rom.to_uppercase(), reading.into())),
                }
            }
            ["dht", fields] => self.dht = fields.into(),
            ["report", ref text @ ..] => self.report(unescape(&text.join(" ")), out),
            ["sms", from, ref text @ ..] => {
                let text = unescape(&text.join(" "));
                self.report([format!("ISMS,{from},").as_bytes(), &text].concat(), out);
                if self.is_subscribed("TSMS") {
                    self.send_line(text, out);
                }
            }
            ["ke", command] => _ = self.execute(command, out).ok_or("the module refuses that command")?,
            ["door", relay, input] => {
                let relay_index = parse::<usize>(relay)?.saturating_sub(1);
                self.door = Some(Door { relay_index, input: input.into() });
            }
            ["lock"] => self.is_unlocked = false,
            ["reboot"] => self.reboot(out),
            [
                "quirk",
                name @ ("flt" | "dollar" | "unmirrored" | "collide" | "stuck" | "forgetful" | "terse" | "inverting"),
            ] => _ = self.quirks.insert(name.into()),
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    fn wander(&mut self, second: u32, out: &mut Output) {
        let wave = (f64::from(second) / 5.0).sin();
        _ = self.set_input("1", if second / 5 % 2 == 1 { "1" } else { "0" }, out);
        if let Some(volts) = self.volts.first_mut() {
            *volts = 2.4 + wave / 2.0;
        }
        for (_, reading) in &mut self.sensors {
            *reading = format!("{:.2}", 22.0 + (wave * 4.0).round() / 16.0);
        }
        if self.get("IPL,ENB,L,4") == "1" {
            self.add_pulses("L,4", f64::from(second % 3));
        }
        if second % 20 == 10 {
            self.report("RFID,40A3C7", out);
        }
    }
}
