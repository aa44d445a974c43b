//! What a description makes of its own examples.

use super::description::Description;
use super::reply::{Readings, Reply};
use super::source::Example;
use crate::families::described::codec::form::wire_bytes;
use crate::families::described::codec::pattern::Known;
use crate::model::{Value, parse_typed_number, quoted, suggest};

/// An example's address is not known, so each usual length is tried.
const ADDRESSES: [&str; 4] = ["00", "0", "000", "0000"];

/// A reply or report that takes an example.
pub struct Match<'a> {
    pub reply: &'a Reply,
    pub readings: Readings,
    /// The frame's text and the length of address that it was read with, unless it was a stand-in or a refusal.
    pub text: Option<(Vec<u8>, &'static str)>,
}

impl Description {
    /// The text of an example. One that has the frame's end must be right as a whole; another may be the text alone.
    fn example_text(&self, frame: &[u8], known: &Known) -> Result<(usize, Vec<u8>), String> {
        let ended = frame.strip_suffix(&self.replies.end[..]).filter(|_| !self.replies.end.is_empty());
        let inside = ended.unwrap_or(frame);
        match self.replies.open(inside, known) {
            Ok(Some(place)) => Ok((place.start, inside[place].to_vec())),
            Err(why) if ended.is_some() || self.replies.is_whole(frame) => Err(why),
            _ => {
                let start = self.replies.start.fill(known, |_, _| None).unwrap_or_default();
                let text = inside.strip_prefix(&start[..]).unwrap_or(inside);
                Ok((inside.len() - text.len(), text.to_vec()))
            }
        }
    }

    /// The replies that could give all of an example's points.
    fn candidates(&self, example: &Example) -> Result<Vec<&Reply>, String> {
        let mut wanted = Vec::new();
        for name in example.values.keys() {
            let names = || self.specs.iter().map(|spec| &spec.point.name);
            let point = names().position(|known| known == name);
            wanted
                .push(point.ok_or_else(|| format!("there is no point {}; {}", quoted(name), suggest(name, names())))?);
        }
        let case = self.replies.case;
        let is_asked = |ask: &crate::families::described::codec::pattern::Pattern| {
            let matches = |text: &[u8]| {
                ADDRESSES
                    .map(|address| ask.matches(text, &Known { address, is_any_address: true, case, password: None }))
            };
            example.ask.as_ref().is_none_or(|text| matches(&wire_bytes(&text.0)).contains(&true))
        };
        let replies = self.reads.iter().filter(|read| is_asked(&read.ask)).map(|read| &read.reply);
        let replies = replies.chain(self.reports.iter().filter(|_| example.ask.is_none()));
        let giving: Vec<_> = replies.filter(|reply| wanted.iter().all(|point| reply.gives(*point))).collect();
        if giving.is_empty() && !wanted.is_empty() {
            return Err("no one reply or report gives all of these points".into());
        }
        Ok(giving)
    }

    /// Every way to read an example, or why there is none. An answer without values matches in no way.
    pub fn match_example(&self, example: &Example) -> Result<Vec<Match<'_>>, String> {
        let candidates = self.candidates(example)?;
        let frame = self.replies.without_dropped(&wire_bytes(&example.reply.0)).into_owned();
        let mut matches = Vec::new();
        let mut closest = None;
        for address in ADDRESSES {
            let known = Known { address, is_any_address: true, password: None, case: self.replies.case };
            let (offset, text) = self.example_text(&frame, &known)?;
            if example.values.is_empty() && self.answers().any(|pattern| pattern.matches(&text, &known)) {
                return Ok(Vec::new());
            }
            for &reply in &candidates {
                if reply.is_stand_in(&text, &known) || self.is_refusal(&text, &known) {
                    matches.push(Match { reply, readings: reply.all_unknown(), text: None });
                    continue;
                }
                match reply.read(&text, &self.specs, &known) {
                    Ok(found) => {
                        let text = Some((text.clone(), address));
                        matches.push(Match { reply, readings: reply.completed(found.readings), text });
                    }
                    Err(mismatch) if closest.as_ref().is_none_or(|(at, _)| *at < mismatch.at) => {
                        closest = Some((mismatch.at, mismatch.explain(offset, known.case)));
                    }
                    Err(_) => {}
                }
            }
        }
        if matches.is_empty() {
            return Err(closest.map_or_else(|| "it matches no pattern".into(), |(_, why)| why));
        }
        Ok(matches)
    }
}

/// Whether a state is what an example says.
pub fn is_expected_state(state: &Value, written: Option<&str>) -> bool {
    let word = written.unwrap_or("None").trim().to_lowercase();
    match state {
        Value::Unknown => matches!(&*word, "none" | "unknown"),
        Value::Bool(on) => if *on { ["on", "true", "1"] } else { ["off", "false", "0"] }.contains(&&*word),
        Value::Number(number) => parse_typed_number(&word).is_some_and(|it| (it - number).abs() <= number.abs() * 1e-9),
        Value::Text(text) => written.map(str::trim) == Some(text),
    }
}
