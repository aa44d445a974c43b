//! Runs the probes of one sweep.
//!
//! Each address first gets a short wait, so that an empty line is scanned quickly. If something comes that no probe
//! takes, the line is left to fall quiet. Then the addresses that may have caused it are asked again, with a long wait.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use tokio::time::Instant;

use super::heard::Heard;
use crate::driver::{FoundDevice, KnownFrame, ProbeResult, Sweep, Verdict};
use crate::line::{Scanner, Stray};

/// How long a sweep listens after its last request.
const LAST_WAIT: Duration = Duration::from_millis(500);
/// The long wait is at least this, and grows with the delay of a late reply.
const MIN_LONG_WAIT: Duration = Duration::from_secs(1);
const MAX_GROWN_WAIT: Duration = Duration::from_secs(10);

/// How one probe has ended.
pub enum Outcome {
    NoAnswer,
    Absent,
    /// `delay` is how long the device's slowest reply took.
    Found {
        device: FoundDevice,
        delay: Duration,
    },
}

/// The addresses that are asked again because of some stray input.
#[derive(Default)]
struct Retries {
    /// The probes that are still to run, by their index.
    probes: BTreeSet<usize>,
    /// The input that has led to this, and the address that had been asked last.
    causes: Vec<(Stray, String)>,
    has_answer: bool,
}

pub struct Search<'a> {
    scanner: &'a mut Scanner,
    sweep: &'a mut Sweep,
    short_wait: Duration,
    long_wait: Duration,
    /// How many probes have had their first run.
    asked_count: usize,
    /// When each probe that has run once without an answer was asked, by its index.
    unanswered: BTreeMap<usize, Instant>,
    last_address: String,
    /// The stray input that has not been looked into yet, and the address that had been asked last.
    strays: Vec<(Stray, String)>,
    retries: Option<Retries>,
    last_outcome: LastOutcome,
}

/// What the last probe means for the next.
#[derive(PartialEq)]
enum LastOutcome {
    NoAnswer,
    /// Some meters ignore a request that closely follows a neighbour's reply.
    Found,
    /// A gateway answers every request, so a long wait costs nothing and keeps its queue empty.
    Absent,
}

impl<'a> Search<'a> {
    pub fn new(scanner: &'a mut Scanner, sweep: &'a mut Sweep, short_wait: Duration) -> Self {
        Self {
            scanner,
            sweep,
            short_wait,
            long_wait: MIN_LONG_WAIT.max(short_wait * 2),
            asked_count: 0,
            unanswered: BTreeMap::new(),
            last_address: String::new(),
            strays: Vec::new(),
            retries: None,
            last_outcome: LastOutcome::NoAnswer,
        }
    }

    pub fn asked_count(&self) -> usize {
        self.asked_count
    }

    /// Changes the line to this sweep's protocol. With `clears`, it empties the devices' input buffers.
    pub async fn start(&mut self, clears: bool, heard: &mut Heard) -> Result<(), String> {
        let stray = self.scanner.set_framing(self.sweep.framing.clone(), clears, self.short_wait).await?;
        heard.record(&stray, self.sweep, None);
        Ok(())
    }

    /// Gives the line to other requests, once the replies to the sweep's own have had time to come.
    pub async fn lend_scanner(&mut self) -> Result<&mut Scanner, String> {
        self.await_unanswered(self.long_wait).await?;
        Ok(self.scanner)
    }

    /// Runs one probe, or returns `None` at the end of the sweep.
    pub async fn run_next_probe(&mut self, heard: &mut Heard) -> Result<Option<Outcome>, String> {
        if self.last_outcome == LastOutcome::Found {
            self.listen(Instant::now() + self.short_wait).await?;
        }
        let outcome = match self.next_retry(heard).await? {
            Some(index) => Some(self.run_probe(index, self.long_wait, heard).await?),
            None if self.asked_count < self.sweep.probes.len() => {
                let wait = if self.last_outcome == LastOutcome::Absent { self.long_wait } else { self.short_wait };
                self.asked_count += 1;
                Some(self.run_probe(self.asked_count - 1, wait, heard).await?)
            }
            None => None,
        };
        self.last_outcome = match outcome {
            Some(Outcome::Found { .. }) => LastOutcome::Found,
            Some(Outcome::Absent) => LastOutcome::Absent,
            _ => LastOutcome::NoAnswer,
        };
        if let Some(retries) = &mut self.retries {
            retries.has_answer |= self.last_outcome != LastOutcome::NoAnswer;
        }
        heard.has_echo |= self.scanner.has_echo;
        heard.has_hung_up |= self.scanner.has_hung_up;
        Ok(outcome)
    }

    /// The index of a probe that is to run again before the sweep goes on or ends.
    async fn next_retry(&mut self, heard: &mut Heard) -> Result<Option<usize>, String> {
        if let Some(retries) = &mut self.retries {
            if let Some(index) = retries.probes.pop_first() {
                return Ok(Some(index));
            }
            self.end_retries(heard);
        }
        if self.asked_count == self.sweep.probes.len() {
            self.await_unanswered(LAST_WAIT).await?;
        }
        let mut retries = self.plan_retries(heard).await?;
        let Some(index) = retries.probes.pop_first() else {
            self.record_all(retries.causes, heard);
            return Ok(None);
        };
        self.retries = Some(retries);
        Ok(Some(index))
    }

    /// Works out which addresses may have caused the stray input, and waits for the replies that are still to come.
    async fn plan_retries(&mut self, heard: &Heard) -> Result<Retries, String> {
        let mut retries = Retries::default();
        let mut quiet_at = self.last_unanswered().unwrap_or_else(Instant::now);
        loop {
            let count_before = retries.probes.len();
            for (stray, address) in std::mem::take(&mut self.strays) {
                let senders = self.possible_senders(&stray, retries.probes.is_empty(), heard);
                retries.probes.extend(senders);
                retries.causes.push((stray, address));
            }
            if retries.probes.len() == count_before {
                break;
            }
            // A gateway works through its queue one request at a time, so each further reply starts the wait anew.
            if count_before > 0 {
                quiet_at = Instant::now();
            }
            self.listen(quiet_at + self.long_wait).await?;
        }
        self.unanswered.retain(|index, _| !retries.probes.contains(index));
        Ok(retries)
    }

    /// The unanswered probes whose devices may have sent this. The delay of the first reply may lengthen the long wait.
    fn possible_senders(&mut self, stray: &Stray, is_first: bool, heard: &Heard) -> Vec<usize> {
        let frames = self.sweep.known_frames(&stray.bytes);
        let sound_frames: Vec<_> = frames.iter().filter(|it| !matches!(it.verdict, Verdict::Damaged(_))).collect();
        // Replies that have collided may be anybody's, and so may one without an address.
        let may_be_collision = sound_frames.is_empty() && !heard.is_noisy(self.sweep.format.baud);
        // A sweep's only probe may be a broadcast, which any address answers.
        let fits_any_probe = |frame: &&KnownFrame| frame.sender.is_none() || self.sweep.probes.len() == 1;
        let may_be_anybody = may_be_collision || sound_frames.iter().any(fits_any_probe);
        let mut senders = Vec::new();
        for (&index, &asked_at) in &self.unanswered {
            let address = Some(self.sweep.probes[index].address());
            let delay = stray.at.saturating_duration_since(asked_at);
            let is_named = sound_frames.iter().any(|frame| frame.sender == address);
            if is_named && is_first {
                self.long_wait = self.long_wait.max(MAX_GROWN_WAIT.min(delay * 2));
            }
            if is_named || (may_be_anybody && delay <= self.long_wait) {
                senders.push(index);
            }
        }
        senders
    }

    fn end_retries(&mut self, heard: &mut Heard) {
        let Some(retries) = self.retries.take() else { return };
        // What has come during a long wait goes first, because it surely belongs to the address that was asked.
        let strays = std::mem::take(&mut self.strays);
        self.record_all(strays, heard);
        if !retries.has_answer {
            heard.record_vain_retries(self.sweep.format.baud);
            self.record_all(retries.causes, heard);
        }
    }

    fn record_all(&self, strays: Vec<(Stray, String)>, heard: &mut Heard) {
        for (stray, address) in strays {
            heard.record(&stray, self.sweep, Some(&address));
        }
    }

    /// Runs one probe through all its exchanges.
    async fn run_probe(&mut self, index: usize, mut wait: Duration, heard: &mut Heard) -> Result<Outcome, String> {
        self.last_address = self.sweep.probes[index].address();
        let is_listening = self.sweep.probes[index].request().is_empty();
        let mut first_reply = None;
        let mut unconfirmed_reply = None;
        let mut delay = Duration::ZERO;
        loop {
            let asked_at = Instant::now();
            let received = self.scanner.exchange(&mut *self.sweep.probes[index], wait).await?;
            heard.has_blank_input |= received.stray.is_blank() && !received.stray.bytes.is_empty();
            self.keep_stray(received.stray);
            if let Some(reply) = received.reply.as_ref().filter(|_| !is_listening) {
                delay = delay.max(reply.at - asked_at);
            }
            match received.result {
                ProbeResult::Again => first_reply = first_reply.or(received.reply),
                ProbeResult::Continue => {
                    first_reply = first_reply.or(received.reply);
                    wait = self.long_wait;
                }
                // The address is asked once more, when no other's reply can still be on its way.
                ProbeResult::Unaddressed(_) if unconfirmed_reply.is_none() => {
                    unconfirmed_reply = received.reply;
                    self.await_unanswered(self.long_wait).await?;
                }
                ProbeResult::Unaddressed(device) | ProbeResult::Found(device) => {
                    return Ok(Outcome::Found { device, delay });
                }
                ProbeResult::Absent => {
                    self.record_reply(first_reply.or(received.reply), heard);
                    return Ok(Outcome::Absent);
                }
                ProbeResult::Nothing => {
                    self.record_reply(first_reply, heard);
                    if let Some(reply) = unconfirmed_reply {
                        self.keep_stray(reply);
                    }
                    if self.retries.is_none() && !is_listening {
                        self.unanswered.insert(index, asked_at);
                    }
                    return Ok(Outcome::NoAnswer);
                }
            }
        }
    }

    /// Records a reply that a probe has taken without finding a device.
    fn record_reply(&self, reply: Option<Stray>, heard: &mut Heard) {
        if let Some(reply) = reply {
            heard.record(&reply, self.sweep, Some(&self.last_address));
        }
    }

    fn last_unanswered(&self) -> Option<Instant> {
        self.unanswered.last_key_value().map(|(_, asked_at)| *asked_at)
    }

    /// Listens until every unanswered request is at least this old.
    async fn await_unanswered(&mut self, age: Duration) -> Result<(), String> {
        match self.last_unanswered() {
            Some(asked_at) => self.listen(asked_at + self.sweep.format.time_for(16) + age).await,
            None => Ok(()),
        }
    }

    async fn listen(&mut self, until: Instant) -> Result<(), String> {
        if Instant::now() < until {
            let stray = self.scanner.listen(until).await?;
            self.keep_stray(stray);
        }
        Ok(())
    }

    fn keep_stray(&mut self, stray: Stray) {
        if !stray.is_blank() {
            self.strays.push((stray, self.last_address.clone()));
        }
    }
}
