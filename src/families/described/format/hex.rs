//! Translates the frames of a description with `hex: true` into the text form that other descriptions use.
//!
//! Each byte becomes the character with that code, so the rest of the code needs only one kind of pattern.

use super::source::{Keys, PointKeys, ShapeSource, Shapes, Source, Writes};
use crate::driver::description::{Text, parse_bytes};
use crate::model::ConfigError;

/// Translates every frame and pattern of a description in place.
pub(super) fn translate_source(source: &mut Source) -> Result<(), ConfigError> {
    translate_keys(&mut source.keys)?;
    for point in &mut source.points {
        translate_point(&mut point.keys).map_err(|error| error.within(&point.path()))?;
    }
    Ok(())
}

fn translate_keys(keys: &mut Keys) -> Result<(), ConfigError> {
    translate([&mut keys.send.start], to_pattern, "send.start")?;
    translate([&mut keys.send.end], to_characters, "send.end")?;
    translate([&mut keys.receive.start], to_pattern, "receive.start")?;
    translate([&mut keys.receive.end, &mut keys.receive.last], to_characters, "receive.end")?;
    translate(keys.refused.as_mut_slice(), to_pattern, "refused")?;
    translate(keys.ignore.as_mut_slice(), to_pattern, "ignore")?;
    translate_shapes(&mut keys.reports, "reports")?;
    for (index, step) in keys.connect.iter_mut().enumerate() {
        translate(step.ask.iter_mut().chain(&mut step.reply), to_pattern, &format!("connect.{index}"))?;
    }
    for (index, read) in keys.reads.iter_mut().enumerate() {
        translate([&mut read.ask], to_pattern, &format!("reads.{index}.ask"))?;
        translate_shapes(&mut read.reply, &format!("reads.{index}.reply"))?;
    }
    for (index, example) in keys.examples.iter_mut().enumerate() {
        let frames = example.ask.iter_mut().chain([&mut example.reply]);
        translate(frames, to_characters, &format!("examples.{index}.reply"))?;
    }
    Ok(())
}

fn translate_point(point: &mut PointKeys) -> Result<(), ConfigError> {
    if point.read.is_some() && point.reply.is_none() {
        return Err(ConfigError::at("read", r#"a binary read needs its `reply`, like "86 {:u16}""#));
    }
    translate(&mut point.read, to_pattern, "read")?;
    translate(&mut point.report, to_pattern, "report")?;
    translate(&mut point.write_for, to_pattern, "write_for")?;
    if let Some(acks) = &mut point.ack {
        translate(acks.as_mut_slice(), to_pattern, "ack")?;
    }
    if let Some(reply) = &mut point.reply {
        translate_shapes(reply, "reply")?;
    }
    match &mut point.write {
        Some(Writes::Template(text)) => translate([text], to_pattern, "write"),
        Some(Writes::ByState(frames)) => translate(frames.values_mut(), to_pattern, "write"),
        None => Ok(()),
    }
}

fn translate_shapes(shapes: &mut Shapes, key: &str) -> Result<(), ConfigError> {
    for (index, shape) in shapes.as_mut_slice().iter_mut().enumerate() {
        let ShapeSource::Whole(text) = shape else {
            let message = "a binary frame has a pattern for all of it; `split` and `json` are for text";
            return Err(ConfigError::at(key, message));
        };
        translate([text], to_pattern, &format!("{key}.{index}"))?;
    }
    Ok(())
}

/// Replaces each text with what `convert` makes of it. An error is placed at `key`.
fn translate<'a>(
    texts: impl IntoIterator<Item = &'a mut Text>,
    convert: fn(&str) -> Result<String, String>,
    key: &str,
) -> Result<(), ConfigError> {
    for text in texts {
        text.0 = convert(&text.0).map_err(|message| ConfigError::at(key, message))?;
    }
    Ok(())
}

fn to_characters(hex: &str) -> Result<String, String> {
    Ok(parse_bytes(hex)?.into_iter().map(char::from).collect())
}

/// Translates hex that has placeholders in it.
fn to_pattern(hex: &str) -> Result<String, String> {
    let mut pattern = String::new();
    let mut rest = hex;
    while let Some((bytes, after_brace)) = rest.split_once('{') {
        pattern += &to_literal(bytes)?;
        let (placeholder, following) = after_brace.split_once('}').ok_or("a `{` is not closed")?;
        pattern += &to_placeholder(placeholder)?;
        rest = following;
    }
    Ok(pattern + &to_literal(rest)?)
}

/// A byte that happens to be a brace is doubled, so that it does not start or end a placeholder.
fn to_literal(hex: &str) -> Result<String, String> {
    Ok(to_characters(hex)?.replace('{', "{{").replace('}', "}}"))
}

/// In a binary frame, an address and a skipped field are one byte by default. Any other field must give its format.
fn to_placeholder(inside: &str) -> Result<String, String> {
    match inside {
        "address" => Ok("{address:u8}".into()),
        "_" => Ok("{_:1}".into()),
        _ if inside.contains(':') || ["...", "password"].contains(&inside) => Ok(format!("{{{inside}}}")),
        _ => Err(format!("a binary field needs its format, like `{{{inside}:u16}}`")),
    }
}
