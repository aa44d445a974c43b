//! Works out which timed reports fit the speed of a serial line.

/// The length of each report that comes every second, with the most important report first.
/// `1WT` comes once for each sensor, and `FLM` once for each flow meter.
const BYTES_PER_SECOND: [(&str, usize); 17] = [
    ("TIME", 40),
    ("RELE", 14),
    ("IN", 14),
    ("OUT", 14),
    ("ACS", 38),
    ("IOO", 17),
    ("IOI", 17),
    ("IOD", 17),
    ("PWM", 24),
    ("FLM", 32),
    ("IPLL", 44),
    ("IPLI", 56),
    ("ADCV", 40),
    ("HMD", 22),
    ("GST", 26),
    ("ADCR", 34),
    ("1WT", 32),
];
/// The share of the line that reports may use. The rest is for replies and events.
const PERCENT_FOR_REPORTS: usize = 60;
/// The bits that a byte takes on the line, with its start and stop bit.
const BITS_PER_BYTE: usize = 10;

pub fn recurring_reports() -> impl Iterator<Item = &'static str> {
    BYTES_PER_SECOND.into_iter().map(|(name, _)| name)
}

/// Returns those of the `needed` reports that do not fit.
pub fn excess_reports(needed: &[&str], baud: u32, sensors: usize, flow_meters: usize) -> Vec<&'static str> {
    let mut room = baud as usize / BITS_PER_BYTE * PERCENT_FOR_REPORTS / 100;
    let mut excess = Vec::new();
    for (name, size) in BYTES_PER_SECOND.into_iter().filter(|(name, _)| needed.contains(name)) {
        let copies = match name {
            "1WT" => sensors,
            "FLM" => flow_meters,
            _ => 1,
        };
        match room.checked_sub(size * copies) {
            Some(left) => room = left,
            None => excess.push(name),
        }
    }
    excess
}
