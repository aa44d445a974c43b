//! `fieldbridge check`

use std::path::Path;

use super::{ConfigFile, Failure, print_line};
use crate::config::DescriptionFile;

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// Check this description of a custom device instead, and list its points.
    #[arg(long, value_name = "NAME|FILE")]
    model: Option<String>,
}

fn check_description(name: &str) -> Result<(), Failure> {
    let file = DescriptionFile::load(name, Path::new("")).map_err(Failure::usage)?;
    file.warnings.iter().for_each(|warning| tracing::warn!("{name}: {warning}"));
    for point in file.description.catalog().iter().map(|row| &row.point) {
        print_line(format_args!(
            "{}: {}{}",
            point.name,
            point.kind.name(),
            if point.assumed { ", assumed" } else { "" }
        ));
    }
    print_line(format_args!("The description is valid, and its {} example(s) hold.", file.examples.len()));
    Ok(())
}

pub fn main(arguments: &Arguments) -> Result<(), Failure> {
    if let Some(name) = &arguments.model {
        return check_description(name);
    }
    arguments.file.load()?.summary().for_each(|part| print_line(part.strip_suffix('\n').unwrap_or(&part)));
    Ok(())
}
