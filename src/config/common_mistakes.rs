//! Ordinary slips in a configuration, each with its fix.

use std::net::SocketAddr;

use super::warnings::Warnings;
use super::yaml::reader::Reader;
use super::yaml::tree::{Node, SECRET_KEYS};
use crate::model::{ConfigError, quoted};

/// Refuses a value or a list where a block is needed, showing the block's `form`.
pub fn expect_block(block: &Reader, form: &str) -> Result<(), ConfigError> {
    match block.node() {
        Node::Null | Node::Map(_) => Ok(()),
        Node::List(_) => Err(block.fault(format!("this is a list; leave out the dashes, and write it like {form}"))),
        Node::Scalar(_) => {
            Err(block.fault(format!("this needs keys, with a space after each colon; write it like {form}")))
        }
    }
}

pub fn expect_point_options(name: &str, options: &Reader) -> Result<(), ConfigError> {
    let example = match options.node() {
        Node::Map(_) | Node::Null => return Ok(()),
        Node::Scalar(_) if options.read::<bool>().is_ok() => format!("enabled: {}", options.read::<bool>()?),
        Node::Scalar(text) if !text.contains(':') => format!("name: {text}"),
        _ => "name: Porch light".to_owned(),
    };
    expect_block(options, &quoted(&format!("{name}: {{{example}}}")))
}

/// `usual_port` is for the example.
pub fn check_listen(listen: &Reader, usual_port: u16) -> Result<(), ConfigError> {
    let Some(text) = listen.read::<Option<String>>()?.filter(|text| text.parse::<SocketAddr>().is_err()) else {
        return Ok(());
    };
    let port = text.rsplit(':').next().and_then(|port| port.parse().ok()).unwrap_or(usual_port);
    Err(listen.fault(format!(
        "it needs an IP address and a port: `127.0.0.1:{port}` for this machine, or `0.0.0.0:{port}` for the network"
    )))
}

pub fn warn_of_empty_secrets(block: &Reader, warnings: &mut Warnings) {
    for (key, value) in block.entries().into_iter().flatten() {
        if SECRET_KEYS.contains(&key) && value.is_null() {
            warnings.add(&value, "it has no value; if it starts with `#` or `&`, put it in quotes");
        }
    }
}

pub fn warn_of_retained_commands(policy: &Reader, warnings: &mut Warnings) -> Result<(), ConfigError> {
    if policy.read::<Option<String>>()?.is_some_and(|policy| !policy.eq_ignore_ascii_case("refuse")) {
        let advice = "publish commands without retain, and remove this key";
        warnings.add(policy, format_args!("it has no effect: a command with the retain flag is refused; {advice}"));
    }
    Ok(())
}
