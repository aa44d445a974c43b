//! The reports that the simulated module sends by itself.

use super::commands::{bits, join_with_commas};
use super::{Bank, Module};
use crate::sim::Output;

/// Old firmware gives a count as a number of cycles of this length, and a remainder.
const COUNTS_PER_CYCLE: u64 = 32_766;

impl Module {
    pub(super) fn is_subscribed(&self, name: &str) -> bool {
        self.registers.get(&format!("MSG,{},{name}", self.interface)).is_some_and(|state| state == "ON")
    }

    /// Sends a report if it is switched on for the host's interface.
    pub(super) fn report(&mut self, text: impl AsRef<[u8]>, out: &mut Output) {
        let name = text.as_ref().split(|byte| *byte == b',').next().unwrap_or_default();
        if self.is_subscribed(&String::from_utf8_lossy(name)) {
            self.send_line([b"#M,", text.as_ref()].concat(), out);
        }
    }

    pub(super) fn all_volts(&self) -> String {
        join_with_commas(self.volts.iter().map(|volts| format!("{volts:.3}")))
    }

    pub(super) fn raw_codes(&self) -> String {
        join_with_commas(self.volts.iter().map(|volts| format!("{:.0}", (volts * 1023.0 / 5.0).clamp(0.0, 1023.0))))
    }

    pub(super) fn gsm_status(&self) -> Option<&'static str> {
        self.model.ends_with('G').then_some("2,0,0,1,1,0,-73")
    }

    /// The reading of old firmware's single sensor. -273 stands for a missing sensor.
    pub(super) fn old_temperature(&self) -> &str {
        self.sensors.first().map_or("-273", |(_, reading)| reading)
    }

    /// The values of the registers `<prefix>,1` to `<prefix>,<count>`.
    fn registers_of(&self, prefix: &str, count: usize) -> impl Iterator<Item = String> {
        (1..=count).map(move |number| self.get(&format!("{prefix},{number}")).to_owned())
    }

    pub(super) fn send_timed_reports(&mut self, out: &mut Output) {
        let uptime = self.uptime(out);
        let directions: String = self.registers_of("IOD", 8).collect();
        // `IOI` and `IOO` each have an `x` for the lines of the other direction.
        let io_levels = |wanted: char| -> String {
            let levels = bits(&self.lines[Bank::Io as usize]);
            levels
                .chars()
                .zip(directions.chars())
                .map(|(level, direction)| if direction == wanted { level } else { 'x' })
                .collect()
        };
        let mut reports = vec![
            format!("TIME,{uptime},2026,8,31,1,{},{},{}", uptime / 3600 % 24, uptime / 60 % 60, uptime % 60),
            format!("RELE,{}", bits(&self.lines[Bank::Relay as usize])),
            format!("IN,{}", bits(&self.inputs)),
            format!("IOD,{directions}"),
            format!("IOI,{}", io_levels('1')),
            format!("IOO,{}", io_levels('0')),
            format!("OUT,{}", bits(&self.lines[Bank::Output as usize])),
            format!("ADCR,{}", self.raw_codes()),
            format!("ADCV,{}", self.all_volts()),
            format!("PWM,{}", join_with_commas(self.registers_of("PWM", 4))),
            format!("HMD,{}", self.dht),
            format!("IPLL,{}", join_with_commas(self.registers_of("IPL,VAL,L", 6))),
            format!("IPLI,{}", join_with_commas(self.registers_of("IPL,VAL,I", 8))),
            format!("ACS,{}", join_with_commas(self.amperes.map(|amperes| format!("{amperes:.3}")))),
        ];
        reports.extend(self.sensors.iter().map(|(rom, reading)| format!("1WT,{rom},{reading}")));
        reports.extend(self.gsm_status().map(|status| format!("GST,{status}")));
        let inputs = (1..=6).map(|line| format!("L,{line}"));
        let io_lines = (1..=8).map(|line| format!("I,{line}"));
        for line in inputs.chain(io_lines) {
            if self.get(&format!("IPL,ENB,{line}")) == "1" && self.get(&format!("FLM,DT,{line}")) != "0" {
                let rate = self.registers.remove(&format!("FLM,NEW,{line}")).unwrap_or("0.00".into());
                reports.push(format!("FLM,{line},{rate},{}", self.get(&format!("FLM,VAL,{line}"))));
            }
        }
        for report in reports {
            self.report(report, out);
        }
    }

    /// Sends one second of old firmware's `DAT` stream, whose lines look like replies.
    pub(super) fn send_old_stream(&mut self, out: &mut Output) {
        if !self.registers.contains_key("DAT") {
            return;
        }
        let mut lines = vec![
            format!("#TIME,{}", self.uptime(out)),
            format!("#RD,ALL,{}", bits(&self.inputs)),
            format!("#RID,ALL,{}", bits(&self.lines[Bank::Output as usize])),
            format!("#RDR,ALL,{}", bits(&self.lines[Bank::Relay as usize])),
            format!("#TMP,{}", self.old_temperature()),
        ];
        lines.extend((1..).zip(&self.volts).map(|(channel, volts)| format!("#ADC,{channel},{volts:.3}")));
        for input in 1..=4 {
            let count = self.number(&format!("IPL,VAL,L,{input}")) as u64;
            lines.push(format!("#INT,{input},I,{},{}", count / COUNTS_PER_CYCLE, count % COUNTS_PER_CYCLE));
        }
        for line in lines {
            self.send_line(line, out);
        }
    }
}
