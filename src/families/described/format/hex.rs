//! Turns the frames of a description with `hex: true` into the text that all others have.

use super::source::{PointSource, ShapeSource, Shapes, Source, Texts, Writes};
use super::text::Text;
use crate::model::{ConfigError, parse_hex, quoted};

/// Reads bytes as manuals and logs print them: `DD A5`, `0xDD, 0xA5`, `DD:A5` or `DDA5`.
pub fn parse_bytes(text: &str) -> Result<Vec<u8>, String> {
    let read = |word: &str| {
        let digits = word.strip_prefix("0x").or(word.strip_suffix(['h', 'H'])).unwrap_or(word);
        parse_hex(digits)
            .ok_or_else(|| format!("{} is not hex; write two digits for each byte, like `FF 01`", quoted(word)))
    };
    let words = text.split(|character: char| character.is_whitespace() || ",:".contains(character));
    Ok(words.map(read).collect::<Result<Vec<_>, _>>()?.concat())
}

fn as_characters(hex: &str) -> Result<String, String> {
    Ok(parse_bytes(hex)?.into_iter().map(char::from).collect())
}

fn as_pattern(hex: &str) -> Result<String, String> {
    let mut pattern = String::new();
    let mut rest = hex;
    loop {
        let (bytes, opened) = rest.split_once('{').map_or((rest, None), |(bytes, opened)| (bytes, Some(opened)));
        pattern += &as_characters(bytes)?.replace('{', "{{").replace('}', "}}");
        let Some(opened) = opened else { return Ok(pattern) };
        let (inside, following) = opened.split_once('}').ok_or("a `{` is not closed")?;
        pattern += &match inside {
            "address" => "{address:u8}".into(),
            "_" => "{_:1}".into(),
            _ if inside.contains(':') || ["...", "password"].contains(&inside) => format!("{{{inside}}}"),
            _ => return Err(format!("a binary field needs its form, like `{{{inside}:u16}}`")),
        };
        rest = following;
    }
}

type Reading = fn(&str) -> Result<String, String>;

fn translate<'a>(texts: impl IntoIterator<Item = &'a mut Text>, read: Reading, key: &str) -> Result<(), ConfigError> {
    texts
        .into_iter()
        .try_for_each(|text| read(&text.0).map(|read| text.0 = read).map_err(|why| ConfigError::at(key, why)))
}

fn each_text(texts: &mut Texts) -> &mut [Text] {
    match texts {
        Texts::One(text) => std::slice::from_mut(text),
        Texts::Several(texts) => texts,
    }
}

fn translate_shapes(shapes: &mut Shapes, key: &str) -> Result<(), ConfigError> {
    let shapes = match shapes {
        Shapes::One(shape) => std::slice::from_mut(shape),
        Shapes::Several(shapes) => shapes,
    };
    shapes.iter_mut().enumerate().try_for_each(|(index, shape)| match shape {
        ShapeSource::Whole(text) => translate([text], as_pattern, &format!("{key}.{index}")),
        _ => Err(ConfigError::at(key, "a binary frame has a pattern for all of it; `split` and `json` are for text")),
    })
}

impl PointSource {
    pub(super) fn translate_hex(&mut self, name: &str) -> Result<(), ConfigError> {
        let key = |key: &str| format!("points.{name}.{key}");
        if self.read.is_some() && self.reply.is_none() {
            return Err(ConfigError::at(key("read"), r#"a binary read needs its `reply`, like "86 {:u16}""#));
        }
        translate(&mut self.read, as_pattern, &key("read"))?;
        translate(&mut self.report, as_pattern, &key("report"))?;
        translate(&mut self.write_for, as_pattern, &key("write_for"))?;
        translate(self.ack.iter_mut().flat_map(each_text), as_pattern, &key("ack"))?;
        self.reply.iter_mut().try_for_each(|reply| translate_shapes(reply, &key("reply")))?;
        match &mut self.write {
            Some(Writes::Template(text)) => translate([text], as_pattern, &key("write")),
            Some(Writes::ByState(frames)) => translate(frames.values_mut(), as_pattern, &key("write")),
            None => Ok(()),
        }
    }
}

impl Source {
    pub(super) fn translate_hex(&mut self) -> Result<(), ConfigError> {
        translate([&mut self.send.start], as_pattern, "send.start")?;
        translate([&mut self.send.end], as_characters, "send.end")?;
        translate([&mut self.receive.start], as_pattern, "receive.start")?;
        translate([&mut self.receive.end, &mut self.receive.last], as_characters, "receive.end")?;
        translate(each_text(&mut self.refused), as_pattern, "refused")?;
        translate(each_text(&mut self.ignore), as_pattern, "ignore")?;
        translate_shapes(&mut self.reports, "reports")?;
        for (index, step) in self.connect.iter_mut().enumerate() {
            translate(step.ask.iter_mut().chain(&mut step.reply), as_pattern, &format!("connect.{index}"))?;
        }
        for (index, read) in self.reads.iter_mut().enumerate() {
            translate([&mut read.ask], as_pattern, &format!("reads.{index}.ask"))?;
            translate_shapes(&mut read.reply, &format!("reads.{index}.reply"))?;
        }
        for (index, example) in self.examples.iter_mut().enumerate() {
            translate(
                example.ask.iter_mut().chain([&mut example.reply]),
                as_characters,
                &format!("examples.{index}.reply"),
            )?;
        }
        Ok(())
    }
}
