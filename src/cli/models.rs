//! `fieldbridge models` lists or prints the built-in descriptions.

use super::{Failure, print_line};
use crate::config::DescriptionFile;
use crate::families::{built_in_description, built_in_models};
use crate::model::{quoted, suggest};

#[derive(clap::Args)]
pub struct Arguments {
    /// Print the file of this description, to copy and change it.
    name: Option<String>,
}

pub fn main(arguments: &Arguments) -> Result<(), Failure> {
    if let Some(name) = &arguments.name {
        let Some(file) = built_in_description(name) else {
            let advice = suggest(name, built_in_models().map(|(name, ..)| name));
            return Err(Failure::usage(format!("{} is not built in; {advice}", quoted(name))));
        };
        print_line(file.trim_end());
        return Ok(());
    }
    for (name, file, family) in built_in_models() {
        let description = DescriptionFile::parse(name, file.as_bytes())?.description;
        let [model, tried] = description.model_and_tried();
        print_line(format_args!("{name:16}{model} (type: {}). Tried: {tried}", family.name));
    }
    Ok(())
}
