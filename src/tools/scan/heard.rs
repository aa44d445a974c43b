//! Sorts what a scan has received without finding a device in it.

use std::collections::{HashMap, HashSet};

use crate::driver::{Family, KnownFrame, LinkKind, Sweep, Verdict};
use crate::families::FAMILIES;
use crate::line::Stray;

const MAX_FRAMES: usize = 32;
const MAX_SAMPLE_BYTES: usize = 40;
/// After asking again in vain this often at one speed, a scan takes further garbage at that speed for noise.
const MAX_VAIN_RETRIES: u32 = 2;

/// A frame of a known protocol.
pub struct HeardFrame {
    pub family: &'static Family,
    pub protocol: &'static str,
    pub frame: KnownFrame,
    /// The address that had been asked last, if that was in the frame's own protocol.
    pub asked: Option<String>,
    pub baud: u32,
}

/// The start of some input that is in no known protocol.
pub struct Sample {
    pub bytes: Vec<u8>,
    pub baud: u32,
}

impl Sample {
    fn new(bytes: &[u8], baud: u32) -> Self {
        Self { bytes: bytes[..bytes.len().min(MAX_SAMPLE_BYTES)].to_vec(), baud }
    }
}

#[derive(Default)]
pub struct Heard {
    /// Every protocol that can be recognised, also those that the scan does not try.
    protocols: Vec<(&'static Family, Sweep)>,
    /// Each address that the scan asks, with the name of its family.
    asked: HashSet<(&'static str, String)>,
    found: HashSet<(&'static str, String)>,
    /// The first frame from each sender.
    frames: Vec<HeardFrame>,
    pub text: Option<Sample>,
    /// What has come while the scan was only listening.
    pub stream: Option<Sample>,
    pub garbage: Option<Sample>,
    pub garbage_count: usize,
    /// Bytes have come that were only line ends, or those of an idle bus.
    pub has_blank_input: bool,
    pub has_echo: bool,
    pub has_hung_up: bool,
    /// How often addresses were asked again in vain, by the speed.
    vain_retries: HashMap<u32, u32>,
}

impl Heard {
    pub fn new<'a>(planned: impl Iterator<Item = (&'static Family, &'a Sweep)>) -> Self {
        let mut heard = Self::default();
        for (family, sweep) in planned.filter(|(_, sweep)| !sweep.guards_others) {
            heard.asked.extend(sweep.probes.iter().map(|probe| (family.name, probe.address())));
        }
        for &family in FAMILIES {
            // The last sweep of each framing has the protocol's plain name.
            let mut sweeps = (family.sweeps)(None, LinkKind::Tcp);
            sweeps.reverse();
            sweeps.dedup_by_key(|sweep| sweep.framing.name.clone());
            heard.protocols.extend(sweeps.into_iter().map(|sweep| (family, sweep)));
        }
        heard
    }

    /// The addresses that the scan asks in a family's protocols.
    pub fn asked_addresses(&self, family: &Family) -> impl Iterator<Item = &str> {
        self.asked.iter().filter(|(name, _)| *name == family.name).map(|(_, address)| address.as_str())
    }

    /// The frames that are not from a device that was found.
    pub fn frames(&self) -> impl Iterator<Item = &HeardFrame> {
        self.frames.iter().filter(|heard| match &heard.frame.sender {
            Some(sender) => !self.found.contains(&(heard.family.name, sender.clone())),
            None => self.found.iter().all(|(name, _)| *name != heard.family.name),
        })
    }

    /// Whether something has come that is surely not from a device of this family.
    pub fn has_protocol_besides(&self, family: &Family) -> bool {
        self.text.is_some() || self.frames.iter().any(|heard| heard.family.name != family.name)
    }

    pub fn is_silent(&self) -> bool {
        self.garbage.is_none() && self.text.is_none() && self.frames.is_empty() && !self.has_hung_up
    }

    pub fn has_only_garbage(&self) -> bool {
        self.garbage.is_some() && self.text.is_none() && self.frames.is_empty()
    }

    pub fn is_noisy(&self, baud: u32) -> bool {
        self.vain_retries.get(&baud).is_some_and(|count| *count >= MAX_VAIN_RETRIES)
    }

    pub fn record_vain_retries(&mut self, baud: u32) {
        *self.vain_retries.entry(baud).or_default() += 1;
    }

    pub fn record_found(&mut self, family: &Family, address: &str) {
        self.found.insert((family.name, address.to_owned()));
    }

    pub fn record_stream(&mut self, stray: &Stray, baud: u32) {
        if !stray.is_blank() {
            self.stream = Some(Sample::new(&stray.bytes, baud));
        }
    }

    /// Records input that came during `sweep`, after a request to the address `asked`.
    pub fn record(&mut self, stray: &Stray, sweep: &Sweep, asked: Option<&str>) {
        if stray.is_blank() {
            self.has_blank_input |= !stray.bytes.is_empty();
            return;
        }
        let baud = sweep.format.baud;
        let bytes = without_parity_bits(&stray.bytes);
        let frames = self.recognise(&bytes, sweep, asked);
        if frames.is_empty() && is_text(&bytes) && !stray.is_damaged {
            self.text.get_or_insert_with(|| Sample::new(&bytes, baud));
        } else if frames.is_empty() {
            self.garbage_count += bytes.len();
            self.garbage.get_or_insert_with(|| Sample::new(&bytes, baud));
        }
        for mut heard in frames {
            if stray.is_damaged && !is_damaged(&heard) {
                heard.frame.verdict = Verdict::Damaged("the port has reported a parity or framing error in it");
            }
            self.keep_frame(heard);
        }
    }

    /// Finds the frames of every protocol. If some are sound, what only looks like a damaged one is left out.
    fn recognise(&self, bytes: &[u8], running: &Sweep, asked: Option<&str>) -> Vec<HeardFrame> {
        let mut frames = Vec::new();
        for &(family, ref sweep) in &self.protocols {
            let is_running = sweep.framing.name == running.framing.name && running.title.starts_with(sweep.title);
            frames.extend(sweep.known_frames(bytes).into_iter().map(|frame| HeardFrame {
                family,
                protocol: sweep.title,
                frame,
                asked: asked.filter(|_| is_running).map(str::to_owned),
                baud: running.format.baud,
            }));
        }
        if !frames.iter().all(is_damaged) {
            frames.retain(|heard| !is_damaged(heard));
        }
        frames
    }

    fn keep_frame(&mut self, heard: HeardFrame) {
        // A gateway answers for hundreds of addresses, and one of those says enough.
        let is_absent = |heard: &HeardFrame| matches!(heard.frame.verdict, Verdict::Absent(_));
        let earlier = self.frames.iter().position(|earlier| {
            let is_same_sender = earlier.frame.sender == heard.frame.sender;
            earlier.protocol == heard.protocol && (is_same_sender || (is_absent(earlier) && is_absent(&heard)))
        });
        match earlier {
            // A stream's first frame may have been caught in the middle.
            Some(index) if is_damaged(&self.frames[index]) && !is_damaged(&heard) => self.frames[index] = heard,
            None if self.frames.len() < MAX_FRAMES => self.frames.push(heard),
            _ => {}
        }
    }
}

fn is_damaged(heard: &HeardFrame) -> bool {
    matches!(heard.frame.verdict, Verdict::Damaged(_))
}

/// Whether at least nine bytes in ten are printable. A few could be so by chance, unless they end a line.
fn is_text(bytes: &[u8]) -> bool {
    let readable = bytes.iter().filter(|byte| byte.is_ascii_graphic() || byte.is_ascii_whitespace()).count();
    let is_long_enough = bytes.len() >= 8 || matches!(bytes, [_, _, .., b'\r' | b'\n']);
    is_long_enough && readable * 10 >= bytes.len() * 9
}

/// Text with 7 bits and even parity has the parity in the top bit when it is read as 8 bits.
fn without_parity_bits(bytes: &[u8]) -> Vec<u8> {
    let stripped: Vec<u8> = bytes.iter().map(|byte| byte & 0x7f).collect();
    let has_even_parity = bytes.iter().all(|byte| byte.count_ones() % 2 == 0);
    if has_even_parity && stripped.contains(&b'\r') && is_text(&stripped) { stripped } else { bytes.to_vec() }
}
