//! `fieldbridge forget` erases a bridge's retained messages from the broker.

use super::{ConfigFile, Failure, print_line};
use crate::daemon::health;
use crate::model::printable;
use crate::mqtt::{self, Topics};

#[derive(clap::Args)]
pub struct Arguments {
    #[command(flatten)]
    file: ConfigFile,
    /// The base topic that is no longer used [default: the configuration's own]
    base_topic: Option<String>,
    /// List what would be erased, and erase nothing.
    #[arg(long)]
    dry_run: bool,
    /// Erase even if the broker has the bridge under this base topic as online.
    #[arg(long)]
    force: bool,
}

pub async fn main(arguments: Arguments) -> Result<(), Failure> {
    let mut config = arguments.file.load()?;
    if let Some(base) = arguments.base_topic {
        mqtt::check_topic(&base).map_err(|reason| Failure::usage(format!("the base topic is wrong: {reason}")))?;
        config.mqtt.base_topic = base;
    }
    let base = &config.mqtt.base_topic;
    if !arguments.force && !arguments.dry_run && health::is_online(&config).await? {
        return Err(format!("the bridge under `{base}` is online; stop it first, or add --force if it is gone").into());
    }
    let topics = Topics::new(base, config.home_assistant.clone());
    let erased = mqtt::forget(&config.mqtt, &topics, arguments.dry_run).await?;
    if arguments.dry_run {
        for topic in &erased {
            print_line(printable(topic.as_bytes()));
        }
    }
    let verb = if arguments.dry_run { "Would erase" } else { "Erased" };
    print_line(format_args!("{verb} {} topic(s) of the bridge under `{base}`.", erased.len()));
    Ok(())
}
