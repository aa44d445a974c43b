//! Reads the description file of a custom or a Modbus device, and runs its examples.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::common_mistakes::expect_block;
use super::warnings::Warnings;
use super::yaml::document::read_literal_yaml;
use super::yaml::reader::{KnownKeys, Reader, is_anchor_key};
use super::{entities, points, read_bounded};
use crate::driver::description::{PointSource, Source, Text, check_count};
use crate::families::described::{self, Example, Reading, is_expected_state};
use crate::families::{AnyDescription, built_in_description, built_in_models, modbus};
use crate::model::{Catalog, ConfigError, convert, quoted, suggest};

const FORMAT: u32 = 1;
const MAX_EXAMPLES: usize = 200;

/// A description that has been checked, and whose examples give the values that they state.
pub struct DescriptionFile {
    pub description: AnyDescription,
    pub examples: Vec<Example>,
    pub warnings: Vec<String>,
}

impl DescriptionFile {
    /// `name` is the name of a built-in description, or a path that starts at `folder`.
    pub fn load(name: &str, folder: &Path) -> Result<Self, String> {
        if let Some(text) = built_in_description(name) {
            return Self::parse(name, text.as_bytes());
        }
        let path = folder.join(name);
        let bytes = read_bounded(&path).map_err(|reason| {
            if name.contains(['/', '.']) {
                let path = path.display();
                format!("cannot read {path}: {reason}; a description's path starts at the configuration's folder")
            } else {
                let advice = suggest(name, built_in_models().map(|(name, ..)| name));
                format!("{} is neither built in nor a file; {advice}", quoted(name))
            }
        })?;
        // Errors show the path without any `./` in its middle.
        let shown_path: PathBuf = path.components().collect();
        Self::parse(&shown_path.display().to_string(), &bytes)
    }

    /// `name` is what errors call the file.
    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, String> {
        read_literal_yaml(name, bytes, |root| Self::read(&root))
    }

    fn read(root: &Reader) -> Result<Self, ConfigError> {
        expect_block(root, "the descriptions that `fieldbridge models NAME` prints")?;
        check_format(root)?;
        let mut warnings = Warnings::default();
        let (description, examples) = if root.child("protocol").is_null() {
            read_frames(root)?
        } else {
            (read_modbus(root, &mut warnings)?, Vec::new())
        };
        root.child("line").locate_error(description.header().line.validate())?;
        let options = description.default_options();
        let catalog = Catalog::new(description.catalog());
        points::check_defaults(&root.child("points"), &options, &catalog, &mut warnings)?;
        entities::check_description(root, &description.header().entities, &catalog, &options, &mut warnings)?;
        if let AnyDescription::Frames(description) = &description {
            for (index, example) in examples.iter().enumerate() {
                let block = root.child("examples").child(&index.to_string());
                run_example(description, example, &block)?;
            }
        }
        Ok(Self { description, examples, warnings: warnings.into_lines() })
    }
}

/// The format is checked before all else, because a later format may have keys that this release does not know.
fn check_format(root: &Reader) -> Result<(), ConfigError> {
    let format = root.child("format");
    match format.read::<Option<u32>>()? {
        Some(FORMAT) => Ok(()),
        Some(other) => {
            Err(format.error(format!("this release reads format {FORMAT}, not {other}; upgrade fieldbridge")))
        }
        None => Err(root.error(format!("`format` is missing; begin the description with `format: {FORMAT}`"))),
    }
}

fn read_frames(root: &Reader) -> Result<(AnyDescription, Vec<Example>), ConfigError> {
    let mut source = read_source(root)?;
    let description = root.locate_error(described::Description::new(&mut source))?;
    let examples = source.keys.examples;
    root.locate_error(check_count(examples.len(), MAX_EXAMPLES, "examples"))?;
    Ok((AnyDescription::Frames(Arc::new(description)), examples))
}

fn read_modbus(root: &Reader, warnings: &mut Warnings) -> Result<AnyDescription, ConfigError> {
    let mut source: modbus::Source = read_source(root)?;
    if source.keys.points_from.is_some() {
        root.locate_error(modbus::sunspec::add_all_points(&mut source))?;
    }
    let description = root.locate_error(modbus::Description::new(&source))?;
    for point in &source.points {
        if let Some((key, warning)) = point.keys.register_number_warning() {
            warnings.add(&root.child("points").child(&point.name).child(key), warning);
            // The other points are probably numbered in the same way, so one warning is enough.
            break;
        }
    }
    Ok(AnyDescription::Modbus(Arc::new(description)))
}

fn read_source<Keys: DeserializeOwned, PointKeys: DeserializeOwned>(
    root: &Reader,
) -> Result<Source<Keys, PointKeys>, ConfigError> {
    let known = KnownKeys::default();
    let header = root.sharing(&known).read();
    let keys = root.sharing(&known).read();
    root.expect_keys(is_anchor_key, &known.to_vec())?;
    let mut source = Source { header: header?, keys: keys?, points: Vec::new() };
    let points = root.child("points");
    expect_block(&points, "`points: {level: {type: sensor, …}}`")?;
    for (name, block) in points.entries()? {
        source.points.push(read_point(name, &block)?);
    }
    Ok(source)
}

fn read_point<Keys: DeserializeOwned>(name: &str, block: &Reader) -> Result<PointSource<Keys>, ConfigError> {
    expect_block(block, &quoted(&format!("{name}: {{type: sensor, …}}")))?;
    let known = KnownKeys::default();
    let keys = block.sharing(&known).read();
    let common = block.sharing(&known).read();
    // In a description, `poll` is one of the common keys and not the point option, because it can also be `once`.
    let options = block.sharing(&known).hiding("poll").read();
    block.expect_keys(|_| false, &known.to_vec())?;
    Ok(PointSource { name: name.to_owned(), keys: keys?, common: common?, options: Arc::new(options?) })
}

/// An example passes if one of the replies and reports that match its frame gives all of its values.
fn run_example(description: &described::Description, example: &Example, block: &Reader) -> Result<(), ConfigError> {
    let matches = description.match_example(example).map_err(|message| block.child("reply").error(message))?;
    let check_reading = |Reading { point, value, .. }: &Reading| {
        let options = &description.options[*point];
        let point = &description.specs[*point].point;
        let Some(expected) = example.values.get(&point.name) else { return Ok(()) };
        let expected = expected.as_ref().map(Text::as_str);
        let state = convert::published_state(value, &point.kind, options);
        if is_expected_state(&state, expected) {
            return Ok(());
        }
        let expected = quoted(expected.unwrap_or("None"));
        let message = format!("the frame gives {}, and not {expected}", quoted(&state.to_string()));
        Err(block.child("values").child(&point.name).error(message))
    };
    let mut first_error = None;
    for found in &matches {
        let Err(error) = found.readings.iter().try_for_each(check_reading) else { return Ok(()) };
        first_error.get_or_insert(error);
    }
    first_error.map_or(Ok(()), Err)
}
