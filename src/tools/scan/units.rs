//! Looks into the Modbus units that a scan has found: for a SunSpec chain, and for their registers.

use std::ops::RangeInclusive;
use std::time::Duration;

use serde_json::{Value as Json, json};
use tokio::time::Instant;

use super::unit_reader::UnitReader;
use super::{Scan, progress_line};
use crate::driver::{LinkKind, SerialFormat};
use crate::families::modbus::sunspec::{Generated, Progress, Walk};
use crate::families::modbus::survey::{ReadProbe, Survey};
use crate::families::modbus::{self, MAX_REGISTERS_PER_READ};
use crate::line::Scanner;
use crate::model::printable;

/// How often the progress of a survey is printed while the bar is hidden.
const PROGRESS_INTERVAL: Duration = Duration::from_secs(5);

/// Walks a unit's SunSpec chain. The inner error says why it has none that can be used.
async fn walk_chain(reader: &mut UnitReader<'_>) -> Result<Result<Generated, String>, String> {
    let mut walk = Walk::new(0, MAX_REGISTERS_PER_READ);
    loop {
        let answer = reader.read(walk.next_read(), walk.has_answer()).await?;
        match walk.handle_answer(answer) {
            Progress::Continue(next) => walk = next,
            Progress::Done(chain) => return Ok(chain.and_then(|chain| Generated::new(&chain))),
        }
    }
}

impl Scan {
    /// `delay` is how long the unit's reply took, and `scanner` has the format and the framing in which it came.
    pub(super) async fn look_into_unit(
        &mut self,
        id: &str,
        delay: Duration,
        scanner: &mut Scanner,
    ) -> Result<(), String> {
        let probe = ReadProbe::new(&self.devices[id], self.port.link_kind());
        let mut reader = UnitReader::new(scanner, probe, self.arguments.reply_timeout().max(delay * 2));
        if let Some(wanted) = self.arguments.registers.clone() {
            let sweep_step = self.bar.message();
            self.survey(id, wanted, &mut reader).await?;
            self.bar.set_message(sweep_step);
            return Ok(());
        }
        match walk_chain(&mut reader).await? {
            Ok(generated) => self.record_sunspec(id, &generated, reader.probe.unit_id),
            Err(reason) if self.arguments.describe => self.report(&format!("{id} cannot be described: {reason}")),
            Err(_) => {}
        }
        Ok(())
    }

    /// Whether `--registers` or `--describe` has all that it was asked for.
    pub(super) fn has_listing(&self) -> bool {
        self.description.is_some() || (!self.surveys.is_empty() && self.arguments.addresses.is_none())
    }

    /// Surveys the one unit that was asked for, although the sweep has not found it. It may ignore holding register 0.
    pub(super) async fn survey_unfound_unit(&mut self, scanner: &mut Scanner) -> Result<(), String> {
        let (Some(wanted), Some(unit_id)) = (self.arguments.registers.clone(), self.arguments.only_address()) else {
            return Ok(());
        };
        let is_unit_id = (1..=u8::MAX.into()).contains(&unit_id);
        if !is_unit_id || self.arguments.has_several_formats() || !self.heard.is_silent() {
            return Ok(());
        }
        let keys = self.unit_keys(scanner.format(), unit_id);
        let probe = ReadProbe::new(&keys, self.port.link_kind());
        scanner.set_framing(probe.framing(), false, Duration::ZERO).await?;
        let id = format!("{}_{unit_id}", modbus::FAMILY.name);
        self.report(&format!("{id} has not answered for holding register 0, so each address is tried"));
        let mut reader = UnitReader::new(scanner, probe, self.arguments.reply_timeout());
        self.survey(&id, wanted, &mut reader).await?;
        if self.surveys.values().any(Survey::has_any_answer) {
            self.devices.insert(id, keys);
        }
        Ok(())
    }

    fn unit_keys(&self, format: SerialFormat, unit_id: u16) -> Json {
        let mut keys = self.line_keys(&modbus::FAMILY, format);
        keys["address"] = unit_id.into();
        keys
    }

    /// Runs a survey in `surveys`, so that an interrupted scan can print what it has so far.
    async fn survey(
        &mut self,
        id: &str,
        wanted: RangeInclusive<u16>,
        reader: &mut UnitReader<'_>,
    ) -> Result<(), String> {
        let is_fast_link = self.port.link_kind() == LinkKind::Tcp && reader.probe.has_transaction_ids();
        let step = format!("Registers of {id}");
        self.bar.reset();
        self.bar.set_message(step.clone());
        let survey = self.surveys.entry(id.to_owned()).or_insert(Survey::new(wanted, is_fast_link));
        let started = Instant::now();
        let mut print_at = started + Duration::from_secs(1);
        while let Some(range) = survey.next_read() {
            let answer = reader.read(range, survey.has_refused()).await?;
            survey.handle_answer(range, &answer);
            let (done, total) = survey.progress();
            self.bar.set_length(total);
            self.bar.set_position(done);
            if self.bar.is_hidden() && done > 0 && print_at <= Instant::now() {
                print_at = Instant::now() + PROGRESS_INTERVAL;
                let time_left = started.elapsed().mul_f64(total.saturating_sub(done) as f64 / done as f64);
                (self.print)(&progress_line(done, total, time_left, &step));
            }
        }
        Ok(())
    }

    fn record_sunspec(&mut self, id: &str, generated: &Generated, unit_id: u8) {
        let names = [&generated.identity.manufacturer, &generated.identity.model];
        let name = printable(names.into_iter().flatten().cloned().collect::<Vec<_>>().join(" ").as_bytes());
        self.report(&format!("{id} speaks SunSpec, and needs only `model: sunspec`: {name}"));
        self.devices[id]["model"] = json!("sunspec");
        if self.arguments.describe {
            for note in &generated.notes {
                self.report(&format!("{id}: {note}"));
            }
            self.description = Some(crate::config::print(&generated.to_file(unit_id)));
        }
    }

    /// What `--registers` or `--describe` has found. The error says what to try next.
    pub fn to_listing(&self) -> Result<String, String> {
        let answered = self.surveys.iter().filter(|(_, survey)| survey.has_any_answer());
        let surveys: Vec<_> = answered.map(|(id, survey)| format!("{id}\n\n{survey}")).collect();
        if !surveys.is_empty() {
            return Ok(surveys.join("\n\n"));
        }
        if let Some(description) = &self.description {
            return Ok(description.trim_end().to_owned());
        }
        self.to_yaml()?;
        Err(match self.arguments.describe {
            true => "no unit that was found speaks SunSpec; name another with --addresses, or try --registers".into(),
            false => "the unit has answered no read of those addresses; try others, or a longer --timeout".into(),
        })
    }
}
