//! A Modbus unit, in which every address holds 0 until it is set.

use std::collections::{HashMap, HashSet};
use std::time::{Duration, Instant};

use super::{Device, Output, parse, unknown_control};

const CONTROLS: &str = "coil|discrete|holding|input ADDRESS VALUE…, hole TABLE ADDRESS, stuck TABLE ADDRESS, \
    framing rtu|ascii|tcp, limit COUNT, refuse FUNCTION EXCEPTION, timers";
const TABLES: [&str; 4] = ["coil", "discrete", "holding", "input"];
/// With `timers`, function 5 at this address and above switches a coil on for so many tenths of a second.
const TIMED_COILS: u16 = 0x0200;

/// A table by the function that reads it, and an address.
pub type Place = (u8, u16);

#[derive(Clone, Copy, PartialEq)]
enum Framing {
    Rtu,
    Ascii,
    Tcp,
}

#[derive(Default)]
pub struct Unit {
    address: u8,
    /// Unless it is chosen, it is TCP on a port that is listened on, and RTU elsewhere.
    framing: Option<Framing>,
    buffer: Vec<u8>,
    words: HashMap<Place, u16>,
    names: HashMap<Place, String>,
    holes: HashSet<Place>,
    stuck: HashSet<Place>,
    limit: Option<u16>,
    refusals: HashMap<u8, u8>,
    timers: Option<Vec<(Instant, u16)>>,
}

pub(super) fn new(address: Option<&str>, _now: Instant) -> Result<Box<dyn Device>, String> {
    Ok(Box::new(Unit::new(address.map_or(Ok(1), parse)?)))
}

fn crc(bytes: &[u8]) -> u16 {
    let shift = |crc: u16, _| if crc & 1 == 1 { crc >> 1 ^ 0xa001 } else { crc >> 1 };
    bytes.iter().fold(0xffff, |crc, byte| (0..8).fold(crc ^ u16::from(*byte), shift))
}

fn sum(bytes: &[u8]) -> u8 {
    bytes.iter().fold(0, |sum, byte| sum.wrapping_add(*byte))
}

fn word(text: &str) -> Result<u16, String> {
    text.strip_prefix("0x").and_then(|hex| u16::from_str_radix(hex, 16).ok()).map_or_else(|| parse(text), Ok)
}

fn place(table: &str, address: &str) -> Result<Place, String> {
    let index = TABLES.iter().position(|name| *name == table).map_or_else(|| unknown_control(CONTROLS), Ok)?;
    Ok((index as u8 + 1, word(address)?))
}

impl Unit {
    pub fn new(address: u8) -> Self {
        Self { address, ..Self::default() }
    }

    pub fn get(&self, place: Place) -> u16 {
        self.words.get(&place).copied().unwrap_or(0)
    }

    pub fn set(&mut self, place: Place, word: u16) {
        self.words.insert(place, word);
    }

    /// For the record of what it does.
    pub fn name(&mut self, place: Place, name: &str) {
        self.names.entry(place).or_insert_with(|| name.into());
    }

    /// What comes before the unit's address, and the request from there on without its checksum.
    fn parse_request(&self) -> Option<(Vec<u8>, Vec<u8>)> {
        let buffer = &self.buffer[..];
        match self.framing.unwrap_or(Framing::Rtu) {
            Framing::Rtu => {
                let length = |frame: &[u8]| {
                    if let [_, 15 | 16, _, _, _, _, count, ..] = frame { 9 + usize::from(*count) } else { 8 }
                };
                let mut frames = (0..buffer.len()).map(|start| &buffer[start..]);
                let frame = frames.find(|frame| frame.len() == length(frame) && crc(frame) == 0)?;
                Some((Vec::new(), frame[..frame.len() - 2].to_vec()))
            }
            Framing::Ascii => {
                let digits = buffer.strip_suffix(b"\r\n")?.rsplit(|byte| *byte == b':').next()?;
                let pairs = digits.chunks(2).map(|pair| u8::from_str_radix(str::from_utf8(pair).ok()?, 16).ok());
                let bytes = pairs.collect::<Option<Vec<_>>>().filter(|bytes| sum(bytes) == 0)?;
                Some((Vec::new(), bytes.split_last()?.1.to_vec()))
            }
            Framing::Tcp => {
                let mut frames = (0..buffer.len()).map(|start| &buffer[start..]);
                let frame = frames.find(|frame| matches!(frame, [_, _, 0, 0, 0, 6..=254, ..]))?;
                (frame.len() == 6 + usize::from(frame[5])).then(|| (frame[..4].to_vec(), frame[6..].to_vec()))
            }
        }
    }

    fn places(&self, table: u8, first: u16, count: u16, most: u16) -> Result<Vec<Place>, u8> {
        if !(1..=self.limit.unwrap_or(most)).contains(&count) {
            return Err(3);
        }
        let places: Vec<_> = (first..=first.checked_add(count - 1).ok_or(2)?).map(|address| (table, address)).collect();
        if places.iter().any(|place| self.holes.contains(place)) { Err(2) } else { Ok(places) }
    }

    fn write(&mut self, table: u8, first: u16, words: &[u16], out: &mut Output) -> Result<(), u8> {
        for (place, word) in self.places(table, first, words.len() as u16, 1968)?.into_iter().zip(words) {
            let name =
                self.names.get(&place).cloned().unwrap_or(format!("{}_{}", TABLES[usize::from(table) - 1], place.1));
            out.did(format!("{} {name} {word}", self.address));
            self.timers.iter_mut().for_each(|timers| timers.retain(|(_, coil)| (1, *coil) != place));
            if !self.stuck.contains(&place) {
                self.set(place, *word);
            }
        }
        Ok(())
    }

    /// What follows the function in the reply, or an exception.
    fn serve(&mut self, function: u8, fields: &[u8], out: &mut Output) -> Result<Vec<u8>, u8> {
        self.refusals.get(&function).map_or(Ok(()), |exception| Err(*exception))?;
        let &[a, b, c, d, ref rest @ ..] = fields else { return Err(3) };
        let (first, number, data) =
            (u16::from_be_bytes([a, b]), u16::from_be_bytes([c, d]), rest.get(1..).unwrap_or_default());
        let counted = |data: Vec<u8>| Ok([vec![data.len() as u8], data].concat());
        match function {
            1 | 2 => {
                let byte = |places: &[Place]| {
                    places.iter().rev().fold(0, |byte, place| byte << 1 | u8::from(self.get(*place) != 0))
                };
                return counted(self.places(function, first, number, 2000)?.chunks(8).map(byte).collect());
            }
            3 | 4 => {
                return counted(
                    self.places(function, first, number, 125)?
                        .into_iter()
                        .flat_map(|it| self.get(it).to_be_bytes())
                        .collect(),
                );
            }
            5 if self.timers.is_some() && first >= TIMED_COILS => {
                self.write(1, first - TIMED_COILS, &[1], out)?;
                let end = (out.now + Duration::from_millis(100) * number.into(), first - TIMED_COILS);
                self.timers.iter_mut().for_each(|timers| timers.push(end));
            }
            5 if [0, 0xff00].contains(&number) => self.write(1, first, &[number >> 15], out)?,
            6 => self.write(3, first, &[number], out)?,
            15 if data.len() == usize::from(number).div_ceil(8) => self.write(
                1,
                first,
                &(0..usize::from(number)).map(|bit| u16::from(data[bit / 8] >> (bit % 8) & 1)).collect::<Vec<_>>(),
                out,
            )?,
            16 if data.len() == 2 * usize::from(number) => self.write(
                3,
                first,
                &data.chunks(2).map(|pair| u16::from_be_bytes([pair[0], pair[1]])).collect::<Vec<_>>(),
                out,
            )?,
            5 | 15 | 16 => return Err(3),
            _ => return Err(1),
        }
        Ok(vec![a, b, c, d])
    }
}

impl Device for Unit {
    fn address(&self) -> String {
        self.address.to_string()
    }

    fn receive(&mut self, byte: u8, out: &mut Output) {
        self.buffer.drain(..self.buffer.len().saturating_sub(600));
        self.buffer.push(byte);
        let Some((header, request)) = self.parse_request() else { return };
        let heard = std::mem::take(&mut self.buffer);
        let [address, function, ref fields @ ..] = request[..] else { return };
        if address != self.address {
            return;
        }
        out.heard(&heard);
        let body = match self.serve(function, fields, out) {
            Ok(rest) => [vec![address, function], rest].concat(),
            Err(exception) => vec![address, function | 0x80, exception],
        };
        out.send(match self.framing.unwrap_or(Framing::Rtu) {
            Framing::Rtu => [&body[..], &crc(&body).to_le_bytes()].concat(),
            Framing::Tcp => [header, vec![0, body.len() as u8], body].concat(),
            Framing::Ascii => {
                let digits: String =
                    body.iter().chain([&sum(&body).wrapping_neg()]).map(|byte| format!("{byte:02X}")).collect();
                format!(":{digits}\r\n").into_bytes()
            }
        });
    }

    fn tick(&mut self, out: &mut Output) -> Option<Instant> {
        let timers = self.timers.as_mut()?;
        for (_, coil) in timers.extract_if(.., |(end, _)| *end <= out.now) {
            self.words.insert((1, coil), 0);
        }
        timers.iter().map(|(end, _)| *end).min()
    }

    fn control(&mut self, words: &[&str], _out: &mut Output) -> Result<(), String> {
        match *words {
            ["framing", "rtu"] => self.framing = Some(Framing::Rtu),
            ["framing", "ascii"] => self.framing = Some(Framing::Ascii),
            ["framing", "tcp"] => self.framing = Some(Framing::Tcp),
            ["hole", table, address] => _ = self.holes.insert(place(table, address)?),
            ["stuck", table, address] => _ = self.stuck.insert(place(table, address)?),
            ["limit", count] => self.limit = Some(parse(count)?),
            ["refuse", function, exception] => _ = self.refusals.insert(parse(function)?, parse(exception)?),
            ["timers"] => self.timers = Some(Vec::new()),
            [table, address, ref values @ ..] if !values.is_empty() => {
                let (table, first) = place(table, address)?;
                for (address, value) in (first..=u16::MAX).zip(values) {
                    self.holes.remove(&(table, address));
                    self.set((table, address), word(value)?);
                }
            }
            _ => return unknown_control(CONTROLS),
        }
        Ok(())
    }

    /// Every word that has been set in the input registers moves.
    fn wander(&mut self, second: u32, _out: &mut Output) {
        let inputs = self.words.iter_mut().filter(|((table, _), _)| *table == 4);
        inputs.for_each(|(_, word)| *word = word.wrapping_add_signed(if second % 20 < 10 { 1 } else { -1 }));
    }

    fn connected(&mut self, interface: char) {
        self.buffer.clear();
        self.framing = self.framing.or((interface == 'S').then_some(Framing::Tcp));
    }
}
