//! Checks for common mistakes in a configuration. Each message says how to fix its mistake.

use std::net::SocketAddr;

use super::warnings::Warnings;
use super::yaml::reader::Reader;
use super::yaml::tree::{Node, SECRET_KEYS};
use crate::model::{ConfigError, quoted};

/// Refuses a single value or a list where a block is needed. The error shows the `example`.
pub fn expect_block(block: &Reader, example: &str) -> Result<(), ConfigError> {
    match block.node() {
        Node::Null | Node::Map(_) => Ok(()),
        Node::List(_) => Err(block.error(format!("this is a list; leave out the dashes, and write it like {example}"))),
        Node::Scalar(_) => {
            Err(block.error(format!("this needs keys, with a space after each colon; write it like {example}")))
        }
    }
}

/// Refuses anything but a block as the options of a point. The error's example guesses what the value was meant to do.
pub fn expect_point_options(name: &str, options: &Reader) -> Result<(), ConfigError> {
    let example = match options.node() {
        Node::Map(_) | Node::Null => return Ok(()),
        Node::Scalar(_) if options.read::<bool>().is_ok() => format!("enabled: {}", options.read::<bool>()?),
        Node::Scalar(text) if !text.contains(':') => format!("name: {text}"),
        _ => "name: Porch light".to_owned(),
    };
    expect_block(options, &quoted(&format!("{name}: {{{example}}}")))
}

/// Refuses a `listen` that is not an IP address with a port. The advice uses `example_port` if the value has no port.
pub fn check_listen(listen: &Reader, example_port: u16) -> Result<(), ConfigError> {
    let Some(text) = listen.read::<Option<String>>()? else { return Ok(()) };
    if text.parse::<SocketAddr>().is_ok() {
        return Ok(());
    }
    let port = text.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(example_port);
    Err(listen.error(format!(
        "it needs an IP address and a port: `127.0.0.1:{port}` for this machine, or `0.0.0.0:{port}` for the network"
    )))
}

/// YAML takes an unquoted secret that starts with `#` for a comment, and one that starts with `&` for an anchor.
pub fn warn_of_empty_secrets(block: &Reader, warnings: &mut Warnings) {
    for (key, value) in block.entries().into_iter().flatten() {
        if SECRET_KEYS.contains(&key) && value.is_null() {
            warnings.add(&value, "it has no value; if it starts with `#` or `&`, put it in quotes");
        }
    }
}

/// Warns if `mqtt.retained_commands` asks for anything but what the bridge always does.
pub fn warn_of_retained_commands(policy: &Reader, warnings: &mut Warnings) -> Result<(), ConfigError> {
    if policy.read::<Option<String>>()?.is_some_and(|policy| !policy.eq_ignore_ascii_case("refuse")) {
        let advice = "publish commands without retain, and remove this key";
        warnings.add(policy, format_args!("it has no effect: a command with the retain flag is refused; {advice}"));
    }
    Ok(())
}
