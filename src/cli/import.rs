//! `fieldbridge import` converts Home Assistant's Modbus configuration into a description.

use std::path::PathBuf;

use super::{Failure, print_line, print_to_stderr};
use crate::config::import::{Selection, import};

#[derive(clap::Args)]
pub struct Arguments {
    /// Home Assistant's YAML file with the `modbus:` block, or the file that this block includes.
    file: PathBuf,
    /// The hub's name, if the file has several [default: the first]
    #[arg(long)]
    hub: Option<String>,
    /// The Modbus unit id, if the hub has several [default: that of the first entity]
    #[arg(long)]
    unit: Option<u8>,
}

pub fn main(Arguments { file, hub, unit }: Arguments) -> Result<(), Failure> {
    let imported = import(&file, &Selection { hub, unit }).map_err(Failure::usage)?;
    print_line(imported.description.trim_end());
    for note in &imported.left_out {
        print_to_stderr(format_args!("Not carried over: {note}"));
    }
    Ok(())
}
