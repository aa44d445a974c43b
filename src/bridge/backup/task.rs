//! What `fieldbridge settings` can ask of a bridge.

use serde::{Deserialize, Serialize};

use super::restore::{OnProgress, Restore};
use super::{SavedSettings, SettingsBackup};
use crate::bridge::Bridge;

#[derive(Clone, Deserialize, Serialize)]
pub enum SettingsTask {
    Save,
    Compare(SavedSettings),
    Restore(SavedSettings),
}

#[derive(Deserialize, Serialize)]
pub enum SettingsOutcome {
    Saved(Box<SavedSettings>),
    /// The device cannot be read, for this reason, so this is the last copy that the bridge has stored.
    Stored {
        copy: Box<SavedSettings>,
        reason: String,
    },
    /// The result of a comparison. A restore ends with one too.
    Compared {
        is_same: bool,
    },
}

impl SettingsTask {
    pub async fn run(
        &self,
        bridge: &Bridge,
        device: &str,
        on_progress: OnProgress<'_>,
    ) -> Result<SettingsOutcome, String> {
        let _one_at_a_time = bridge.settings_tasks.lock().await;
        let backup = SettingsBackup::new(bridge, device)?;
        let is_same = match self {
            Self::Save => return Ok(SettingsOutcome::Saved(Box::new(backup.save().await?))),
            Self::Compare(file) => Restore::new(backup, file, on_progress)?.compare().await?,
            Self::Restore(file) => Restore::new(backup, file, on_progress)?.write().await?,
        };
        if is_same && matches!(self, Self::Restore(_)) {
            bridge.close_offer(device);
        }
        Ok(SettingsOutcome::Compared { is_same })
    }
}
