//! The values and the menu of the simulated OM 621, which are the same on every protocol.

use std::collections::HashMap;

/// The settings, each as `<write code>:<select code>`. `n` stands for a limit, 1 to 4, and `k` for a constant, 1 to 6.
const SETTINGS: &str = "nL:nK nH:nG nC:nD nf:ne nt:nu nF:nE 1I:1J 2I:2J 1i:1j 2i:2j kQ:kR 7Q:7R 4Z:4Y 6Z:6Y 2Z:2Y \
    3Z:3Y 4M:5M 4A:4B 3A:3B 1A:1B 2A:2B 1r:1s 2r:2s 3r:3s 4r:4s 5r:5s 7r:7s 8r:8s 3m:3n 4m:4n 1o:1p 3o:3p 3I:3J 4I:4J \
    4i:4j 3i:3j";
/// The write codes of the settings that cannot be read.
const WRITE_ONLY: &str = "9I 9i 7I 7i 7P 8I 8i 8P 5P 6P 1a 2a 3a 4a 5a 6a 7a 8a nl nh nd";
/// The select codes that are not settings.
const READINGS: [&str; 9] = ["1x", "2x", "9x", "1X", "1M", "2M", "2T", "1Y", "1Z"];

/// What a command has done.
#[derive(PartialEq)]
pub enum Effect {
    Selected,
    Changed,
    Refused,
}

pub struct Instrument {
    /// The text of each value, by its select code.
    values: HashMap<String, String>,
    selected: String,
    /// The status character that sibling models put before an ordinary value.
    pub status: Option<char>,
    /// A code that is refused.
    pub refused_code: String,
    /// A write code that is acknowledged but changes nothing.
    pub stuck_code: String,
}

/// Whether a code matches a pattern from `SETTINGS` or `WRITE_ONLY`.
fn matches_pattern(pattern: &str, code: &str) -> bool {
    let digits = match &pattern[..1] {
        "n" => "1234",
        "k" => "123456",
        digit => digit,
    };
    code.split_at_checked(1).is_some_and(|(digit, letter)| digits.contains(digit) && letter == &pattern[1..])
}

fn settings() -> impl Iterator<Item = (&'static str, &'static str)> {
    SETTINGS.split_whitespace().filter_map(|pair| pair.split_once(':'))
}

impl Instrument {
    pub fn new() -> Self {
        let texts = [("1Y", "OM 621, 041-13012004"), ("1Z", "DUAL,4 LIM,RS485,AO")];
        let numbers =
            [("1x", "1234.5"), ("2x", "42"), ("1M", "1100"), ("2M", "1300"), ("1J", "1"), ("1j", "1"), ("8s", "4")];
        let thresholds = [("1K", "1000"), ("2K", "1250"), ("3K", "2000"), ("4K", "3000")];
        let values =
            texts.into_iter().chain(numbers).chain(thresholds).map(|(code, text)| (code.into(), text.into())).collect();
        Self { values, selected: "1x".into(), status: None, refused_code: String::new(), stuck_code: String::new() }
    }

    pub fn set(&mut self, code: &str, text: String) {
        self.values.insert(code.to_owned(), text);
    }

    pub fn number(&self, code: &str) -> f64 {
        self.text(code).parse().unwrap_or(0.0)
    }

    fn text(&self, code: &str) -> String {
        match (self.values.get(code), code) {
            (Some(text), _) => text.clone(),
            (None, "9x") => format!("{:.1}", self.number("1x") + self.number("2x")),
            (None, _) => "0".into(),
        }
    }

    /// Goes back to channel A, as after a power cut.
    pub fn forget_selection(&mut self) {
        self.selected = "1x".into();
    }

    /// The data of the selected quantity.
    pub fn data(&self) -> String {
        match self.selected.as_str() {
            "1Y" | "1Z" => self.text(&self.selected),
            "1X" => {
                let has_reached = |limit: &u8| self.number("1x") >= self.number(&format!("{limit}K"));
                let relays: u8 = (1..=4).filter(has_reached).map(|limit| 1 << (limit - 1)).sum();
                format!("{} {}", char::from(0x30 + relays), self.text("1x"))
            }
            code => format!("{} {}", self.status.map(String::from).unwrap_or_default(), self.text(code)),
        }
    }

    /// Carries out a command, given as its code and its data.
    pub fn execute(&mut self, body: &str) -> Effect {
        let Some((code, data)) = body.split_at_checked(2).filter(|(code, _)| *code != self.refused_code) else {
            return Effect::Refused;
        };
        let shown = self.text("1x");
        let changes: Vec<(String, String)> = match (code, data) {
            (_, "") if READINGS.contains(&code) || settings().any(|(_, select)| matches_pattern(select, code)) => {
                self.selected = code.to_owned();
                return Effect::Selected;
            }
            ("1N", "") => vec![("1x".into(), "0".into())],
            ("2N", "") => vec![("2x".into(), "0".into())],
            ("3M", "") => vec![("1M".into(), shown.clone()), ("2M".into(), shown)],
            ("3T", "") => vec![("2T".into(), shown)],
            ("1T", "") => vec![("2T".into(), "0".into())],
            ("3N" | "4N", "") => Vec::new(),
            _ if !data.is_empty() && WRITE_ONLY.split(' ').any(|pattern| matches_pattern(pattern, code)) => Vec::new(),
            _ => match settings().find(|(write, _)| matches_pattern(write, code)) {
                Some((_, select)) if data.parse::<f64>().is_ok() && data.replace('.', "").len() <= 6 => {
                    let digit = if select.starts_with(['n', 'k']) { &code[..1] } else { &select[..1] };
                    vec![(format!("{digit}{}", &select[1..]), data.to_owned())]
                }
                _ => return Effect::Refused,
            },
        };
        if code != self.stuck_code {
            self.values.extend(changes);
        }
        Effect::Changed
    }
}
