//! An SWSE, SESE or SWSW board, and the boards that relay for it.

use std::time::{Duration, Instant};

use super::{Device, Output, RequestBuffer, parse, unknown_control};

const CONTROLS: &str = "mode SWSE|SESE|SWSW, firmware SUFFIX, base ID, contacts LETTERS, volts K..N VOLTS, \
    shifted, unit MILLISECONDS, fire";
const MAX_REQUEST_BYTES: usize = 49;
const FIRING_TIME: Duration = Duration::from_secs(3);
/// `Устройство` in Windows-1251.
const DEVICE_WORD: &[u8] = b"\xd3\xf1\xf2\xf0\xee\xe9\xf1\xf2\xe2\xee";

type Levels = [bool; 14];

#[derive(Default)]
struct Board {
    id: String,
    base: String,
    /// The base of the board nearest the host, which a routed reply ends up with.
    host: String,
    buffer: RequestBuffer,
    mode: String,
    firmware: String,
    levels: Levels,
    /// The levels as of the last `?=` or `?%`.
    reported: Levels,
    volts: [f64; 4],
    /// Prints its sensors as K to P.
    has_shifted_letters: bool,
    count: u8,
    /// The sensor being counted, the level it was last seen at, and the switches to apply.
    counting: Option<(usize, bool, String)>,
    count_changed: bool,
    unit: Duration,
    /// The watchdog's time, its switches, and when it fires.
    watchdog: Option<(Duration, String, Instant)>,
    /// While the watchdog's switches are applied: until when, and the levels to go back to.
    firing: Option<(Instant, Levels)>,
    fired: bool,
}

pub fn new(address: Option<&str>, _now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Board {
        id: address.unwrap_or_default().into(),
        mode: "SWSE".into(),
        firmware: "cadc".into(),
        unit: Duration::from_millis(39_500),
        ..Board::default()
    }))
}

fn contact(letter: char) -> Option<(usize, bool)> {
    "abcdefghijklmn".find(letter.to_ascii_lowercase()).map(|index| (index, letter.is_ascii_uppercase()))
}

impl Board {
    fn switches(&self) -> usize {
        [("SWSE", 8), ("SWSW", 14)].into_iter().find(|(mode, _)| *mode == self.mode).map_or(0, |(_, count)| count)
    }

    /// Works from left to right, up to a letter that is no switch.
    fn apply(&mut self, letters: &str, cause: &str, out: &mut Output) -> Result<(), String> {
        for letter in letters.chars() {
            let (index, on) = contact(letter).filter(|(index, _)| *index < self.switches()).ok_or(letter)?;
            self.levels[index] = on;
            out.did(
                format!("{} contact_{} {}{cause}", self.id, letter.to_ascii_lowercase(), u8::from(on))
                    .trim_start()
                    .into(),
            );
        }
        Ok(())
    }

    fn count_edge(&mut self, out: &mut Output) {
        let Some((sensor, seen, letters)) = self.counting.clone() else { return };
        if self.levels[sensor] != seen {
            self.count = self.count.saturating_sub(1);
            self.count_changed = true;
            self.counting = (self.count > 0).then(|| (sensor, !seen, letters.clone()));
            if self.count == 0 {
                _ = self.apply(&letters, " (counter)", out);
            }
        }
    }

    fn report(&mut self, all: bool) -> String {
        let alphabet = if self.has_shifted_letters { "abcdefghklmnop" } else { "abcdefghijklmn" };
        let changed =
            alphabet.chars().enumerate().filter(|(index, _)| all || self.levels[*index] != self.reported[*index]);
        let mut letters: String = changed
            .map(|(index, letter)| if self.levels[index] { letter.to_ascii_uppercase() } else { letter })
            .collect();
        self.reported = self.levels;
        if std::mem::take(&mut self.count_changed) {
            letters.push('#');
        }
        if std::mem::take(&mut self.fired) {
            letters.push('R');
        }
        letters
    }

    fn query(&mut self, asked: char) -> Result<String, String> {
        match asked {
            '=' | '%' => Ok(self.report(asked == '=')),
            '#' if self.firmware.starts_with('c') => Ok(format!("{:02X}", self.count)),
            'R' if self.firmware.starts_with('r') => Ok(if self.watchdog.is_some() { "w" } else { "" }.into()),
            'K'..='N' | 'k'..='n' if self.firmware.contains("adc") => {
                let (index, coarse) = contact(asked).ok_or("")?;
                let steps = self.volts[index - 10] * 1024.0 / if coarse { 5.0 } else { 2.56 };
                Ok(format!("={:03X}", (steps.round() as u16).min(0x3ff)))
            }
            _ => Err(String::new()),
        }
    }

    fn command(&mut self, command: char, rest: &str, out: &mut Output) -> Result<(), String> {
        let numbered = || {
            rest.split_at_checked(2).and_then(|(hex, rest)| Some((u8::from_str_radix(hex, 16).ok()?, rest))).ok_or("")
        };
        match command {
            '=' if self.switches() == 0 => return Err(String::new()),
            '=' => self.apply(rest, "", out)?,
            '#' if self.firmware.starts_with('c') && rest.is_empty() => (self.count, self.counting) = (0, None),
            '#' if self.firmware.starts_with('c') => {
                let (count, letters) = numbered()?;
                let letter = letters.chars().next().ok_or("")?;
                let (sensor, level) = contact(letter).filter(|(index, _)| *index >= self.switches()).ok_or(letter)?;
                self.count = count;
                self.counting = Some((sensor, level, letters[1..].to_owned()));
                self.count_edge(out);
            }
            'R' if self.firmware.starts_with('r') && rest.is_empty() => self.watchdog = None,
            'R' if self.firmware.starts_with('r') => {
                let (units, letters) = numbered()?;
                if let Some(bad) =
                    letters.chars().find(|letter| contact(*letter).is_none_or(|(index, _)| index >= self.switches()))
                {
                    return Err(bad.into());
                }
                let after = self.unit * units.into();
                self.watchdog = Some((after, letters.to_owned(), out.now + after));
            }
            ':' if rest.len() <= 3 => self.id = rest.into(),
            '^' if rest.len() <= 3 => self.base = rest.into(),
            _ => return Err(String::new()),
        }
        Ok(())
    }

    /// The reply, less the base that it starts with.
    fn answer(&mut self, body: &str, out: &mut Output) -> Option<Vec<u8>> {
        let mut characters = body.chars();
        let first = characters.next().filter(|first| "?=#R:^".contains(*first))?;
        if let Some((after, _, fires)) = &mut self.watchdog {
            *fires = out.now + *after;
        }
        if body == "??" {
            let identity = format!(" v2_12{} {} 001", self.firmware, self.mode);
            return Some([format!("+{}? ", self.id).as_bytes(), DEVICE_WORD, identity.as_bytes()].concat());
        }
        let command = if first == '?' { characters.next()? } else { first };
        let result = if first == '?' {
            self.query(command)
        } else {
            self.command(command, characters.as_str(), out).map(|()| String::new())
        };
        let sign = if result.is_ok() { '+' } else { '-' };
        Some(format!("{sign}{}{command}{}", self.id, result.unwrap_or_else(|bad| bad)).into_bytes())
    }
}

impl Device for Board {
    fn address(&self) -> String {
        self.id.clone()
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        let request = match byte {
            _ if self.firing.is_some() => return,
            0x1b | 0x00 | 0xff => return self.buffer = RequestBuffer::default(),
            b'\n' => return,
            _ => self.buffer.push(byte, b'\r'),
        };
        let Some(request) = request.filter(|request| request.len() < MAX_REQUEST_BYTES) else { return };
        let text = String::from_utf8_lossy(&request);
        let hops: Vec<&str> = text.split('>').collect();
        let last = hops[hops.len() - 1];
        let route = &hops[..hops.len() - 1];
        let Some(body) = last.strip_prefix('!').or_else(|| last.strip_prefix(&self.id)) else { return };
        if body.starts_with('+') {
            return out.send(format!("{}{body}\r", self.base));
        }
        let Some(reply) = self.answer(body, out) else { return };
        out.heard(&request);
        // The host overhears the request going out, board by board, and the reply coming back.
        (1..hops.len()).for_each(|hop| out.send(hops[hop..].join(">") + "\r"));
        route.iter().rev().for_each(|hop| out.send([hop.as_bytes(), &reply, b"\r"].concat()));
        if route.is_empty() {
            self.host.clone_from(&self.base);
        }
        out.send([self.host.as_bytes(), &reply, b"\r\n"].concat());
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        if let Some((_, levels)) = self.firing.take_if(|(until, _)| *until <= out.now) {
            let switches = self.switches();
            self.levels[..switches].copy_from_slice(&levels[..switches]);
            self.fired = true;
        }
        if let Some((_, letters, _)) = self.watchdog.take_if(|(.., fires)| *fires <= out.now) {
            self.firing = Some((out.now + FIRING_TIME, self.levels));
            _ = self.apply(&letters, " (watchdog)", out);
        }
        self.firing.map(|(until, _)| until).or(self.watchdog.as_ref().map(|(.., fires)| *fires))
    }

    fn control(&mut self, words: &[&str], out: &mut Output) -> Result<(), String> {
        match *words {
            ["mode", mode @ ("SWSE" | "SESE" | "SWSW")] => self.mode = mode.into(),
            ["firmware"] => self.firmware.clear(),
            ["firmware", suffix] => self.firmware = suffix.into(),
            ["base", id] => (self.base, self.host) = (id.into(), id.into()),
            ["shifted"] => self.has_shifted_letters = true,
            ["unit", millis] => self.unit = Duration::from_millis(parse::<u32>(millis)?.into()),
            ["fire"] => self.watchdog.as_mut().ok_or("the watchdog is not armed")?.2 = out.now,
            ["volts", letter, volts] => {
                let index =
                    "KLMN".find(parse::<char>(letter)?.to_ascii_uppercase()).ok_or("only K to N measure volts")?;
                self.volts[index] = parse(volts)?;
            }
            ["contacts", letters] => {
                for letter in letters.chars() {
                    let (index, on) = contact(letter).ok_or("contacts are A to N")?;
                    self.levels[index] = on;
                    self.count_edge(out);
                }
            }
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    fn wander(&mut self, second: u32, out: &mut Output) {
        if self.switches() <= 8 {
            self.levels[8] = second / 4 % 2 == 1;
            self.volts[0] = 2.5 + (f64::from(second) / 9.0).sin();
            self.count_edge(out);
        }
    }
}
