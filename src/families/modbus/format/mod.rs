//! The description of a Modbus device: `source` is what its file has, and `description` is the checked form.

mod addresses_and_codes;
pub mod description;
pub mod register;
pub mod register_parser;
pub mod section;
pub mod source;
mod write_parser;
