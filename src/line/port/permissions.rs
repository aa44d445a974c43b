//! Advice for a serial port that the bridge is not allowed to open. It depends on what denies access, and on how the
//! bridge was started.

use std::os::unix::fs::MetadataExt;
use std::path::Path;

const GROUP_MAY_READ_AND_WRITE: u32 = 0o060;

/// How the bridge was started.
#[derive(Clone, Copy)]
pub enum Environment {
    Shell,
    Systemd,
    Container,
}

impl Environment {
    pub fn detect() -> Self {
        if std::env::var_os("NOTIFY_SOCKET").is_some() {
            Self::Systemd
        } else if ["/.dockerenv", "/run/.containerenv"].iter().any(|mark| Path::new(mark).exists()) {
            Self::Container
        } else {
            Self::Shell
        }
    }
}

/// The group that may use a port.
struct Group {
    id: u32,
    name: String,
}

impl Group {
    /// `table` is the text of `/etc/group`.
    fn find(id: u32, table: &str) -> Self {
        let number = id.to_string();
        let entry = table.lines().find(|line| line.split(':').nth(2) == Some(&number));
        let name = entry.and_then(|line| line.split(':').next()).unwrap_or(&number);
        Self { id, name: name.to_owned() }
    }

    fn how_to_join(&self, environment: Environment) -> String {
        let Self { id, name } = self;
        match environment {
            Environment::Shell => format!("add this user to the `{name}` group and log in again"),
            Environment::Systemd => {
                format!("add `SupplementaryGroups={name}` with `systemctl edit fieldbridge`, and restart it")
            }
            Environment::Container => format!("add the port's group, {id}, to the container's `group_add`"),
        }
    }
}

/// The advice for a port whose owner, group and mode deny this user access.
pub fn by_file_rights(path: &str, environment: Environment) -> String {
    let Ok(port) = std::fs::metadata(path) else {
        return "permission denied; let this user into the folders on its path".into();
    };
    if port.mode() & GROUP_MAY_READ_AND_WRITE != GROUP_MAY_READ_AND_WRITE || port.gid() == 0 {
        return "permission denied, because only its owner may use it; turn off any login console on it, or give it the \
                `dialout` group and mode 660 with a udev rule"
            .into();
    }
    let table = std::fs::read_to_string("/etc/group").unwrap_or_default();
    format!("permission denied; {}", Group::find(port.gid(), &table).how_to_join(environment))
}

/// The advice for a port that is missing from a service's or a container's allowed devices. No group helps against
/// that.
pub fn by_device_policy(path: &str, environment: Environment) -> String {
    let remedy = match environment {
        Environment::Systemd => {
            format!("add `DeviceAllow={path} rw` with `systemctl edit fieldbridge`, and restart it")
        }
        Environment::Container => "add it to the container's `devices`, and create the container again".into(),
        Environment::Shell => "allow it in the service or container that the bridge runs in".into(),
    };
    format!("it is not among the devices that the bridge is allowed; {remedy}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_advice_names_the_ports_own_group_in_the_form_that_each_environment_needs() {
        let table = "tty:x:5:\ndialout:x:20:pi\nuucp:x:986:\n";
        for (id, environment, advice) in [
            (20, Environment::Shell, "add this user to the `dialout` group and log in again"),
            (
                986,
                Environment::Systemd,
                "add `SupplementaryGroups=uucp` with `systemctl edit fieldbridge`, and restart it",
            ),
            (18, Environment::Container, "add the port's group, 18, to the container's `group_add`"),
        ] {
            assert_eq!(Group::find(id, table).how_to_join(environment), advice);
        }
    }

    #[test]
    fn no_group_is_advised_where_none_would_help() {
        let console = tempfile::NamedTempFile::new().unwrap();
        assert!(by_file_rights(console.path().to_str().unwrap(), Environment::Shell).contains("login console"));
        assert!(by_device_policy("/dev/ttyX0", Environment::Systemd).contains("`DeviceAllow=/dev/ttyX0 rw`"));
    }
}
