//! The `$KE` commands.

use std::time::Duration;

use super::{Bank, Fade, Module};
use crate::sim::Output;

pub fn bits(lines: &[bool]) -> String {
    lines.iter().map(|on| if *on { '1' } else { '0' }).collect()
}

pub fn join_with_commas(values: impl IntoIterator<Item = String>) -> String {
    values.into_iter().collect::<Vec<_>>().join(",")
}

fn parse_number(field: &str, last: usize) -> Option<usize> {
    field.parse().ok().filter(|number| (1..=last).contains(number))
}

fn is_line(kind: &str, line: &str) -> bool {
    [("L", 6), ("I", 8)].iter().any(|(known, last)| kind == *known && parse_number(line, *last).is_some())
}

impl Module {
    pub(super) fn get(&self, key: &str) -> &str {
        let fields: Vec<&str> = key.split(',').collect();
        self.registers.get(key).map_or_else(
            || match fields[..] {
                ["MSG" | "CAT", ..] | ["ACS", _, "MOD"] => "OFF",
                ["ACS", _, "TYP"] => "NOT_SET",
                ["FLM", "DT" | "COF", ..] | ["ACF", _] | ["OWI", _, "PWR"] | ["LCD", "PG" | "PAGE"] => "1",
                ["FLM", "TXT", ..] | ["RFD", _] => "",
                ["420", _, "TXT"] => "Bar",
                ["LCD", "LINE"] => "2",
                ["LCD", "CHAR"] => "16",
                ["PFR"] => "400",
                _ => "0",
            },
            String::as_str,
        )
    }

    pub(super) fn number(&self, key: &str) -> f64 {
        self.get(key).parse().unwrap_or(0.0)
    }

    fn store(&mut self, key: &str, value: &str, out: &mut Output) {
        if !self.quirks.contains("stuck") {
            self.registers.insert(key.to_owned(), value.to_owned());
            if !key.starts_with("MSG") {
                out.record.push(format!("= {key} {value}"));
            }
        }
    }

    pub(super) fn answer(&mut self, request: &str, out: &mut Output) -> Option<String> {
        let Some(body) = request.strip_prefix("$KE,") else {
            return (!request.is_empty()).then(|| if request == "$KE" { "#OK" } else { "#ERR" }.into());
        };
        Some(match (body, body.strip_prefix("PSW,SET,")) {
            ("INF", _) => format!("#INF,{},{},{}", self.model, self.firmware, self.serial),
            (_, Some(offered)) if self.password.as_ref().is_none_or(|password| password == offered) => {
                self.is_unlocked = true;
                "#PSW,SET,OK".into()
            }
            (_, Some(_)) => if self.quirks.contains("dollar") { "$PSW,SET,ERR" } else { "#PSW,SET,ERR" }.into(),
            _ if self.password.is_some() && !self.is_unlocked && self.quirks.contains("terse") => "#ERR".into(),
            _ if self.password.is_some() && !self.is_unlocked => "#Access denied. Password is needed.".into(),
            ("RST", _) => {
                self.reboot(out);
                return None;
            }
            _ => format!("#{}", self.execute(body, out).unwrap_or("ERR".into())),
        })
    }

    /// The reply without its `#`, or `None` for `#ERR`.
    pub(super) fn execute(&mut self, body: &str, out: &mut Output) -> Option<String> {
        let fields: Vec<&str> = body.split(',').collect();
        let shared = self.shared_command(&fields, out);
        if self.is_old {
            return shared.or_else(|| self.old_command(&fields, out));
        }
        shared
            .or_else(|| self.reading(&fields))
            .or_else(|| self.action(&fields, out))
            .or_else(|| self.setting(&fields, out))
    }

    fn switch(&mut self, bank: Bank, arguments: &[&str], out: &mut Output) -> Option<()> {
        let (line, value, seconds) = match *arguments {
            [line, value] => (line, value, None),
            [line, value, seconds] if !self.is_old => (line, value, Some(parse_number(seconds, 255)?)),
            _ => return None,
        };
        let index = parse_number(line, self.lines[bank as usize].len())? - 1;
        let on = match value {
            _ if bank == Bank::Io && self.get(&format!("IOD,{line}")) == "1" => return None,
            "0" | "1" => value == "1",
            "2" if !self.is_old => !self.lines[bank as usize][index],
            _ => return None,
        };
        if self.get("PPO,MOD") == "1" {
            self.timers.retain(|(_, timed, line, _)| (*timed, *line) != (bank, index));
        }
        self.set_line(bank, index, on, "", out);
        self.timers.extend(seconds.map(|seconds| (out.now + Duration::from_secs(seconds as u64), bank, index, !on)));
        Some(())
    }

    fn switch_all(&mut self, bank: Bank, pattern: &str, out: &mut Output) -> usize {
        let wanted = pattern.chars().enumerate().filter(|(_, level)| matches!(level, '0' | '1'));
        wanted.map(|(index, level)| self.set_line(bank, index, level == '1', "", out)).count()
    }

    fn shared_command(&mut self, fields: &[&str], out: &mut Output) -> Option<String> {
        let unmirrored = self.quirks.contains("unmirrored");
        Some(match *fields {
            ["REL", "ALL", pattern] => {
                self.switch_all(Bank::Relay, pattern, out);
                "REL,ALL,OK".into()
            }
            ["REL", ref arguments @ ..] => {
                self.switch(Bank::Relay, arguments, out).map_or("REL,ERR", |()| "REL,OK").into()
            }
            ["WR", ref arguments @ ..] => self.switch(Bank::Output, arguments, out).map(|()| "WR,OK")?.into(),
            ["WRA", pattern] => format!("WRA,OK,{}", self.switch_all(Bank::Output, pattern, out)),
            [command @ ("RDR" | "RD" | "RID"), which] => {
                let lines = if command == "RD" { &self.inputs } else { &self.lines[usize::from(command == "RID")] };
                match which {
                    _ if lines.is_empty() => return None,
                    // The manual prints `ALL` in the reply to RID but not to RD; modules do either.
                    "ALL" if command != "RDR" && (command == "RD") != unmirrored => {
                        format!("{command},{}", bits(lines))
                    }
                    "ALL" => format!("{command},ALL,{}", bits(lines)),
                    _ => {
                        let head = if unmirrored && command == "RDR" { "RID" } else { command };
                        format!("{head},{which},{}", u8::from(lines[parse_number(which, lines.len())? - 1]))
                    }
                }
            }
            ["PSW", "GET"] => format!("PSW,{},{}", self.password.as_ref()?.len(), self.password.as_ref()?),
            ["PSW", "NEW", password] => {
                self.password = Some(password.into());
                "PSW,NEW,OK".into()
            }
            _ => return None,
        })
    }

    fn old_command(&mut self, fields: &[&str], out: &mut Output) -> Option<String> {
        Some(match *fields {
            ["EVT" | "DAT", "ON"] if !self.inputs.is_empty() => {
                self.registers.insert(fields[0].into(), "ON".into());
                format!("{},OK", fields[0])
            }
            ["ADC", channel] => {
                format!("ADC,{channel},{:.3}", self.volts[parse_number(channel, self.volts.len())? - 1])
            }
            ["TMP"] if !self.inputs.is_empty() => format!("TMP,{}", self.old_temperature()),
            ["PWM", "SET", level] if !self.inputs.is_empty() => {
                self.store("PWM,1", level, out);
                "PWM,SET,OK".into()
            }
            _ => return None,
        })
    }

    fn reading(&self, fields: &[&str]) -> Option<String> {
        let volts_word = if self.quirks.contains("flt") { "FLT" } else { "VLT" };
        let sensor = |index: &str| self.sensors.get(parse_number(index, self.sensors.len())? - 1);
        Some(match *fields {
            ["ADC", "RAW", "ALL"] => format!("ADC,RAW,ALL,{}", self.raw_codes()),
            ["ADC", word, "ALL"] if word == volts_word => format!("ADC,{word},ALL,{}", self.all_volts()),
            ["IOR", line] => {
                format!("IOR,{line},{}", u8::from(self.lines[Bank::Io as usize][parse_number(line, 8)? - 1]))
            }
            ["IOD", "GET", line] => format!("IOD,{},{}", parse_number(line, 8)?, self.get(&format!("IOD,{line}"))),
            ["DZG", "GET", kind, line] if is_line(kind, line) => {
                format!("DZG,{kind},{line},{}", self.get(&format!("DZG,{kind},{line}")))
            }
            ["TMP", "GET", "NUM"] => format!("TMP,NUM,{}", self.sensors.len()),
            ["TMP", "VAL", index] => format!("TMP,VAL,{index},{}", sensor(index)?.1),
            ["TMP", "ADR", index] => {
                let bytes = u64::from_str_radix(&sensor(index)?.0, 16).ok()?.to_be_bytes();
                format!("TMP,ADR,{index},{}", bytes.map(|byte| byte.to_string()).join("."))
            }
            ["HMD", "VAL", "GET"] => format!("HMD,VAL,{}", self.dht),
            ["GST", "GET"] => format!("GST,{}", self.gsm_status()?),
            ["GSM", "STAT"] => self.gsm_status().map(|_| "GSM,STAT,2.0")?.into(),
            ["RFD", "GET", "NUM"] => {
                format!("RFD,NUM,250,{}", self.registers.keys().filter(|key| key.starts_with("RFD")).count())
            }
            ["RFD", slot, "GET", "H"] => {
                let tag = self.registers.get(&format!("RFD,{slot}"))?;
                format!("RFD,{slot},H,{},{tag}", tag.len() / 2)
            }
            ["CAC", rule, "GET"] => format!("CAC,{},{}", parse_number(rule, 50)?, self.get(&format!("CAC,{rule}"))),
            _ => return None,
        })
    }

    /// A text as the module shows or sends it: in character mode its variables are expanded.
    fn text(&self, mode: &str, fields: &[&str]) -> Option<String> {
        let text = fields.join(",");
        if mode == "C" {
            return Some(text.replace("~RL1~", &bits(&self.lines[0][..1])).replace("~LF~", r"\n"));
        }
        let bytes = (0..text.len()).step_by(2).map(|at| u8::from_str_radix(text.get(at..at + 2)?, 16).ok());
        bytes.collect::<Option<Vec<u8>>>().map(|bytes| crate::sim::escape(&bytes))
    }

    fn action(&mut self, fields: &[&str], out: &mut Output) -> Option<String> {
        let has_gsm = self.gsm_status().is_some();
        let (reply, done) = match *fields {
            ["IOW", ref arguments @ ..] => return self.switch(Bank::Io, arguments, out).map(|()| "IOW,OK".into()),
            ["PWM", channel, "DRV", from, to, seconds] => {
                let time = Duration::from_secs(seconds.parse::<u8>().ok()?.into());
                self.fades.push(Fade {
                    channel: parse_number(channel, 4)?,
                    from: from.parse().ok()?,
                    to: to.parse().ok()?,
                    start: out.now,
                    time,
                });
                ("PWM,DRV,OK", fields.join(" "))
            }
            ["SMS", "SND", slot, _, ..] if has_gsm && parse_number(slot, 3).is_none() => {
                return Some("SMS,ERR,BAD_PHN".into());
            }
            ["SMS", "SND", slot, mode, ref text @ ..] if has_gsm => {
                ("SMS,SND,OK", format!("sms {slot} {}", self.text(mode, text)?))
            }
            ["RNG", "DO", slot] if has_gsm && parse_number(slot, 3).is_none() => {
                return Some("RNG,ERR,NO_FREE_PLACE".into());
            }
            ["RNG", "DO", slot] if has_gsm => ("RNG,DO,OK", format!("dial {slot}")),
            ["GSM", "RST"] if has_gsm => ("GSM,RST,OK", "gsm restart".into()),
            ["SCR", slot, "RUN", ..] if parse_number(slot, 5).is_none() => return Some("SCR,RUN,ERR".into()),
            ["SCR", _, "RUN", ..] => ("SCR,RUN,OK", fields.join(" ")),
            ["SCR", _, "STOP"] => ("SCR,STOP,OK", fields.join(" ")),
            ["LCD", "WR", _, "L", mode, line, ref text @ ..] => {
                ("LCD,WR,OK", format!("lcd {line} [{}]", self.text(mode, text)?))
            }
            ["LCD", "CLN", "ALL"] => ("LCD,CLN,ALL,OK", "lcd clear".into()),
            ["TMP", "SCAN"] => ("TMP,SCAN,OK", "scan".into()),
            ["SEC", "SET", "OFF"] => {
                self.password = None;
                ("SEC,OK", "security off".into())
            }
            _ => return self.irregular_write(fields, out),
        };
        out.did(done);
        Some(reply.into())
    }

    /// The writes that do not have the form `<path>,SET,<value>`.
    fn irregular_write(&mut self, fields: &[&str], out: &mut Output) -> Option<String> {
        let (key, value, reply) = match *fields {
            ["IOD", "SET", line, direction @ ("0" | "1")] => {
                (format!("IOD,{}", parse_number(line, 8)?), direction, "IOD,SET,OK")
            }
            ["DZG", "SET", kind, line, steps] if is_line(kind, line) => {
                (format!("DZG,{kind},{line}"), steps, "DZG,SET,OK")
            }
            ["IPL", "RST", kind, line] if is_line(kind, line) => (format!("IPL,VAL,{kind},{line}"), "0", "IPL,RST,OK"),
            ["CAC", rule, "RST"] => (format!("CAC,{}", parse_number(rule, 50)?), "0", "CAT,RST,OK"),
            ["RFD", slot, "SET", "H", tag] => (format!("RFD,{}", parse_number(slot, 1000)?), tag, "RFD,SET,OK"),
            ["VAR", slot, "SET", value, "S"] => (format!("VAR,{}", parse_number(slot, 10)?), value, "VAR,SET,OK"),
            _ => return None,
        };
        self.store(&key, value, out);
        Some(reply.into())
    }

    fn setting(&mut self, fields: &[&str], out: &mut Output) -> Option<String> {
        let (path, value) = match *fields {
            [ref path @ .., "GET"] => (path, None),
            [ref path @ .., "SET", value] => (path, Some(value)),
            _ => return None,
        };
        let unmirrored = self.quirks.contains("unmirrored");
        // How a read is answered, and how a write is.
        let (read, written) = match *path {
            ["MSG", "S" | "C" | "U", _] | ["PFR" | "WGN"] => (path.join(","), path[0].to_owned()),
            [head @ ("PWM" | "PSM" | "ACF" | "VAR" | "CAT"), number] => {
                parse_number(
                    number,
                    [("ACF", 5), ("VAR", 10), ("CAT", 50)]
                        .iter()
                        .find(|(known, _)| *known == head)
                        .map_or(4, |(_, last)| *last),
                )?;
                (path.join(","), head.to_owned())
            }
            ["LCD", "LINE" | "CHAR" | "PAGE" | "PG"] | ["PPO", "MOD"] | ["SAV", "PER"] | ["IPL", "SAV"] => {
                (path.join(","), path.join(","))
            }
            ["SAV", "REL" | "OUT" | "GIO" | "PWM"] => (path.join(","), "SAV".into()),
            [head @ ("ACS" | "420"), "2" | "3" | "4" | "5", item] => {
                (format!("{head},{item},{}", path[1]), format!("{head},{item}"))
            }
            ["OWI", bus @ ("A" | "B"), item] => {
                (format!("OWI,{bus},{}", if unmirrored { "PWR" } else { item }), format!("OWI,{item}"))
            }
            [head @ ("IPL" | "FLM"), item, kind, line, ..] if is_line(kind, line) => {
                let printed = [("ENB", "EVT"), ("DIR", "MEM")]
                    .iter()
                    .find(|(asked, _)| unmirrored && *asked == item)
                    .map_or(item, |(_, as_printed)| as_printed);
                (format!("{head},{printed},{}", path[2..].join(",")), format!("{head},{item}"))
            }
            _ => return None,
        };
        let key = path[..path.len().min(4)].join(",");
        let Some(value) = value else { return Some(format!("{read},{}", self.get(&key))) };
        // These are set with a word and read as a digit.
        let digit = [("ON", "1"), ("OFF", "0")].into_iter().find(|(word, _)| path[0] == "SAV" && *word == value);
        let value = digit.map_or(value, |(_, digit)| digit);
        self.fades.retain(|fade| key != format!("PWM,{}", fade.channel));
        self.store(&key, value, out);
        Some(format!("{written},SET,OK"))
    }
}
