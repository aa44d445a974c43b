//! The files that describe custom devices.

use std::cell::Cell;
use std::collections::HashMap;
use std::path::Path;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use crate::config::warnings::Warnings;
use crate::config::yaml::reader::Reader;
use crate::config::{Surroundings, common_mistakes, points, read_bounded, read_yaml};
use crate::driver::{Profile, Via};
use crate::families::described::{self, Description, Example, Line, Reading, is_as_written};
use crate::families::{built_in, built_in_models, modbus};
use crate::model::{ConfigError, OptionsByPoint, PointOptions, Row, convert, quoted, suggest};

const FORMAT: u32 = 1;
const MOST_EXAMPLES: usize = 200;
const MOST_FILES: usize = 100;

#[derive(Clone, Debug, PartialEq)]
pub enum Described {
    Frames(Arc<Description>),
    Modbus(Arc<modbus::Description>),
}

/// A description whose examples hold.
pub struct DescriptionFile {
    pub description: Described,
    pub examples: Vec<Example>,
    pub warnings: Vec<String>,
}

impl Described {
    /// The `type` of its devices.
    pub fn family(&self) -> &'static str {
        match self {
            Self::Frames(_) => described::FAMILY.name,
            Self::Modbus(_) => modbus::FAMILY.name,
        }
    }

    pub fn catalog(&self) -> Arc<[Row]> {
        match self {
            Self::Frames(description) => description.catalog(),
            Self::Modbus(description) => description.catalog(),
        }
    }

    /// Its model, and what it was tried against.
    pub fn about(&self) -> [&str; 2] {
        let texts = match self {
            Self::Frames(description) => [&description.model, &description.tried],
            Self::Modbus(description) => [&description.model, &description.tried],
        };
        texts.map(|text| text.as_deref().unwrap_or_default())
    }

    fn defaults(&self) -> (&Line, OptionsByPoint) {
        match self {
            Self::Frames(description) => (&description.line, description.default_options()),
            Self::Modbus(description) => (&description.line, description.default_options()),
        }
    }
}

impl DescriptionFile {
    /// `name` is a built-in one, or a path from `folder`.
    pub fn load(name: &str, folder: &Path) -> Result<Self, String> {
        if let Some(file) = built_in(name) {
            return Self::parse(name, file.as_bytes());
        }
        let path = folder.join(name);
        let bytes = read_bounded(&path).map_err(|why| match name.contains(['/', '.']) {
            true => format!(
                "cannot read {}: {why}; a description's path starts at the configuration's folder",
                path.display()
            ),
            false => format!(
                "{} is neither built in nor a file; {}",
                quoted(name),
                suggest(name, built_in_models().map(|(name, ..)| name))
            ),
        })?;
        Self::parse(&path.components().collect::<std::path::PathBuf>().display().to_string(), &bytes)
    }

    pub fn parse(name: &str, bytes: &[u8]) -> Result<Self, String> {
        read_yaml(name, bytes, &Surroundings { folder: Path::new(""), variable: &|_| None }, |root| {
            Self::read(&root.literal())
        })
    }

    fn read(root: &Reader) -> Result<Self, ConfigError> {
        common_mistakes::expect_block(root, "the descriptions that `fieldbridge models NAME` prints")?;
        match root.child("format").read::<Option<u32>>()? {
            Some(FORMAT) => {}
            Some(other) => {
                return Err(root
                    .child("format")
                    .fault(format!("this release reads format {FORMAT}, not {other}; upgrade fieldbridge")));
            }
            None => {
                return Err(root.fault(format!("`format` is missing; begin the description with `format: {FORMAT}`")));
            }
        }
        let mut warnings = Warnings::default();
        let (description, examples) = match root.child("protocol").is_null() {
            true => read_frames(root)?,
            false => (read_modbus(root, &mut warnings)?, Vec::new()),
        };
        let (line, options) = description.defaults();
        root.child("line").check(super::ports::check_line(line))?;
        points::check_defaults(&root.child("points"), &options, &description.catalog(), &mut warnings)?;
        if let Described::Frames(description) = &description {
            for (index, example) in examples.iter().enumerate() {
                run_example(description, example, &root.child("examples").child(&index.to_string()))?;
            }
        }
        Ok(Self { description, examples, warnings: warnings.into_lines() })
    }
}

/// Each point's name, its own keys and its default options.
type Points<P> = Vec<(String, P, PointOptions)>;

fn read_source<S: DeserializeOwned, P: DeserializeOwned>(root: &Reader) -> Result<(S, Points<P>), ConfigError> {
    let keys = Cell::new(&[][..]);
    let source = root.sharing(&keys).read::<S>();
    root.expect_keys(|key| key.starts_with("x-") || key.starts_with('.'), keys.get())?;
    let source = source?;
    let block = root.child("points");
    common_mistakes::expect_block(&block, "`points: {level: {type: sensor, …}}`")?;
    Ok((source, block.entries()?.map(|(name, point)| read_point(name, &point)).collect::<Result<_, _>>()?))
}

fn read_frames(root: &Reader) -> Result<(Described, Vec<Example>), ConfigError> {
    let (mut source, mut points) = read_source(root)?;
    let description = root.check(Description::new(&mut source, &mut points))?;
    if source.examples.len() > MOST_EXAMPLES {
        return Err(root.child("examples").fault(format!("it has more than the limit of {MOST_EXAMPLES}")));
    }
    Ok((Described::Frames(Arc::new(description)), source.examples))
}

fn read_modbus(root: &Reader, warnings: &mut Warnings) -> Result<Described, ConfigError> {
    let (source, points) = read_source(root)?;
    let description = root.check(modbus::Description::new(&source, &points))?;
    if let Some((name, (key, doubt))) = points.iter().find_map(|(name, point, _)| Some((name, point.doubt()?))) {
        warnings.add(&root.child("points").child(name).child(key), doubt);
    }
    Ok(Described::Modbus(Arc::new(description)))
}

fn read_point<P: DeserializeOwned>(name: &str, point: &Reader) -> Result<(String, P, PointOptions), ConfigError> {
    common_mistakes::expect_block(point, &quoted(&format!("{name}: {{type: sensor, …}}")))?;
    let own_keys = Cell::new(&[][..]);
    let option_keys = Cell::new(&[][..]);
    let source = point.sharing(&own_keys).read::<P>();
    // Here `poll` can also be `once`, and belongs to the read.
    let options = point.sharing(&option_keys).hiding("poll").read::<PointOptions>();
    let option_keys = option_keys.get().iter().filter(|key| !own_keys.get().contains(key));
    point.expect_keys(|_| false, &own_keys.get().iter().chain(option_keys).copied().collect::<Vec<_>>())?;
    Ok((name.to_owned(), source?, options?))
}

/// An example holds if any reply or report that takes its frame gives all of its values.
fn run_example(description: &Description, example: &Example, place: &Reader) -> Result<(), ConfigError> {
    let matches = description.try_example(example).map_err(|why| place.child("reply").fault(why))?;
    let difference = |Reading { point, value, .. }: &Reading| {
        let spec = &description.specs[*point];
        let options = &description.options[*point];
        let written = example.values.get(&spec.point.name)?.as_ref().map(|text| text.0.as_str());
        let state = convert::state(value, &spec.point.kind, options);
        let why =
            format!("the frame gives {}, and not {}", quoted(&state.to_string()), quoted(written.unwrap_or("None")));
        (!is_as_written(&state, written)).then(|| place.child("values").child(&spec.point.name).fault(why))
    };
    let differences: Option<Vec<_>> = matches.iter().map(|found| found.readings.iter().find_map(difference)).collect();
    differences.and_then(|faults| faults.into_iter().next()).map_or(Ok(()), Err)
}

/// The descriptions of one configuration, each read once.
#[derive(Default)]
pub struct Descriptions(HashMap<String, Described>);

impl Descriptions {
    /// Gives a profile the description that it names, if it does. `place` is the key for that.
    pub fn complete(
        &mut self,
        profile: Arc<dyn Profile>,
        via: Via,
        place: &Reader,
        warnings: &mut Warnings,
    ) -> Result<Arc<dyn Profile>, ConfigError> {
        let (custom, modbus) = (described::Settings::of(&*profile), modbus::Settings::of(&*profile));
        let Some(name) = custom.map(described::Settings::model).or(modbus.map(modbus::Settings::model)) else {
            return Ok(profile);
        };
        match (self.get(name, place, warnings)?, custom, modbus) {
            (Described::Frames(description), Some(settings), _) => Ok(settings.completed_by(description)),
            (Described::Modbus(description), _, Some(settings)) => Ok(settings.completed_by(description, via)),
            (Described::Modbus(_), ..) => {
                Err(place.fault("it describes a Modbus device; give the device `type: modbus`"))
            }
            _ => Err(place.fault("it lacks `protocol: modbus`; add that, or give the device `type: custom`")),
        }
    }

    fn get(&mut self, name: &str, place: &Reader, warnings: &mut Warnings) -> Result<Described, ConfigError> {
        if let Some(description) = self.0.get(name) {
            return Ok(description.clone());
        }
        if self.0.len() == MOST_FILES {
            return Err(place.fault(format!("the limit is {MOST_FILES} descriptions; let devices share one")));
        }
        let file = DescriptionFile::load(name, place.surroundings.folder).map_err(|why| place.fault(why))?;
        file.warnings.iter().for_each(|warning| warnings.add(place, warning));
        self.0.insert(name.to_owned(), file.description.clone());
        Ok(file.description)
    }
}
