//! Whether the file with the status page's devices is missing, and which devices the broker still has from it.

use std::collections::BTreeSet;

use super::Bridge;
use crate::model::format_list;

/// The page's file, if it could not be used at the start. That is also so where the page has never added a device.
#[derive(Clone, Debug)]
pub struct MissingPageFile {
    pub path: String,
    /// Whether `web.edit` is on.
    pub is_editable: bool,
}

#[derive(Default)]
pub(super) struct PageDevices {
    missing_file: Option<MissingPageFile>,
    /// The devices whose entities are kept on the broker, because they may be in the missing file.
    awaited: BTreeSet<String>,
}

impl PageDevices {
    /// Records that a device is configured, so that its later removal erases it as usual.
    pub(super) fn handle_configured(&mut self, id: &str) {
        self.awaited.remove(id);
    }
}

impl Bridge {
    pub fn set_missing_page_file(&self, file: Option<MissingPageFile>) {
        self.state().page_devices.missing_file = file;
    }

    pub fn missing_page_file(&self) -> Option<MissingPageFile> {
        self.state().page_devices.missing_file.clone()
    }

    /// Records devices that the broker has from an earlier run, and that may be in the missing file.
    pub fn await_page_devices(&self, ids: &[String]) {
        self.state().page_devices.awaited.extend(ids.iter().cloned());
        if let Some(notice) = self.missing_page_file_notice().filter(|_| !ids.is_empty()) {
            tracing::warn!("{notice}");
        }
    }

    pub fn awaited_page_devices(&self) -> BTreeSet<String> {
        self.state().page_devices.awaited.clone()
    }

    pub fn is_page_device_awaited(&self, id: &str) -> bool {
        self.state().page_devices.awaited.contains(id)
    }

    /// What the log and the page say while any device is awaited.
    pub fn missing_page_file_notice(&self) -> Option<String> {
        let state = self.state();
        let PageDevices { missing_file, awaited } = &state.page_devices;
        let path = &missing_file.as_ref().filter(|_| !awaited.is_empty())?.path;
        let names = format_list(awaited);
        Some(format!(
            "the page's devices are missing, because {path} was not there, not readable or not the page's at the \
             start. Nothing of {names} is erased. Put that file back and reload, or restore a backup. A start with a \
             file that lacks them, even an empty one, erases them"
        ))
    }
}
