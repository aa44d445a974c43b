//! What a line counts and records, for the metrics, the status page and transcripts.

pub mod meters;
pub mod recorder;
