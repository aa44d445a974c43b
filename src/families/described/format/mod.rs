//! A description: as its file has it, and as it is once checked.

pub mod built_in;
pub mod common;
pub mod description;
pub mod examples;
pub mod hex;
pub mod parts;
pub mod reply;
pub mod source;
pub mod spec;
pub mod text;
